"""The columns behind a formula of censoring, by which a warning says who some people are.

A reader knows her columns and their levels. She does not know the columns of a spline, and the design matrix
has none for a reference level.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from riskspark.core.arrays import Floats, Mask, over
from riskspark.formulas.factors import Factor
from riskspark.formulas.formula import Formula
from riskspark.formulas.variables import Variables
from riskspark.statistics.batch import Batch
from riskspark.statistics.censoring_model.covariates import STRATUM, CensoringCovariates
from riskspark.statistics.samples import Sample, View

TRAITS = "censoring traits"
"""The key in `Sample.values` of the traits, as [trait, person]."""
_MOST_NAMED = 5
_FEWEST_FOR_A_MEAN = 20
"""The mean of a column among fewer people than this is not shown."""
_LEAST_GAP = 0.1
"""People stand out in a trait if they are this many standard deviations from everyone."""


class Trait(NamedTuple):
    """A numeric column, one level of a category, or an expression as the formula writes it."""

    name: str
    level: str | None = None
    is_expression: bool = False


def _categories(formula: Formula) -> Iterator[Factor]:
    return (factor for factor in formula.factors if factor.kind == "C" and factor.levels)


def _expressions(formula: Formula) -> Iterator[Factor]:
    return (factor for factor in formula.factors if factor.kind == "number" and not factor.column)


def traits_of(formula: Formula) -> list[Trait]:
    """Return a formula's traits, in the order of `TRAITS`."""
    traits = [Trait(name) for name in formula.numbers]
    for factor in _categories(formula):
        traits += [Trait(factor.name, level) for level in factor.levels or ()]
    return traits + [Trait(factor.name, is_expression=True) for factor in _expressions(formula)]


def _trait_values(formula: Formula, variables: Variables) -> Floats:
    values = [variables.numbers[name] for name in formula.numbers]
    for factor in (*_categories(formula), *_expressions(formula)):
        values += factor.columns(variables)
    return np.array(values, dtype=np.float64).reshape(len(values), variables.rows)


class ViewWithTraits(View):
    """A view whose samples hold the traits too."""

    def values(self, batch: Batch) -> dict[Any, NDArray[Any]]:
        """Return the traits beside the other arrays."""
        assert self.censoring
        assert batch.censoring_variables is not None
        traits = _trait_values(self.censoring.formula, batch.censoring_variables)
        return super().values(batch) | {TRAITS: traits}


def some_of(names: list[str], separator: str = "; ") -> str:
    """List the first few names, and say how many more there are."""
    not_named = len(names) - _MOST_NAMED
    return separator.join(names[:_MOST_NAMED]) + (f"; and {not_named:,} more" if not_named > 0 else "")


def plain_number(value: float, spread: float) -> str:
    """Write a number without an exponent, to two digits of its column's standard deviation."""
    decimals = max(0, 1 - math.floor(math.log10(spread))) if spread > 0 else 0
    separator = "," if abs(value) >= 10_000 else ""  # a calendar year has none
    return f"{round(value, decimals) + 0.0:{separator}.{decimals}f}"


@dataclass(frozen=True)
class Profile:
    """Sums over some people, which say who they are."""

    rows: int
    by_stratum: Floats
    """Their sampling weight in each stratum."""
    sums: Floats
    squares: Floats
    """These two are the weighted sums of each trait, and of its square."""

    @classmethod
    def of(cls, sample: Sample, is_chosen: Mask, strata: int) -> "Profile":
        """Add up the chosen people of a sample that has the traits."""
        weight = sample.weight * is_chosen
        traits = sample.values[TRAITS]
        by_stratum = np.bincount(sample.values[STRATUM], weight, strata).astype(np.float64)
        return cls(int(is_chosen.sum()), by_stratum, traits @ weight, traits**2 @ weight)

    def __add__(self, other: "Profile") -> "Profile":
        return Profile(
            self.rows + other.rows,
            self.by_stratum + other.by_stratum,
            self.sums + other.sums,
            self.squares + other.squares,
        )

    @property
    def weight(self) -> float:
        """Their sampling weight in all."""
        return float(self.by_stratum.sum())

    @property
    def mean(self) -> Floats:
        """The mean of each trait."""
        return self.sums / self.weight

    @property
    def spread(self) -> Floats:
        """The standard deviation of each trait."""
        return np.sqrt(np.maximum(self.squares / self.weight - self.mean**2, 0.0))

    def description(self, everyone: "Profile", covariates: CensoringCovariates) -> str:
        """Name their largest strata, and the column in which they differ most from everyone."""
        sentences = []
        if covariates.strata.columns:
            largest_first = np.argsort(-self.by_stratum, kind="stable")[: np.count_nonzero(self.by_stratum)]
            names = some_of([covariates.strata.label(stratum) for stratum in largest_first])
            sentences.append(f"They are in these strata of {', '.join(covariates.strata.columns)}: {names}.")
        sentences.append(self._what_stands_out(everyone, traits_of(covariates.formula)))
        return " ".join(sentences).strip() or "They are like everyone else in the columns of `censoring`."

    def _what_stands_out(self, everyone: "Profile", traits: list[Trait]) -> str:
        # Both of these are distances from everyone's mean, in everyone's standard deviations.
        shift = over(self.mean - everyone.mean, everyone.spread)
        root_mean_square = np.hypot(shift, over(self.spread, everyone.spread))
        is_level = np.array([trait.level is not None for trait in traits], dtype=bool)
        gap = np.where(is_level, shift, np.maximum(np.abs(shift), root_mean_square - 1))
        gap_in_columns = gap * [not trait.is_expression for trait in traits]
        if gap_in_columns.max(initial=0) > _LEAST_GAP:
            gap = gap_in_columns
        if gap.max(initial=0) <= _LEAST_GAP:
            return ""

        position = int(gap.argmax())
        name = traits[position].name
        if is_level[position]:
            commonest_first = np.argsort(-self.mean, kind="stable")
            levels = [traits[each] for each in commonest_first if is_level[each] and shift[each] > 0]
            names = some_of([str(trait.level) for trait in levels if trait.name == name], " or ")
            return f"Their {name} tends to be {names}."
        is_on_one_side = abs(shift[position]) > root_mean_square[position] / 2
        if not is_on_one_side and root_mean_square[position] - 1 > _LEAST_GAP:
            return f"They have extreme values of {name}, both high and low."

        sentence = f"They have a {'high' if shift[position] > 0 else 'low'} {name}"
        # The mean of an indicator would give away a count.
        is_indicator = np.isclose(everyone.sums[position], everyone.squares[position])
        if self.rows < _FEWEST_FOR_A_MEAN or is_indicator:
            return sentence + "."
        theirs = plain_number(self.mean[position], everyone.spread[position])
        of_everyone = plain_number(everyone.mean[position], everyone.spread[position])
        return f"{sentence}: about {theirs} on average, against {of_everyone} in everyone."
