"""Discrimination, time curves and survey variances against fixtures/make_discrimination.R."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.stats import gamma, norm
from support import FIXTURES, curve, flat, given_risks, metric, oe, one, validate

SURVEY = {"design": "survey", "strata": "sex", "cluster": "psu"}
ANSWERS = pd.read_csv(FIXTURES / "discrimination.csv")


@cache
def results_of(run):
    """Validate as one of R's runs did.

    "survey" has a model with hazards. A "complete" run has no censoring before the horizon.
    """
    people = pd.read_csv(FIXTURES / "cohort.csv").merge(pd.read_csv(FIXTURES / "risks.csv"))
    if run == "survey":
        model = flat(0.01, None, coefficients={"x": 0.6})
        return validate(
            people, model, sampling=SURVEY, risk_groups=0.05, calibration_covariates={"bmi": "numeric"}
        )
    if run.startswith("complete"):
        case = (people.event == 1) & (people.follow_up <= 5)
        people = people.assign(
            event=case.astype(int), follow_up=people.follow_up.where(case, 6), potential_follow_up=6
        )
    if run in ("cohort", "complete"):
        people = people.drop(columns="weight")
    sampling = SURVEY if run.endswith("survey") else None
    return validate(people, given_risks("a", "b"), analyses="all", thresholds=0.05, sampling=sampling)


def answers_of_r(query):
    answers = list(ANSWERS.query(query).itertuples())
    assert answers
    return answers


def test_metrics_and_their_standard_errors_are_those_of_r():
    for answer in answers_of_r("run != 'survey' and x.isna()"):
        row = metric(results_of(answer.run), answer.name, answer.model)

        assert row.estimate == pytest.approx(answer.estimate, rel=1e-9), answer
        # Score divides by n - 1. Beyond that its errors differ from the exact jackknife by up to 0.05% here.
        is_from_score = answer.run == "cohort" and "c_index" not in answer.name
        if not np.isnan(answer.se):
            assert row.se == pytest.approx(answer.se, rel=2e-3 if is_from_score else 1e-7), answer


def test_observed_curves_and_their_standard_errors_are_those_of_r():
    for answer in answers_of_r("x.notna()"):
        (point,) = curve(results_of("cohort"), answer.name, model="a", x=answer.x).itertuples()

        assert point.y == pytest.approx(answer.estimate, rel=1e-10)
        if not np.isnan(answer.se):
            standard_error = point.y * np.log(point.y / point.lower) / norm.ppf(0.975)
            assert standard_error == pytest.approx(answer.se, rel=1e-9), answer


def test_poisson_regressions_in_a_survey_are_those_of_r():
    for answer in answers_of_r("model.str.startswith('calibration')"):
        row = one(results_of("survey").coefficients, fit=answer.model, term=answer.name)

        assert (row.estimate, row.se) == pytest.approx((answer.estimate, answer.se), rel=1e-6), answer


def test_the_joint_wald_test_in_a_survey_is_that_of_r():
    (answer,) = answers_of_r("model == 'test'")

    row = metric(results_of("survey"), "joint_wald", term="all")

    assert row.estimate == pytest.approx(answer.estimate, rel=1e-6)


def test_a_ratio_in_a_survey_has_the_poisson_interval_that_fits_the_standard_error_of_r(monkeypatch):
    # R's standard error makes no allowance for the few clusters and cases of this sample.
    monkeypatch.setattr("riskspark.statistics.calibration.dispersion.LARGE_SAMPLE", 0)
    (answer,) = answers_of_r("model == 'year'")
    effective_events = (answer.estimate / answer.se) ** 2

    (row,) = oe(results_of.__wrapped__("survey"), "follow_up_year", group="3").itertuples()

    assert row.oe == pytest.approx(answer.estimate)
    assert row.oe_lower == pytest.approx(
        answer.estimate * gamma.ppf(0.025, effective_events) / effective_events
    )
