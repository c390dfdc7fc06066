"""Jobs on a real standalone cluster through spark-submit, and on a Spark Connect server."""

import os
import re
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import cluster
import pytest
import yaml
from support import ROOT, assert_same_numbers

import riskspark
from riskspark.output.tables import JOB_TABLES

pytestmark = [pytest.mark.spark, pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")]

JOBS = ["score-family", "registry-export", "fit-cox", "screening-intervals", "plan-prevention", "landmarks"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    yield (found := tmp_path_factory.mktemp("cluster"))
    cluster.stop(found)


@pytest.fixture(scope="module")
def standalone(folder):
    submit = [cluster.BIN / "spark-submit", "--properties-file", cluster.start_standalone(folder)]
    return [*submit, "--conf", "spark.log.level=ERROR", ROOT / "jobs" / "run.py"], cluster.environment()


@pytest.fixture(scope="module")
def connect(folder):
    return [sys.executable, "-m", "riskspark", "run"], os.environ | {
        "SPARK_REMOTE": cluster.start_connect(folder)
    }


def run(way, job, output, at=None, then=None):
    """`then` is called with the process, once it prints `at`. Returns its exit code and all that it printed."""
    command, environment = way
    printing = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    words, lines = [*command, job, "--output", output, "--run-id", "r"], []
    with subprocess.Popen(
        words, env=environment, cwd=output.parent, start_new_session=True, **printing
    ) as process:
        for line in process.stdout:
            lines.append(line)
            if at and line.startswith(at):
                at = then(process)
    return process.returncode, "".join(lines)


def assert_as_local(job, output):
    local = riskspark.run(job, output=output.with_name("local"), engine="local")
    record = riskspark.read_table(output, "runs")
    assert record.engine.item() == "spark" and record.rows_scored.item() == local.runs.rows_scored.item()
    names = [
        it for it in JOB_TABLES[record.job.item()] if it not in ("runs", "rejected", "saved_models", "exams")
    ]
    stored = [
        SimpleNamespace(**{it: riskspark.read_table(each, it) for it in names})
        for each in (output, local.output)
    ]
    assert_same_numbers(*stored, names, fitted=record.job.item() in ("fit", "screening"))


@pytest.fixture
def quick(tmp_path):
    keys = yaml.safe_load((ROOT / "conf" / "validate-bcrat.yaml").read_text())
    keys |= {"input": {"path": str(ROOT / "conf" / keys["input"]["path"])}, "report": False}
    (tmp_path / "job.yaml").write_text(yaml.safe_dump(keys))
    return tmp_path / "job.yaml"


def test_a_standalone_cluster_gives_the_local_numbers_though_an_executor_is_killed(standalone, folder, quick):
    def kill_an_executor(_):
        processes = subprocess.check_output(["ps", "-eww", "-o", "pid=,args="], text=True).splitlines()
        executors = [it for it in processes if "CoarseGrainedExecutorBackend" in it and worker in it]
        assert executors
        for line in executors:
            os.kill(int(line.split()[0]), signal.SIGKILL)

    worker = re.search(r"Starting Spark worker (\S+)", (folder / "worker1.log").read_text())[1]
    code, printed = run(standalone, quick, quick.with_name("out"), "Validating: pass 2", kill_an_executor)
    assert code == 0 and "Lost executor" in printed, printed[-3000:]
    assert_as_local(quick, quick.with_name("out"))


def test_spark_connect_gives_the_local_numbers(connect, quick):
    code, printed = run(connect, quick, quick.with_name("out"))
    assert code == 0, printed[-3000:]
    assert_as_local(quick, quick.with_name("out"))


@pytest.mark.slow
@pytest.mark.parametrize("name", JOBS)
@pytest.mark.parametrize("kind", ["standalone", "connect"])
def test_every_kind_of_job_gives_the_local_numbers(request, tmp_path, kind, name):
    job = ROOT / "conf" / f"{name}.yaml"
    code, printed = run(request.getfixturevalue(kind), job, tmp_path / "out")
    assert code == 0, printed[-3000:]
    assert_as_local(job, tmp_path / "out")


@pytest.mark.slow
def test_spark_s_driver_killed_in_a_pass_and_in_a_write(standalone, quick):
    output = quick.with_name("out")
    before = riskspark.run(quick, input=riskspark.simulate_cohort(500), output=output, run_id="r").calibration

    def kill(process, commits=0):
        start = len(list(output.glob("*/_delta_log/*.json")))
        while len(list(output.glob("*/_delta_log/*.json"))) < start + commits:
            assert process.poll() is None
            time.sleep(0.02)
        os.killpg(process.pid, signal.SIGKILL)

    for at, commits in (("Validating: pass 2", 0), ("Writing", 3), ("Writing", 11)):
        assert run(standalone, quick, output, at, lambda it, n=commits: kill(it, n))[0] == -signal.SIGKILL
        assert riskspark.read_table(output, "calibration").n.equals(before.n)
        assert len(riskspark.read_table(output, "scores", run_id="r").person_id.unique()) == 500
    assert run(standalone, quick, output)[0] == 0
    assert_as_local(quick, output)
    assert riskspark.prune(output, 5, abandoned_after_hours=0, dry_run=True).abandoned == []
