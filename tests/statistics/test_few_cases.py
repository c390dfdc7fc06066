"""Intervals that rest on too little are left out or widened, and the check `few_cases` says so."""

import numpy as np
import pytest
from scipy import stats
from support import assert_same_numbers, cohort, flat, given_risks, metric, oe, rows, validate

from riskspark.statistics.inference import FEW_CASES, FEW_CLUSTERS, FEW_NON_CASES, UNEQUAL_WEIGHTS

CLUSTERED = {"design": "survey", "strata": "site", "cluster": "psu"}
QUICK = {"horizons": 5, "analyses": ["calibration", "discrimination"], "methods": "cumulative_hazard"}


def sites(cases_by_site, people=300):
    """Sites with exactly so many cases by five years. A site's cases are its first people."""
    random = np.random.default_rng(1)
    is_case = np.concatenate([np.arange(people) < cases for cases in cases_by_site])
    return cohort(
        follow_up=np.where(is_case, random.uniform(0.1, 4.9, len(is_case)), 6.0),
        event=is_case.astype(int),
        site=np.repeat([f"s{cases}" for cases in cases_by_site], people),
        rr=np.exp(0.5 * random.normal(size=len(is_case)) + 0.2 * is_case),
    )


def validated(people, **keys):
    return validate(people, flat(0.02, None, relative_risk="rr"), **(QUICK | keys))


def few_cases_messages(results):
    return rows(results.warnings, check="few_cases").message.tolist()


def test_a_site_with_few_cases_keeps_its_estimates_and_its_exact_interval():
    results = validated(sites([3, 12, 40]), group_by="site")

    for name in ("auc", "c_index", "competing_c_index"):
        few, twelve, many = (
            metric(results, name, grouping="site", group=site) for site in ("s3", "s12", "s40")
        )
        assert np.isfinite([few.estimate, few.se]).all()
        assert np.isnan([few.lower, few.upper]).all()
        assert few.note == FEW_CASES
        assert twelve.lower == pytest.approx(twelve.estimate - stats.t.ppf(0.975, 11) * twelve.se)
        assert many.lower == pytest.approx(many.estimate - stats.norm.ppf(0.975) * many.se)
    (exact,) = oe(results, "site", group="s3").itertuples()
    assert exact.oe_upper == pytest.approx(stats.gamma.ppf(0.975, 4) / exact.expected)
    (message,) = few_cases_messages(results)
    assert message.startswith("In 1 of the groups of site there are too few cases")


def test_a_cohort_with_a_handful_of_cases_is_warned_of():
    results = validated(sites([4]))

    assert rows(results.coefficients, term="slope").note.item() == FEW_CASES
    assert few_cases_messages(results)[0].startswith("The cohort has too few cases")


def test_an_auc_needs_non_cases_too():
    assert metric(validated(sites([30], people=34)), "auc").note == FEW_NON_CASES


def test_a_threshold_or_a_band_with_few_cases_has_a_note_and_no_warning():
    people = sites([40], people=500).assign(entry_age=np.where(np.arange(500) % 10, 50.0, 70.0))
    people["r"] = people.rr.rank(pct=True) / 2

    results = validate(people, given_risks("r"), analyses="all", thresholds=[0.1, 0.49], age_bands=60)

    assert metric(results, "net_benefit", threshold=0.49).note == FEW_CASES
    assert np.isfinite(metric(results, "net_benefit", threshold=0.1).lower)
    assert rows(results.metrics, metric="age_specific_auc").lower.isna().tolist() == [False, True]
    assert not few_cases_messages(results)


def test_unequal_weights_count_by_their_effective_number():
    people = sites([30]).assign(weight=np.where(np.arange(300) % 15, 1.0, 30.0))

    assert metric(validated(people), "auc").note == UNEQUAL_WEIGHTS


def clustered_sites():
    people = sites([40, 41])
    return people.assign(weight=2.0, psu=np.arange(600) % np.where(people.site == "s40", 3, 10))


def test_few_clusters_give_students_t_or_no_interval():
    results = validated(clustered_sites(), group_by="site", sampling=CLUSTERED)

    three, ten = (metric(results, "auc", grouping="site", group=site) for site in ("s40", "s41"))
    assert three.note == FEW_CLUSTERS
    assert ten.lower == pytest.approx(ten.estimate - stats.t.ppf(0.975, 9) * ten.se)
    assert oe(results, "site").oe_lower.notna().all()
    assert "too few clusters" in few_cases_messages(results)[0]


def test_the_joint_test_of_a_level_with_three_clusters_is_left_out():
    results = validated(clustered_sites(), calibration_covariates={"site": "categorical"}, sampling=CLUSTERED)

    test = metric(results, "joint_wald", term="site")
    assert np.isnan(test.p_value)
    assert "too few clusters" in test.note


def test_a_site_of_a_case_cohort_sample_needs_non_cases_for_its_expected_count():
    people = sites([20, 21], people=60).drop(index=range(22, 60))
    people["weight"] = np.where(people.event == 1, 1.0, 10.0)

    results = validated(people, group_by="site", sampling={"design": "case_cohort"})

    assert oe(results, "site").oe_lower.isna().tolist() == [True, False]
    assert oe(results, "site").note.iloc[0] == FEW_NON_CASES


def test_batches_and_engines_agree_on_small_clustered_sites(engine, set_limits):
    keys = {"group_by": "site", "sampling": CLUSTERED}
    whole = validated(clustered_sites(), engine="local", **keys)
    set_limits(batch_rows=170)

    assert_same_numbers(whole, validated(clustered_sites(), engine=engine, **keys))
