"""A model's time scale, and the periods on it within which every term of a formula is constant."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from riskspark.core.arrays import OLDEST_AGE, Floats, Ints, ticks
from riskspark.core.errors import JobError
from riskspark.formulas.formula import ATTAINED_AGE, TIME_SINCE_ENTRY, Formula, factors_of
from riskspark.formulas.variables import Variables

TimeScaleName = Literal["age", "follow_up"]
VARIABLES: dict[TimeScaleName, str] = {"age": ATTAINED_AGE, "follow_up": TIME_SINCE_ENTRY}
"""What a formula calls time, on each scale."""
SUPPLIED = ("entry_age", *VARIABLES.values())
"""The names that a formula can use without a column."""
_OUTCOMES = ("event", "follow_up", "exit_age", "exit_date", "stop")
_AFTER_EVERY_CUT = 2 * OLDEST_AGE
"""A time that stands for infinity, which has no whole number of ticks."""


def check_variables(formula: Formula, scale: TimeScaleName) -> None:
    """Refuse a formula that uses the other scale's time, takes an age for a category, or reads the outcome."""
    for other_scale, name in VARIABLES.items():
        if other_scale != scale and name in formula.numbers:
            raise JobError(
                f"{name} needs time_scale: {other_scale}. On this one, use {VARIABLES[scale]} or entry_age."
            )
    for name in formula.labels:
        if name in SUPPLIED:
            raise JobError(f"{name} is a number: for bands of it, write cut({name}, [50, 60]).")
    for name in (*formula.numbers, *formula.labels):
        if name in _OUTCOMES:
            raise JobError(
                f"{name} is part of the outcome, so it cannot predict it: take it out of the formula."
            )


@dataclass(frozen=True)
class TimeScale:
    """A time scale, cut into periods. Period k is (cuts[k - 1], cuts[k]]; the first and the last are unbounded.

    Throughout a period, each term has the value that it takes in the period's middle. That is exact for a step
    function of time. A term that changes smoothly gets a period for each whole year.
    """

    scale: TimeScaleName
    cuts: tuple[float, ...] = ()

    @classmethod
    def of(cls, scale: TimeScaleName, formulas: Sequence[Formula], first: float, last: float) -> "TimeScale":
        """Return the periods that the formulas need for follow-up from the time `first` to the time `last`."""
        cuts: set[float] = set()
        for factor in factors_of(formulas):
            steps = factor.steps(VARIABLES[scale])
            cuts.update(map(float, _whole_years(first, last) if steps is None else steps))
        return cls(scale, tuple(sorted(cuts)))

    @property
    def variable(self) -> str:
        """What a formula calls this time."""
        return VARIABLES[self.scale]

    @property
    def middles(self) -> Floats:
        """The middle of each period. An unbounded one is taken to be a year long."""
        edges = np.array([self.cuts[0] - 1, *self.cuts, self.cuts[-1] + 1] if self.cuts else [0.0, 1.0])
        return (edges[1:] + edges[:-1]) / 2

    def period(self, end: Floats) -> Ints:
        """Return the period in which each span of follow-up ends. One that ends on a cut ends before it."""
        return np.searchsorted(ticks(np.array(self.cuts)), ticks(np.minimum(end, _AFTER_EVERY_CUT)))

    def during(self, variables: Variables, period: Ints | int) -> Variables:
        """Return the variables with time set to the middle of a period."""
        return variables.setting(self.variable, self.middles[period])

    def supplied(self, entry_age: Floats) -> dict[str, Floats]:
        """Return the `SUPPLIED` variables at half a year after entry, at which a row is read and checked."""
        return {
            "entry_age": entry_age,
            ATTAINED_AGE: entry_age + 0.5,
            TIME_SINCE_ENTRY: 0 * entry_age + 0.5,  # NaN where the entry age is
        }


def _whole_years(first: float, last: float) -> range:
    """Return the whole years strictly between two times, or else the first after both."""
    start = math.floor(first) + 1
    stop = math.ceil(min(last, OLDEST_AGE))
    return range(start, max(stop, start + 1))
