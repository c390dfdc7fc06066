"""A later horizon is measured on exactly the people who have a risk there from every model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import flat, rows, tied_cohort, validate

import riskspark
from riskspark.core.horizons import Horizon
from riskspark.core.statistic import compute, merged
from riskspark.inputs.values import Labels
from riskspark.statistics.batch import Batch, Prediction
from riskspark.statistics.sampling import sampling_units
from riskspark.statistics.settings import ValidationSettings
from riskspark.statistics.validation import validation

LATER = Horizon.parse(6)
BATCH_ROWS = 40
DESIGNS = {
    "whole cohort": None,
    "case-cohort": {"design": "case_cohort", "strata": "stratum"},
    "survey": {"design": "survey", "strata": "stratum", "cluster": "psu"},
}


class RisksInBatch(riskspark.RiskModel):
    """A model whose risks the test puts in the batches itself."""

    def __init__(self, name):
        self.name = name

    def covers(self, horizon):
        return True

    def scores(self, people, horizon):
        raise NotImplementedError


def people_with_every_risk():
    people = tied_cohort(400, 4).sort_values("entry_age", ignore_index=True)
    jitter = np.random.default_rng(0).uniform(0.6, 1, len(people))
    return people.assign(
        a=0.5 * people.a * jitter, b=0.5 * people.b, a_later=people.a, b_later=people.b * jitter
    )


def people_with_missing_risks():
    """The oldest lack one model's later risk. A whole site and a whole cluster lack the other's.

    The first batches lack nothing, and the last have nobody left.
    """
    people = people_with_every_risk()
    people.loc[people.entry_age > 60, "a_later"] = np.nan
    people.loc[150:170, ["site", "psu", "b_later"]] = ["west", 99, np.nan]
    return people


def labels_of(column):
    codes, levels = pd.factorize(column.astype(str))
    return Labels(codes, list(levels))


def batch_of(people, job):
    predictions = {}
    for model in ("a", "b"):
        risks = np.stack([people[model], np.full(len(people), np.nan)])
        predictions[model] = Prediction(risks, later={LATER: people[f"{model}_later"].to_numpy()})
    weight = units = None
    if job.sampling:
        weight = people.weight.to_numpy()
        units = sampling_units([labels_of(people[column]) for column in job.sampling.columns], len(people))
    return Batch(
        entry_age=people.entry_age.to_numpy(),
        follow_up=people.follow_up.to_numpy(),
        event=people.event.to_numpy(dtype=np.int8),
        horizon=np.full(len(people), 3.0),
        labels={"site": labels_of(people.site)},
        predictions=predictions,
        sampling_weight=weight,
        units=units,
    )


class Validation:
    """A validation of some people at 3 and 6 years, in small batches."""

    def __init__(self, people, sampling=None, analyses="all"):
        job = ValidationSettings(horizons=[3, 6], analyses=analyses, group_by="site", sampling=sampling)
        starts = range(0, len(people), BATCH_ROWS)
        self._batches = [batch_of(people[start : start + BATCH_ROWS], job) for start in starts]
        self.passes = 0
        models = [RisksInBatch("a"), RisksInBatch("b")]
        computation = validation(job, models, job.wanted, ["aalen_johansen"], weighted=bool(sampling))
        self._results = compute(computation, self._make_pass)
        self.notes = self._results.notes

    def _make_pass(self, statistic):
        self.passes += 1
        on_executor = pickle.loads(pickle.dumps(statistic))
        summary = merged(on_executor, map(on_executor.summarise, self._batches))
        return pickle.loads(pickle.dumps(summary))

    def rows_at(self, horizon, table):
        at_horizon = [row for row in self._results.rows[table] if row.get("horizon") == horizon]
        return pd.DataFrame(at_horizon).sort_index(axis="columns")


def assert_same_rows(left, right, horizon):
    for table in ("metrics", "curves"):
        assert len(left.rows_at(horizon, table)) > 100
        pd.testing.assert_frame_equal(
            left.rows_at(horizon, table), right.rows_at(horizon, table), rtol=1e-9, atol=1e-11
        )


@pytest.mark.parametrize("design", DESIGNS)
def test_a_later_horizon_equals_that_of_the_cohort_without_those_who_have_no_risk(design):
    people = people_with_missing_risks()

    with_them = Validation(people, DESIGNS[design])
    without_them = Validation(people.dropna(), DESIGNS[design])

    assert_same_rows(with_them, without_them, horizon="6")
    assert with_them.passes == without_them.passes


def test_the_first_horizon_keeps_those_who_have_no_later_risk():
    people = people_with_missing_risks()

    with_missing_risks = Validation(people)
    with_every_risk = Validation(people.fillna(0.5))

    assert_same_rows(with_missing_risks, with_every_risk, horizon="3")


def test_a_note_counts_those_who_are_left_out_and_masks_a_small_count():
    people = people_with_every_risk()
    people.loc[[5, 6], "a_later"] = np.nan
    people.loc[[6, 300], "b_later"] = np.nan

    (note,) = [note for note in Validation(people).notes if note.code == "left_out_at_horizon"]

    assert "at 6 years leave out 3 people" in note
    assert "leave out fewer than 5 people" in note.masked(min_cell_count=5)


def test_there_is_no_note_where_nobody_is_left_out_or_no_horizon_is_measured():
    assert not Validation(people_with_every_risk(), analyses="discrimination").notes
    assert not Validation(people_with_missing_risks(), analyses="time_curves").notes


def test_a_horizon_at_which_nobody_has_a_risk_gets_only_a_note():
    results = Validation(people_with_every_risk().assign(b_later=np.nan))

    assert results.rows_at("6", "metrics").empty
    assert not results.rows_at("3", "metrics").empty
    assert "nobody_has_a_risk" in [note.code for note in results.notes]


def test_a_job_measures_a_later_horizon_on_those_whom_its_models_reach(engine):
    people = tied_cohort(300, 4)
    models = [flat(0.1, 0.05, end=68, relative_risk="rr"), flat(0.1, 0.05, name="level")]
    keys = {"horizons": [3, 6], "analyses": "all", "sampling": DESIGNS["survey"], "group_by": "site"}
    reached = people[people.entry_age + 6 <= 68]

    with_them = validate(people, models, engine=engine, **keys)
    without_them = validate(reached, models, engine="local", **keys)

    assert any(f"leave out {len(people) - len(reached)} people" in note for note in with_them.notes)
    for table in ("metrics", "curves"):
        left = rows(getattr(with_them, table), horizon="6").drop(columns="run_id").reset_index(drop=True)
        right = rows(getattr(without_them, table), horizon="6").drop(columns="run_id").reset_index(drop=True)
        assert len(left) > 100
        pd.testing.assert_frame_equal(left, right, rtol=1e-9, atol=1e-11)
