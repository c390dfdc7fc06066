"""The columns that formulas read, and the meaning of their words."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.inputs.people import look_up
from riskspark.inputs.values import MISSING_WORDS, Labels, spelling

FLAGS = {"yes": 1.0, "no": 0.0, "true": 1.0, "false": 0.0}
"""The words that a numeric variable may hold, and their numbers."""


@dataclass(frozen=True)
class Variables:
    """The columns that formulas read, for some people. A missing value is NaN, or a blank label.

    A column that one factor reads as a number and another as a category is in both mappings.
    """

    rows: int
    numbers: Mapping[str, Floats]
    labels: Mapping[str, Labels]

    def __getitem__(self, rows: Mask | Ints) -> "Variables":
        return Variables(
            int(rows.sum()) if rows.dtype == bool else len(rows),
            {name: column[rows] for name, column in self.numbers.items()},
            {name: column[rows] for name, column in self.labels.items()},
        )

    @staticmethod
    def joined(parts: Sequence["Variables"]) -> "Variables":
        """Return the people of all the parts, one part after another."""
        numbers = {}
        for name in parts[0].numbers:
            numbers[name] = np.concatenate([part.numbers[name] for part in parts])
        labels = {}
        for name in parts[0].labels:
            labels[name] = Labels.joined([part.labels[name] for part in parts])
        return Variables(sum(part.rows for part in parts), numbers, labels)

    def holding(self, name: str, value: Any) -> "Variables":
        """Return a copy in which everyone has one value of a column, in whichever ways the column is read."""
        variables = self
        if name in self.labels:
            same_label = Labels(np.zeros(self.rows, dtype=np.int32), [str(value)])
            variables = replace(variables, labels={**self.labels, name: same_label})
        if name in self.numbers:
            variables = variables.setting(name, number_in(value))
        return variables

    def setting(self, name: str, value: Floats | float) -> "Variables":
        """Return a copy with a numeric column added or replaced."""
        return replace(self, numbers={**self.numbers, name: np.zeros(self.rows) + value})


def number_in(value: Any) -> float:
    """Return the number that a value stands for, or NaN if it is neither a number nor one of the `FLAGS`."""
    try:
        return float(FLAGS.get(str(value).lower(), value))
    except ValueError:
        return np.nan


def coded(labels: Labels, levels: Mapping[str, float], otherwise: float = np.nan) -> Floats:
    """Return the number that `levels` gives to each person's label, or `otherwise` if it gives none.

    A blank is NaN, and so is a word such as NA unless it is among the levels.
    """
    level_spellings = set(map(spelling, levels))
    blanks = [(word, np.nan) for word in MISSING_WORDS if word not in level_spellings]
    return look_up(labels, [*blanks, *levels.items()], otherwise)


def is_blank(labels: Labels) -> Mask:
    """Return whose label is blank, or a word such as NA."""
    return np.isnan(coded(labels, {}, otherwise=0))
