"""A model's time scale, and the periods on it within which every term of a formula is constant."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from riskspark.core.arrays import OLDEST_AGE, Floats, Ints, ticks
from riskspark.core.errors import JobError
from riskspark.formulas.expressions import Variables
from riskspark.formulas.formula import Formula

TimeScaleName = Literal["age", "follow_up"]
VARIABLES: dict[TimeScaleName, str] = {"age": "attained_age", "follow_up": "time_since_entry"}
SUPPLIED = ("entry_age", *VARIABLES.values())
"""The names that a formula can use without a column."""
_OUTCOMES = ("event", "follow_up", "exit_age", "exit_date", "stop")


def check_variables(formula: Formula, scale: TimeScaleName) -> None:
    for other, name in VARIABLES.items():
        if other != scale and name in formula.numbers:
            raise JobError(
                f"{name} needs time_scale: {other}. On this one, use {VARIABLES[scale]} or entry_age."
            )
    for name in (name for name in formula.labels if name in SUPPLIED):
        raise JobError(f"{name} is a number: for bands of it, write cut({name}, [50, 60]).")
    for name in (name for name in (*formula.numbers, *formula.labels) if name in _OUTCOMES):
        raise JobError(f"{name} is part of the outcome, so it cannot predict it: take it out of the formula.")


@dataclass(frozen=True)
class TimeScale:
    """Period k ends with `cuts[k]`. A term that changes smoothly takes its value at the middle of each year."""

    scale: TimeScaleName
    cuts: tuple[float, ...] = ()

    @classmethod
    def of(cls, scale: TimeScaleName, formulas: Sequence[Formula], first: float, last: float) -> "TimeScale":
        cuts: set[float] = set()
        for formula in formulas:
            each = [factor.steps(VARIABLES[scale]) for factor in formula.factors]
            cuts |= {float(cut) for some in each for cut in some or ()}
            if None in each:
                start = math.floor(first) + 1
                cuts |= set(map(float, range(start, max(math.ceil(min(last, OLDEST_AGE)), start + 1))))
        return cls(scale, tuple(sorted(cuts)))

    @property
    def variable(self) -> str:
        return VARIABLES[self.scale]

    @property
    def middles(self) -> Floats:
        edges = np.array([self.cuts[0] - 1, *self.cuts, self.cuts[-1] + 1] if self.cuts else [0.0, 1.0])
        return (edges[1:] + edges[:-1]) / 2

    def period(self, end: Floats) -> Ints:
        """Of a span that ends then."""
        return np.searchsorted(ticks(np.array(self.cuts)), ticks(np.minimum(end, 2 * OLDEST_AGE)))

    def during(self, variables: Variables, period: Ints | int) -> Variables:
        return variables.setting(self.variable, self.middles[period])

    def supplied(self, entry_age: Floats) -> dict[str, Floats]:
        """Values of the right kind, for reading a row."""
        return {
            "entry_age": entry_age,
            VARIABLES["age"]: entry_age + 0.5,
            VARIABLES["follow_up"]: 0 * entry_age + 0.5,
        }
