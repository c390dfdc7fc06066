"""The age-specific C in simulated cohorts whose true value is known."""

from functools import partial

import numpy as np
import pytest
from ageing_cohort import TRUE_C, TrueModel, TrueModelFromEntryAge, simulated
from support import given_risks, metric, rows, validate

by_age = partial(validate, analyses="age_specific")
PEOPLE = simulated(12_000, seed=1)


def assert_finds_the_truth(results):
    pooled = metric(results, "pooled_c_index")
    assert pooled.se < 0.015
    assert pooled.estimate == pytest.approx(TRUE_C, abs=2.5 * pooled.se)


def test_ages_in_whole_years():
    people = PEOPLE.assign(entry_age=np.floor(PEOPLE.entry_age), follow_up=np.ceil(PEOPLE.follow_up))

    assert_finds_the_truth(by_age(people, TrueModel()))


def test_a_case_cohort_sample():
    is_case = PEOPLE.event == 1
    sample = PEOPLE.assign(weight=np.where(is_case, 1.0, 5.0))[is_case | (PEOPLE.person_id % 5 == 0)]

    assert_finds_the_truth(by_age(sample, TrueModel(), sampling={"design": "case_cohort"}))


@pytest.mark.parametrize("age_bands", [[60], [50, 60, 70], [60, 95]])
def test_a_wide_band_does_not_rank_people_by_who_dies_first(age_bands):
    """People at high risk of the disease die so much sooner that their lifetime risk of it is the lower."""
    people = simulated(12_000, seed=1, log_ratio_of_death=1.0)

    assert_finds_the_truth(by_age(people, TrueModel(), age_bands=age_bands))


def test_someone_whose_hazards_start_inside_a_band_is_not_ranked_low_for_that():
    results = validate(PEOPLE, [TrueModel(), TrueModelFromEntryAge()], analyses=["age_specific", "comparison"])

    assert metric(results, "pooled_c_index_difference").estimate == pytest.approx(0, abs=0.003)


def test_risks_at_entry_get_a_warning_where_long_follow_up_blurs_them():
    """The pooled C of the risks at entry is 0.026 below that of the hazards, in 250,000 simulated people."""
    models = [TrueModel(), *given_risks("given")]

    after_long = validate(simulated(12_000, 1, longest=25), models, analyses=["age_specific", "comparison"])
    after_short = by_age(simulated(12_000, 1, longest=7), models)

    (warning,) = rows(after_long.warnings, check="ranked_by_age_at_entry").itertuples()
    assert warning.model == "given"
    assert metric(after_long, "pooled_c_index_difference").upper < 0
    assert "by about 0.02" in warning.message or "by about 0.03" in warning.message
    assert rows(after_short.warnings, check="ranked_by_age_at_entry").empty


def test_a_band_with_few_cases_has_an_estimate_but_no_interval():
    people = simulated(600, seed=1)
    exit_age = (people.entry_age + people.follow_up)[people.event == 1]
    cases_by_band = np.bincount(np.searchsorted([48, 76], exit_age))
    assert (cases_by_band < 5).tolist() == [True, False, True]

    results = by_age(people, TrueModel(), age_bands=[48, 76])

    bands = rows(results.metrics, metric="age_specific_c_index")
    assert bands.estimate.notna().all()
    assert bands.lower.isna().tolist() == [True, False, True]
    assert bands.note.notna().tolist() == [True, False, True]
    assert metric(results, "pooled_c_index").lower > 0
