"""Absolute risk is never above pure risk, and equals it where nothing competes."""

import numpy as np
import pandas as pd
import pytest
from support import ROOT, cohort, fit, flat, score


@pytest.fixture(scope="module")
def rotterdam():
    table = pd.read_csv(ROOT / "docs" / "data" / "rotterdam.csv")
    died_first = (table.recur == 0) & (table.death == 1)
    event = table.recur + 2 * died_first
    return cohort(entry_age=table.age, follow_up=table.rtime / 365.25, event=event, nodes=table.nodes)


def scores_of_cox(people):
    model = {"type": "cox", "time_scale": "follow_up", "formula": "entry_age + nodes"}
    return fit(people, model, horizons=[1, 10]).scores


def test_without_competing_events_a_cox_model_has_one_risk(rotterdam):
    scores = scores_of_cox(rotterdam.assign(event=rotterdam.event % 2))

    assert scores.absolute_risk.tolist() == scores.pure_risk.tolist()


def test_with_competing_events_pure_risk_is_by_the_cumulative_hazard_unless_that_is_too_low(rotterdam):
    scores = scores_of_cox(rotterdam)
    by_hazard = -np.expm1(-scores.cumulative_hazard)
    is_too_low = by_hazard < scores.absolute_risk

    assert 0 < is_too_low.sum() < len(scores)
    assert (scores.absolute_risk <= scores.pure_risk).all()
    assert scores.pure_risk[~is_too_low].tolist() == by_hazard[~is_too_low].tolist()


def test_both_risks_of_a_model_without_terms_are_kaplan_and_meiers():
    people = cohort(follow_up=[1, 2, 3, 4, 5], event=[1, 0, 1, 0, 0])

    scores = fit(people, {"type": "cox", "time_scale": "follow_up", "formula": "1"}, horizons=4).scores

    assert scores.pure_risk.tolist() == pytest.approx([1 - 4 / 5 * 2 / 3] * 5)
    assert scores.absolute_risk.tolist() == scores.pure_risk.tolist()


@pytest.mark.parametrize("competing", [None, 0.0, 1e-18])
def test_rounding_never_puts_absolute_risk_above_pure_risk(competing):
    people = cohort(rr=np.linspace(0.1, 9, 500))

    scores = score(people, flat(competing=competing, relative_risk="rr")).scores

    assert (scores.absolute_risk <= scores.pure_risk).all()
