"""Pfeiffer & Gail's results for 17,085 women of the Nurses' Health Study, rebuilt from their printed counts."""

import numpy as np
import pandas as pd
import pytest
from support import cohort, given_risks, metric, validate

# Table 7.7: BCRAT's group of five-year risk down the side, BC2013's across.
CASES = [[13, 16, 1, 0], [10, 100, 24, 0], [0, 27, 38, 0], [0, 2, 13, 8]]
NON_CASES = [[2278, 1659, 113, 2], [1377, 6532, 1275, 49], [9, 1495, 1082, 78], [1, 105, 585, 193]]
CUTS, RISKS, THRESHOLD = [0.01, 0.0166, 0.025], np.array([0.008, 0.013, 0.02, 0.03]), 0.0166


def nurses(first, second):
    counts = np.array([NON_CASES, CASES])
    event, bcrat, bc2013 = (np.repeat(index.ravel(), counts.ravel()) for index in np.indices(counts.shape))
    people = cohort(follow_up=np.where(event, 2.5, 5), event=event, bcrat=RISKS[bcrat], bc2013=RISKS[bc2013])
    return validate(people, given_risks(first, second), risk_groups=CUTS, thresholds=THRESHOLD)


@pytest.fixture(scope="module")
def results():
    return nurses("bc2013", "bcrat")


def printed(text):
    """Equal to what rounds to this."""
    return pytest.approx(float(text), abs=0.5 * 10.0 ** -len(text.partition(".")[2]))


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
def test_table_6_3(results, name, fraction, lower, upper):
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
def test_table_7_4(results, name, bcrat, difference):
    assert metric(results, name, "bcrat").estimate == printed(bcrat)
    assert metric(results, f"{name}_difference", "bcrat").estimate == printed(difference)


def test_the_net_benefits_of_7_4_6(results):
    assert metric(results, "net_benefit", "bcrat").estimate == printed("0.0016452")
    assert metric(results, "net_benefit", "bc2013").estimate == printed("0.0015801")


def test_the_nri_of_7_6_1_and_table_7_7():
    results = nurses("bcrat", "bc2013")
    for name, value in {"nri": "-0.0201", "nri_cases": "-0.0437", "nri_non_cases": "0.0235"}.items():
        assert metric(results, name).estimate == printed(value)
    under_the_null = metric(results, "nri").se ** 2 + 0.0437**2 / 252 + 0.0235**2 / 16833
    assert under_the_null**0.5 == printed("0.0386")
    assert metric(results, "nri").p_value == printed("0.60")
    assert "miscalibrated" in metric(results, "nri").note
    for name, counts in (("cases", CASES), ("non_cases", NON_CASES)):
        cells = results.metrics.query(f"metric == 'reclassified_{name}'")
        assert cells.estimate.tolist() == pytest.approx(np.ravel(counts))
    cell = metric(results, "reclassified_risk", from_group="1.66% to <2.5%", to_group="1% to <1.66%")
    assert cell.estimate == printed("0.0177")


def test_the_best_threshold_of_7_4_6():
    costs = {"true_positive": 51707.7, "false_negative": 100343, "false_positive": 707.7, "true_negative": 343}
    results = validate(cohort(follow_up=[1, 6], event=[1, 0], r=[0.5, 0.001]), given_risks("r"), costs=costs)
    assert 1e5 * metric(results, "best_threshold").estimate == printed("744.3")
    assert metric(results, "expected_cost_perfect").estimate == pytest.approx((51707.7 + 343) / 2)


def test_without_censoring_the_decile_tests_are_equations_6_6_to_6_8():
    random = np.random.default_rng(2)
    risk = random.beta(2, 8, 3000)
    people = cohort(follow_up=5.0, event=(random.uniform(size=3000) < 1.1 * risk).astype(int), r=risk)
    results = validate(people, given_risks("r"), analyses="horizon_calibration")
    sums = people.assign(v=risk * (1 - risk), n=1).groupby(pd.qcut(risk, 10, labels=False)).sum()
    variances = {"poisson_chi_square": sums.r, "binomial_chi_square": sums.v}
    for name, variance in (variances | {"hosmer_lemeshow": sums.r * (1 - sums.r / sums.n)}).items():
        row = metric(results, name, term="decile")
        assert (row.estimate, row.df) == pytest.approx((((sums.event - sums.r) ** 2 / variance).sum(), 10))
