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
def results(run):
    people = pd.read_csv(FIXTURES / "cohort.csv").merge(pd.read_csv(FIXTURES / "risks.csv"))
    if run == "survey":
        model, covariates = flat(0.01, None, coefficients={"x": 0.6}), {"bmi": "numeric"}
        return validate(people, model, sampling=SURVEY, risk_groups=0.05, calibration_covariates=covariates)
    if run.startswith("complete"):
        case = (people.event == 1) & (people.follow_up <= 5)
        people = people.assign(
            event=case.astype(int), follow_up=people.follow_up.where(case, 6), potential_follow_up=6
        )
    return validate(
        people.drop(columns=["weight"] * (run in ("cohort", "complete"))),
        given_risks("a", "b"),
        analyses="all",
        thresholds=0.05,
        sampling=SURVEY if run.endswith("survey") else None,
    )


def answers(query):
    found = list(ANSWERS.query(query).itertuples())
    assert found
    return found


def test_metrics():
    for want in answers("run != 'survey' and x != x"):
        got = metric(results(want.run), want.name, want.model)
        assert got.estimate == pytest.approx(want.estimate, rel=1e-9), want
        # Score divides by n - 1. Beyond that its errors differ from the exact jackknife by up to 0.05% here.
        close = 2e-3 if want.run == "cohort" and "c_index" not in want.name else 1e-7
        assert np.isnan(want.se) or got.se == pytest.approx(want.se, rel=close), want


def test_curves():
    for want in answers("x == x"):
        (got,) = curve(results("cohort"), want.name, model="a", x=want.x).itertuples()
        assert got.y == pytest.approx(want.estimate, rel=1e-10)
        se = got.y * np.log(got.y / got.lower) / norm.ppf(0.975)
        assert np.isnan(want.se) or se == pytest.approx(want.se, rel=1e-9), want


def test_poisson_regressions_in_a_survey():
    found = results("survey")
    for want in answers("model.str.startswith('calibration')"):
        got = one(found.coefficients, fit=want.model, term=want.name)
        assert (got.estimate, got.se) == pytest.approx((want.estimate, want.se), rel=1e-6), want
    (test,), (year,) = answers("model == 'test'"), answers("model == 'year'")
    assert metric(found, "joint_wald", term="all").estimate == pytest.approx(test.estimate, rel=1e-6)
    (got,) = oe(found, "follow_up_year", group="3").itertuples()
    worth = (year.estimate / year.se) ** 2
    assert (got.oe, got.oe_lower) == pytest.approx(
        (year.estimate, year.estimate * gamma.ppf(0.025, worth) / worth)
    )
