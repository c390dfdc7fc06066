"""The terms of the regressions behind a compatible imputation, and the variables that need one."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from typing import Protocol

import numpy as np
from scipy.special import ndtri

from riskspark.core.arrays import Floats
from riskspark.core.errors import JobError
from riskspark.formulas.factor_values import FactorValues
from riskspark.formulas.formula import TIME_VARIABLES, Column, Formula, factors_of
from riskspark.formulas.variables import Variables
from riskspark.imputation.variables import Variable
from riskspark.statistics.regression.newton import Likelihood, maximise_at_hand

MOST_CURVATURE = 0.03
"""A function of a variable is a line in its normal score if that leaves no more than this of its variance."""
MOST_SKEWNESS = 0.75
"""That is about the skewness of a variable with that curvature. It also tells of one with only a few values."""
MOST_EXPLAINED = 0.02
"""The share of a variable's variance that a time to an event may explain, for White and Royston's
approximation to hold."""
_SCORE_KNOTS = 200


def without_time(formula: Formula) -> Formula:
    """Return a formula less its factors of time, and with each offset as a term."""
    kept = [old for old, factor in enumerate(formula.factors) if set(factor.reads).isdisjoint(TIME_VARIABLES)]
    terms = [tuple(sorted(kept.index(old) for old in term if old in kept)) for term in formula.terms]
    terms += [(new,) for new, old in enumerate(kept) if formula.factors[old].kind == "offset"]
    factors = tuple(formula.factors[old] for old in kept)
    return replace(formula, factors=factors, terms=tuple(dict.fromkeys(filter(None, terms))))


def fixed_formulas(formulas: Sequence[Formula], factor_values: FactorValues) -> list[Formula]:
    """Return the formulas `without_time`, with their levels and knots. A fit itself refuses any that fails."""
    fixed = []
    for formula in formulas:
        with suppress(JobError):
            fixed.append(factor_values.fix(without_time(formula)))
    return fixed


def _observed(variable: Variable, sample: Variables) -> Floats:
    numbers = sample.numbers[variable.name]
    return np.sort(numbers[~np.isnan(numbers)])


def _mid_rank_scores(values: Floats, observed: Floats) -> Floats:
    ranks = np.searchsorted(observed, values) + np.searchsorted(observed, values, "right")
    return ndtri(ranks / (2 * len(observed)))


def _is_curved(column: Floats, score: Floats) -> bool:
    """Say whether 1 - the squared correlation of a column with the score is above `MOST_CURVATURE`."""
    return bool(np.ptp(column) > 0 and 1 - np.corrcoef(column, score)[0, 1] ** 2 > MOST_CURVATURE)


def _is_skewed(observed: Floats) -> bool:
    deviations = observed - observed.mean()
    return bool(abs(np.mean(deviations**3)) > MOST_SKEWNESS * deviations.std() ** 3)


def _goes_strongly_with(residual: Floats, numbers: Floats) -> bool:
    """Say whether the squared correlation is above `MOST_EXPLAINED`, by more than chance often gives."""
    is_observed = ~np.isnan(numbers)
    if not (np.ptp(residual[is_observed]) > 0 and np.ptp(numbers[is_observed]) > 0):
        return False
    explained = np.corrcoef(residual[is_observed], numbers[is_observed])[0, 1] ** 2
    return bool(explained > MOST_EXPLAINED + 4 / is_observed.sum())


def needs_compatible_draws(
    variable: Variable, formulas: Sequence[Formula], sample: Variables, residuals: Sequence[Floats]
) -> bool:
    """Say whether a regression of an incomplete number on the outcomes would shrink its coefficients.

    That regression implies that the log risk is a line in the number's normal score. So it fails if the number
    is skewed, or enters a formula by a curve. For a time to an event it is also only a first approximation,
    which fails if the number goes strongly with any cause's martingale `residuals`.
    """
    factors = [factor for factor in factors_of(formulas) if variable.name in factor.numbers]
    if not factors or variable.levels or variable.kind not in ("continuous", "ordinal"):
        return False
    observed = _observed(variable, sample)
    if not len(observed):
        return False
    score = _mid_rank_scores(observed, observed)
    alone = Variables(len(observed), {variable.name: observed}, {})
    columns = [observed]
    for factor in factors:
        if set(factor.reads) == {variable.name}:
            columns += factor.columns(alone)
    return (
        _is_skewed(observed)
        or any(_is_curved(column, score) for column in columns)
        or any(_goes_strongly_with(residual, sample.numbers[variable.name]) for residual in residuals)
    )


class _Part(Protocol):
    """Some columns that are functions of some variables, as a formula's factor is."""

    @property
    def reads(self) -> list[str]: ...

    def columns(self, variables: Variables) -> list[Floats]: ...


@dataclass(frozen=True)
class _Plain:
    """A variable as it is: its number, or an indicator of each of its levels."""

    variable: Variable

    @property
    def reads(self) -> list[str]:
        return [self.variable.name]

    @property
    def size(self) -> int:
        return max(len(self.variable.labels), 1)

    def columns(self, variables: Variables) -> list[Floats]:
        encoded = self.variable.encoded(variables)
        if self.variable.is_continuous:
            return [encoded]
        return [(encoded == level).astype(np.float64) for level in range(self.size)]


