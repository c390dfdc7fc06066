"""Cohorts with a known truth: the right answers come back, and the biased methods err as the paper says."""

import numpy as np
import pandas as pd
import pytest
from support import cohort, flat, oe, one, rows

import riskspark
from riskspark.simulation.cohort import SCREENED, SITES, Truth, cohort_chunks
from riskspark.statistics.settings import METHODS


def simulated(rows, truth):
    return pd.concat(chunk.to_pandas() for chunk in cohort_chunks(rows, 7, truth))


def z(row):
    return (row.observed - row.expected) / np.sqrt(row.expected)


@pytest.fixture(scope="module")
def calibrated():
    return riskspark.validate(riskspark.simulate_cohort(300_000, calibrated=True), "bcrat", group_by="site")


def test_the_true_model_has_ratios_and_slope_near_one(calibrated):
    assert calibrated.runs.rows_rejected.item() == 0
    assert calibrated.runs.passes.item() == 3
    for cause in ("disease", "competing"):
        for method in ("cumulative_hazard", "censoring_weighted"):
            assert abs(z(oe(calibrated, cause=cause, method=method)).item()) < 3
    assert rows(calibrated.metrics, metric="chi_square", method="cumulative_hazard").p_value.min() > 0.001
    slope = one(calibrated.coefficients, term="slope")
    assert slope.se < 0.03 and abs(slope.estimate - 1) < 3 * slope.se
    assert rows(calibrated.metrics, metric="joint_likelihood_ratio").p_value.min() > 0.001


def test_each_biased_method_errs_in_the_direction_of_brentnall_and_cuzick_4_5():
    random, n = np.random.default_rng(11), 100_000
    rr, potential = np.exp(random.normal(0, 0.5, n)), random.uniform(1, 12, n)
    times = np.stack([potential, random.exponential(1 / (0.04 * rr)), random.exponential(1 / 0.03, n)])
    people = cohort(
        rr=rr, follow_up=times.min(axis=0), event=times.argmin(axis=0), potential_follow_up=potential
    )
    results = riskspark.validate(people, flat(0.04, 0.03, relative_risk="rr"), methods=METHODS)
    overall = rows(results.calibration, grouping="overall", cause="disease").set_index("method")
    assert list(overall.index[overall.biased]) == [
        "absolute_risk_to_exit",
        "net_risk_to_exit",
        "complete_follow_up",
    ]
    assert (z(overall[~overall.biased]).abs() < 3).all()
    assert (overall[overall.biased].oe_lower > 1.1).all()
    assert (
        overall.oe["absolute_risk_to_exit"] > overall.oe["net_risk_to_exit"] > overall.oe["cumulative_hazard"]
    )


def test_the_stated_departures_from_bcrat_are_recovered():
    truth = Truth(level=3.0, first_year=0.5, sites=SCREENED.sites, mortality=0.8)
    results = riskspark.validate(
        simulated(200_000, truth),
        "bcrat",
        methods=["cumulative_hazard"],
        calibration_covariates={"site": "categorical"},
    )
    joint = rows(results.coefficients, fit="calibration_joint").set_index("term")
    truths = {"intercept": 3.0, "year_1": 0.5, "year_trend": 1.0}
    truths |= {f"site[{site}]": ratio for site, ratio in list(zip(SITES, truth.sites, strict=True))[1:]}
    for term, ratio in truths.items():
        assert abs(joint.estimate[term] - np.log(ratio)) < 3.3 * joint.se[term] < 0.2, term
    deaths = oe(results, cause="competing").iloc[0]
    assert abs(deaths.observed - 0.8 * deaths.expected) < 3 * np.sqrt(deaths.observed)


def test_a_model_that_spreads_risk_too_far_has_a_slope_below_one():
    results = riskspark.validate(simulated(100_000, SCREENED), "bcrat", methods=["cumulative_hazard"])
    assert SCREENED.spread < one(results.coefficients, term="slope").upper < 1


def test_a_woman_depends_on_the_seed_and_her_id_alone(monkeypatch):
    whole = riskspark.simulate_cohort(500)
    monkeypatch.setattr("riskspark.simulation.cohort.CHUNK_ROWS", 64)
    pd.testing.assert_frame_equal(riskspark.simulate_cohort(300), whole.head(300))
    assert not riskspark.simulate_cohort(500, seed=2).entry_age.equals(whole.entry_age)
