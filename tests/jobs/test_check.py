"""`riskspark check` refuses what a run would refuse, and a run refuses it before its passes."""

import numpy as np
import pytest
import yaml
from support import cohort, flat, score

import riskspark
from riskspark import RiskSparkError
from riskspark.engine.local import LocalTable

RATES = {"type": "rates", "rates": "rates.csv"}
COX = {"type": "cox", "formula": "x"}


@pytest.fixture
def job_file(tmp_path):
    """Returns a function that writes a job on 60 people, each of whom has her own `clinic`."""
    random = np.random.default_rng(1)
    people = cohort(
        follow_up=random.uniform(1, 9, 60),
        event=random.integers(0, 3, 60),
        x=random.normal(size=60),
        clinic=[f"c{number}" for number in range(60)],
    )
    people.to_csv(tmp_path / "people.csv", index=False)
    flat()["rates"].to_csv(tmp_path / "rates.csv", index=False)

    def write(**keys):
        path = tmp_path / "job.yaml"
        path.write_text(yaml.safe_dump({"input": {"path": "people.csv"}, "output": "out", **keys}))
        return path

    return write


@pytest.fixture
def no_passes(monkeypatch):
    monkeypatch.setattr(LocalTable, "scan", lambda *arguments: pytest.fail("The input was read."))


@pytest.mark.usefixtures("no_passes")
@pytest.mark.parametrize("command", [riskspark.check, riskspark.run])
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"job": "validate", "models": RATES, "analyses": "comparison"}, "needs two models"),
        ({"job": "fit", "models": COX, "folds": 2, "analyses": "comparison"}, "needs two models"),
        ({"job": "fit", "models": COX, "folds": 2, "methods": "potential_follow_up"}, "cannot be computed"),
        ({"job": "validate", "models": RATES, "limits": [{"metric": "aucc", "at_least": 0.6}]}, "mean 'auc'"),
        ({"job": "score", "models": RATES, "limits": [{"metric": "oe", "at_most": 2}]}, "has no number for oe"),
        ({"job": "score", "models": RATES, "output": "people.csv/out"}, "people.csv"),
        ({"job": "score", "models": RATES, "report": "people.csv/page.html"}, "people.csv"),
    ],
)
def test_a_job_that_cannot_work_is_refused_before_any_pass(job_file, command, keys, message):
    with pytest.raises(RiskSparkError, match=message):
        command(job_file(**keys), engine="local")


@pytest.mark.parametrize(
    ("keys", "limit"),
    [
        ({"job": "fit", "models": COX | {"formula": "C(clinic)"}}, "factor_levels"),
        ({"job": "fit", "models": COX | {"strata": "clinic"}}, "fit_strata"),
        ({"job": "validate", "models": RATES, "group_by": "clinic"}, "groups"),
        ({"job": "validate", "models": RATES, "group_by": "clinic", "analyses": "accuracy"}, "subgroups"),
        ({"job": "fit", "models": COX, "folds": 2, "group_by": "clinic"}, "groups"),
    ],
)
def test_a_check_refuses_data_past_a_limit_as_the_run_does(job_file, set_limits, keys, limit):
    set_limits(**{limit: 20})
    path = job_file(**keys)

    with pytest.raises(RiskSparkError, match="20") as from_run:
        riskspark.run(path, engine="local")
    with pytest.raises(RiskSparkError) as from_check:
        riskspark.check(path, engine="local")

    assert str(from_check.value) == str(from_run.value)


@pytest.mark.parametrize(
    "keys",
    [
        {"job": "validate", "models": RATES},
        {"job": "validate", "models": RATES, "landmarks": [0, 2]},
        {"job": "fit", "models": COX, "folds": 2},
        {"job": "plan", "models": RATES, "trial": {"hazard_ratio": 0.5}},
    ],
)
def test_a_check_reads_the_input_once_and_writes_nothing(job_file, tmp_path, monkeypatch, keys):
    stages = []
    scan = LocalTable.scan

    def recording_scan(*arguments):
        stage, summary = scan(*arguments)
        stages.append(stage)
        return stage, summary

    monkeypatch.setattr(LocalTable, "scan", recording_scan)

    assert riskspark.check(job_file(**keys), engine="local").ok
    assert [stage.passes for stage in stages] == [1]
    assert not (tmp_path / "out").exists()


def test_a_misspelt_metric_that_only_warns_does_not_stop_a_run():
    results = score(cohort(entry_age=[50]), limits=[{"metric": "rows_inn", "at_least": 1, "action": "warn"}])

    assert results.alarms == ["Warning: the run has no number for rows_inn. Did you mean 'rows_in'?"]
