"""Calibration on cohorts small enough to work out by hand, and on the cases that break other tools."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats
from support import assert_same_numbers, cohort, flat, oe, one, rows, validate

from riskspark import RiskSparkError
from riskspark.core.limits import changed_limits
from riskspark.statistics.calibration.heterogeneity import heterogeneity
from riskspark.statistics.calibration.observed_expected import group_test
from riskspark.statistics.inference import poisson_ratio
from riskspark.statistics.settings import METHODS

VENDOR = {"name": "vendor", "type": "precomputed", "risk": {5: "risk"}}


def followed(n, seed=0, hazard=0.02, **columns):
    """Simulate n people with a constant hazard, who are followed for 8 years and never die."""
    random = np.random.default_rng(seed)
    time = random.exponential(1 / hazard, n)
    return cohort(follow_up=np.minimum(time, 8), event=(time < 8).astype(int), **columns)


def test_three_people_by_hand():
    people = cohort(follow_up=[2.0, 6.0, 3.0], event=[1, 0, 2], potential_follow_up=[7.0, 6.0, 8.0])
    results = validate(people, flat(0.1, 0.3))

    def risk(years):
        return 0.25 * (1 - math.exp(-0.4 * years))

    expected = {
        "cumulative_hazard": 1.1,
        "potential_follow_up": risk(7) + risk(6) + risk(8),
        "censoring_weighted": 3 * risk(6),
        "absolute_risk_to_exit": risk(2) + risk(6) + risk(3),
        "net_risk_to_exit": sum(1 - math.exp(-0.1 * years) for years in (2, 6, 3)),
        "complete_follow_up": 2 * risk(5),
    }
    overall = rows(results.calibration, grouping="overall", cause="disease")
    assert dict(zip(overall.method, overall.expected, strict=True)) == pytest.approx(expected, rel=1e-12)
    assert overall.biased.tolist() == [False, False, False, True, True, True]
    assert overall.note.str.startswith("biased").tolist()[3:] == [True] * 3
    assert oe(results, cause="competing").expected.item() == pytest.approx(3.3)
    years = oe(results, "follow_up_year")
    assert years.n.tolist() == years.person_years.tolist() == [3, 3, 2, 1, 1, 1]
    assert years.observed.tolist() == [0, 1, 0, 0, 0, 0]


def test_the_intervals_of_brentnall_and_cuzick_6_2():
    assert [round(x, 2) for x in poisson_ratio(2699, 2757).values()] == [0.98, 0.94, 1.02]
    assert [round(x, 2) for x in poisson_ratio(273, 349).values()] == [0.78, 0.69, 0.88]
    assert poisson_ratio(0, 2.0) == pytest.approx({"oe": 0, "oe_lower": 0, "oe_upper": -math.log(0.025) / 2})


def test_the_chi_square_of_pfeiffer_and_gail_6_6():
    test = group_test(np.array([1601.0, 1024, 309]), np.array([1586.0, 1021, 323]))
    assert (test["estimate"], test["df"], test["p_value"]) == pytest.approx((0.757, 3, 0.86), abs=0.001)


@settings(max_examples=25)
@example([1e-313])
@given(st.lists(st.sampled_from([0.0, -0.0, 0.02, 0.03, 1.0]) | st.floats(0, 1), min_size=1, max_size=60))
def test_deciles_and_risk_groups_follow_their_definitions(risks):
    with changed_limits(risk_tally_rows=4):
        results = validate(cohort(risk=risks, follow_up=6.0, event=0), VENDOR)

    risks = np.array(risks)
    at_or_below = (risks <= risks[:, None]).sum(axis=1)
    cuts = [risks[10 * at_or_below >= k * len(risks)].min() for k in range(1, 10)]
    decile = (risks[:, None] > cuts).sum(axis=1)
    risk_group = (risks[:, None] >= [0.02, 0.03, 0.05, 0.08]).sum(axis=1)
    by_decile = oe(results, "decile", method="complete_follow_up")
    by_risk_group = oe(results, "risk_group", method="complete_follow_up")
    assert by_decile.group_upper.tolist() == [*cuts, 1]
    assert by_decile.n.tolist() == np.bincount(decile, minlength=10).tolist()
    assert by_risk_group.n.tolist() == np.bincount(risk_group, minlength=5).tolist()


def test_an_exit_age_that_is_a_whole_year_later_only_in_decimal_stays_in_that_year():
    assert 64.4 - 61.4 > 3
    years = oe(validate(cohort(entry_age=[61.4], exit_age=64.4, event=1)), "follow_up_year")
    assert years.group.tolist() == ["1", "2", "3"]
    assert years.observed.tolist() == [0, 0, 1]


def test_an_event_at_the_last_age_counts_and_one_after_it_does_not():
    people = cohort(entry_age=[80.1, 80.1], exit_age=[90, 90.5], event=1)
    results = validate(people, flat(end=90), horizons=[5, "exit"])
    assert oe(results)[["observed", "person_years"]].iloc[0].tolist() == pytest.approx([1, 19.8])
    assert rows(results.scores, horizon="exit").end_age.tolist() == pytest.approx([90, 90])


def test_each_model_is_cut_at_its_own_last_age():
    people = cohort(entry_age=[60.0], follow_up=20.0, event=1)
    results = validate(people, [flat(end=70), flat(name="long")])
    assert oe(results).observed.tolist() == [0, 1]
    assert oe(results).expected.tolist() == pytest.approx([0.1, 0.2])


def test_groups_with_no_cases_no_expected_cases_or_no_label_get_honest_nulls(engine):
    people = cohort(group=["a", "a", "b", "c", None, " "], rr=[1, 1, 1, 0, 1, 1], event=[1, 0, 0, 0, 1, 0])
    results = validate(people.assign(follow_up=4.0), flat(relative_risk="rr"), group_by="group", engine=engine)
    groups = oe(results, "group")
    assert groups.group.fillna("null").tolist() == ["a", "b", "c", "null"]
    assert groups.n.tolist() == [2, 1, 1, 2]
    assert groups.oe.tolist() == pytest.approx([12.5, 0, np.nan, 12.5], nan_ok=True)
    test = one(
        results.metrics, metric="chi_square", grouping="group", cause="disease", method="cumulative_hazard"
    )
    assert test.df == 3


def test_a_case_that_the_model_calls_impossible_fails_the_chi_square():
    people = cohort(site=["a", "b"], rr=[1, 0], event=[0, 1], follow_up=4.0)
    results = validate(people, flat(relative_risk="rr"), group_by="site", methods=["cumulative_hazard"])
    test = one(results.metrics, metric="chi_square", grouping="site", cause="disease")
    assert test.p_value == 0
    assert np.isnan(test.estimate)


def test_a_cohort_without_cases_has_null_regressions():
    results = validate(cohort(follow_up=[1.0, 4.0], event=0, site=["a", "b"]), group_by="site")
    assert results.coefficients.estimate.isna().all()
    assert results.coefficients.note.str.contains("no cases").all()
    assert "0.00 (0.00 to" in repr(results)


def test_a_model_without_a_competing_hazard_expects_no_number_of_deaths():
    results = validate(cohort(follow_up=[1.0, 4.0], event=[2, 1]), flat(competing=None))
    deaths = one(results.calibration, cause="competing", grouping="overall")
    assert deaths.observed == 1
    assert np.isnan(deaths.expected)
    assert np.isnan(deaths.oe)


def test_potential_follow_up_is_labelled_biased_once_people_drop_out():
    results = validate(cohort(follow_up=[2.0, 6.0], event=0, potential_follow_up=6.0))
    row = oe(results, method="potential_follow_up").iloc[0]
    assert row.biased
    assert "1 people left" in row.note


def test_an_event_and_a_censoring_tied_at_the_last_time_give_finite_weights():
    results = validate(cohort(follow_up=[1.0, 3.0, 3.0], event=[0, 1, 0]), flat(0.1, None))
    each = (1 - math.exp(-0.1)) + 2 / 3 * (math.exp(-0.1) - math.exp(-0.3))
    assert oe(results, method="censoring_weighted").expected.item() == pytest.approx(3 * each, rel=1e-12)


def test_too_many_censoring_times_go_on_a_grid_and_the_run_says_so(set_limits):
    people = cohort(follow_up=np.random.default_rng(1).uniform(0.01, 10, 20_000), event=0)
    exact = validate(people, methods=["censoring_weighted"])
    set_limits(censoring_times=2000)
    gridded = validate(people, methods=["censoring_weighted"])
    assert "grid" not in " ".join(exact.notes)
    assert "grid" in " ".join(gridded.notes)
    assert gridded.calibration.expected[0] == pytest.approx(exact.calibration.expected[0], rel=1e-5)


@pytest.mark.parametrize(("horizon", "incidence"), [(2, 0.0), (4, 0.2), (6, 0.4)])
def test_aalen_johansen_on_six_people(horizon, incidence):
    people = cohort(follow_up=[1.0, 2, 3, 4, 5, 6], event=[0, 1, 1, 2, 2, 0])
    results = validate(people, horizons=horizon, methods=["aalen_johansen"])
    deaths = oe(results, cause="competing", method="aalen_johansen")
    assert deaths.observed.item() == pytest.approx(6 * incidence)


def test_aalen_johansen_is_null_where_nobody_reaches_the_horizon():
    people = cohort(follow_up=[1.0, 2, 1, 7, 3], event=[1, 0, 1, 0, 1], site=list("aabbc"), risk=0.1)
    sites = oe(validate(people, VENDOR, group_by="site"), "site", method="aalen_johansen")
    assert sites.observed.tolist() == pytest.approx([np.nan, 1, 1], nan_ok=True)
    assert "nobody" in sites.note.iloc[0]


def test_a_model_with_only_risks_is_judged_beside_one_with_hazards():
    people = followed(500, risk=0.25 * (1 - math.exp(-0.4)))
    results = validate(people, [flat(0.02, 0.06), VENDOR], horizons=[5, 10])
    ours, theirs = oe(results, method="aalen_johansen").oe
    assert ours == pytest.approx(theirs, rel=1e-12)
    assert set(rows(results.calibration, model="vendor").method) == {"aalen_johansen", "complete_follow_up"}
    assert set(results.coefficients.model) == {"flat"}
    assert set(rows(results.scores, model="vendor").horizon) == {"5"}


@pytest.mark.parametrize(
    ("model", "keys", "message"),
    [
        (None, {"methods": ["potential_follow_up"]}, "needs input.end_of_follow_up"),
        (VENDOR, {"methods": ["cumulative_hazard"]}, "needs a model with hazards"),
        (VENDOR, {"calibration_covariates": {"risk": "numeric"}}, "needs a model with hazards"),
        (VENDOR, {"horizons": [10, 5]}, "no risk for the horizon 10"),
        (None, {"horizons": ["age:80"], "methods": ["aalen_johansen"]}, "first horizon in years"),
    ],
)
def test_what_cannot_be_honoured_is_an_error(model, keys, message):
    with pytest.raises(RiskSparkError, match=message):
        validate(followed(10, risk=0.1), model, **keys)


def joint_coefficients(results):
    return rows(results.coefficients, fit="calibration_joint").set_index("term")


def test_constant_and_collinear_covariates_are_named():
    x = np.random.default_rng(1).normal(size=2000)
    people = followed(2000, x=x, twice=2 * x + 1, same=3.0)
    results = validate(people, calibration_covariates=dict.fromkeys(["x", "twice", "same"], "numeric"))
    joint = joint_coefficients(results)
    assert np.isfinite(joint.se["x"])
    assert joint.estimate[["twice", "same"]].isna().all()
    assert "twice is constant, or a combination" in joint.note["twice"]
    assert any("same is constant" in note for note in results.notes)
    assert "slope is constant" in one(results.coefficients, term="slope").note


def test_a_flag_that_separates_the_cases_is_named():
    people = followed(2000)
    results = validate(people.assign(flag=people.event), calibration_covariates={"flag": "numeric"})
    assert rows(results.coefficients, fit="calibration_joint").se.isna().all()
    assert any("flag separates" in note for note in results.notes)
    assert rows(results.metrics, metric="joint_likelihood_ratio").estimate.isna().all()


def test_a_level_without_cases_leaves_the_other_terms_as_if_it_were_absent():
    people = followed(2000, site=np.resize(["b", "c"], 2000))
    healthy = cohort(person_id=range(3000, 3050), follow_up=8.0, event=0, site="a")
    covariates = {"site": "categorical"}

    without = joint_coefficients(validate(people, calibration_covariates=covariates))
    results = validate(pd.concat([people, healthy]), calibration_covariates=covariates)

    beside = joint_coefficients(results)
    assert "no cases" in beside.note["site[a]"]
    pd.testing.assert_frame_equal(beside[["estimate", "se"]].drop("site[a]"), without[["estimate", "se"]])
    assert one(results.metrics, metric="joint_likelihood_ratio", term="site").df == 2


def test_a_steep_slope_over_a_narrow_range_of_risk_has_its_closed_form():
    people = followed(4000, hazard=np.resize([0.02, 0.04], 4000), rr=np.resize([1, 1.001], 4000))
    totals = people.groupby("rr")[["event", "follow_up"]].sum()
    rate = totals.event / totals.follow_up
    slope = one(validate(people, flat(relative_risk="rr")).coefficients, term="slope")
    assert slope.estimate == pytest.approx(math.log(rate[1.001] / rate[1]) / math.log(1.001), rel=1e-7)
    assert slope.se == pytest.approx(math.sqrt((1 / totals.event).sum()) / math.log(1.001), rel=1e-6)


def pooled(observed, expected):
    results = heterogeneity("site", np.array(observed, dtype=float), np.array(expected, dtype=float), 0)
    return {row["metric"]: row for row in results.rows["metrics"]}


def test_identical_sites_pool_to_the_overall_ratio():
    metrics = pooled([30, 60, 90], [20, 40, 60])
    assert metrics["between_group_sd"]["estimate"] == metrics["i_squared"]["estimate"] == 0
    assert metrics["pooled_oe"]["upper"] == pytest.approx(
        1.5 * math.exp(stats.t.ppf(0.975, 2) / math.sqrt(180))
    )
    assert "three groups" in pooled([3, 9], [4, 5])["pooled_oe_prediction"]["note"]
    assert "two groups" in pooled([3], [4])["pooled_oe"]["note"]


def test_huge_sites_pool_as_their_log_ratios_do():
    log_ratio = np.array([-0.3, 0.1, 0.2, 0.4])
    metrics = pooled(np.rint(1e7 * np.exp(log_ratio)), [1e7] * 4)
    assert math.log(metrics["pooled_oe"]["estimate"]) == pytest.approx(log_ratio.mean(), rel=1e-5)
    assert metrics["between_group_sd"]["estimate"] == pytest.approx(log_ratio.std(), rel=1e-5)
    assert metrics["pooled_oe"]["se"] == pytest.approx(log_ratio.std() / 2, rel=1e-5)


def test_pooled_and_prediction_intervals_cover_in_simulation():
    random = np.random.default_rng(5)
    trials = 400
    covered = np.zeros(2)
    for _ in range(trials):
        expected = random.uniform(5, 100, 25)
        *ratios, new_site = 1.2 * np.exp(0.35 * random.normal(size=26))
        metrics = pooled(random.poisson(expected * ratios), expected)
        truths = {"pooled_oe": 1.2, "pooled_oe_prediction": new_site}
        covered += [metrics[name]["lower"] < truth < metrics[name]["upper"] for name, truth in truths.items()]
    assert covered / trials == pytest.approx([0.95, 0.95], abs=3 * math.sqrt(0.95 * 0.05 / trials))


def test_a_case_in_a_year_of_zero_hazard_counts_however_the_rows_are_batched(set_limits):
    rates = pd.DataFrame({"start_age": [0, 60], "end_age": [60, 120], "hazard": [0, 0.02]})
    people = followed(600, entry_age=np.linspace(50, 70, 600))
    whole = validate(people, {"type": "rates", "rates": rates})
    set_limits(batch_rows=50)
    assert_same_numbers(whole, validate(people, {"type": "rates", "rates": rates}))
    assert np.isfinite(one(whole.coefficients, term="year_1").se)


def test_a_group_with_cases_that_the_model_calls_impossible_is_named():
    results = validate(followed(400, rr=np.resize([0, 1], 400)), flat(relative_risk="rr"))
    assert "risk_group[<2%] has cases" in one(results.coefficients, term="year_1").note
    assert "chi-square infinite" in repr(results)


def test_methods_that_sum_risks_are_biased_when_the_model_ignores_deaths():
    people = cohort(follow_up=[1.0, 6.0], event=[2, 0], potential_follow_up=6.0)
    for competing, unbiased in ((0.02, 4), (None, 1)):
        results = validate(people, flat(competing=competing), methods=METHODS)
        assert len(rows(results.calibration, grouping="overall", cause="disease", biased=False)) == unbiased
    assert "no hazard for them" in oe(results, method="censoring_weighted").note.item()


def test_a_cohort_without_deaths_is_pointed_out():
    assert any("coded as censored" in note for note in validate(followed(20)).notes)


def test_a_horizon_that_nobody_reaches_gives_no_ratio():
    results = validate(cohort(follow_up=[1.0, 2.0], event=[1, 0], risk=0.1), VENDOR)
    assert results.calibration.oe.isna().all()
    assert results.metrics.p_value.isna().all()
    assert "nobody was followed to the horizon" in repr(results)


def test_a_covariate_far_from_zero_has_the_coefficient_that_it_has_near_zero():
    x = np.random.default_rng(2).normal(size=1000).round(2)
    covariates = {"x": "numeric"}

    near = one(validate(followed(1000, x=x), calibration_covariates=covariates).coefficients, term="x")
    far = one(validate(followed(1000, x=x + 1e6), calibration_covariates=covariates).coefficients, term="x")

    assert (far.estimate, far.se) == pytest.approx((near.estimate, near.se), rel=1e-7)
