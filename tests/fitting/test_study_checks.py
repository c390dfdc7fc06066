"""Nested case-control samples of simulated cohorts: each is fitted right, or gets a named check."""

from functools import cache

import numpy as np
import pytest
from nested_samples import LOG_RATIO, RATES, as_case_control, nested_sample, source_cohort
from support import cohort, estimates, fit, score, validate

OLD = {"name": "old", "type": "rates", "rates": RATES}
BY_AGE = {"attributable_risk_ages": [55, 65]}


@cache
def sample(*matched_on, **truth):
    return nested_sample(source_cohort(25_000, 1, **truth), matched_on)


def case_control(study, job=None, **keys):
    return fit(study, {"type": "case_control", "formula": "x", "rates": RATES, **keys}, **job or {})


def checks(results):
    return set(results.warnings["check"]) - {"attributable_risk_varies_with_age"}


def is_true_ratio(results):
    return abs(estimates(results)[0] - LOG_RATIO) < 2.5 * estimates(results, column="se")[0]


def test_controls_may_serve_twice_and_become_cases_and_sets_may_lose_their_case():
    study = as_case_control(sample("age"))
    assert study.person_id.duplicated().sum() > 100
    study["x"] = study.x.mask(study.person_id % 5 == 0)

    results = case_control(study, {"max_rejected": 1}, matched_set="set")

    assert is_true_ratio(results)
    assert results.rejected.reason.str.contains("no usable control").any()
    assert not checks(results)


@pytest.mark.parametrize("matched_on", [("age",), ()])
def test_a_fit_that_leaves_out_age_is_warned_whether_or_not_it_was_matched_on_age(matched_on):
    study = as_case_control(sample(*matched_on, x_with_age=0.6), keeps_sets=False)

    crude = case_control(study, **BY_AGE)
    adjusted = case_control(study, adjust_for="spline(entry_age)", **BY_AGE)

    assert abs(estimates(crude)[0] - estimates(adjusted)[0]) > 0.1
    assert checks(crude) == {"age_not_adjusted"}
    assert (checks(adjusted), is_true_ratio(adjusted)) == (set(), True)


def test_matched_sets_allow_for_age_only_if_they_were_matched_on_it(engine):
    by_time, by_age = (as_case_control(sample(*on, x_with_age=0.6)) for on in [(), ("age",)])

    assert checks(case_control(by_time, {"engine": engine}, matched_set="set")) == {"age_not_adjusted"}
    assert not checks(case_control(by_age, matched_set="set"))


@pytest.mark.parametrize(
    ("method", "matched_on", "is_biased"),
    [
        ("offset", ("age",), True),
        ("offset", (), False),
        ("independent", ("age",), False),
        ("independent", (), True),
    ],
)
def test_an_update_is_warned_where_a_null_marker_takes_up_age(method, matched_on, is_biased):
    study = as_case_control(sample(*matched_on), keeps_sets=False)

    results = fit(
        study, {"type": "updated", "model": OLD, "markers": "z", "design": "case_control", "method": method}
    )

    low, high = score(cohort(z=[0, 1]), results.models["m"]).scores.cumulative_hazard
    assert (abs(np.log(high / low)) > 0.2) == is_biased
    assert checks(results) == ({"age_not_adjusted"} if is_biased else set())


def test_matching_on_a_correlated_risk_factor_puts_the_level_in_doubt_unless_a_reference_sets_it():
    truth = {"x_with_centre": 0.6, "log_ratio_of_centre": 0.7}
    matched = sample("age", "centre", **truth)
    study, without_sets = as_case_control(matched), as_case_control(matched, keeps_sets=False)
    adjusted = {"adjust_for": "entry_age + C(centre)"}

    assert checks(case_control(study, matched_set="set")) == {"level_misses_a_factor"}
    for source in ("cases", "population"):
        results = case_control(without_sets, attributable_risk=source, **adjusted)
        assert checks(results) == {"level_misses_a_factor"}
    assert not checks(case_control(study, matched_set="set", reference=source_cohort(2000, 2, **truth)))


def test_adjusting_for_a_harmless_correlate_or_matching_on_an_unrelated_risk_factor_is_sound():
    unmatched = as_case_control(sample(x_with_centre=0.6), keeps_sets=False)
    matched = as_case_control(sample("age", "centre", log_ratio_of_centre=0.7))

    assert not checks(case_control(unmatched, adjust_for="entry_age + C(centre)"))
    assert not checks(case_control(matched, matched_set="set"))


def test_a_frequency_matched_category_in_the_formula_is_warned():
    def checks_of(*matched_on):
        study = as_case_control(sample(*matched_on, log_ratio_of_centre=0.7), keeps_sets=False)
        return checks(case_control(study, formula="x + C(centre)", adjust_for="entry_age"))

    assert checks_of("age", "centre") == {"matched_factor_in_model"}
    assert not checks_of("age")


def test_a_fit_that_ignores_the_matched_sets_is_warned():
    study = as_case_control(sample("age", "centre", x_with_centre=0.6))

    results = case_control(study.assign(person_id=np.arange(len(study))))

    assert (checks(results), is_true_ratio(results)) == ({"matched_sets_ignored"}, False)


def test_a_nested_sample_that_is_taken_as_a_cohort_is_warned_in_any_order_of_rows(set_limits):
    set_limits(batch_rows=500)
    people = sample("age").drop_duplicates("person_id").sample(frac=1, random_state=0)
    people = people.rename(columns={"set": "Match_ID"})
    piecewise = {"type": "piecewise", "formula": "x", "breaks": [40, 80]}

    assert "matched_sets_ignored" in checks(validate(people, OLD, analyses="calibration"))
    assert "matched_sets_ignored" in checks(fit(people, piecewise))
    weighted = people.assign(weight=np.where(people.event == 1, 1, 12))
    assert "matched_sets_ignored" not in checks(fit(weighted, piecewise))


@pytest.mark.parametrize("people_in_a_set", [2, 20, 2500])
def test_a_cohort_that_was_matched_or_split_in_two_is_no_nested_sample(people_in_a_set):
    people = source_cohort(5000, 3).assign(set=lambda people: people.person_id // people_in_a_set)

    assert "matched_sets_ignored" not in checks(validate(people, OLD, analyses="calibration"))
