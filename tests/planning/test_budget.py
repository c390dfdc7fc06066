"""The best use of a budget, against a grid search. The letters are those of Pfeiffer & Gail 10.7 and 10.8."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from planning.examples import plan, value
from scipy import stats
from support import cohort, given_risks

from riskspark.pipelines.plan.budget import Lorenz

GRID_STEPS = 400
LOGNORMAL_RISKS = 0.02 * np.exp(0.4 * stats.norm.ppf((np.arange(2000) + 0.5) / 2000))


def best_benefit_on_a_grid(curve, h, k):
    grid = np.linspace(0, 1, GRID_STEPS + 1)
    g, p = np.meshgrid(grid, np.union1d(grid, curve.people))
    money_left = h - g * (k + p)
    benefit = g * np.interp(p, curve.people, curve.cases) + np.minimum(money_left, 1 - g)
    return benefit[money_left >= 0].max()


@given(
    risks=st.lists(st.integers(0, 30), min_size=1, max_size=10).filter(any),
    h=st.floats(0.01, 1),
    k=st.sampled_from([0, 0.01, 0.05, 0.2, 0.6]),
)
def test_the_optimum_equals_a_grid_search(risks, h, k):
    risks = np.sort(risks)[::-1]
    curve = Lorenz(np.linspace(0, 1, len(risks) + 1), np.append(0, np.cumsum(risks)) / risks.sum())

    g, p, m, benefit = np.nan_to_num(curve.best(h, k))

    assert g * k + g * p + (1 - g) * m <= h + 1e-12
    assert 0 <= min(g, p, m) <= max(g, p, m) <= 1
    assert benefit == pytest.approx(g * np.interp(p, curve.people, curve.cases) + (1 - g) * m)
    searched = best_benefit_on_a_grid(curve, h, k)
    assert searched - 1e-12 <= benefit <= searched + len(risks) / GRID_STEPS


def half_a_budget(assessment_cost):
    budget = {"share": 0.5, "assessment_cost": assessment_cost}
    return plan(cohort(r=LOGNORMAL_RISKS), given_risks("r"), budget=budget)


def test_a_cheap_assessment_goes_to_everyone_as_in_table_10_5():
    treated = LOGNORMAL_RISKS[-960:]

    results = half_a_budget(assessment_cost=0.02)

    assert value(results, "budget_assessed") == pytest.approx(1)
    assert value(results, "budget_treated_of_assessed") == pytest.approx(0.48)
    assert value(results, "budget_treated_of_others") == 0
    assert value(results, "budget_benefit") == pytest.approx(treated.sum() / LOGNORMAL_RISKS.sum())
    assert value(results, "budget_lowest_risk") == pytest.approx(treated.min())


def test_a_dear_assessment_goes_to_nobody():
    results = half_a_budget(assessment_cost=0.2)

    assert value(results, "budget_assessed") == 0
    assert value(results, "budget_benefit") == 0.5
