"""The tests across groups hold their level and keep their power, and each group's O/E interval covers."""

import math
import os
from itertools import combinations

import numpy as np
import pytest
from scipy import stats
from sites_support import case_cohort, people_in_sites, survey, totals

from riskspark.core.result_rows import ResultRows
from riskspark.statistics.calibration.group_tests import (
    BY_SCORE_TEST,
    HALF_WEIGHT_EVENTS,
    ONE_CLUSTER_EACH,
    Hypothesis,
    SampleComparison,
    compare_in_cohort,
)
from riskspark.statistics.calibration.heterogeneity import heterogeneity
from riskspark.statistics.calibration.joint_tests import for_small_levels
from riskspark.statistics.calibration.observed_expected import group_test
from riskspark.statistics.imputed_results import pooled_results
from riskspark.statistics.inference import chi_square, poisson_ratio
from riskspark.statistics.pooling import pooled_p_value

REPLICATES = int(os.environ.get("RISKSPARK_REPLICATES", "80"))


def unequal_sizes(random, sites, people, sd):
    shares = np.exp(sd * random.normal(size=sites))
    return np.maximum((people * shares / shares.sum()).astype(int), 1)


SAMPLES = {
    "300 unequal sites": lambda r, tau: people_in_sites(r, unequal_sizes(r, 300, 10_000, 1.5), 0.005, tau),
    "case-cohort": lambda r, tau: case_cohort(
        r, people_in_sites(r, unequal_sizes(r, 100, 15_000, 0.7), 0.007, tau)
    ),
    "skewed weights": lambda r, tau: survey(r, people_in_sites(r, [200] * 30, 0.01, tau), sd=1.0),
    "3 clusters a site": lambda r, tau: survey(r, people_in_sites(r, [240] * 30, 0.01, tau, clusters=3)),
}


def by_metric(observed, expected, dispersion=None):
    return {
        row["metric"]: row for row in heterogeneity("site", observed, expected, 0, dispersion).rows["metrics"]
    }


def heterogeneity_p_value(observed, expected, dispersion):
    if dispersion is not None:
        return by_metric(observed, expected, dispersion)["heterogeneity_chi_square"]["p_value"]
    # The random-effects fit is slow, and is no part of the test.
    return compare_in_cohort(Hypothesis.of(observed, expected, expected > 0, common_ratio=True)).columns[
        "p_value"
    ]


@pytest.mark.parametrize("sample", SAMPLES)
def test_sites_that_do_not_differ_are_seldom_said_to_and_their_intervals_cover(sample):
    random = np.random.default_rng(1)
    rejections = np.zeros(2)
    covered = []
    for _ in range(REPLICATES):
        observed, expected, dispersion = totals(SAMPLES[sample](random, 0.0))
        rejections[0] += heterogeneity_p_value(observed, expected, dispersion) < 0.05
        rejections[1] += group_test(observed, expected, dispersion)["p_value"] < 0.05
        for site in np.flatnonzero(expected)[:10]:
            ratio = poisson_ratio(
                observed[site], expected[site], dispersion.for_interval[site] if dispersion else 1
            )
            covered.append(ratio["oe_lower"] <= 1 <= ratio["oe_upper"])

    assert (rejections / REPLICATES).max() <= 0.05 + 3 * math.sqrt(0.05 * 0.95 / REPLICATES)
    assert np.mean(covered) > 0.94


@pytest.mark.parametrize("sample", SAMPLES)
def test_sites_that_differ_are_seen_to(sample):
    random = np.random.default_rng(2)

    p_values = [heterogeneity_p_value(*totals(SAMPLES[sample](random, 0.6))) for _ in range(20)]

    assert np.mean(np.less(p_values, 0.05)) >= 0.75


def test_the_pooled_ratio_of_small_weighted_sites_is_unbiased_and_covers():
    random = np.random.default_rng(3)

    pooled = [by_metric(*totals(SAMPLES["skewed weights"](random, 0.3)))["pooled_oe"] for _ in range(60)]

    assert np.mean([row["estimate"] for row in pooled]) == pytest.approx(1, abs=0.04)
    assert np.mean([row["lower"] < 1 < row["upper"] for row in pooled]) > 0.88


