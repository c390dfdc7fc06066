"""Treatments, against the tables of Pfeiffer & Gail."""

import numpy as np
import pytest
from planning.examples import plan, value
from support import cohort, given_risks, rows

TABLE_10_3 = {  # Events per 100,000 in a year without tamoxifen, and the relative risk.
    "hip": (101.6, 0.55),
    "endometrial": (81.4, 4.01),
    "stroke": (110, 1.59),
    "embolism": (50, 3.01),
}

TABLE_6_6 = {  # Events per 10,000 without tamoxifen, the relative risk, the events with it, and the weight.
    "disease": (200, 0.51, 103, 1),
    "hip": (2, 0.55, 1, 1),
    "endometrial": (10, 2.53, 26, 1),
    "stroke": (22, 1.59, 35, 1),
    "embolism": (7, 3.01, 22, 1),
    "in situ": (106, 0.50, 53, 0.5),
    "thrombosis": (24, 1.60, 39, 0.5),
}
LIFE_THREATENING = ("disease", "hip", "endometrial", "stroke", "embolism")
SERIOUS = ("in situ", "thrombosis")


def events(results, method, term="total"):
    return value(results, "expected_events", method=method, term=term)


def sum_of_events(results, method, terms):
    return sum(events(results, method, term) for term in terms)


def tamoxifen(years):
    """The book takes each outcome's chance as its yearly events times the years."""
    outcomes = {
        name: {"risk": years * yearly_events / 1e5, "relative_risk": relative_risk}
        for name, (yearly_events, relative_risk) in TABLE_10_3.items()
    }
    return {"relative_risk": 0.51, "outcomes": outcomes}


def tamoxifen_for_a_year(women):
    return plan(women, given_risks("r", horizon=1), treatments={"t": tamoxifen(1)}, horizons=1)


def test_table_10_3_and_the_threshold_of_7_4_6():
    results = tamoxifen_for_a_year(cohort(r=[246.6e-5], weight=1e5))

    assert round(events(results, "treat_none"), 1) == 589.6
    assert round(events(results, "treat_all"), 1) == 833.5
    by_outcome = [round(events(results, "treat_all", term), 1) for term in LIFE_THREATENING]
    assert by_outcome == [125.8, 55.9, 326.4, 174.9, 150.5]
    assert round(1e5 * value(results, "benefit_threshold"), 1) == 744.3


def test_net_benefit_turns_positive_at_the_threshold():
    results = plan(cohort(r=[0.0372, 0.0373]), given_risks("r"), treatments={"t": tamoxifen(5)})

    scores = rows(results.scores, scenario="t")
    assert scores.benefit_threshold.round(4).tolist() == [0.0372] * 2
    assert np.sign(scores.net_benefit).tolist() == [-1, 1]


def test_table_10_4_with_a_perfect_model():
    results = tamoxifen_for_a_year(cohort(r=[1.0, 0.0], weight=[246.6, 1e5 - 246.6]))

    assert round(events(results, "treat_by_risk"), 1) == 469.7


@pytest.mark.parametrize(("printed_ratios", "totals_if_treated"), [(True, [184.45, 91.4]), (False, [187, 92])])
def test_table_6_6(printed_ratios, totals_if_treated):
    """Its counts under tamoxifen are not quite its rounded relative risks times its rounded counts without."""
    outcomes = {}
    for name, (untreated, printed_ratio, treated, weight) in TABLE_6_6.items():
        relative_risk = printed_ratio if printed_ratios else treated / untreated
        outcomes[name] = {"risk": untreated / 1e4, "relative_risk": relative_risk, "weight": weight}
    disease = outcomes.pop("disease")
    treatment = {"relative_risk": disease["relative_risk"], "outcomes": outcomes}

    results = plan(cohort(r=[0.02], weight=1e4), given_risks("r"), treatments={"t": treatment})

    without = [sum_of_events(results, "treat_none", terms) for terms in (LIFE_THREATENING, SERIOUS)]
    with_it = [sum_of_events(results, "treat_all", terms) for terms in (LIFE_THREATENING, SERIOUS)]
    assert without == pytest.approx([241, 130])
    assert with_it == pytest.approx(totals_if_treated)
    net_benefit = value(results, "mean_net_benefit", method="treat_all")
    assert 1e4 * net_benefit == pytest.approx(without[0] - with_it[0] + (without[1] - with_it[1]) / 2)


def test_another_outcome_can_have_a_model_and_each_person_her_own_threshold():
    data = cohort(r=[0.03, 0.03, 0.08], stroke=[0.01, 0.04, 0.04])
    outcomes = {"stroke": {"model": given_risks("stroke")[0], "relative_risk": 1.5, "weight": 2}}

    results = plan(data, given_risks("r"), treatments={"t": {"relative_risk": 0.4, "outcomes": outcomes}})

    scores = rows(results.scores, scenario="t")
    np.testing.assert_allclose(scores.net_benefit, 0.6 * data.r - data.stroke)
    np.testing.assert_allclose(scores.benefit_threshold, data.stroke / 0.6)
    assert value(results, "share_treated", method="treat_by_risk") == pytest.approx(2 / 3)
    assert events(results, "treat_by_risk", "stroke") == pytest.approx(0.015 + 0.04 + 0.06)
    assert set(results.scores.model) == {"r"}
