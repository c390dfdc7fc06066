"""Runs a job again and again, each time killing it at a later point: python killing.py FOLDER RUN_ID

FOLDER/before is an output. Each try gets a copy of it, numbered from 0. The last one is not killed.
"""

import os
import shutil
import signal
import sys
from itertools import count
from pathlib import Path

from support import cohort, validate

from riskspark.engine.local_store import LocalStore


def job(people, **keys):
    data = cohort(entry_age=[-1] + [50] * people, follow_up=6.0, event=[0, 1] + [0] * (people - 1))
    return validate(data, **{"analyses": "calibration", "methods": "cumulative_hazard", "report": False} | keys)


def die_at(point):
    """Just before a commit, or just after it; those of the other tables are then in full flight."""
    points, commit = count(), LocalStore.commit

    def dying(*arguments):
        for step in (lambda: commit(*arguments), lambda: None):
            if next(points) == point:
                os.kill(os.getpid(), signal.SIGKILL)
            step()

    LocalStore.commit = dying


if __name__ == "__main__":
    folder, run_id = Path(sys.argv[1]), sys.argv[2]
    job(5)  # loads everything once, before any fork
    for number in count():
        output = shutil.copytree(folder / "before", folder / str(number))
        if not (child := os.fork()):
            die_at(3 * number)
            job(5, output=output, run_id=run_id)
            os._exit(0)
        if (status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) != -signal.SIGKILL:
            sys.exit(status)
