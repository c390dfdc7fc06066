"""Runs a job again and again, each time killing it at a later point: python killing.py FOLDER RUN_ID

FOLDER/before is an output. Each try gets a copy of it, numbered from 0. The last try is not killed.
"""

import os
import shutil
import signal
import sys
from itertools import count
from pathlib import Path

from support import cohort, validate

from riskspark.engine.local_store import LocalStore

POINTS_BETWEEN_TRIES = 3
"""It is odd, so that the tries die in turn before a commit and after one."""


def job(people, **keys):
    """Validate a model on so many people, and one more who is rejected."""
    data = cohort(entry_age=[-1] + [50] * people, follow_up=6.0, event=[0, 1] + [0] * (people - 1))
    quick = {"analyses": "calibration", "methods": "cumulative_hazard", "report": False}
    return validate(data, **quick | keys)


def die_at(fatal_point):
    """Make this process die at one of the points just before and just after each commit.

    The commits of other tables are then in full flight.
    """
    points = count()
    commit = LocalStore.commit

    def pass_a_point():
        if next(points) == fatal_point:
            os.kill(os.getpid(), signal.SIGKILL)

    def commit_between_points(*arguments):
        pass_a_point()
        commit(*arguments)
        pass_a_point()

    LocalStore.commit = commit_between_points


def exit_code_of_try(output, run_id, fatal_point):
    child = os.fork()
    if child == 0:
        die_at(fatal_point)
        job(5, output=output, run_id=run_id)
        os._exit(0)
    _, status = os.waitpid(child, 0)
    return os.waitstatus_to_exitcode(status)


def main(folder, run_id):
    job(5)  # This loads everything once, before any fork.
    for number in count():
        output = shutil.copytree(folder / "before", folder / str(number))
        exit_code = exit_code_of_try(output, run_id, POINTS_BETWEEN_TRIES * number)
        if exit_code != -signal.SIGKILL:
            sys.exit(exit_code)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
