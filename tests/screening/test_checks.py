"""Simulated records with the faults of real ones give the right number, or a named warning."""

import runpy
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import expit
from support import estimates, metric

import riskspark

records = SimpleNamespace(
    **runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/false_alarms/screening.py"))
)
WOMEN = 5000


@pytest.mark.parametrize("name", records.SOUND)
def test_sound_records_get_no_warning(name):
    assert records.SOUND[name](WOMEN, 1).warnings.empty


@pytest.mark.parametrize("name", records.FAULTY)
def test_each_fault_gets_its_warning_alone(name):
    assert list(records.FAULTY[name](WOMEN, 1).warnings.check) == [name.split(":")[0]]


@pytest.fixture(scope="module")
def sound():
    return records.simulate(WOMEN, 2)


def test_a_capture_that_ends_at_death_or_diagnosis_loses_no_event(sound):
    sound = replace(sound, exams=sound.exams.assign(last_day=records.STUDY_DAYS))
    expected = records.run(sound)

    until_death = records.run(records.with_capture_until(sound, sound.deaths))
    until_diagnosis = records.run(records.with_capture_until(sound, sound.diagnoses))

    for results in (until_death, until_diagnosis):
        assert results.warnings.empty
        np.testing.assert_allclose(estimates(results, "competing"), estimates(expected, "competing"))
        np.testing.assert_allclose(estimates(results), estimates(expected))


def test_without_the_study_s_end_such_a_capture_gets_a_warning(sound):
    results = records.run(records.with_capture_until(sound, sound.deaths), end_of_follow_up=None)

    assert "followed by death" in results.warnings.set_index("check").message["capture_ends_with_event"]


def test_the_warnings_do_not_depend_on_the_batches_and_hide_small_counts(sound, set_limits):
    faulty = records.with_recalls(records.with_diagnoses_between(sound, 0, 9 * 365))

    whole = records.run(faulty).warnings
    set_limits(batch_rows=3000)
    in_batches = records.run(replace(faulty, exams=faulty.exams[::-1])).warnings
    hidden = records.run(faulty, min_cell_count=200).warnings

    assert list(whole.message) == list(in_batches.message)
    assert hidden.message.str.contains("after about 2013-1").sum() == 1
    assert hidden.message.str.contains("fewer than 200 diagnoses").sum() == 1


def test_rows_that_are_all_given_twice_double_the_design_effect():
    exams = riskspark.simulate_exams(3000, risk=0.05)[["person_id", "age", "outcome"]]
    twice = exams.loc[exams.index.repeat(2)]
    clustered = {"design": "survey", "cluster": "person_id"}

    once, doubled = (riskspark.screening(data, {"formula": "age"}, folds=0) for data in (exams, twice))
    mended = riskspark.screening(twice, {"formula": "age"}, folds=0, sampling=clustered)

    intercept, slope = estimates(once)
    residual = exams.outcome - expit(intercept + slope * exams.age)
    design_effect = (residual.groupby(exams.person_id).sum() ** 2).sum() / (residual**2).sum()
    assert once.warnings.empty
    assert mended.warnings.empty
    assert f"design effect of {2 * design_effect:.1f}" in doubled.warnings.message.item()
    assert metric(mended, "auc").se == pytest.approx(metric(once, "auc").se, rel=0.1)
