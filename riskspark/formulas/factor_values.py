"""Fixing the levels of categories and the knots of splines, once for all batches."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from riskspark.core.arrays import Floats, Ints
from riskspark.core.errors import InputError
from riskspark.core.limits import Limits
from riskspark.formulas.factors import FEWEST_KNOTS, KNOT_QUANTILES, Factor
from riskspark.formulas.formula import Formula, factors_of
from riskspark.formulas.variables import Variables
from riskspark.inputs.values import MISSING_WORDS, Labels, distinct, spelling
from riskspark.kernels.sums import Tally

TALLY_ROWS = 1 << 16
"""Distinct values of a spline's variable that are counted exactly. More are merged by their leading bits."""
KNOT_DIGITS = 12
"""Significant digits of a knot."""

_KEY_OF_ZERO = np.int64(1 << 62)
_SHARE_TOLERANCE = 1e-12
"""Keeps a share that is exactly reached from being missed through rounding."""


@dataclass(frozen=True)
class FactorValues:
    """What some batches show of the factors whose levels or knots are not yet fixed. Two of these add."""

    levels: dict[str, set[str]]
    """The values of each category, by its column."""
    tallies: dict[str, Tally]
    """How often each value of a spline's variable occurs, by the factor's text."""
    most_levels: int = Limits.factor_levels

    def __post_init__(self) -> None:
        for column, levels in self.levels.items():
            if len(levels) > self.most_levels:
                raise InputError(
                    f"The column {column} has more than {self.most_levels} values, too many for a category."
                )

    @classmethod
    def of(cls, formulas: Sequence[Formula], variables: Variables) -> "FactorValues":
        """Return what one batch shows."""
        if not formulas:
            return cls({}, {})
        levels = {}
        tallies = {}
        for factor in factors_of(formulas):
            if factor.kind == "C" and not factor.levels:
                levels[factor.name] = _levels_present(variables.labels[factor.name])
            elif factor.kind == "spline" and not factor.knots:
                tallies[factor.text] = _tally(factor.expression(variables))
        return cls(levels, tallies, min(formula.limits.factor_levels for formula in formulas))

    def __add__(self, other: "FactorValues") -> "FactorValues":
        return FactorValues(
            {column: levels | other.levels[column] for column, levels in self.levels.items()},
            {text: tally + other.tallies[text] for text, tally in self.tallies.items()},
            self.most_levels,
        )

    def factor(self, factor: Factor) -> Factor:
        """Return a factor with its levels or knots fixed."""
        if factor.kind == "C" and not factor.levels:
            return factor.fixed(levels=distinct(self.levels[factor.name]))
        if factor.text in self.tallies:
            return factor.fixed(knots=_knots(self.tallies[factor.text], KNOT_QUANTILES[factor.df]))
        return factor

    def fix(self, formula: Formula, absorbed: Collection[str] = ()) -> Formula:
        """Return a formula with every factor fixed, less the terms of the `absorbed` variables alone."""
        return formula.fixed([self.factor(factor) for factor in formula.factors], absorbed)


def _levels_present(labels: Labels) -> set[str]:
    return {level for level in labels.present() if level and spelling(level) not in MISSING_WORDS}


def _tally(x: Floats) -> Tally:
    keys, counts = np.unique(_as_keys(x[~np.isnan(x)]), return_counts=True)
    return Tally.of(keys, counts[:, None].astype(np.float64), TALLY_ROWS)


def _as_keys(x: Floats) -> Ints:
    """Return non-negative integers that sort as the floats do. A float's last bit is lost."""
    magnitude = np.abs(x).view(np.int64) >> 1
    return _KEY_OF_ZERO + np.where(x < 0, -magnitude, magnitude)


def _from_keys(keys: Ints) -> Floats:
    signed = keys - _KEY_OF_ZERO
    return np.sign(signed) * (np.abs(signed) << 1).view(np.float64)


def _knots(tally: Tally, shares: Sequence[float]) -> list[float]:
    """Return the knots at these quantiles.

    Ties may leave too few for a spline, as when most people smoke no packs. The commonest value then counts
    only once, and so does the next commonest, until the quantiles are apart.
    """
    knots = _quantiles(tally, shares)
    if len(knots) >= FEWEST_KNOTS:
        return knots
    counts = tally.sums.copy()
    while len(knots) < len(shares) and counts.max() > 1:
        counts[counts.argmax()] = 1
        knots = _quantiles(replace(tally, sums=counts), shares)
    return knots


def _quantiles(tally: Tally, shares: Sequence[float]) -> list[float]:
    """Return the distinct quantiles: for p, the least x with a share p or more of the values at or below it."""
    cumulative_counts = np.cumsum(tally.sums)
    wanted_counts = cumulative_counts[-1] * (np.array(shares) - _SHARE_TOLERANCE)
    keys = tally.keys[np.searchsorted(cumulative_counts, wanted_counts)] << tally.shift
    return sorted({float(f"{knot:.{KNOT_DIGITS}g}") for knot in _from_keys(keys).tolist()})
