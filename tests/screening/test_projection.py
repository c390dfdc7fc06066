"""What the projection holds fixed, and how it standardises."""

import numpy as np
import pandas as pd
import pytest
from screening_support import MODEL, cumulative_risk, ready_rounds
from support import assert_same_numbers, metric

import riskspark
from riskspark import RiskSparkError

EXAMS = ready_rounds()
POPULATION = pd.DataFrame(
    {
        "start_age": [30, 30, 60, 60],
        "end_age": [60, 60, None, None],
        "family_history": ["no", "yes", "no", "yes"],
        "population": [50, 5, 30, 15],
    }
)


@pytest.mark.parametrize("sampling", [None, {"design": "survey"}])
def test_means_and_quartiles_are_standardised(sampling):
    sampling_weight = 1.0 + EXAMS.exam_id % 3 if sampling else np.ones(len(EXAMS))
    results = riskspark.screening(
        EXAMS.assign(weight=sampling_weight),
        MODEL,
        standard_population=POPULATION,
        group_by="density",
        intervals=2,
        folds=0,
        sampling=sampling,
    )
    cell = 2 * (EXAMS.age >= 60) + EXAMS.family_history
    weight = sampling_weight * (POPULATION.population.to_numpy() / np.bincount(cell, sampling_weight))[cell]
    risk = cumulative_risk(results, EXAMS, interval=2)
    fatty_in_fifties = EXAMS.age.between(50, 59) & (EXAMS.density == "fatty")
    groups = [
        ({"grouping": "overall"}, EXAMS.age > 0),
        ({"grouping": "age_band", "group": "70+"}, EXAMS.age >= 70),
        ({"grouping": "density", "group": "fatty", "term": "50 to <60"}, fatty_in_fifties),
    ]

    for where, inside in groups:
        mean = np.average(risk[inside], weights=weight[inside])
        upper = np.quantile(risk[inside], 0.75, weights=weight[inside], method="inverted_cdf")
        assert metric(results, "cumulative_risk", **where).estimate == pytest.approx(mean, rel=1e-10)
        reported_upper = metric(results, "cumulative_risk_upper_quartile", **where).estimate
        assert reported_upper == pytest.approx(upper, rel=2**-10)


def test_a_population_with_levels_that_no_exam_has_is_refused():
    population = POPULATION.assign(family_history=["no", "maybe", "no", "maybe"])

    with pytest.raises(RiskSparkError, match=r"20\.0% of the people .* are in cells without an exam"):
        riskspark.screening(EXAMS, MODEL, standard_population=population)


@pytest.fixture(scope="module")
def exams():
    return riskspark.simulate_exams(3000, risk=0.05)


def project(exams, formula, **keys):
    model = {"formula": formula, "competing_formula": 1}
    return riskspark.screening(exams, model, imputation=False, folds=0, max_rejected=1, **keys)


@pytest.mark.parametrize("year", ["year", "C(year)"])
def test_the_year_is_held_at_its_latest(exams, year):
    recent = exams[exams.year >= 2017]
    formula = f"interval + {year} + family_history"

    by_default = project(recent, formula, hold={"family_history": 0})
    by_request = project(recent, formula, hold={"family_history": 0, "year": 2020})

    assert_same_numbers(by_default, by_request, ["metrics"])


def test_an_interval_outside_those_of_the_exams_gets_a_note(exams):
    results = project(exams, "interval", intervals=[0.5, 1])

    assert any("so 0.5 is an extrapolation" in note for note in results.notes)


def test_intervals_in_months_need_their_unit(exams):
    in_months = exams.assign(interval=12 * exams.interval)

    converted = project(in_months, "interval", units={"interval": "months"})

    assert_same_numbers(project(exams, "interval"), converted, ["metrics"])
    with pytest.raises(RiskSparkError, match="intervals are 12 to 36: give them in years"):
        project(in_months, "interval")


def test_a_held_level_must_be_one_that_some_exam_has(exams):
    with pytest.raises(RiskSparkError, match="No exam has the race 'blakc'"):
        project(exams, "interval + I(race == 'black')", hold={"race": "blakc"})
