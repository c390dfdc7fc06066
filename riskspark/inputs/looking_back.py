"""Taking each family back to the woman's entry, as far as dates tell, so that the future cannot leak.

A pedigree may have been drawn years after the woman entered the cohort. A diagnosis or a gene test after her
entry is removed, and each person's age is cut back to what it was then. A diagnosis is placed by its date if
both it and the entry have one, and otherwise by the age at onset.
"""

import numpy as np

from riskspark.core.arrays import DAYS_PER_YEAR, Floats
from riskspark.inputs.people import People
from riskspark.inputs.relatives import CANCERS, NO, UNKNOWN, YES, Relatives, read_days


def look_back(women: People, rows: Relatives) -> None:
    """Change the relatives' rows, in place, to what was known at each woman's entry."""
    entry_day = _entry_days(women, rows)
    age_from_birth_date = (entry_day - rows.born) / DAYS_PER_YEAR
    age_at_entry = np.where(rows.is_her, women.entry_age[rows.woman], age_from_birth_date)
    for cancer in range(len(CANCERS)):
        _remove_later_diagnoses(women, rows, cancer, entry_day, age_at_entry)
    _remove_later_tests(women, rows, entry_day)


def _entry_days(women: People, rows: Relatives) -> Floats:
    """Return, for each row, the day of its woman's entry. In a validation her own birth date may give that."""
    entry_day = read_days(women, "entry_date")
    if women.validating:
        woman = rows.woman[rows.is_her]
        day_from_birth = np.full(len(entry_day), np.nan)
        day_from_birth[woman] = rows.born[rows.is_her] + women.entry_age[woman] * DAYS_PER_YEAR
        entry_day = np.where(np.isnan(entry_day), day_from_birth, entry_day)
    return entry_day[rows.woman]


def _onset_to_compare(women: People, rows: Relatives, cancer: int) -> Floats:
    """Return the age at onset that is compared with the age at entry, for a diagnosis without a date.

    An age in whole years leaves the order of the two open. A validation takes the middle of that year; but for
    the woman's own breast cancer it takes the end, since the cohort says that she was at risk at entry.
    Scoring keeps what may have happened by then, so a relative's onset must be over a year after entry.
    """
    onset = rows.onset[cancer]
    if not women.validating:
        return onset - np.where(rows.is_her, 0.0, 1.0)
    is_her_breast_cancer = rows.is_her & (CANCERS[cancer] == "breast")
    part_of_year = np.where(is_her_breast_cancer, 1.0, 0.5)
    in_whole_years = onset == np.floor(onset)
    return onset + np.where(in_whole_years, part_of_year, 0.0)


def _remove_later_diagnoses(
    women: People, rows: Relatives, cancer: int, entry_day: Floats, age_at_entry: Floats
) -> None:
    """Take the history of one cancer back to entry. `age_at_entry` is each person's at the woman's entry."""
    onset = rows.onset[cancer]
    last_age = rows.age[cancer]
    affected = rows.affected[cancer] == YES
    years_after_entry = (rows.diagnosed_on[cancer] - entry_day) / DAYS_PER_YEAR
    dated = ~np.isnan(years_after_entry)
    has_age_at_entry = ~np.isnan(age_at_entry)

    onset_is_later = _onset_to_compare(women, rows, cancer) > age_at_entry
    after_entry = affected & np.where(dated, years_after_entry > 0, onset_is_later)

    # A diagnosis with neither date nor age may be after entry, unless the person was last seen by then.
    time_unknown = affected & ~dated & np.isnan(onset)
    last_seen_by_entry = last_age <= age_at_entry + 1
    maybe_seen_later = rows.is_her | (has_age_at_entry & ~last_seen_by_entry)
    maybe_after_entry = time_unknown & maybe_seen_later & women.validating

    # Without a birth date, the age and the date of a later diagnosis give the age at entry.
    age = np.where(after_entry & ~has_age_at_entry, onset - years_after_entry, last_age)
    rows.age[cancer] = np.where(rows.is_her | (age > age_at_entry), age_at_entry, age).clip(0)
    rows.affected[cancer, maybe_after_entry] = UNKNOWN
    rows.affected[cancer, after_entry] = NO
    rows.onset[cancer, after_entry] = np.nan

    undated = affected & rows.in_table & ~dated & ~has_age_at_entry & women.validating
    rows.note(women, after_entry & ~rows.is_her, "A relative's diagnosis after entry was left out")
    rows.note(women, maybe_after_entry, "A diagnosis of unknown date, which may be after entry, was left out")
    rows.note(women, time_unknown & ~maybe_after_entry, "A relative counted as affected, at an unknown age")
    rows.note(women, undated, "A relative's diagnosis had no date, and was taken as known at entry")


def _remove_later_tests(women: People, rows: Relatives, entry_day: Floats) -> None:
    rows.tests[:, rows.tested_on > entry_day] = UNKNOWN
    undated = rows.tests.any(axis=0) & np.isnan(rows.tested_on - entry_day) & women.validating
    rows.note(women, undated, "A gene test had no date, and was taken as known at entry")
