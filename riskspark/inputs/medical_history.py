"""Reads one person's cancers, gene tests and descent, from a pedigree's columns or from a questionnaire's."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import DAYS_PER_YEAR, OLDEST_AGE, Floats, Ints
from riskspark.inputs.people import People
from riskspark.inputs.relatives import (
    CANCERS,
    NEGATIVE,
    NO,
    POSITIVE,
    TESTED,
    TRUE_NEGATIVE,
    UNKNOWN,
    YES,
    YES_OR_NO,
    read_days,
)

_TEST_RESULTS: dict[object, int] = {
    "negative": NEGATIVE,
    "positive": POSITIVE,
    "true_negative": TRUE_NEGATIVE,
    "untested": UNKNOWN,
}
_YOUNGEST_ONSET = {"breast": 10, "ovarian": 2}
"""A lower age at diagnosis is surely a code, such as 0 for no cancer."""
_MOST_YEARS_FROM_DATES = 2
"""A stated age at diagnosis may differ by this much from the age that the dates give."""
_BLANK = 3
"""The code for a blank yes or no. Unlike `unknown`, a blank leaves the answer to the age at diagnosis."""
_AGE_UNKNOWN = -1.0
"""The code for the word `unknown` in a column of ages. As an age at diagnosis, it says that there was one."""


class Diagnosis(NamedTuple):
    """Whether each person had one kind of cancer, and at what age, or NaN."""

    affected: Ints
    onset: Floats


class CancerHistory(NamedTuple):
    """The fields of `Relatives` that are about cancers, each as [cancer, person]."""

    affected: Ints
    onset: Floats
    diagnosed_on: Floats
    age: Floats


class GeneticRecord(NamedTuple):
    """The fields of `Relatives` that are about descent and gene tests."""

    ashkenazi: Ints
    tests: Ints
    tested_on: Floats


def read_genetic_record(people: People) -> GeneticRecord:
    """Read the gene tests, their date and Ashkenazi descent. Whatever has no column is unknown."""
    tests = np.array([_read_code(people, f"{gene}_test", _TEST_RESULTS, UNKNOWN) for gene in TESTED])
    ashkenazi = _read_code(people, "ashkenazi", YES_OR_NO, UNKNOWN)
    return GeneticRecord(ashkenazi, tests, read_days(people, "test_date"))


def read_cancer_history(people: People, prefix: str, born: Floats) -> CancerHistory:
    """Read both cancers and the age reached, from the columns whose names start with `prefix`."""
    diagnosed_on = np.array([read_days(people, f"{prefix}{cancer}_cancer_date") for cancer in CANCERS])
    diagnoses = [
        read_diagnosis(people, prefix, cancer, day, born)
        for cancer, day in zip(CANCERS, diagnosed_on, strict=True)
    ]
    affected = np.array([diagnosis.affected for diagnosis in diagnoses])
    onset = np.array([diagnosis.onset for diagnosis in diagnoses])

    stated_age = _read_age(people, f"{prefix}age")
    stated_age[stated_age == _AGE_UNKNOWN] = np.nan
    # An age in whole years can be up to a year below an exact age at diagnosis.
    onset_is_later = (onset > stated_age + 1).any(axis=0)
    people.reject(onset_is_later, f"{prefix}age", "below the age at a cancer: check both")
    age_reached = np.fmax.reduce([stated_age, *onset])
    return CancerHistory(affected, onset, diagnosed_on, np.array([age_reached] * len(CANCERS)))


def read_diagnosis(people: People, prefix: str, cancer: str, day: Floats, born: Floats) -> Diagnosis:
    """Combine a cancer's yes or no, its age and its date `day` into one diagnosis.

    An age or a date means yes. Without either, the yes or no decides. If that is blank too, the answer is yes
    for the age `unknown`, and otherwise no. If the input has no column about this cancer, it is unknown.
    """
    answer_column = f"{prefix}{cancer}_cancer"
    onset = _read_onset(people, answer_column, _YOUNGEST_ONSET[cancer], day, born)
    answer = _read_code(people, answer_column, YES_OR_NO, _BLANK)
    is_diagnosed = (onset > 0) | ~np.isnan(day)
    reason = "it says no, beside a diagnosis: correct one of them"
    people.reject((answer == NO) & is_diagnosed, answer_column, reason)

    was_asked = any(people.has(answer_column + ending) for ending in ("", "_age", "_date"))
    affected = np.select(
        [is_diagnosed, answer != _BLANK, onset == _AGE_UNKNOWN],
        [YES, answer, YES],
        default=NO if was_asked else UNKNOWN,
    )
    return Diagnosis(affected, np.where(onset > 0, onset, np.nan))


def _read_onset(people: People, answer_column: str, youngest: float, day: Floats, born: Floats) -> Floats:
    """Return the age at diagnosis: from the dates where both are known, and otherwise as stated."""
    age_column = f"{answer_column}_age"
    stated = _read_age(people, age_column)
    too_young = (stated >= 0) & (stated < youngest)
    people.reject(too_young, age_column, "not an age at diagnosis: leave it blank if there was none")

    by_dates = (day - born) / DAYS_PER_YEAR
    people.reject(by_dates <= 0, f"{answer_column}_date", "not after her birth: check both")
    disagree = (stated > 0) & (np.abs(stated - by_dates) > _MOST_YEARS_FROM_DATES)
    people.reject(disagree, age_column, "not the age that the dates give: check them")
    return np.where(by_dates > 0, by_dates, stated)


def _read_age(people: People, column: str) -> Floats:
    """Read an optional column of ages, with NaN for a blank and `_AGE_UNKNOWN` for `unknown`."""
    if not people.has(column):
        return np.full(len(people), np.nan)
    return people.number(column, low=0, high=OLDEST_AGE, missing=np.nan, words={"unknown": _AGE_UNKNOWN})


def _read_code(people: People, column: str, codes: Mapping[object, int], blank: int) -> Ints:
    """Read an optional column of categories. Without the column, everyone is `blank`."""
    if not people.has(column):
        return np.full(len(people), blank, dtype=np.int64)
    return people.category(column, codes, missing=blank)
