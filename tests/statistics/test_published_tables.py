"""Pfeiffer & Gail's results for 17,085 women of the Nurses' Health Study, rebuilt from their printed counts."""

import numpy as np
import pandas as pd
import pytest
from support import cohort, given_risks, metric, rows, validate

# Table 7.7: BCRAT's group of five-year risk down the side, BC2013's across.
CASES = [[13, 16, 1, 0], [10, 100, 24, 0], [0, 27, 38, 0], [0, 2, 13, 8]]
NON_CASES = [[2278, 1659, 113, 2], [1377, 6532, 1275, 49], [9, 1495, 1082, 78], [1, 105, 585, 193]]
CUTS = [0.01, 0.0166, 0.025]
RISKS = np.array([0.008, 0.013, 0.02, 0.03])
"""One risk from within each group."""
THRESHOLD = 0.0166


def nurses(first, second):
    """Validate the two models, in this order, on one row for each woman of Table 7.7."""
    counts = np.array([NON_CASES, CASES])
    event, bcrat, bc2013 = (np.repeat(index.ravel(), counts.ravel()) for index in np.indices(counts.shape))
    people = cohort(follow_up=np.where(event, 2.5, 5), event=event, bcrat=RISKS[bcrat], bc2013=RISKS[bc2013])
    return validate(people, given_risks(first, second), risk_groups=CUTS, thresholds=THRESHOLD)


@pytest.fixture(scope="module")
def results():
    return nurses("bc2013", "bcrat")


def printed(text):
    """Return a value that equals any number that rounds to this text."""
    decimals = len(text.partition(".")[2])
    return pytest.approx(float(text), abs=0.5 * 10.0**-decimals)


@pytest.mark.parametrize(
    ("name", "fraction", "lower", "upper"),
    [
        ("ppv", 84 / 3461, "0.019", "0.030"),
        ("npv", 13456 / 13624, "0.986", "0.989"),  # the book prints 0.990; the exact limit is 0.9894
        ("misclassification", (3377 + 168) / 17085, "0.201", "0.214"),
        ("sensitivity", 84 / 252, "0.28", "0.40"),
        ("specificity", 13456 / 16833, "0.79", "0.81"),
    ],
)
def test_accuracy_is_that_of_table_6_3(results, name, fraction, lower, upper):
    row = metric(results, name, "bc2013")
    assert row.estimate == pytest.approx(fraction, rel=1e-12)
    assert (row.lower, row.upper) == (printed(lower), printed(upper))


@pytest.mark.parametrize(
    ("name", "bcrat", "difference"),
    [
        ("ppv", "0.024", "-0.0001"),
        ("npv", "0.988", "0.0001"),
        ("misclassification", "0.217", "0.0098"),
        ("sensitivity", "0.349", "0.0159"),
        ("specificity", "0.789", "-0.0102"),
    ],
)
def test_differences_in_accuracy_are_those_of_table_7_4(results, name, bcrat, difference):
    assert metric(results, name, "bcrat").estimate == printed(bcrat)
    assert metric(results, f"{name}_difference", "bcrat").estimate == printed(difference)


def test_the_net_benefits_of_section_7_4_6(results):
    assert metric(results, "net_benefit", "bcrat").estimate == printed("0.0016452")
    assert metric(results, "net_benefit", "bc2013").estimate == printed("0.0015801")


@pytest.fixture(scope="module")
def against_bcrat():
    return nurses("bcrat", "bc2013")


def test_the_nri_of_section_7_6_1(against_bcrat):
    nri = metric(against_bcrat, "nri")

    assert nri.estimate == printed("-0.0201")
    assert metric(against_bcrat, "nri_cases").estimate == printed("-0.0437")
    assert metric(against_bcrat, "nri_non_cases").estimate == printed("0.0235")
    variance_under_the_null = nri.se**2 + 0.0437**2 / 252 + 0.0235**2 / 16833
    assert variance_under_the_null**0.5 == printed("0.0386")
    assert nri.p_value == printed("0.60")
    assert "miscalibrated" in nri.note


def test_the_reclassification_is_table_7_7(against_bcrat):
    cases = rows(against_bcrat.metrics, metric="reclassified_cases")
    non_cases = rows(against_bcrat.metrics, metric="reclassified_non_cases")
    moved_down = metric(
        against_bcrat, "reclassified_risk", from_group="1.66% to <2.5%", to_group="1% to <1.66%"
    )

    assert cases.estimate.tolist() == pytest.approx(np.ravel(CASES))
    assert non_cases.estimate.tolist() == pytest.approx(np.ravel(NON_CASES))
    assert moved_down.estimate == printed("0.0177")


def test_the_best_threshold_of_section_7_4_6():
    costs = {"true_positive": 51707.7, "false_negative": 100343, "false_positive": 707.7, "true_negative": 343}
    results = validate(cohort(follow_up=[1, 6], event=[1, 0], r=[0.5, 0.001]), given_risks("r"), costs=costs)
    assert 1e5 * metric(results, "best_threshold").estimate == printed("744.3")
    assert metric(results, "expected_cost_perfect").estimate == pytest.approx((51707.7 + 343) / 2)


def test_without_censoring_the_decile_tests_are_equations_6_6_to_6_8():
    random = np.random.default_rng(2)
    risk = random.beta(2, 8, 3000)
    people = cohort(follow_up=5.0, event=(random.uniform(size=3000) < 1.1 * risk).astype(int), r=risk)
    deciles = people.assign(bernoulli=risk * (1 - risk), n=1).groupby(pd.qcut(risk, 10, labels=False)).sum()
    observed, expected = deciles.event, deciles.r
    variances = {
        "poisson_chi_square": expected,
        "binomial_chi_square": deciles.bernoulli,
        "hosmer_lemeshow": expected * (1 - expected / deciles.n),
    }

    results = validate(people, given_risks("r"), analyses="horizon_calibration")

    for name, variance in variances.items():
        row = metric(results, name, term="decile")
        assert row.estimate == pytest.approx(((observed - expected) ** 2 / variance).sum())
        assert row.df == 10
