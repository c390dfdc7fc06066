"""Jobs on a real standalone cluster through spark-submit, and on a Spark Connect server."""

import os
import re
import signal
import subprocess
import sys
import time
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import cluster
import pytest
import yaml
from support import ROOT, assert_same_numbers

import riskspark

pytestmark = [pytest.mark.spark, pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")]

JOBS = ["score-family", "registry-export", "fit-cox", "screening-intervals", "plan-prevention", "landmarks"]
TABLES_OF_NUMBERS = ("scores", "calibration", "metrics", "coefficients", "curves")


class Launcher(NamedTuple):
    """The command that runs a job file on one kind of Spark, and its environment."""

    command: list
    environment: dict


class Finished(NamedTuple):
    exit_code: int
    printed: str


@pytest.fixture(scope="module")
def cluster_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    yield folder
    cluster.stop(folder)


@pytest.fixture(scope="module")
def standalone(cluster_folder):
    properties = cluster.start_standalone(cluster_folder)
    options = ["--properties-file", properties, "--conf", "spark.log.level=ERROR"]
    return Launcher([cluster.SPARK_SUBMIT, *options, ROOT / "jobs" / "run.py"], cluster.environment())


@pytest.fixture(scope="module")
def connect(cluster_folder):
    environment = os.environ | {"SPARK_REMOTE": cluster.start_connect(cluster_folder)}
    return Launcher([sys.executable, "-m", "riskspark", "run"], environment)


@pytest.fixture
def quick_job(tmp_path):
    keys = yaml.safe_load((ROOT / "conf" / "validate-bcrat.yaml").read_text())
    keys |= {"input": {"path": str(ROOT / "conf" / keys["input"]["path"])}, "report": False}
    job_file = tmp_path / "job.yaml"
    job_file.write_text(yaml.safe_dump(keys))
    return job_file


@pytest.fixture
def output(tmp_path):
    return tmp_path / "out"


def run(launcher, job_file, output, cue=None, on_cue=None):
    """Run a job. `on_cue` is called with the process when it first prints a line that starts with `cue`."""
    command = [*launcher.command, job_file, "--output", output, "--run-id", "r"]
    lines = []
    with subprocess.Popen(
        command,
        env=launcher.environment,
        cwd=output.parent,
        start_new_session=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        for line in process.stdout:
            lines.append(line)
            if cue and line.startswith(cue):
                on_cue(process)
                cue = None
    return Finished(process.returncode, "".join(lines))


def assert_succeeded(finished):
    assert finished.exit_code == 0, finished.printed[-3000:]


def stored_tables(output, names):
    return SimpleNamespace(**{name: riskspark.read_table(output, name) for name in names})


def assert_as_local(job_file, output):
    local_output = output.with_name("local")
    local = riskspark.run(job_file, output=local_output, engine="local")
    record = riskspark.read_table(output, "runs")
    assert record.engine.item() == "spark"
    assert record.rows_scored.item() == local.runs.rows_scored.item()

    names = [name for name in TABLES_OF_NUMBERS if (local_output / name).exists()]
    is_fitted = record.job.item() in ("fit", "screening")
    assert_same_numbers(
        stored_tables(output, names), stored_tables(local_output, names), names, fitted=is_fitted
    )


def test_a_standalone_cluster_gives_the_local_numbers_though_an_executor_is_killed(
    standalone, cluster_folder, quick_job, output
):
    worker = re.search(r"Starting Spark worker (\S+)", (cluster_folder / "worker1.log").read_text())[1]

    def kill_the_workers_executors(_driver):
        processes = subprocess.check_output(["ps", "-eww", "-o", "pid=,args="], text=True).splitlines()
        executors = [line for line in processes if "CoarseGrainedExecutorBackend" in line and worker in line]
        assert executors
        for line in executors:
            os.kill(int(line.split()[0]), signal.SIGKILL)

    finished = run(standalone, quick_job, output, "Validating: pass 2", kill_the_workers_executors)

    assert_succeeded(finished)
    assert "Lost executor" in finished.printed, finished.printed[-3000:]
    assert_as_local(quick_job, output)


def test_spark_connect_gives_the_local_numbers(connect, quick_job, output):
    assert_succeeded(run(connect, quick_job, output))
    assert_as_local(quick_job, output)


@pytest.mark.slow
@pytest.mark.parametrize("name", JOBS)
@pytest.mark.parametrize("launcher", ["standalone", "connect"])
def test_every_kind_of_job_gives_the_local_numbers(request, output, launcher, name):
    job_file = ROOT / "conf" / f"{name}.yaml"
    assert_succeeded(run(request.getfixturevalue(launcher), job_file, output))
    assert_as_local(job_file, output)


def count_commits(output):
    return len(list(output.glob("*/_delta_log/*.json")))


def kill_after_commits(output, commits, process):
    target = count_commits(output) + commits
    while count_commits(output) < target:
        assert process.poll() is None
        time.sleep(0.02)
    os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.slow
def test_spark_s_driver_killed_in_a_pass_and_in_a_write(standalone, quick_job, output):
    before = riskspark.run(quick_job, input=riskspark.simulate_cohort(500), output=output, run_id="r")

    for cue, commits in (("Validating: pass 2", 0), ("Writing", 3), ("Writing", 11)):
        killed = run(standalone, quick_job, output, cue, partial(kill_after_commits, output, commits))
        assert killed.exit_code == -signal.SIGKILL
        assert riskspark.read_table(output, "calibration").n.equals(before.calibration.n)
        assert riskspark.read_table(output, "scores", run_id="r").person_id.nunique() == 500

    assert_succeeded(run(standalone, quick_job, output))
    assert_as_local(quick_job, output)
    assert riskspark.prune(output, 5, abandoned_after_hours=0, dry_run=True).abandoned == []
