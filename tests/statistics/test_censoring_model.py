"""The key `censoring`: estimates against R, the edges of what can be weighted, and the job's errors."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import (
    assert_same_numbers,
    cohort,
    curve,
    flat,
    given_risks,
    metric,
    oe,
    one,
    reasons,
    rows,
    tied_cohort,
    validate,
)

import riskspark
from riskspark import RiskSparkError

FIXTURES = Path(__file__).parents[1] / "fixtures"
SIMULATED = pd.read_csv(FIXTURES / "censoring_cohort.csv")
BY_R = pd.read_csv(FIXTURES / "censoring.csv")
RISK = given_risks("risk")

PEOPLE = tied_cohort(90, 3)
BY_SITE = {"strata": "site"}
BY_AGE = {"formula": "entry_age"}
BY_BOTH = {"strata": "site", "formula": "entry_age + rr"}
SURVEY = {"design": "survey", "strata": "stratum", "cluster": "psu"}
CHECK = "few_stay_uncensored"


def has_note(results, words):
    return any(words in note for note in results.notes)


@pytest.mark.parametrize("formula", ["entry_age", "entry_age + site"])
def test_a_cox_model_of_censoring_gives_the_numbers_of_score(formula):
    results = validate(SIMULATED, RISK, censoring={"formula": formula})

    for answer in rows(BY_R, formula=formula).itertuples():
        assert metric(results, answer.metric).estimate == pytest.approx(answer.estimate, rel=1e-6)
        assert metric(results, answer.metric).se == pytest.approx(answer.se, rel=0.005)
    assert CHECK not in set(results.warnings.check)


def test_the_case_of_censoring_by_age_holds_when_nobody_is_followed_past_age_130(shared):
    case = shared / "cases" / "censoring-by-age"
    people = pd.read_csv(case / "cohort.csv")

    # Nine of its people are followed to ages of up to 161, and would be rejected. A shift leaves G as it is.
    results = validate(people.assign(entry_age=people.entry_age - 40), RISK, censoring=BY_AGE)

    auc, brier = pd.read_csv(case / "expected.csv").value
    assert metric(results, "auc").estimate == pytest.approx(auc, rel=1e-6)
    assert metric(results, "brier").estimate == pytest.approx(brier, rel=1e-6)


def test_tied_censorings_follow_efrons_rule_and_an_end_of_follow_up_is_not_fitted():
    is_censored = SIMULATED.event == 0
    time = np.where(is_censored, np.ceil(2 * SIMULATED.follow_up) / 2 - 0.01, SIMULATED.follow_up)
    people = SIMULATED.assign(follow_up=np.minimum(time, 12), event=SIMULATED.event * (time <= 12))

    results = validate(people, RISK, censoring=BY_AGE)

    for answer in rows(BY_R, formula="tied").itertuples():
        assert metric(results, answer.metric).estimate == pytest.approx(answer.estimate, rel=1e-6)


def test_with_strata_the_observed_risk_is_the_mean_of_their_aalen_johansen_risks():
    results = validate(SIMULATED, RISK, censoring=BY_SITE)

    by_r = one(BY_R, formula="strata").estimate
    assert metric(results, "observed_risk").estimate == pytest.approx(by_r, rel=1e-9)
    assert oe(results, method="aalen_johansen").observed.item() == pytest.approx(by_r * len(SIMULATED))
    assert one(curve(results, "observed_absolute_risk"), x=5).y == pytest.approx(by_r, rel=1e-9)


def test_one_stratum_changes_nothing_but_the_deciles():
    models = [flat(0.1, 0.05, relative_risk="rr"), *given_risks("a")]
    people = PEOPLE.assign(one="same")

    with_key = validate(people, models, censoring={"strata": "one"})
    without = validate(people, models)

    for name in ("auc", "brier", "scaled_brier", "observed_risk", "logistic_slope"):
        assert metric(with_key, name, "a").estimate == pytest.approx(
            metric(without, name, "a").estimate, rel=1e-9
        )
    for name in ("auc_difference", "brier_difference", "nri", "observed_to_predicted"):
        assert metric(with_key, name, "a").se == pytest.approx(metric(without, name, "a").se, rel=1e-9)
    expected = [oe(results, method="censoring_weighted").expected.item() for results in (with_key, without)]
    assert expected[0] == pytest.approx(expected[1], rel=1e-12)


def test_a_subgroup_gets_the_numbers_that_it_would_get_alone():
    together = validate(SIMULATED, RISK, censoring=BY_AGE, group_by="site")
    alone = validate(rows(SIMULATED, site="old"), RISK, censoring=BY_AGE)

    for name in ("auc", "brier", "observed_risk", "logistic_slope"):
        in_group = metric(together, name, grouping="site", group="old")
        assert [in_group.estimate, in_group.se] == pytest.approx(
            metric(alone, name)[["estimate", "se"]].tolist()
        )
    by_site = oe(together, "site", method="aalen_johansen", group="old")
    assert by_site.oe.item() == pytest.approx(metric(alone, "observed_to_predicted").estimate)


def test_batches_chunks_and_row_order_change_nothing(set_limits):
    keys = {"censoring": BY_BOTH, "sampling": SURVEY, "group_by": "stratum", "horizons": [5, 3]}
    at_once = validate(PEOPLE, flat(0.1, 0.05, relative_risk="rr"), **keys)
    set_limits(batch_rows=25, chunk_rows=40)

    assert_same_numbers(validate(PEOPLE[::-1], flat(0.1, 0.05, relative_risk="rr"), **keys), at_once)


@pytest.mark.spark
def test_spark_gives_the_same_numbers(spark):
    keys = {"censoring": BY_BOTH, "group_by": "stratum"}
    model = flat(0.1, 0.05, relative_risk="rr")

    on_spark = validate(spark.createDataFrame(PEOPLE).repartition(2), model, **keys)

    assert_same_numbers(on_spark, validate(PEOPLE, model, **keys))


def test_times_on_a_grid_give_nearly_the_same_and_say_so(set_limits):
    exact = validate(SIMULATED, RISK, censoring=BY_SITE, analyses="accuracy")
    set_limits(censoring_times=200)

    binned = validate(SIMULATED, RISK, censoring=BY_SITE, analyses="accuracy")

    assert metric(binned, "brier").estimate == pytest.approx(metric(exact, "brier").estimate, rel=0.01)
    assert has_note(binned, "on a grid")


def ageing_cohort(people, seed, closes=np.inf, age_limit=np.inf, drop_out=0.1):
    """Simulate a cohort whose old have more cases and drop out more, and return it with its true mean risk."""
    random = np.random.default_rng(seed)
    age = random.uniform(45, 75, people)
    hazard = 0.03 * np.exp(0.07 * (age - 60))
    leaves = random.exponential(1, people) / (drop_out * np.exp(0.08 * (age - 60)))
    end = np.minimum(np.minimum(leaves, age_limit - age), closes * random.uniform(1, 1.5, people))
    onset = random.exponential(1 / hazard)
    risk = -np.expm1(-5 * hazard)
    return cohort(
        entry_age=age, follow_up=np.minimum(end, onset), event=(onset < end) * 1, risk=risk
    ), risk.mean()


def test_a_study_that_closes_after_the_horizon_does_not_dilute_the_coefficients():
    people, _ = ageing_cohort(3000, 1, closes=5.1)
    cut = people.assign(follow_up=people.follow_up.clip(upper=5), event=people.event * (people.follow_up <= 5))

    results = validate(people, RISK, censoring=BY_AGE, analyses="accuracy")

    as_if_cut = validate(cut, RISK, censoring=BY_AGE, analyses="accuracy")
    assert metric(results, "brier").estimate == pytest.approx(metric(as_if_cut, "brier").estimate, rel=1e-6)
    assert has_note(results, "act otherwise after 5 years")


def test_a_stratum_that_was_cut_at_the_horizon_counts_as_followed():
    is_cut = (SIMULATED.site == "new") & (SIMULATED.follow_up > 5)
    cut = SIMULATED.assign(
        follow_up=SIMULATED.follow_up.mask(is_cut, 1826 / 365.25), event=SIMULATED.event * ~is_cut
    )
    is_lost_in_last_days = SIMULATED.follow_up.between(4.99, 5)

    results, uncut = (
        validate(people[~is_lost_in_last_days], RISK, censoring=BY_SITE) for people in (cut, SIMULATED)
    )

    for name in ("auc", "brier", "observed_risk"):
        assert metric(results, name).estimate == pytest.approx(metric(uncut, name).estimate, rel=1e-9)


def test_a_site_that_nobody_was_followed_in_is_named_and_ends_the_curve():
    is_cut = (SIMULATED.site == "new") & (SIMULATED.follow_up > 3)
    people = SIMULATED.assign(follow_up=SIMULATED.follow_up.mask(is_cut, 3), event=SIMULATED.event * ~is_cut)

    results = validate(people, RISK, censoring=BY_SITE)

    assert "these strata of site: new." in one(results.warnings, check=CHECK).message
    assert curve(results, "observed_absolute_risk").x.max() == 3


@pytest.mark.parametrize("drop_out", [0.02, 1e-9])
def test_under_an_age_limit_the_old_are_named(drop_out):
    people, _ = ageing_cohort(1000, 2, age_limit=75.01, drop_out=drop_out)

    results = validate(people, RISK, censoring=BY_AGE, analyses="accuracy")

    message = one(results.warnings, check=CHECK).message
    assert "They have a high entry_age: about 7" in message


def test_an_age_limit_is_found_where_the_cox_model_misses_it():
    people, _ = ageing_cohort(3000, 2, age_limit=77, drop_out=0.1)

    results = validate(people, RISK, censoring={"formula": "I(entry_age > 60)"}, analyses="accuracy")

    assert one(results.warnings, check=CHECK).message.startswith("None of the")


def test_a_few_who_stand_for_nearly_everyone_are_a_warning_without_the_key_too():
    people = cohort(
        follow_up=[*[2.0] * 30, *[4.9] * 500, *[20.0] * 15], event=[*[1] * 30, *[0] * 515], risk=0.1
    )

    assert "15 people who stayed" in one(validate(people, RISK).warnings, check=CHECK).message


def test_a_level_without_censoring_and_a_term_that_does_not_vary_still_give_weights():
    people = SIMULATED[(SIMULATED.site == "new") | (SIMULATED.event > 0)].assign(same=0.1)

    results = validate(people, RISK, censoring={"formula": "C(site) + same"}, analyses="horizon_calibration")

    by_strata = validate(people, RISK, censoring=BY_SITE, analyses="horizon_calibration")
    for column in ("estimate", "se"):
        assert metric(results, "observed_risk")[column] == pytest.approx(
            metric(by_strata, "observed_risk")[column], rel=0.002
        )


def test_what_has_no_weights_says_so():
    results = validate(SIMULATED, RISK, censoring=BY_SITE)

    assert metric(results, "c_index").note == "not weighted for censoring"
    assert has_note(results, "no censoring weights: Harrell's C")


def test_a_row_without_its_stratum_or_term_is_rejected():
    people = SIMULATED.assign(site=SIMULATED.site.mask(SIMULATED.person_id == 1), x=[1, None, *range(498)])

    results = validate(people, RISK, censoring={"strata": "site", "formula": "x"}, analyses="accuracy")

    assert sorted(reasons(results).values()) == [
        "site: missing: name the stratum of censoring",
        "x: missing: fill it in",
    ]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"censoring": {}}, "say what it depends on"),
        ({"censoring": {"strata": "region"}}, "censoring needs: region"),
        ({"censoring": {"strata": "event"}}, "part of the outcome"),
        ({"censoring": {"formula": "attained_age"}}, "known at entry"),
        ({"censoring": {"formula": "offset(risk)"}}, "take out offset"),
        (
            {"censoring": BY_SITE, "analyses": "calibration", "methods": "complete_follow_up"},
            "none of this job's",
        ),
    ],
)
def test_what_cannot_be_honoured_is_an_error(keys, message):
    with pytest.raises(RiskSparkError, match=message):
        validate(SIMULATED, RISK, **keys)


def test_a_fit_weights_the_validation_of_its_folds_and_needs_folds_for_the_key():
    models = [{"name": "local", "type": "cox", "formula": "site"}, *RISK]
    censoring = {"formula": "entry_age + site"}

    results = riskspark.fit(SIMULATED, models, folds=2, censoring=censoring, analyses="accuracy")

    by_r = one(BY_R, formula="entry_age + site", metric="brier")
    assert metric(results, "brier", "risk").estimate == pytest.approx(by_r.estimate, rel=1e-6)
    with pytest.raises(RiskSparkError, match="add folds"):
        riskspark.fit(SIMULATED, models[0], censoring=censoring)
