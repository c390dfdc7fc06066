"""Ages and times that were stored as float32, as Stata does by default.

A float32 age is within 4e-6 years of the age that was meant, while times tie only within 1e-8. Without this
module, an exit age less an entry age would fall on either side of five years, and equal days would not tie.
"""

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import DAYS_PER_YEAR, OLDEST_AGE, TIE, Floats, Mask
from riskspark.inputs import values

LARGEST_ERROR = 4 * float(np.spacing(np.float32(100)))
"""The most, in years, by which rounding to float32 parts two sums or differences of ages. It is 16 minutes."""

_MONTHS = 12
_STEPS_PER_YEAR = (100, _MONTHS, DAYS_PER_YEAR)
"""Years are recorded in hundredths, in months or in days."""


def as_meant(years: Floats, column: pa.Array) -> Floats:
    """Return a column's years, with whole hundredths, months or days in place of their nearest float32."""
    rows = np.flatnonzero(_is_single(years, column) & (years != np.rint(years)))
    if not len(rows):
        return years
    meant = years.copy()
    for steps in _STEPS_PER_YEAR:
        whole_steps = np.rint(years[rows] * steps) / steps
        matches = _single(whole_steps) == _single(years[rows])
        meant[rows[matches]] = whole_steps[matches]
        rows = rows[~matches]
    return meant


def follow_up_as_meant(follow_up: Floats, entry_age: Floats, exit_column: pa.Array, is_age: bool) -> Floats:
    """Return follow-up in whole months wherever it misses them by no more than the rounding of float32 ages.

    `exit_column` is the column that it came from, which holds exit ages if `is_age`, and otherwise years.
    """
    whole_months = np.rint(follow_up * _MONTHS) / _MONTHS
    error = np.abs(follow_up - whole_months)
    rows = np.flatnonzero((error < LARGEST_ERROR) & (error > TIE / 1000) & (whole_months > 0))
    if not len(rows):
        return follow_up

    exit_age = entry_age[rows] + follow_up[rows]
    written = exit_column.take(rows)
    is_single = _is_single(values.numbers(written).values, written)
    if is_age:
        is_single |= _is_printed_single(values.numbers(written).values) & _is_printed_single(entry_age[rows])
    is_rounding = error[rows] <= np.spacing(_single(entry_age[rows])) + np.spacing(_single(exit_age))
    rows = rows[is_single & is_rounding]
    meant = follow_up.copy()
    meant[rows] = whole_months[rows]
    return meant


def _single(years: Floats) -> np.ndarray[tuple[int, ...], np.dtype[np.float32]]:
    return np.clip(years, -OLDEST_AGE - 1, OLDEST_AGE + 1).astype(np.float32)


def _is_single(years: Floats, column: pa.Array) -> Mask:
    """Return which values are float32, or are doubles that were made from one."""
    if pa.types.is_float32(column.type):
        return np.abs(years) <= OLDEST_AGE
    is_exact: Mask = _single(years) == years
    return is_exact


def _is_printed_single(ages: Floats) -> Mask:
    """Return which ages are a float32 as it is written to a text file: shortest, or to six decimals."""
    single = _single(ages)
    shortest = values.numbers(pa.array(single)).values
    is_printed: Mask = (ages == shortest) | (ages == np.round(single.astype(np.float64), 6))
    return is_printed
