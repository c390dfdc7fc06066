"""What a scheduled job meets: kills, full disks, other runs, a changing input, and pruning."""

import json
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from killing import job
from support import cohort, fit, pandas, score

import riskspark
from riskspark import RiskSparkError, cli
from riskspark.engine.local import LocalTable

TESTS = Path(__file__).parents[1]
VALIDATION_TABLES = ("scores", "rejected", "calibration", "metrics", "coefficients", "curves", "runs")

JOB_ON_A_FULL_DISK = """
import resource, sys
from killing import job

job(5)  # This loads everything while files can still be written.
resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))
job(20_000, output=sys.argv[1], run_id="old")
"""


def rows_by_run(output, table):
    return Counter(pa.table(DeltaTable(output / table).scan())["run_id"].to_pylist())


def people_in_whole_run(output, run_id=None):
    """Return the size of the run that a reader gets, once every table has agreed on it."""
    tables = {name: riskspark.read_table(output, name, run_id=run_id) for name in VALIDATION_TABLES}
    people = tables["runs"].rows_scored.item()
    assert len(tables["scores"]) == people
    assert tables["calibration"].n[0] == people
    assert len(tables["rejected"]) == 1
    assert len(tables["coefficients"]) > 0
    runs_read = {table.run_id[0] for table in tables.values() if len(table)}
    assert len(runs_read) == 1
    return people


def outputs_of_killed_tries(folder, run_id):
    """Return an output for each try to add a run of 5 people to the run "old" of 3. The last was not killed."""
    job(3, output=folder / "before", run_id="old")
    subprocess.run([sys.executable, TESTS / "killing.py", folder, run_id], check=True)
    tries = [path for path in folder.iterdir() if path.name.isdigit()]
    return sorted(tries, key=lambda path: int(path.name))


@pytest.mark.parametrize(("run_id", "fewest_tries"), [("new", 5), ("old", 13)])
def test_a_driver_killed_at_any_point_leaves_the_last_complete_run_whole(tmp_path, run_id, fewest_tries):
    tries = outputs_of_killed_tries(tmp_path, run_id)
    assert len(tries) >= fewest_tries

    latest_sizes = [people_in_whole_run(output) for output in tries]
    assert latest_sizes == sorted(latest_sizes)
    assert set(latest_sizes) == {3, 5}

    sizes_of_old = [people_in_whole_run(output, "old") for output in tries]
    assert sizes_of_old == (latest_sizes if run_id == "old" else [3] * len(tries))

    last_unfinished = tries[latest_sizes.count(3) - 1]
    assert "<td>3</td>" in riskspark.write_report(last_unfinished).read_text()

    never_killed = tries[-1]
    for retried in (*tries[1:-1:3], last_unfinished):
        job(5, output=retried, run_id=run_id)
        for table in VALIDATION_TABLES:
            assert rows_by_run(retried, table) == rows_by_run(never_killed, table)


def test_a_write_that_the_disk_refuses_fails_the_run_alone(tmp_path):
    job(3, output=tmp_path, run_id="old")

    command = [sys.executable, "-c", JOB_ON_A_FULL_DISK, tmp_path]
    failed = subprocess.run(command, cwd=TESTS, capture_output=True, text=True)
    assert "SetupError: Cannot write" in failed.stderr
    assert people_in_whole_run(tmp_path, "old") == 3

    job(5, output=tmp_path, run_id="old")
    assert rows_by_run(tmp_path, "scores") == {"old": 5}


def run_two_at_once(output, first_id, second_id):
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(job, 3, output=output, run_id=first_id)
        second = pool.submit(job, 5, output=output, run_id=second_id)
    return first.result(), second.result()


@pytest.mark.parametrize("run_ids", [(None, None), ("a", "b")])
def test_two_runs_at_once_are_both_whole(tmp_path, run_ids):
    first, second = run_two_at_once(tmp_path, *run_ids)
    assert people_in_whole_run(tmp_path, first.run_id) == 3
    assert people_in_whole_run(tmp_path, second.run_id) == 5


def test_two_runs_of_one_id_at_once_leave_one_whole(tmp_path):
    run_two_at_once(tmp_path, "a", "a")
    assert rows_by_run(tmp_path, "scores") == {"a": people_in_whole_run(tmp_path, "a")}


def test_a_run_reads_one_version_of_a_delta_input(tmp_path, engine, monkeypatch, set_limits):
    set_limits(landmarks_at_once=1)  # so that the input is read twice
    write_deltalake(tmp_path, cohort(follow_up=[1.0, 2, 3], event=[1, 0, 1]))
    table_class = LocalTable if engine == "local" else pytest.importorskip("riskspark.engine.spark").SparkTable
    scan = table_class.scan

    def scan_after_a_change(*arguments, **keywords):
        write_deltalake(tmp_path, cohort(follow_up=[9.0], event=[0]), mode="overwrite")
        return scan(*arguments, **keywords)

    monkeypatch.setattr(table_class, "scan", scan_after_a_change)
    results = score(tmp_path, landmarks=[0, 0.5], engine=engine)

    assert DeltaTable(tmp_path).version() == 2
    assert len(pandas(results.scores)) == 6
    assert json.loads(results.runs.input_identity.item()) == {"format": "delta", "version": 0}


@pytest.fixture
def output_to_prune(tmp_path):
    """A fit, the scorings a and b, and a scoring c that has not finished."""
    people = cohort(follow_up=[1.0, 2], event=[1, 0])
    fit(people, {"type": "piecewise", "formula": 1}, output=tmp_path, run_id="fit", report=False)
    for run_id in "abc":
        score(cohort(x=[1]), output=tmp_path, run_id=run_id)
    DeltaTable(tmp_path / "runs").delete("run_id = 'c'")
    return tmp_path


def test_a_dry_run_of_prune_says_what_would_go(output_to_prune, capsys):
    cli.invoke(["prune", str(output_to_prune), "--keep", "1", "--dry-run"])
    assert capsys.readouterr().out == "Would remove 1 old runs: a.\n2 complete runs are left.\n"
    assert rows_by_run(output_to_prune, "scores") == {"a": 1, "b": 1, "c": 1}


def test_prune_keeps_the_latest_of_each_job_and_what_may_still_be_running(output_to_prune):
    output = output_to_prune
    assert riskspark.prune(output, 1).kept == ["b", "fit"]
    assert rows_by_run(output, "scores") == {"b": 1, "c": 1}

    assert riskspark.prune(output, 1, abandoned_after_hours=0).abandoned == ["c"]
    assert rows_by_run(output, "scores") == {"b": 1}
    assert rows_by_run(output, "runs") == {"b": 1, "fit": 1}
    assert [page.name for page in (output / "reports").iterdir()] == ["b.html"]
    assert (output / "models/fit/m.json").exists()


def test_prune_refuses_a_folder_that_is_no_output(tmp_path):
    with pytest.raises(RiskSparkError, match="holds none of our tables"):
        riskspark.prune(tmp_path, 1)
