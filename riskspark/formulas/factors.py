"""The parts of a formula's terms: a number, a category, bands of a number, or a spline of one."""

import ast
from copy import copy
from itertools import pairwise
from typing import Any, Self

import numpy as np

from riskspark.core.arrays import Floats
from riskspark.core.errors import JobError, listing
from riskspark.formulas.expressions import WHOLE_FACTORS, Expression, Variables, coded, constant, parse
from riskspark.inputs.values import range_labels, spelling

KNOT_QUANTILES = {
    2: (0.1, 0.5, 0.9),
    3: (0.05, 0.35, 0.65, 0.95),
    4: (0.05, 0.275, 0.5, 0.725, 0.95),
    5: (0.05, 0.23, 0.41, 0.59, 0.77, 0.95),
    6: tuple(np.linspace(0.025, 0.975, 7).tolist()),
}
"""Harrell's, by degrees of freedom."""
_OPTIONS = {"C": ("levels", "reference"), "cut": ("breaks",), "spline": ("df", "knots"), "offset": ()}
_EXAMPLES = {
    "C": "C(site), C(site, reference='north') or C(site, levels=['north', 'south'])",
    "cut": "cut(bmi, [25, 30]), with increasing breaks",
    "spline": "spline(bmi), spline(bmi, df=4) with df from 2 to 6, or spline(bmi, knots=[20, 25, 32])",
    "offset": "offset(log(x))",
}


def natural_spline(x: Floats, knots: list[float]) -> list[Floats]:
    """The columns of a restricted cubic spline beyond x itself, on about the scale of x."""
    *inner, last = knots
    past = [np.maximum(x - knot, 0) for knot in knots]
    cubes = [each * each * each for each in past]
    ramps = [(cube - cubes[-1]) / (last - knot) for cube, knot in zip(cubes, inner, strict=False)]
    return [(ramp - ramps[-1]) / (last - inner[0]) for ramp in ramps[:-1]]


def _is_increasing(given: Any, least: int) -> bool:
    numeric = isinstance(given, list) and not any(isinstance(each, str) for each in given)
    return numeric and len(given) >= least and all(a < b for a, b in pairwise(given))


class Factor:
    """`kind` is "number", or the function around it. Levels and knots are None until they are fixed."""

    def __init__(self, text: str) -> None:
        self.text, tree = text, parse(text)
        self.kind, options = "number", dict[str, Any]()
        if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name) and tree.func.id in WHOLE_FACTORS:
            self.kind, (tree, options) = tree.func.id, self._arguments(tree, tree.func.id)
        self.expression = Expression(tree)
        self.column = tree.id if isinstance(tree, ast.Name) else None
        """If it is of one column, as that stands."""
        self.name = self.column or ast.unparse(tree)
        if self.kind == "spline" or (self.kind == "number" and not self.column):
            self.name = f"spline({self.name})" if self.kind == "spline" else text
        self.levels: list[str] | None = None
        self.knots: list[float] | None = options.get("knots") or options.get("breaks")
        self.df, self.reference = options.get("df", 3), options.get("reference")
        sound = {
            "C": self.column and isinstance(options.get("levels", []), list),
            "cut": _is_increasing(self.knots, 1),
            "spline": _is_increasing(self.knots, 3) if "knots" in options else self.df in list(KNOT_QUANTILES),
        }
        if not sound.get(self.kind, True) or {"df", "knots"} <= options.keys():
            raise self._misspelt(self.kind)
        if "levels" in options:
            self.levels = self._ordered([str(level) for level in options["levels"]])

    def _misspelt(self, kind: str) -> JobError:
        return JobError(f"Cannot read {self.text!r:.80}: write {_EXAMPLES[kind]}.")

    def _arguments(self, call: ast.Call, kind: str) -> tuple[ast.expr, dict[str, Any]]:
        given = [*zip(_OPTIONS[kind], call.args[1:], strict=False), *((k.arg, k.value) for k in call.keywords)]
        options = {str(name): constant(value) for name, value in given}
        complete = call.args and len(options) == len(call.args) - 1 + len(call.keywords)
        if not complete or None in options.values() or options.keys() - set(_OPTIONS[kind]):
            raise self._misspelt(kind)
        return call.args[0], options

    def _ordered(self, levels: list[str]) -> list[str]:
        """With the reference level first."""
        spellings = list(map(spelling, levels))
        if len(set(spellings)) < len(levels):
            raise JobError(f"{self.text} lists a level twice; letter case does not count.")
        if len(levels) < 2:
            raise JobError(
                f"{self.name} is constant ({listing(levels) or 'empty'}): take it out of the formula."
            )
        if self.reference is not None and spelling(self.reference) not in spellings:
            raise JobError(f"{self.name} has no level {self.reference!r}. Its levels are {listing(levels)}.")
        first = 0 if self.reference is None else spellings.index(spelling(self.reference))
        return [levels[first], *levels[:first], *levels[first + 1 :]]

    def fixed(self, levels: list[str] | None = None, knots: list[float] | None = None) -> Self:
        found = copy(self)
        found.levels, found.knots = (
            self.levels if levels is None else self._ordered(levels),
            knots or self.knots,
        )
        if self.kind == "spline" and not _is_increasing(found.knots, 3):
            raise JobError(f"{self.text}: the values are too few or too tied for its knots: use C() or cut().")
        return found

    @property
    def numbers(self) -> list[str]:
        return [] if self.kind == "C" else self.expression.numbers

    @property
    def labels(self) -> list[str]:
        return [str(self.column)] if self.kind == "C" else self.expression.labels

    @property
    def reads(self) -> list[str]:
        return [*self.numbers, *self.labels]

    @property
    def has_reference(self) -> bool:
        return self.kind in ("C", "cut")

    @property
    def names(self) -> list[str]:
        """One for each of `columns`."""
        knots = self.knots or []
        if self.kind == "spline":
            return [f"{self.name}[{k}]" for k in range(1, len(knots))]
        levels = range_labels([f"{cut:.10g}" for cut in knots]) if self.kind == "cut" else self.levels
        return [f"{self.name}[{level}]" for level in levels] if levels else [self.name]

    def columns(self, variables: Variables) -> list[Floats]:
        """The reference level's too. NaN where a value is missing."""
        if self.kind == "C":
            levels = {level: float(k) for k, level in enumerate(self.levels or ())}
            code = coded(variables.labels[str(self.column)], levels)
        else:
            x = self.expression(variables)
            if self.kind != "cut":
                with np.errstate(all="ignore"):
                    return [x, *(natural_spline(x, self.knots) if self.knots else ())]
            code = np.where(np.isnan(x), np.nan, np.searchsorted(self.knots or [], x, side="right"))
        found = (code == np.arange(len(self.names))[:, None]).astype(np.float64)
        found[:, np.isnan(code)] = np.nan
        return list(found)

    def steps(self, column: str) -> list[float] | None:
        """Where it jumps as `column` grows; None if it changes smoothly."""
        return self.knots if self.kind == "cut" and self.column == column else self.expression.steps(column)