def test_the_score_is_the_sum_over_pairs_of_clusters_in_one_site():
    random = np.random.default_rng(4)
    people = survey(random, people_in_sites(random, [150] * 4, 0.03, clusters=3), sd=0.5)
    observed, expected, dispersion = totals(people)
    sample = SampleComparison(Hypothesis.of(observed, expected, expected > 0, common_ratio=False), dispersion)

    residuals = np.bincount(people.cluster, people.weight * (people.observed - people.expected)).reshape(4, 3)
    a = 1 / (expected + HALF_WEIGHT_EVENTS * (residuals**2).sum() / expected.sum())
    pairs = [sum(2 * one * other for one, other in combinations(of_site, 2)) for of_site in residuals]

    assert sample.score.statistic == pytest.approx(a @ pairs)


def test_large_groups_keep_pearsons_test():
    random = np.random.default_rng(5)
    observed, expected, dispersion = totals(survey(random, people_in_sites(random, [2000] * 3, 0.03), sd=0.3))

    q = np.sum((observed - expected) ** 2 / (expected * dispersion.factor))

    assert group_test(observed, expected, dispersion) == pytest.approx(
        {"estimate": q, "df": 3, "p_value": stats.chi2.sf(q, 3)}
    )
    assert dispersion.for_interval.tolist() == dispersion.factor.tolist()


def test_one_case_where_few_were_expected_is_no_evidence_and_eight_are():
    expected = np.array([0.02, 30, 40, 50])

    one, eight = (group_test(np.array([cases, 30.0, 40, 50]), expected) for cases in (1, 8))

    assert one["estimate"] == pytest.approx(0.98**2 / 0.02)
    assert one["note"] == BY_SCORE_TEST
    assert one["p_value"] > 0.5
    assert eight["p_value"] == pytest.approx(4 * stats.poisson.sf(7, 0.02) / 0.1)


def test_sites_of_one_cluster_each_get_no_test_and_the_reason():
    random = np.random.default_rng(6)
    people = survey(random, people_in_sites(random, [200] * 8, 0.03, clusters=1))
    observed, expected, dispersion = totals(people)

    assert {row["note"] for row in by_metric(observed, expected, dispersion).values()} == {ONE_CLUSTER_EACH}


def test_the_likelihood_ratio_of_many_small_levels_holds_its_level():
    expected = np.full(300, 2.0)
    observed = np.random.default_rng(7).poisson(expected, (400, 300))
    deviances = 2 * (stats.poisson.logpmf(observed, observed) - stats.poisson.logpmf(observed, expected)).sum(
        axis=1
    )
    tests = [chi_square(deviance, 300) for deviance in deviances]

    assert np.mean([test["p_value"] < 0.05 for test in tests]) > 0.4
    assert np.mean([for_small_levels(test, expected)["p_value"] < 0.05 for test in tests]) == pytest.approx(
        0.05, abs=0.03
    )


def test_the_pooled_ratio_of_imputed_sets_is_tested_in_one_dimension_and_has_the_se_of_its_log():
    log_ratios = np.array([0.9, 1.0, 1.1])
    p_values = 2 * stats.t.sf(log_ratios / 0.4, 29)
    sets = [ResultRows() for _ in log_ratios]
    for results, ratio, p_value in zip(sets, np.exp(log_ratios), p_values, strict=True):
        interval = {"lower": ratio / 2, "upper": ratio * 2}
        results.add("metrics", metric="pooled_oe", estimate=ratio, se=0.4, df=29, p_value=p_value, **interval)

    (row,) = pooled_results(sets).rows["metrics"]

    assert row["se"] == pytest.approx(math.sqrt(0.4**2 + (1 + 1 / 3) * 0.01))
    assert row["p_value"] == pytest.approx(pooled_p_value(p_values, df=1))