@dataclass(frozen=True)
class _Score:
    """A number and its square, on a scale without long tails: its normal score if it is skewed."""

    reads: list[str]
    knots: Floats
    score_at_knot: Floats

    @classmethod
    def of(cls, variable: Variable, sample: Variables) -> "_Score":
        observed = _observed(variable, sample)
        if not len(observed):  # All of its values are in the fold that is left out.
            observed = np.zeros(1)
        knots = np.unique(observed[np.linspace(0, len(observed) - 1, _SCORE_KNOTS).astype(np.int64)])
        if _is_curved(observed, _mid_rank_scores(observed, observed)):
            return cls([variable.name], knots, _mid_rank_scores(knots, observed))
        ends = knots[[0, -1]]
        return cls([variable.name], ends, ends - observed.mean())

    def columns(self, variables: Variables) -> list[Floats]:
        score = np.interp(variables.numbers[self.reads[0]], self.knots, self.score_at_knot)
        return [score, score**2]


class ModelTerms:
    """A design matrix with an intercept, the columns of all the job's formulas, and a main effect of the rest.

    Every column is a product of parts. A part that reads one of the `targets` reads nothing else, so a column
    is a function of a target times a modifier. A factor such as I(weight / height**2) is therefore replaced by
    its variables and their product. Columns that earlier ones make up are left out.
    """

    def __init__(
        self,
        formulas: Sequence[Formula],
        variables: Sequence[Variable],
        targets: Collection[str],
        sample: Variables,
        filled_sample: Variables,
    ) -> None:
        """`filled_sample` is the `sample` with any of a variable's values in its blanks."""
        self._variables = {variable.name: variable for variable in variables}
        self._parts: list[_Part] = []
        self._columns: list[Column] = [()]
        for formula in formulas:
            self._add_formula(formula, targets)
        for variable in variables:
            self._add_main_effect(variable, sample)
        self._drop_collinear_columns(filled_sample)

    def _add_part(self, part: _Part) -> int:
        if part not in self._parts:
            self._parts.append(part)
        return self._parts.index(part)

    def _add_plain(self, variable: Variable) -> list[tuple[int, int]]:
        """Add a variable as it is, and return its columns."""
        plain = _Plain(variable)
        columns = [(self._add_part(plain), level) for level in range(plain.size)]
        self._columns += [(column,) for column in columns]
        return columns

    def _add_formula(self, formula: Formula, targets: Collection[str]) -> None:
        for column in formula.columns:
            choices = []
            for position, level in column:
                factor = formula.factors[position]
                names = list(dict.fromkeys(factor.reads))
                if len(names) > 1 and any(name in targets for name in names):
                    choices += [self._add_plain(self._variables[name]) for name in names]
                else:
                    choices.append([(self._add_part(factor), level)])
            self._columns += product(*choices)

    def _add_main_effect(self, variable: Variable, sample: Variables) -> None:
        if not variable.is_continuous:
            self._add_plain(variable)
            return
        self._parts.append(_Score.of(variable, sample))
        powers = 1 if variable.missing else 2
        self._columns += [((len(self._parts) - 1, power),) for power in range(powers)]

    def _drop_collinear_columns(self, sample: Variables) -> None:
        self._columns = list(dict.fromkeys(self._columns))
        x = self.matrix(sample)
        x[1:] -= x[1:, :1]  # A constant column becomes exactly 0, and a large mean costs no digits.
        zeros = np.zeros(len(x))
        is_collinear = maximise_at_hand(lambda _: Likelihood(0.0, zeros, x @ x.T), zeros).collinear
        self._columns = [self._columns[number] for number in np.flatnonzero(~is_collinear)]

    def reading(self, name: str) -> list[int]:
        """Return the positions of the columns that depend on a variable."""
        parts = self._parts_reading(name)
        return [number for number, column in enumerate(self._columns) if any(p in parts for p, _ in column)]

    def _parts_reading(self, name: str) -> set[int]:
        return {position for position, part in enumerate(self._parts) if name in part.reads}

    def matrix(self, variables: Variables) -> Floats:
        """Return the design matrix, as [column, row]."""
        return self._products(variables, range(len(self._parts)))

    def without(self, name: str, variables: Variables) -> Floats:
        """Return the design matrix with 1 in place of every function of one variable."""
        return self._products(variables, set(range(len(self._parts))) - self._parts_reading(name))

    def functions_of(self, name: str, numbers: Floats) -> Floats:
        """Return those functions at some values of the variable, as [column that reads it, value]."""
        alone = Variables(len(numbers), {name: numbers}, {})
        return self._products(alone, self._parts_reading(name))[self.reading(name)]

    def _products(self, variables: Variables, parts: Collection[int]) -> Floats:
        used = {part for column in self._columns for part, _ in column if part in parts}
        of_part = {part: self._parts[part].columns(variables) for part in used}
        x = np.ones((len(self._columns), variables.rows))
        for number, column in enumerate(self._columns):
            factors = [of_part[part][level] for part, level in column if part in used]
            if factors:
                x[number] = reduce(np.multiply, factors)
        return x
