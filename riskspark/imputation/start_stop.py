"""Start-stop rows as the imputation sees them: as one unit for each person, or as one for each row.

All of a person's rows come in one batch.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from riskspark.core.arrays import Ints, Mask, ticks
from riskspark.fitting.fitter import study_of
from riskspark.formulas.formula import Formula
from riskspark.formulas.variables import Variables
from riskspark.imputation.outcome import (
    ENTRY_AGE,
    EVENT,
    LOG_WEIGHT,
    SHARE_AT_RISK,
    START,
    STOP,
    with_numbers,
    with_outcomes,
)
from riskspark.imputation.sample import Units
from riskspark.imputation.variables import missing_values
from riskspark.inputs.spelling import level_key
from riskspark.kernels.random import mixed
from riskspark.statistics.batch import Batch

FINAL_EVENT = " final event"
FINAL_STOP = " final stop"
"""Each row also has the event and the time with which its person's follow-up ends."""

_DECIMALS = 9
"""Times are rounded to so many places, so that they do not depend on where follow-up was split."""
_ROUNDING_ERROR = 1e-12
"""Numbers that differ by less than this share are the same. An entry age is worked out anew in each row."""


def last_value_name(name: str) -> str:
    """Return the name under which a person's unit has the last value that was observed of a variable."""
    return f"{name} (its last value)"


@dataclass(frozen=True)
class PersonProfile:
    """What some batches show of the people behind start-stop rows. Two of these add."""

    people: int
    never_observed: Counter[str]
    """How many people lack a variable in all of their rows."""
    missing_at_entry: Counter[str]
    """How many lack it in their first row."""
    changing: frozenset[str]
    """The variables of which anyone has two different values."""

    def __add__(self, other: "PersonProfile") -> "PersonProfile":
        return PersonProfile(
            self.people + other.people,
            self.never_observed + other.never_observed,
            self.missing_at_entry + other.missing_at_entry,
            self.changing | other.changing,
        )


class RowsByPerson:
    """A batch's start-stop rows, grouped by person."""

    def __init__(self, formulas: Sequence[Formula], batch: Batch) -> None:
        study = study_of(batch)
        self._batch = replace(batch)  # A copy without the memo that holds this object, so that no cycle forms.
        self._variables = study.variables
        self._missing = missing_values(formulas, study.variables)
        self._in_order = np.lexsort((study.start, study.person))
        _, self.person_of_row = np.unique(study.person, return_inverse=True)
        self.first_rows = self._first_of_each_person(self._in_order)
        self._last_rows = self._first_of_each_person(self._in_order[::-1])

    @classmethod
    def of(cls, formulas: Sequence[Formula], batch: Batch) -> "RowsByPerson":
        """Group a batch's rows, once for all the statistics of a pass."""
        if cls not in batch.memo:
            batch.memo[cls] = cls(formulas, batch)
        return batch.memo[cls]

    def _first_of_each_person(self, rows: Ints) -> Ints:
        _, positions = np.unique(self.person_of_row[rows], return_index=True)
        return rows[positions]

    def _first_observed(self, name: str, rows: Ints) -> Ints:
        """Return each person's first among `rows` that has the variable, or else any row of hers."""
        is_missing = self._missing[name][rows]
        return self._first_of_each_person(np.concatenate([rows[~is_missing], rows[is_missing]]))

    def profile(self) -> PersonProfile:
        """Count the people who lack each variable, and find the variables that change."""
        never_observed: Counter[str] = Counter()
        missing_at_entry: Counter[str] = Counter()
        changing = set()
        for name, is_missing in self._missing.items():
            first_observed = self._first_observed(name, self._in_order)
            never_observed[name] = int(is_missing[first_observed].sum())
            missing_at_entry[name] = int(is_missing[self.first_rows].sum())
            differs = self._differs(name, first_observed[self.person_of_row])
            if (differs & ~is_missing).any():
                changing.add(name)
        return PersonProfile(len(self.first_rows), never_observed, missing_at_entry, frozenset(changing))

    def _differs(self, name: str, other_row: Ints) -> Mask:
        if name in self._variables.labels:
            labels = self._variables.labels[name]
            spellings = [level_key(level or "") for level in labels.levels]
            codes = np.unique(spellings, return_inverse=True)[1][labels.codes]
            return codes != codes[other_row]
        numbers = self._variables.numbers[name]
        return ~np.isclose(numbers, numbers[other_row], rtol=_ROUNDING_ERROR, atol=0)

    def people(self) -> Units:
        """Return a unit for each person, with her outcome, and her first and last value of each variable."""
        batch = self._batch
        study = study_of(batch)
        first = self.first_rows
        last = self._last_rows
        start = study.start[first]
        stop = study.start[last] + batch.follow_up[last]
        years_at_risk = np.bincount(self.person_of_row[self._in_order], batch.follow_up[self._in_order])
        outcome = {
            EVENT: batch.event[last].astype(np.float64),
            ENTRY_AGE: np.round(batch.entry_age[first] - start, _DECIMALS),
            LOG_WEIGHT: np.log(batch.weight[first]),
            START: np.round(start, _DECIMALS),
            STOP: np.round(stop, _DECIMALS),
            SHARE_AT_RISK: np.round(years_at_risk / (stop - start), _DECIMALS),
        }
        variables = with_numbers(self._first_and_last_values(), outcome)
        person = study.person[first]
        return Units(variables, person, person, study.fold[first], np.ones(len(first)), batch.event[last])

    def _first_and_last_values(self) -> Variables:
        numbers = {}
        labels = {}
        for name in self._missing:
            orders = {name: self._in_order, last_value_name(name): self._in_order[::-1]}
            for new_name, order in orders.items():
                rows = self._first_observed(name, order)
                if name in self._variables.numbers:
                    numbers[new_name] = self._variables.numbers[name][rows]
                if name in self._variables.labels:
                    labels[new_name] = self._variables.labels[name][rows]
        return Variables(len(self.first_rows), numbers, labels)

    def rows(self) -> Units:
        """Return a unit for each row, with its own outcome and its person's. It is keyed by id and start."""
        units = with_outcomes(self._batch)
        numbers = units.variables.numbers
        last_row = self._last_rows[self.person_of_row]
        final_outcome = {FINAL_EVENT: numbers[EVENT][last_row], FINAL_STOP: numbers[STOP][last_row]}
        key = mixed(ticks(numbers[START]), units.person)
        return replace(units, variables=with_numbers(units.variables, final_outcome), key=key)
