"""Reads the answers to Tyrer-Cuzick's questions, every one of which may be left out."""

from collections.abc import Mapping

import numpy as np

from riskspark.core.arrays import Floats, Mask
from riskspark.inputs.people import People
from riskspark.inputs.relatives import YES, YES_OR_NO
from riskspark.models.bcrat import answers as bcrat

NCI_NAMES = {
    name: bcrat.COLUMNS[name]
    for name in ("age_menarche", "age_first_birth", "biopsies", "atypical_hyperplasia")
}
"""BCRAT asks these questions too. They take its other column names and codes, so one file serves both."""
UNKNOWN_CODE = bcrat.UNKNOWN


def column_for(people: People, question: str) -> str:
    """Return the question's own name if the input has that column, and otherwise NCI's name for it."""
    return question if people.has(question) else NCI_NAMES.get(question, question)


def optional_number(
    people: People, column: str, low: float, high: float, words: Mapping[str, float] | None = None
) -> Floats:
    """Read a number from `low` to `high`, with NaN for a blank, for `unknown` and for a missing column."""
    if not people.has(column):
        return np.full(len(people), np.nan)
    return people.number(column, low=low, high=high, missing=np.nan, words={**(words or {}), "unknown": np.nan})


def age_at(
    people: People, question: str, low: float, high: float, words: Mapping[str, float] | None = None
) -> Floats:
    """Read the age at an event before entry, or NaN if unknown. `words` gives codes that are no ages."""
    column = column_for(people, question)
    age = optional_number(people, column, 0, UNKNOWN_CODE, words)
    age[age == UNKNOWN_CODE] = np.nan
    codes = list(words.values()) if words else []
    is_age = ~np.isnan(age) & ~np.isin(age, codes)
    reason = f"not an age from {low:g} to {high:g}: leave it blank if unknown"
    people.reject(is_age & ((age < low) | (age > high)), column, reason)
    people.reject(is_age & (age > people.entry_age), column, "it is after entry: give the answer at entry")
    return age


def says_yes(people: People, question: str) -> Mask:
    """Read a yes or no. Whatever is unknown counts as no."""
    column = column_for(people, question)
    if not people.has(column):
        return np.zeros(len(people), dtype=bool)
    return people.category(column, YES_OR_NO | {int(UNKNOWN_CODE): 0}, missing=0) == YES


def body_mass_index(people: People) -> Floats:
    """Read the body mass index in kg/m^2, with NaN if it is unknown."""
    return optional_number(people, "bmi", 10, 95)
