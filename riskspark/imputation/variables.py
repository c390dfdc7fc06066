"""The variables of an imputation: their kinds, their levels and how often they are missing."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from riskspark.core.arrays import Floats, Mask
from riskspark.core.errors import InputError, JobError, listing, suggest
from riskspark.core.limits import Limits
from riskspark.formulas.formula import Formula, factors_of
from riskspark.formulas.variables import Variables, coded, number_in
from riskspark.inputs.spelling import LabelText, Vocabulary
from riskspark.inputs.values import Labels, distinct

FEW_VALUES = 10
"""A number with no more values than this is imputed as ordinal."""


@dataclass(frozen=True)
class Variable:
    """One column, as the chained equations see it."""

    name: str
    kind: str
    """It is binary, nominal, ordinal or continuous."""
    levels: Sequence[str] = ()
    """Its levels, if a formula reads it as a category."""
    values: Sequence[float] = ()
    """The number of each level, if a formula reads it as a number and it is not continuous."""
    missing: int = 0
    """How many rows lack it."""

    @property
    def is_continuous(self) -> bool:
        """Whether it is a number without levels."""
        return self.kind == "continuous"

    @property
    def labels(self) -> list[str]:
        """The name of each level. A continuous variable has none."""
        return list(self.levels) or [f"{value:.10g}" for value in self.values]

    def encoded(self, variables: Variables) -> Floats:
        """Return each row's level, counted from 0, or its number if it is continuous. Missing is NaN."""
        if self.levels:
            return coded(variables.labels[self.name], {level: code for code, level in enumerate(self.levels)})
        numbers = variables.numbers[self.name]
        if self.is_continuous:
            return numbers
        order = np.argsort(self.values)
        rank = np.minimum(np.searchsorted(self.values, numbers, sorter=order), len(order) - 1)
        return np.where(np.isnan(numbers), np.nan, order[rank])

    def decoded(self, variables: Variables, column: Floats) -> Variables:
        """Return `variables` with this one replaced. The `column` is as `encoded` gives it, but has no NaN."""
        if self.is_continuous:
            return variables.setting(self.name, column)
        codes = column.astype(np.int32)
        if self.levels:
            labels = {**variables.labels, self.name: Labels(codes, list(self.levels))}
            variables = replace(variables, labels=labels)
        if self.values:
            variables = variables.setting(self.name, np.array(self.values)[codes])
        return variables


def names_read(formulas: Sequence[Formula]) -> list[str]:
    """Return the names of the variables that the formulas read, in the order in which they first appear."""
    return list(dict.fromkeys(name for factor in factors_of(formulas) for name in factor.reads))


def missing_values(formulas: Sequence[Formula], variables: Variables) -> dict[str, Mask]:
    """Return the rows that lack each variable. A word such as NA is not missing where a formula lists it."""
    factors = factors_of(formulas)
    missing = {}
    for formula in formulas:
        for name in variables.numbers.keys() & set(formula.numbers):
            missing[name] = np.isnan(variables.numbers[name])
    for name in {name for formula in formulas for name in formula.labels}:
        listed = [level for factor in factors if factor.column == name for level in factor.levels or ()]
        missing[name] = np.isnan(coded(variables.labels[name], dict.fromkeys(listed, 0), otherwise=0))
    return missing


def _largest(values: Collection[float]) -> set[float]:
    """Return just enough of the largest values to tell whether there are more than a few."""
    return set(sorted(values)[-FEW_VALUES - 1 :])


