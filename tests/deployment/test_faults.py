"""What a scheduled job meets: kills, full disks, other runs, a changing input, limits and pruning."""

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
from support import assert_same_numbers, cohort, fit, flat, pandas, score, validate

import riskspark
from riskspark import LimitError, RiskSparkError, cli
from riskspark.output.tables import JOB_TABLES

TESTS = Path(__file__).parents[1]


def rows_by_run(output, table):
    return Counter(pa.table(DeltaTable(output / table).scan())["run_id"].to_pylist())


def people_in_whole_run(output, run_id=None):
    """Every table of the run that a reader gets agrees on its size."""
    tables = {name: riskspark.read_table(output, name, run_id=run_id) for name in JOB_TABLES["validate"]}
    people = tables["runs"].rows_scored.item()
    assert len(tables["scores"]) == tables["calibration"].n[0] == people and len(tables["rejected"]) == 1
    assert len({it.run_id[0] for it in tables.values() if len(it)}) == 1 and len(tables["coefficients"])
    return people


@pytest.mark.parametrize("run_id", ["new", "old"])
def test_a_driver_killed_at_any_point_leaves_the_last_complete_run_whole(tmp_path, run_id):
    job(3, output=tmp_path / "before", run_id="old")
    subprocess.run([sys.executable, TESTS / "killing.py", tmp_path, run_id], check=True)
    tries = sorted((it for it in tmp_path.iterdir() if it.name.isdigit()), key=lambda it: int(it.name))
    found = [people_in_whole_run(it) for it in tries]
    assert found == sorted(found) and set(found) == {3, 5} and len(tries) > (12 if run_id == "old" else 4)
    assert [people_in_whole_run(it, "old") for it in tries] == (found if run_id == "old" else [3] * len(tries))
    last_unfinished = tries[found.count(3) - 1]
    assert "<td>3</td>" in riskspark.write_report(last_unfinished).read_text()
    for output in (*tries[1:-1:3], last_unfinished):
        job(5, output=output, run_id=run_id)
        for table in JOB_TABLES["validate"]:
            assert rows_by_run(output, table) == rows_by_run(tries[-1], table)


def test_a_write_that_the_disk_refuses_fails_the_run_alone(tmp_path):
    job(3, output=tmp_path, run_id="old")
    program = (
        "import resource, sys; from killing import job; job(5); resource.setrlimit(resource.RLIMIT_FSIZE, "
        "(30_000,) * 2);job(20_000, output=sys.argv[1], run_id='old')"
    )
    ran = subprocess.run([sys.executable, "-c", program, tmp_path], cwd=TESTS, capture_output=True, text=True)
    assert "SetupError: Cannot write" in ran.stderr and people_in_whole_run(tmp_path, "old") == 3
    job(5, output=tmp_path, run_id="old")
    assert rows_by_run(tmp_path, "scores") == {"old": 5}


@pytest.mark.parametrize("ids", [(None, None), ("a", "b"), ("a", "a")])
def test_two_runs_at_once_never_mix(tmp_path, ids):
    with ThreadPoolExecutor(2) as pool:
        ran = list(pool.map(lambda people, run_id: job(people, output=tmp_path, run_id=run_id), (3, 5), ids))
    found = {people_in_whole_run(tmp_path, it.run_id) for it in ran}
    assert found == {3, 5} if ids != ("a", "a") else rows_by_run(tmp_path, "scores") == {"a": found.pop()}


def test_a_run_reads_one_version_of_a_delta_input(tmp_path, engine, monkeypatch):
    write_deltalake(tmp_path, cohort(follow_up=[1.0, 2, 3], event=[1, 0, 1]))
    scan = riskspark.pipelines.run.Run.scan

    def after_a_change(*arguments):
        write_deltalake(tmp_path, cohort(follow_up=[9.0], event=[0]), mode="overwrite")
        return scan(*arguments)

    monkeypatch.setattr(riskspark.pipelines.run.Run, "scan", after_a_change)
    results = score(tmp_path, landmarks=[0, 0.5], engine=engine)
    assert len(pandas(results.scores)) == 6 and DeltaTable(tmp_path).version() == 2
    assert json.loads(results.runs.input_identity.item()) == {"format": "delta", "version": 0}


