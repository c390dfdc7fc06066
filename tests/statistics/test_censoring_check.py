"""The check `censoring_depends_on_risk`, on the simulated cohorts of the benchmark."""

import re
import runpy
from functools import partial

import numpy as np
import pytest
from support import ROOT, cohort, fit, given_risks, metric, one, validate

from riskspark.statistics.batch import Batch, Prediction
from riskspark.statistics.censoring_residuals import (
    OneCurve,
    Tenths,
    censoring_sums,
    life_table,
    weight_by_risk,
)
from riskspark.statistics.sampling import SamplingDesign

CHECK = "censoring_depends_on_risk"
BENCHMARK = runpy.run_path(str(ROOT / "benchmarks" / "false_alarms" / "cohort.py"))
simulate = BENCHMARK["simulate"]
accuracy = partial(validate, models=given_risks("risk"), analyses="accuracy")


def warned_models(results):
    return list(results.warnings.model[results.warnings["check"] == CHECK])


@pytest.mark.parametrize("name", BENCHMARK["SOUND"])
def test_a_sound_cohort_fires_no_check(name):
    assert list(BENCHMARK["SOUND"][name](8000, 1).warnings["check"]) == []


@pytest.mark.parametrize("name", BENCHMARK["FAULTY"])
def test_a_faulty_cohort_fires_its_check(name):
    assert list(BENCHMARK["FAULTY"][name](8000, 1).warnings["check"]) == [name.partition(":")[0]]


def test_the_expected_censorings_are_those_of_the_log_rank_test():
    # At 1 year, the event leaves first and 1 of the 4 others is censored. At 3 years, 1 of 2 is.
    years = np.array([1.0, 1, 2, 3, 6])
    risk = np.array([0.2, 0.2, 0.1, 0.1, 0.2])
    batch = Batch(years, years, np.array([1, 0, 2, 0, 0]), years, predictions={"m": Prediction(risk[None])})
    tenths = Tenths.of("m", weight_by_risk("m", batch))

    sums = censoring_sums(OneCurve(life_table(5, batch)), 5, tenths, SamplingDesign(False), batch)

    low_and_high = np.flatnonzero(sums.people)
    assert sums.observed[:, low_and_high].tolist() == [[0, 1], [1, 0]]
    assert sums.expected[:, low_and_high] == pytest.approx(np.array([[2 / 4, 2 / 4], [1 / 2, 1 / 2]]))
    assert sums.non_cases[low_and_high] == pytest.approx([4 / 3, 8 / 3])


def test_the_stated_change_is_the_bias_of_the_auc():
    results, truth = (
        validate(simulate(60_000, 1, **hazard), given_risks("risk"), analyses="discrimination")
        for hazard in ({"by_risk": 0.8}, {"loss": 1e-9})
    )
    bias = metric(results, "auc").estimate - metric(truth, "auc").estimate

    stated = re.search(r"move the AUC by about (\S+),", one(results.warnings).message)
    assert bias > 0.02
    assert float(stated[1]) == pytest.approx(-bias, abs=0.01)  # It is rounded to 0.01.


def test_a_dependence_that_is_certain_but_slight_does_not_fire():
    assert warned_models(accuracy(simulate(100_000, 1, by_risk=0.1))) == []


def test_each_model_is_checked_by_its_own_risks():
    people = simulate(4000, 1, by_risk=0.6).eval("noise = bmi / 1000")

    assert warned_models(accuracy(people, models=given_risks("risk", "noise"))) == ["risk"]


def test_a_small_group_of_equal_risks_is_compared_with_the_rest():
    people = simulate(8000, 1, by_risk=-1.0)
    people["risk"] = np.where(people.entry_age < 53, 0.01, 0.1)

    assert "heaviest in the lowest fifth" in one(accuracy(people).warnings).message


def test_losses_that_cancel_by_the_horizon_fire():
    people = simulate(8000, 1, loss=1e-9)
    is_lost = np.arange(len(people)) % 2 == 0
    end = np.where(is_lost, np.where(people.entry_age > 60, 0.5, 4.5), 12)
    people = people.assign(event=people.event.where(people.follow_up < end, 0))

    assert warned_models(accuracy(people.assign(follow_up=np.minimum(people.follow_up, end)))) == ["risk"]


def test_censoring_after_the_horizon_does_not_count():
    people = simulate(8000, 1)
    end = np.where(people.entry_age > 60, 5.5, 12)
    people = people.assign(event=people.event.where(people.follow_up < end, 0))
    people = people.assign(follow_up=np.minimum(people.follow_up, end))
    model = {"name": "m", "type": "precomputed", "risk": {5: "risk", 7: "risk"}}

    assert warned_models(accuracy(people, models=model, horizons=5)) == []
    assert (
        "before 7 years" in one(accuracy(people, models=model, horizons=[5, 7]).warnings, check=CHECK).message
    )


def test_a_fit_is_checked_in_its_folds():
    model = {"type": "cox", "formula": "entry_age", "time_scale": "follow_up"}

    people = simulate(3000, 1, by_risk=0.6)

    undeclared = fit(people, model, folds=2, analyses="accuracy")
    declared = fit(people, model, folds=2, analyses="accuracy", censoring={"formula": "entry_age"})

    assert warned_models(undeclared) == ["m"]
    assert warned_models(declared) == []


def test_a_cohort_without_cases_or_censoring_fires_nothing():
    people = cohort(follow_up=[6.0, 7.0], event=0, risk=0.0)

    assert warned_models(accuracy(people)) == []
