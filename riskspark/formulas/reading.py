"""Reading the columns of formulas from a batch of people, and fixing levels and knots for all batches."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from riskspark.core.arrays import Floats
from riskspark.core.errors import InputError
from riskspark.formulas.expressions import FLAGS, Variables, coded, is_blank
from riskspark.formulas.factors import KNOT_QUANTILES, Factor
from riskspark.formulas.formula import Formula
from riskspark.inputs import values
from riskspark.inputs.people import People
from riskspark.inputs.values import spelling
from riskspark.kernels.sums import Tally

MOST_LEVELS, TALLY_ROWS = 500, 1 << 16
LARGEST, LARGEST_OFFSET = 1e30, 200


def columns_of(formulas: Sequence[Formula], supplied: Collection[str]) -> list[str]:
    """What the input must have, beyond the `supplied` numbers such as the entry age."""
    names = (name for formula in formulas for factor in formula.factors for name in factor.reads)
    return [name for name in dict.fromkeys(names) if name not in supplied]


def read_variables(
    formulas: Sequence[Formula], people: People, supplied: Mapping[str, Floats], missing: bool = False
) -> Variables:
    """Rejects a row with an unknown level or a term that is not finite; and with a blank, unless `missing`."""
    factors = [factor for formula in formulas for factor in formula.factors]
    numbers, labels = dict(supplied), {}
    for factor in factors:
        for name in (name for name in factor.numbers if name not in numbers):
            numbers[name] = _number(people, name, missing)
        for name in factor.labels:
            labels[name] = values.labels(people.raw_column(name))
            if factor.levels:
                people.category(name, factor.levels, missing=0 if missing else None)
            elif not missing:
                people.reject(is_blank(labels[name]), name, "missing: fill it in")
    variables = Variables(len(people), numbers, labels)
    for factor in (factor for factor in factors if factor.kind != "C"):
        blank = [np.isnan(numbers[name]) for name in factor.numbers]
        blank += [is_blank(labels[name]) for name in factor.labels]
        unusable = ~(np.abs(factor.expression(variables)) < LARGEST) & ~np.any(blank, axis=0)
        for name, word in factor.expression.words:
            if spelling(word) in map(spelling, filter(None, labels[name].levels)):
                people.rejections.seen |= {(f"value {word}", name)}
        if factor.kind == "offset":
            far = np.abs(factor.expression(variables)) > LARGEST_OFFSET
            people.reject(
                far & ~unusable, None, f"{factor.text} is beyond {LARGEST_OFFSET}: subtract its usual value"
            )
        blamed = next((name for name in factor.numbers if name not in supplied), None)
        people.reject(unusable, blamed, f"{factor.name} is not a finite number here: check the value")
    return variables


def _number(people: People, name: str, missing: bool) -> Floats:
    found, wordy = values.numbers(column := people.raw_column(name))
    people.rejections.seen |= {("numbers", name)} if not np.isnan(found).all() else set()
    if wordy.any():
        found[wordy] = coded(values.labels(column.filter(wordy)), FLAGS)
        wordy &= np.isnan(found)
        people.rejections.seen |= {("words", name)} if wordy.any() else set()
        people.reject(wordy, name, "not a number: write digits, yes or no; for a category, put C() around it")
    if not missing:
        people.reject(np.isnan(found), name, "missing: fill it in")
    return found


_SIGN = np.int64(1 << 62)


def _sortable(x: Floats) -> Any:
    """Non-negative integers that sort as the floats do, less their last bit."""
    bits = np.abs(x).view(np.int64) >> 1
    return _SIGN + np.where(x < 0, -bits, bits)


def _quantiles(tally: Tally, shares: Sequence[float]) -> list[float]:
    """Exact up to `TALLY_ROWS` distinct values; beyond that, to their leading bits."""
    running = np.cumsum(tally.sums)
    keys = (
        tally.keys[np.searchsorted(running, running[-1] * (np.array(shares) - 1e-12))] << tally.shift
    ) - _SIGN
    found = np.sign(keys) * (np.abs(keys) << 1).view(np.float64)
    return sorted({float(f"{knot:.12g}") for knot in found.tolist()})


@dataclass(frozen=True)
class Seen:
    """What batches show of the factors that are not yet fixed, by their text. These add."""

    levels: dict[str, set[str]]
    tallies: dict[str, Tally]

    @classmethod
    def of(cls, formulas: Sequence[Formula], variables: Variables) -> "Seen":
        found = cls({}, {})
        for factor in (factor for formula in formulas for factor in formula.factors):
            if factor.kind == "C" and not factor.levels:
                present = variables.labels[factor.name].present()
                found.levels[factor.name] = {
                    it for it in present if it and values.spelling(it) not in values.MISSING_WORDS
                }
            elif factor.kind == "spline" and not factor.knots:
                x = factor.expression(variables)
                keys, counts = np.unique(_sortable(x[~np.isnan(x)]), return_counts=True)
                found.tallies[factor.text] = Tally.of(keys, counts[:, None].astype(np.float64), TALLY_ROWS)
        return found._checked()

    def _checked(self) -> "Seen":
        for column in (column for column, levels in self.levels.items() if len(levels) > MOST_LEVELS):
            raise InputError(
                f"The column {column} has more than {MOST_LEVELS} values, too many for a category."
            )
        return self

    def __add__(self, other: "Seen") -> "Seen":
        return Seen(
            {column: levels | other.levels[column] for column, levels in self.levels.items()},
            {text: tally + other.tallies[text] for text, tally in self.tallies.items()},
        )._checked()

    def factor(self, factor: Factor) -> Factor:
        if factor.kind == "C" and not factor.levels:
            return factor.fixed(levels=values.distinct(self.levels[factor.name]))
        if factor.text in self.tallies:
            return factor.fixed(knots=_quantiles(self.tallies[factor.text], KNOT_QUANTILES[factor.df]))
        return factor

    def fix(self, formula: Formula, absorbed: Collection[str] = ()) -> Formula:
        return formula.fixed(list(map(self.factor, formula.factors)), absorbed)