def test_prune_keeps_the_latest_of_each_job_and_what_may_still_be_running(tmp_path, capsys):
    fit(
        cohort(follow_up=[1.0, 2], event=[1, 0]),
        {"type": "piecewise", "formula": 1},
        output=tmp_path,
        run_id="fit",
        report=False,
    )
    for run_id in "abc":
        score(cohort(x=[1]), output=tmp_path, run_id=run_id)
    DeltaTable(tmp_path / "runs").delete("run_id = 'c'")
    cli.invoke(["prune", str(tmp_path), "--keep", "1", "--dry-run"])
    assert capsys.readouterr().out == "Would remove 1 old runs: a.\n2 complete runs are left.\n"
    assert riskspark.prune(tmp_path, 1).kept == ["b", "fit"] and rows_by_run(tmp_path, "scores") == {
        "b": 1,
        "c": 1,
    }
    assert riskspark.prune(tmp_path, 1, abandoned_after_hours=0).abandoned == ["c"]
    assert rows_by_run(tmp_path, "scores") == {"b": 1} and rows_by_run(tmp_path, "runs") == {"b": 1, "fit": 1}
    assert [it.name for it in (tmp_path / "reports").iterdir()] == ["b.html"] and (
        tmp_path / "models/fit/m.json"
    ).exists()
    with pytest.raises(RiskSparkError, match="holds none of our tables"):
        riskspark.prune(tmp_path / "reports", 1)


PEOPLE = cohort(follow_up=[5.0] * 100, event=[1] * 10 + [0] * 90, site=["a"] * 50 + ["b"] * 50)


@pytest.mark.parametrize(
    ("limit", "alarms"),
    [
        ({"metric": "oe", "at_least": 0.5, "at_most": 3}, []),
        (
            {"metric": "oe", "at_most": 1.25},
            ["oe, model flat, cause disease, method cumulative_hazard is 2, above 1.25."],
        ),
        ({"metric": "oe", "at_most": 1.25, "by_interval": True}, []),
        (
            {"metric": "oe", "at_least": 0.5, "where": {"grouping": "site"}},
            ["group b, cause disease, method cumulative_hazard is 0, below"],
        ),
        (
            {"metric": "c_index", "at_least": 0.6, "where": {"horizon": 5.0}},
            ["c_index, model flat, horizon 5 is 0.5, below 0.6."],
        ),
        ({"metric": "c_idnex", "at_least": 0.6}, ["no number for c_idnex. Did you mean 'c_index'?"]),
        ({"metric": "rejected_share", "at_most": 0}, []),
    ],
)
def test_a_limit_warns(limit, alarms):
    keys = {"group_by": "site", "analyses": ["calibration", "discrimination"]}
    found = validate(PEOPLE, limits=[limit | {"action": "warn"}], **keys).alarms
    assert len(found) == len(alarms) and all(part in line for part, line in zip(alarms, found, strict=True))


def test_drift_fails_a_complete_run_and_its_retry(tmp_path):
    limits = [{"metric": "mean_score", "max_relative_change": 0.1}]
    first = score(PEOPLE, flat(0.01), output=tmp_path, limits=limits, run_id="first")
    assert any("drift was not checked" in note for note in first.notes)
    assert not score(PEOPLE, flat(0.0105), output=tmp_path, limits=limits, run_id="second").alarms
    for _ in range(2):
        with pytest.raises(LimitError, match=r"went from 0\.04869\d* in run second to 0\.09") as raised:
            score(PEOPLE, flat(0.02), output=tmp_path, limits=limits, run_id="third")
    assert raised.value.exit_code == 5 and "Limit failed" in raised.value.results.report.read_text()
    assert riskspark.read_table(tmp_path, "runs").alarms.item().startswith("Limit failed: mean_score")
    assert_same_numbers(raised.value.results, score(PEOPLE, flat(0.02)), ["scores"])
    riskspark.prune(tmp_path, 1)
    with pytest.raises(LimitError, match="in run second"):
        score(PEOPLE, flat(0.02), output=tmp_path, limits=limits, run_id="fourth")
    with pytest.raises(RiskSparkError, match="give one"):
        score(PEOPLE, limits=limits)
