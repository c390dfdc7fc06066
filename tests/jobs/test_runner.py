"""What the runner gives every kind of job: a new kind needs one line, and landmarks share their passes."""

from dataclasses import replace

import numpy as np
import pytest
from support import assert_same_numbers, cohort, fit, flat, one, score, validate

import riskspark
from riskspark import LimitError
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Total, once
from riskspark.pipelines.cohort.row_scorer import CohortHeaders, RowScorer
from riskspark.pipelines.cohort.settings import LandmarkSettings
from riskspark.pipelines.kind import JobResults, Kind, PreparedJob
from riskspark.pipelines.kinds import KINDS


class HeadcountSettings(LandmarkSettings):
    older_than: float


class HeadcountJob(PreparedJob):
    def __init__(self, settings, inputs):
        needs = replace(settings.cohort_needs(), keeps_batch=True)
        self.reader = RowScorer(needs, [], CohortHeaders.open(inputs, needs, []))
        self.age = settings.older_than
        self.notes = []

    def execute(self, passes, run_id):
        passes.read_with(self.reader)
        people = yield from passes.compute(
            once(Total(lambda batch: (batch.entry_age > self.age).sum())), "Counting"
        )
        rows = ResultRows()
        rows.add("metrics", metric="headcount", estimate=float(people))
        return JobResults(rows)

    def recorded_settings(self):
        return {"models": []}


def test_a_new_kind_of_job_is_one_entry_of_the_registry(tmp_path, monkeypatch):
    kind = Kind(
        name="headcount",
        settings=HeadcountSettings,
        prepare=HeadcountJob,
        tables=("scores", "rejected", "metrics", "warnings", "runs"),
        report=KINDS["score"].report,
    )
    monkeypatch.setitem(KINDS, "headcount", kind)
    job_file = tmp_path / "job.yaml"
    job_file.write_text(
        "{job: headcount, models: bcrat, older_than: 55, landmarks: [0, 10], output: out, report: no}"
    )
    people = cohort(entry_age=[40, 50, 60])

    assert riskspark.check(job_file, input=people).ok
    riskspark.run(job_file, input=people)

    metrics = riskspark.read_table(tmp_path / "out", "metrics")
    assert one(metrics, landmark="0").estimate == 1
    assert one(metrics, landmark="10").estimate == 2


@pytest.fixture(scope="module")
def people():
    random = np.random.default_rng(2)
    x = random.normal(size=300)
    times = np.stack([random.uniform(4, 12, 300), random.exponential(12 * np.exp(-0.6 * x))])
    return cohort(follow_up=times.min(axis=0), event=times.argmin(axis=0), x=x)


def passes(results):
    return results.runs.passes.item()


def test_landmarks_share_the_passes_of_a_validation(people, set_limits):
    keys = {"models": flat(0.08, coefficients={"x": 0.6}), "horizons": 2}
    set_limits(batch_rows=70)

    shared = validate(people, landmarks=[0, 1, 2], **keys)
    set_limits(landmarks_at_once=1)
    one_by_one = validate(people, landmarks=[0, 1, 2], **keys)

    assert passes(shared) == passes(validate(people, **keys))
    assert passes(one_by_one) == 3 * passes(shared)
    assert_same_numbers(shared, one_by_one)


def test_fits_that_take_unequal_numbers_of_passes_still_share_them(people, engine, set_limits):
    keys = {"landmarks": [0, 4], "horizons": 2, "driver_budget_mb": 0}
    model = {"type": "piecewise", "formula": "x"}

    shared = fit(people, model, engine=engine, **keys)
    set_limits(landmarks_at_once=1)
    one_by_one = fit(people, model, **keys)

    assert passes(shared) < passes(one_by_one)
    assert_same_numbers(shared, one_by_one, ("coefficients", "scores"), fitted=True)


def test_drift_is_measured_from_the_run_that_prune_takes_for_the_same_job(tmp_path):
    keys = {"output": tmp_path, "report": False, "limits": [{"metric": "rows_in", "max_change": 0}]}
    score(cohort(entry_age=[50]), flat(name="a"), **keys)

    another_job = score(cohort(entry_age=[50, 51]), flat(name="b"), **keys)
    with pytest.raises(LimitError, match="rows_in went from 1"):
        score(cohort(entry_age=[50, 51]), flat(name="a"), **keys)

    assert another_job.alarms == []
    assert another_job.run_id in riskspark.prune(tmp_path, keep=1, dry_run=True).kept
