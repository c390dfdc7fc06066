"""The parts of a formula's terms: a number, a category, bands of a number, or a spline of one."""

import ast
from collections.abc import Mapping
from copy import copy
from itertools import pairwise
from typing import Any, Self

import numpy as np

from riskspark.core.arrays import Floats
from riskspark.core.errors import JobError, listing
from riskspark.formulas.expressions import WHOLE_FACTORS, Expression, constant, parse
from riskspark.formulas.variables import Variables, coded
from riskspark.inputs.spelling import Vocabulary, kept_apart, level_key
from riskspark.inputs.values import range_labels

KNOT_QUANTILES = {
    2: (0.1, 0.5, 0.9),
    3: (0.05, 0.35, 0.65, 0.95),
    4: (0.05, 0.275, 0.5, 0.725, 0.95),
    5: (0.05, 0.23, 0.41, 0.59, 0.77, 0.95),
    6: tuple(np.linspace(0.025, 0.975, 7).tolist()),
}
"""Harrell's quantiles for the knots of a spline, by its degrees of freedom."""
DEFAULT_DF = 3
FEWEST_KNOTS = 3

_OPTIONS = {"C": ("levels", "reference"), "cut": ("breaks",), "spline": ("df", "knots"), "offset": ()}
"""What each function takes after its first argument, in order."""
_EXAMPLES = {
    "C": "C(site), C(site, reference='north') or C(site, levels=['north', 'south'])",
    "cut": "cut(bmi, [25, 30]), with increasing breaks",
    "spline": "spline(bmi), spline(bmi, df=4) with df from 2 to 6, or spline(bmi, knots=[20, 25, 32])",
    "offset": "offset(log(x))",
}


def natural_spline(x: Floats, knots: list[float]) -> list[Floats]:
    """Return the columns of a restricted cubic spline beyond x itself.

    The spline is cubic between the knots t_1 < ... < t_K, and linear outside them. With (u)+ = max(u, 0),

        d_k(x) = ((x - t_k)+^3 - (x - t_K)+^3) / (t_K - t_k)
        column k = (d_k(x) - d_{K-1}(x)) / (t_K - t_1),    for k = 1, ..., K - 2.

    The last division puts the columns on about the scale of x.
    """
    *earlier_knots, last_knot = knots
    excesses = [np.maximum(x - knot, 0) for knot in knots]
    *earlier_cubes, last_cube = [excess * excess * excess for excess in excesses]
    d = [(cube - last_cube) / (last_knot - t_k) for cube, t_k in zip(earlier_cubes, earlier_knots, strict=True)]
    return [(d_k - d[-1]) / (last_knot - knots[0]) for d_k in d[:-1]]


def _are_increasing_numbers(values: Any, fewest: int) -> bool:
    if not isinstance(values, list) or any(isinstance(value, str) for value in values):
        return False
    return len(values) >= fewest and all(low < high for low, high in pairwise(values))


