"""The cap on censoring weights, the warnings about weights that are too large, and how they name people."""

import re

import numpy as np
import pytest
from support import cohort, given_risks, metric, one, validate

import riskspark
from riskspark.statistics.censoring_model.model import least_chances
from riskspark.statistics.censoring_model.traits import plain_number

RISK = given_risks("risk")
CHECK = "few_stay_uncensored"
DEPENDS = "censoring_depends_on_risk"
BY_X = {"formula": "x"}


def simulated(leaves, people=3000, death=0.02):
    """Simulate a cohort in which `leaves(x, site, random)` gives the times of censoring."""
    random = np.random.default_rng(4)
    x = random.normal(size=people)
    site = random.choice(["a", "b", "c"], people)
    hazard = 0.04 * np.exp(0.5 * x + 0.8 * (site == "a"))
    time = random.exponential(1 / (hazard + death))
    cause = np.where(random.random(people) < hazard / (hazard + death), 1, 2)
    end = np.minimum(leaves(x, site, random), 10)
    risk = hazard / (hazard + death) * -np.expm1(-5 * (hazard + death))
    return cohort(follow_up=np.minimum(time, end), event=cause * (time <= end), risk=risk, x=x, site=site)


def drop_out_by_x(x, site, random):
    return random.exponential(1 / (0.08 * np.exp(0.5 * x)))


def with_outlier(people, is_candidate, value):
    return people.assign(x=people.x.mask(people.index == is_candidate.idxmax(), value))


def message(people, censoring, check=CHECK):
    results = validate(people, RISK, censoring=censoring, analyses="accuracy")
    return one(results.warnings, check=check).message


PEOPLE = simulated(drop_out_by_x)
MEASURED = {"analyses": ["discrimination", "accuracy", "horizon_calibration"], "censoring": BY_X}


@pytest.fixture(scope="module")
def sound():
    return validate(PEOPLE, RISK, **MEASURED)


def test_a_sound_cohort_is_neither_capped_nor_warned_of(sound):
    assert sound.warnings.empty
    assert not any("capped" in note for note in sound.notes)


def test_the_cap_grows_with_the_cohort_and_with_the_censoring():
    assert 1 / least_chances(np.array([1.0, 0.25]), 40_000) == pytest.approx([200, 400])
    assert 1 / least_chances(np.array([1.0, 0.25]), 100) == pytest.approx([20, 80])


@pytest.mark.parametrize("is_case", [False, True])
def test_one_outlier_leaves_the_results_near_those_without_her_and_is_named(sound, is_case):
    is_late_case = (PEOPLE.event == 1) & PEOPLE.follow_up.between(4.5, 5)
    people = with_outlier(PEOPLE, is_late_case if is_case else PEOPLE.follow_up > 5, 12)

    results = validate(people, RISK, **MEASURED)

    for name in ("auc", "competing_c_index", "brier", "observed_risk"):
        capped = metric(results, name)
        assert capped.lower < metric(sound, name).estimate < capped.upper
        assert capped.se < 0.05
    assert "capped. They have a high x." in one(results.warnings, check=CHECK).message


def test_a_capped_weight_is_the_stated_one():
    people = with_outlier(PEOPLE, PEOPLE.follow_up > 5, 12)
    outlier = people.x == 12
    # Only her loss differs between these models, by 1, so the Brier scores differ by her weight over n.
    people = people.assign(low=people.risk.mask(outlier, 0), high=people.risk.mask(outlier, 1))

    results = validate(people, given_risks("low", "high"), censoring=BY_X, analyses="accuracy")

    lost = people.follow_up[(people.event == 0) & (people.follow_up <= 5)]
    kaplan_meier = np.prod([1 - 1 / (people.follow_up >= time).sum() for time in lost])
    gap = metric(results, "brier", "high").estimate - metric(results, "brier", "low").estimate
    assert gap * len(people) == pytest.approx(np.sqrt(len(people) * kaplan_meier) / kaplan_meier)


def test_the_brier_score_stays_in_its_range_when_the_weights_add_up_to_more_than_everyone():
    people = with_outlier(PEOPLE, PEOPLE.follow_up > 5, 8)
    always_wrong = people.assign(risk=1.0 - ((people.event == 1) & (people.follow_up <= 5)))

    assert metric(validate(always_wrong, RISK, censoring=BY_X, analyses="accuracy"), "brier").estimate == 1


def test_one_case_who_stands_for_a_small_stratum_is_named():
    people = simulated(lambda x, site, random: np.full(len(x), 10.0), people=6000)
    people.loc[:49, ["site", "follow_up", "event"]] = ["tiny", 1.0, 0]
    people.loc[0, ["follow_up", "event"]] = [4.0, 1]

    assert "sway the results. They are in these strata of site: tiny." in message(people, {"strata": "site"})


def test_tiny_strata_under_a_formula_are_a_warning_when_their_weights_fall_short():
    people = simulated(lambda x, site, random: random.exponential(4, len(x)))
    people = people.assign(clinic=people.index // 4)

    assert "merge" in message(people, {"strata": "clinic", "formula": "x"})


def test_a_reference_level_is_named():
    people = simulated(lambda x, site, random: random.uniform(0, 3, len(x)) + np.where(site == "a", 1, 7))

    assert "Their site tends to be a." in message(people, {"formula": "C(site)"})


def test_both_tails_of_a_spline_are_named_by_their_column():
    people = simulated(lambda x, site, random: random.exponential(30 / np.exp(np.minimum(1.2 * x**2, 4))))

    said = message(people, {"formula": "spline(x)"})

    assert "extreme values of x, both high and low" in said
    assert "spline(x)[" not in said


def test_a_calendar_year_is_written_out():
    people = simulated(lambda x, site, random: np.maximum(8 - 3 * x, 0.1) + random.random(len(x)))

    said = message(people.assign(year=1985 + 3 * people.x), {"formula": "year"})

    assert re.search(r"a high year: about 19\d\d\.\d on average, against 198\d\.\d in everyone", said)


@pytest.mark.parametrize(
    ("value", "spread", "written"),
    [(1991.83, 6, "1991.8"), (52345.6, 9000, "52,346"), (0.000012345, 0.00001, "0.000012"), (-0.01, 1, "0.0")],
)
def test_numbers_are_plain(value, spread, written):
    assert plain_number(value, spread) == written


def test_staggered_sites_in_a_formula_are_told_to_use_strata():
    def staggered(x, site, random):
        return np.where(site == "a", random.uniform(1, 6, len(x)), random.uniform(4, 7, len(x)))

    people = simulated(staggered, people=10_000).rename(columns={"site": "centre"})

    assert "censoring: {strata: [centre]}" in message(people, {"formula": "C(centre)"}, DEPENDS)


def test_an_outlier_that_spoils_the_model_is_not_blamed_on_absent_columns():
    said = message(with_outlier(PEOPLE, PEOPLE.follow_up > 5, 60), BY_X, DEPENDS)

    assert "very large weights may be the cause" in said
    assert "other columns" not in said


@pytest.mark.parametrize(("value", "fires"), [(2, False), (12, True), (99_999, True)])
def test_a_fine_gray_fit_names_a_column_whose_outlier_decides_its_weights(value, fires):
    people = simulated(drop_out_by_x, people=800, death=0.1)
    people = with_outlier(people, people.follow_up > 5, value)

    results = riskspark.fit(people, {"type": "fine_gray", "formula": "site"}, censoring=BY_X)

    assert results.warnings.message.str.contains("One extreme value of x decides").any() == fires
