"""The variables of an imputation: their kinds, levels and missing values."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from riskspark.core.arrays import Floats
from riskspark.core.errors import InputError, JobError, listing, suggest
from riskspark.formulas.expressions import Variables, coded, number_in
from riskspark.formulas.formula import Formula
from riskspark.formulas.reading import MOST_LEVELS
from riskspark.inputs.values import Labels, distinct, spelling

FEW_VALUES = 10
"""A number with no more values than this is imputed as ordinal."""


@dataclass(frozen=True)
class Variable:
    name: str
    kind: str
    levels: Sequence[str] = ()
    """If formulas read it as a category."""
    values: Sequence[float] = ()
    """If they read it as a number, and it is not continuous: that of each level."""
    missing: int = 0

    @property
    def labels(self) -> list[str]:
        return list(self.levels) or [f"{value:.10g}" for value in self.values]

    def encoded(self, variables: Variables) -> Floats:
        """Each row's level, counted from 0, or its number; NaN if it is missing."""
        if self.levels:
            return coded(variables.labels[self.name], {level: k for k, level in enumerate(self.levels)})
        x = variables.numbers[self.name]
        if self.kind == "continuous":
            return x
        order = np.argsort(self.values)
        return order[np.minimum(np.searchsorted(self.values, x, sorter=order), len(order) - 1)] + 0 * x

    def decoded(self, variables: Variables, column: Floats) -> Variables:
        """With this variable as `encoded` gives it, though with nothing missing."""
        if self.kind == "continuous":
            return variables.setting(self.name, column)
        codes = column.astype(np.int32)
        if self.levels:
            variables = replace(
                variables, labels={**variables.labels, self.name: Labels(codes, list(self.levels))}
            )
        return variables.setting(self.name, np.array(self.values)[codes]) if self.values else variables


@dataclass(frozen=True)
class Profile:
    """What batches show of the columns of some formulas. These add."""

    rows: int
    missing: Counter[str]
    levels: dict[str, set[str]]
    values: dict[str, set[float]]
    """The few largest."""

    @classmethod
    def of(cls, formulas: Sequence[Formula], variables: Variables) -> "Profile":
        found = cls(variables.rows, Counter(), {}, {})
        for name in {name for it in formulas for name in it.numbers} & variables.numbers.keys():
            x = variables.numbers[name]
            found.missing[name] = int(np.isnan(x).sum())
            found.values[name] = set(np.unique(x[~np.isnan(x)])[-FEW_VALUES - 1 :].tolist())
        for name in {name for it in formulas for name in it.labels}:
            stated = {
                level: 0 for it in formulas for f in it.factors if f.column == name for level in f.levels or ()
            }
            known = ~np.isnan(coded(variables.labels[name], stated, 0))
            found.missing[name], found.levels[name] = (
                int((~known).sum()),
                set(map(str, variables.labels[name][known].present())),
            )
        return found

    def __add__(self, other: "Profile") -> "Profile":
        levels = {name: each | other.levels[name] for name, each in self.levels.items()}
        for name in (name for name, each in levels.items() if len(each) > MOST_LEVELS):
            raise InputError(f"The column {name} has more than {MOST_LEVELS} values, too many for a category.")
        values = {
            name: set(sorted(each | other.values[name])[-FEW_VALUES - 1 :])
            for name, each in self.values.items()
        }
        return Profile(self.rows + other.rows, self.missing + other.missing, levels, values)

    def variables(self, formulas: Sequence[Formula], kinds: Mapping[str, Any]) -> list[Variable]:
        """In the formulas' order. `kinds` gives a variable its kind, or the levels of an ordinal one."""
        used = dict.fromkeys(name for it in formulas for f in it.factors for name in f.reads)
        names = [name for name in used if name in self.levels or name in self.values]
        for name in (name for name in kinds if name not in names):
            raise JobError(f"imputation.variables names {name!r}, which no formula has.{suggest(name, names)}")
        return [self._variable(name, kinds.get(name)) for name in names]

    def _variable(self, name: str, given: Any) -> Variable:
        levels, values = distinct(self.levels.get(name, ())), sorted(self.values.get(name, ()))
        if not (levels or values):
            raise InputError(f"The column {name} has no value at all: take it out of the job.")
        few = bool(levels) or len(values) <= FEW_VALUES
        kind = given or ("continuous" if not few else "nominal" if levels else "ordinal")
        if isinstance(given, list):
            order, kind = list(map(spelling, given)), "ordinal"
            if unlisted := [it for it in levels or values if spelling(it) not in order]:
                raise InputError(
                    f"imputation.variables lists the levels of {name} without {listing(unlisted)}: add them."
                )
            levels.sort(key=lambda it: order.index(spelling(it)))
            values = [] if levels else sorted(values, key=lambda it: order.index(spelling(it)))
        elif kind == "ordinal" and np.isnan(list(map(number_in, levels))).any():
            raise JobError(
                f"imputation.variables: list the levels of {name} in their order. They are {listing(levels)}."
            )
        count = len(levels or values)
        if (
            (kind == "continuous" and levels)
            or (kind != "continuous" and not few)
            or (kind == "binary" and count > 2)
        ):
            what = (
                f"a category of {count} levels"
                if levels
                else f"a number with {count if few else 'many'} values"
            )
            raise JobError(f"imputation.variables: {name} cannot be {kind}, as the formulas read it as {what}.")
        if levels and name in self.values:
            values = list(map(number_in, levels))
        kind = "binary" if kind != "continuous" and count <= 2 else kind
        return Variable(name, kind, levels, () if kind == "continuous" else values, self.missing[name])