class Factor:
    """One factor of a formula, such as `bmi`, `C(site)` or `spline(log(bmi), df=4)`."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.kind = "number"
        """Either "number", or the function around it: "C", "cut", "spline" or "offset"."""
        argument = parse(text)
        options: dict[str, Any] = {}
        match argument:
            case ast.Call(func=ast.Name(id=function)) if function in WHOLE_FACTORS:
                self.kind = function
                options = self._read_options(argument)
                argument = argument.args[0]

        self.expression = Expression(argument)
        """The arithmetic inside that function."""
        self.column = argument.id if isinstance(argument, ast.Name) else None
        """The column's name, if the expression is nothing but one column."""
        self.name = self._name(argument)
        self.knots: list[float] | None = options.get("knots") or options.get("breaks")
        """The breaks of cut(), or the knots of spline(), which are None until they are fixed."""
        self.df = options.get("df", DEFAULT_DF)
        self.reference = options.get("reference")
        if not self._options_are_sound(options):
            raise self._misspelt()
        self.levels: list[str] | None = None
        """The levels of a category, with the reference first. They are None until they are fixed."""
        if "levels" in options:
            self.levels = self._reference_first([str(level) for level in options["levels"]])

    def _name(self, argument: ast.expr) -> str:
        if self.kind == "number":
            return self.column or self.text
        name = self.column or ast.unparse(argument)
        return f"spline({name})" if self.kind == "spline" else name

    def _misspelt(self) -> JobError:
        return JobError(f"Cannot read {self.text!r:.80}: write {_EXAMPLES[self.kind]}.")

    def _read_options(self, call: ast.Call) -> dict[str, Any]:
        """Return the arguments after the first, by name. Each must be a constant, and be given once."""
        allowed = _OPTIONS[self.kind]
        options = {name: constant(value) for name, value in zip(allowed, call.args[1:], strict=False)}
        options |= {str(keyword.arg): constant(keyword.value) for keyword in call.keywords}
        written = len(call.args) - 1 + len(call.keywords)
        if not call.args or len(options) != written:
            raise self._misspelt()
        if None in options.values() or options.keys() - set(allowed):
            raise self._misspelt()
        return options

    def _options_are_sound(self, options: Mapping[str, Any]) -> bool:
        if self.kind == "C":
            return bool(self.column) and isinstance(options.get("levels", []), list)
        if self.kind == "cut":
            return _are_increasing_numbers(self.knots, fewest=1)
        if self.kind == "spline" and "knots" in options:
            return "df" not in options and _are_increasing_numbers(self.knots, FEWEST_KNOTS)
        if self.kind == "spline":
            return self.df in list(KNOT_QUANTILES)  # a list, as the user's df may be one and not hashable
        return True

    def _reference_first(self, levels: list[str]) -> list[str]:
        if len(set(map(level_key, levels))) < len(levels):
            raise JobError(
                f"{self.text} lists a level twice; letter case does not count. "
                f"To keep such levels apart, leave out `levels`, and give input.exact_values: [{self.column}]."
            )
        if len(levels) < 2:
            only_level = listing(levels) or "empty"
            raise JobError(f"{self.name} is constant ({only_level}): take it out of the formula.")
        if self.reference is None:
            return list(levels)
        reference = Vocabulary(levels).position(self.reference)
        if reference is None:
            raise JobError(f"{self.name} has no level {self.reference!r}. Its levels are {listing(levels)}.")
        return [levels[reference], *levels[:reference], *levels[reference + 1 :]]

    def fixed(self, levels: list[str] | None = None, knots: list[float] | None = None) -> Self:
        """Return a copy that has these levels or knots."""
        factor = copy(self)
        if levels is not None:
            factor.levels = self._reference_first(kept_apart(levels))
        if knots:
            factor.knots = knots
        if self.kind == "spline" and not _are_increasing_numbers(factor.knots, FEWEST_KNOTS):
            raise JobError(f"{self.text}: the values are too few or too tied for its knots: use C() or cut().")
        return factor

    @property
    def numbers(self) -> list[str]:
        """The variables that it reads as numbers."""
        return [] if self.kind == "C" else self.expression.numbers

    @property
    def labels(self) -> list[str]:
        """The variables that it reads as categories."""
        return [str(self.column)] if self.kind == "C" else self.expression.labels

    @property
    def reads(self) -> list[str]:
        """All the variables that it reads."""
        return [*self.numbers, *self.labels]

    @property
    def has_reference(self) -> bool:
        """Whether its columns are indicators of levels, of which the first is the reference."""
        return self.kind in ("C", "cut")

    @property
    def names(self) -> list[str]:
        """The name of each of its `columns`."""
        knots = self.knots or []
        if self.kind == "spline":
            return [f"{self.name}[{k}]" for k in range(1, len(knots))]
        levels = range_labels([f"{cut:.10g}" for cut in knots]) if self.kind == "cut" else self.levels
        if levels:
            return [f"{self.name}[{level}]" for level in levels]
        return [self.name]

    def columns(self, variables: Variables) -> list[Floats]:
        """Return its columns, the reference level's among them. They are NaN where a value is missing."""
        if self.kind == "C":
            positions = {level: float(position) for position, level in enumerate(self.levels or ())}
            return self._indicators(coded(variables.labels[str(self.column)], positions))
        x = self.expression(variables)
        if self.kind == "cut":
            band = np.searchsorted(self.knots or [], x, side="right")  # a band is closed on the left
            return self._indicators(np.where(np.isnan(x), np.nan, band))
        if not self.knots:
            return [x]
        with np.errstate(all="ignore"):
            return [x, *natural_spline(x, self.knots)]

    def _indicators(self, level: Floats) -> list[Floats]:
        indicators = (level == np.arange(len(self.names))[:, None]).astype(np.float64)
        indicators[:, np.isnan(level)] = np.nan
        return list(indicators)

    def steps(self, column: str) -> list[float] | None:
        """Return the values of a variable at which the factor jumps, or None if it changes smoothly."""
        if self.kind == "cut" and self.column == column:
            return self.knots
        return self.expression.steps(column)

    def document(self) -> dict[str, Any]:
        """Return the factor as JSON data."""
        entries = {"text": self.text, "levels": self.levels, "knots": self.knots}
        return {key: value for key, value in entries.items() if value}

    @classmethod
    def from_document(cls, document: Mapping[str, Any]) -> Self:
        """Return the factor that `document` wrote."""
        return cls(document["text"]).fixed(document.get("levels"), document.get("knots"))