@dataclass(frozen=True)
class Profile:
    """What some batches show of the columns of some formulas. Two of these add."""

    rows: int
    missing: Counter[str]
    levels: dict[str, set[str]]
    """The values of each category."""
    values: dict[str, set[float]]
    """The few largest values of each number."""
    most_levels: int = Limits.factor_levels

    @classmethod
    def of(cls, formulas: Sequence[Formula], variables: Variables) -> "Profile":
        """Return what one batch shows."""
        missing = missing_values(formulas, variables)
        values = {}
        for name in variables.numbers.keys() & {name for formula in formulas for name in formula.numbers}:
            numbers = variables.numbers[name]
            in_order = np.unique(numbers[~np.isnan(numbers)])
            values[name] = set(in_order[-FEW_VALUES - 1 :].tolist())
        levels = {}
        for name in {name for formula in formulas for name in formula.labels}:
            known = variables.labels[name][~missing[name]]
            levels[name] = set(map(str, known.present()))
        counts = Counter({name: int(rows.sum()) for name, rows in missing.items()})
        most_levels = min((formula.limits.factor_levels for formula in formulas), default=cls.most_levels)
        return cls(variables.rows, counts, levels, values, most_levels)

    def __add__(self, other: "Profile") -> "Profile":
        levels = {name: self.levels[name] | other.levels[name] for name in self.levels}
        for name in levels:
            if len(levels[name]) > self.most_levels:
                raise InputError(
                    f"The column {name} has more than {self.most_levels} values, too many for a category."
                )
        values = {name: _largest(self.values[name] | other.values[name]) for name in self.values}
        return Profile(self.rows + other.rows, self.missing + other.missing, levels, values, self.most_levels)

    def variables(self, formulas: Sequence[Formula], kinds: Mapping[str, Any]) -> list[Variable]:
        """Return the variables in the formulas' order. `kinds` is the key `imputation.variables`."""
        names = [name for name in names_read(formulas) if name in self.levels or name in self.values]
        for name in kinds:
            if name not in names:
                hint = suggest(name, names)
                raise JobError(f"imputation.variables names {name!r}, which no formula has.{hint}")
        return [self._variable(name, kinds.get(name)) for name in names]

    def _variable(self, name: str, declared: str | list[Any] | None) -> Variable:
        """Describe one column, given the kind or the order of levels that the job declares for it."""
        levels = distinct(self.levels.get(name, ()))
        values = sorted(self.values.get(name, ()))
        if not (levels or values):
            raise InputError(f"The column {name} has no value at all: take it out of the job.")

        if isinstance(declared, list):
            kind = "ordinal"
            if levels:
                levels = _in_listed_order(name, levels, declared)
            else:
                values = _in_listed_order(name, values, declared)
        else:
            kind = declared or _default_kind(levels, values)
            if kind == "ordinal" and np.isnan(list(map(number_in, levels))).any():
                raise JobError(
                    f"imputation.variables: list the levels of {name} in their order. "
                    f"They are {listing(levels)}."
                )
        _check_kind(name, kind, levels, values)

        if kind == "continuous":
            return Variable(name, kind, levels, (), self.missing[name])
        if len(levels or values) <= 2:
            kind = "binary"
        if levels and name in self.values:
            values = list(map(_number_or_code, levels))
        return Variable(name, kind, levels, values, self.missing[name])


def _number_or_code(level: str) -> float:
    """Return the number that a formula reads for a level, which for most labels is their code."""
    number = number_in(level)
    return number_in(level.code) if np.isnan(number) and isinstance(level, LabelText) else number


def _default_kind(levels: Sequence[str], values: Sequence[float]) -> str:
    if levels:
        return "nominal"
    return "ordinal" if len(values) <= FEW_VALUES else "continuous"


def _in_listed_order(name: str, levels: Sequence[Any], listed: Sequence[Any]) -> list[Any]:
    order = Vocabulary(listed)
    unlisted = [level for level in levels if order.position(level) is None]
    if unlisted:
        raise InputError(
            f"imputation.variables lists the levels of {name} without {listing(unlisted)}: add them."
        )
    return sorted(levels, key=lambda level: order.position(level) or 0)


def _check_kind(name: str, kind: str, levels: Sequence[str], values: Sequence[float]) -> None:
    """Refuse a kind that the column's values rule out."""
    count = len(levels or values)
    has_few_values = bool(levels) or count <= FEW_VALUES
    if kind == "continuous":
        is_possible = not levels
    elif kind == "binary":
        is_possible = count <= 2
    else:
        is_possible = has_few_values
    if is_possible:
        return
    what = f"a number with {count if has_few_values else 'many'} values"
    if levels:
        what = f"a category of {count} levels"
    raise JobError(f"imputation.variables: {name} cannot be {kind}, as the formulas read it as {what}.")
