"""Cohorts with a known truth: the right answers come back, and the biased methods err as the paper says."""

import numpy as np
import pandas as pd
from support import cohort, flat, oe, one, rows

import riskspark
from riskspark.simulation.cohort import SCREENED, SITES, Truth, cohort_chunks
from riskspark.statistics.settings import METHODS


def simulated(women, truth):
    return pd.concat(chunk.to_pandas() for chunk in cohort_chunks(women, 7, truth))


def z_scores(calibration):
    return (calibration.observed - calibration.expected) / np.sqrt(calibration.expected)


def test_the_true_model_has_ratios_and_slope_near_one():
    women = riskspark.simulate_cohort(300_000, calibrated=True)

    results = riskspark.validate(women, "bcrat", group_by="site")

    assert results.runs.rows_rejected.item() == 0
    assert results.runs.passes.item() == 3
    for cause in ("disease", "competing"):
        for method in ("cumulative_hazard", "censoring_weighted"):
            assert abs(z_scores(oe(results, cause=cause, method=method)).item()) < 3
    assert rows(results.metrics, metric="chi_square", method="cumulative_hazard").p_value.min() > 0.001
    assert rows(results.metrics, metric="joint_likelihood_ratio").p_value.min() > 0.001
    slope = one(results.coefficients, term="slope")
    assert slope.se < 0.03
    assert abs(slope.estimate - 1) < 3 * slope.se


def test_each_biased_method_errs_in_the_direction_of_brentnall_and_cuzick_4_5():
    random = np.random.default_rng(11)
    size = 100_000
    relative_risk = np.exp(random.normal(0, 0.5, size))
    end_of_study = random.uniform(1, 12, size)
    disease = random.exponential(1 / (0.04 * relative_risk))
    death = random.exponential(1 / 0.03, size)
    times = np.stack([end_of_study, disease, death])
    people = cohort(
        rr=relative_risk,
        follow_up=times.min(axis=0),
        event=times.argmin(axis=0),
        potential_follow_up=end_of_study,
    )

    results = riskspark.validate(people, flat(0.04, 0.03, relative_risk="rr"), methods=METHODS)

    overall = rows(results.calibration, grouping="overall", cause="disease").set_index("method")
    biased = overall[overall.biased]
    unbiased = overall[~overall.biased]
    assert list(biased.index) == ["absolute_risk_to_exit", "net_risk_to_exit", "complete_follow_up"]
    assert (biased.oe_lower > 1.1).all()
    assert (z_scores(unbiased).abs() < 3).all()
    assert biased.oe["absolute_risk_to_exit"] > biased.oe["net_risk_to_exit"] > unbiased.oe["cumulative_hazard"]


def test_the_stated_departures_from_bcrat_are_recovered():
    women = simulated(200_000, Truth(level=3.0, first_year=0.5, sites=SCREENED.sites, mortality=0.8))
    true_ratios = {"intercept": 3.0, "year_1": 0.5, "year_trend": 1.0}
    for site, ratio in zip(SITES[1:], SCREENED.sites[1:], strict=True):
        true_ratios[f"site[{site}]"] = ratio

    results = riskspark.validate(
        women, "bcrat", methods=["cumulative_hazard"], calibration_covariates={"site": "categorical"}
    )

    joint = rows(results.coefficients, fit="calibration_joint").set_index("term")
    for term, ratio in true_ratios.items():
        margin = 3.3 * joint.se[term]
        assert margin < 0.2, term
        assert abs(joint.estimate[term] - np.log(ratio)) < margin, term
    deaths = oe(results, cause="competing").iloc[0]
    assert abs(deaths.observed - 0.8 * deaths.expected) < 3 * np.sqrt(deaths.observed)


def test_a_model_that_spreads_risk_too_far_has_a_slope_below_one():
    results = riskspark.validate(simulated(100_000, SCREENED), "bcrat", methods=["cumulative_hazard"])

    assert SCREENED.spread < one(results.coefficients, term="slope").upper < 1


def test_a_woman_depends_on_the_seed_and_her_id_alone():
    whole = riskspark.simulate_cohort(500)

    chunks = [chunk.to_pandas() for chunk in cohort_chunks(300, 1, SCREENED, chunk_rows=64)]

    pd.testing.assert_frame_equal(pd.concat(chunks, ignore_index=True), whole.head(300))
    assert not riskspark.simulate_cohort(500, seed=2).entry_age.equals(whole.entry_age)
