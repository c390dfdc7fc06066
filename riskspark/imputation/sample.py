"""Rows as the imputation sees them, and the sample of them that comes to the driver."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.core.statistic import Statistic
from riskspark.formulas.expressions import Variables
from riskspark.kernels.random import uniform
from riskspark.kernels.sums import total_by


@dataclass(frozen=True)
class Units:
    """People, or exams."""

    variables: Variables
    key: Ints
    """What a row's random numbers are keyed by."""
    person: Ints
    fold: Ints
    count: Floats
    stratum: Ints
    """Of the outcome, which the sample is drawn by."""

    def __len__(self) -> int:
        return len(self.key)

    def __getitem__(self, rows: Mask | Ints) -> "Units":
        return Units(*(part[rows] for part in self._parts()))

    def _parts(self) -> list[Any]:
        return [self.variables, self.key, self.person, self.fold, self.count, self.stratum]

    @staticmethod
    def joined(parts: Sequence["Units"]) -> "Units":
        variables, *others = zip(*(it._parts() for it in parts), strict=True)
        return Units(Variables.joined(variables), *map(np.concatenate, others))

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """For work that several statistics share."""
        return {}


@dataclass(frozen=True)
class TrainingSample:
    units: Units
    """In an order that depends on their keys alone."""
    weight: Floats
    """How many rows each stands for."""
    whole: bool

    def evenly(self, among: Ints) -> Mask:
        """The rows to keep, for those of the same value of `among` to have been drawn with one chance."""
        kept = np.zeros(len(self.units), dtype=bool)
        for stratum in np.unique(self.units.stratum):
            rows = np.flatnonzero(self.units.stratum == stratum)
            kept[
                rows[: round(len(rows) * self.weight[rows[0]] / self.weight[among == among[rows[0]]].max())]
            ] = True
        return kept


_Drawn = tuple[Floats, Units]


@dataclass(frozen=True)
class DrawSample(Statistic[Any, _Drawn, TrainingSample]):
    """Up to `size` rows, shared as evenly as may be among the strata: a rare outcome's rows are all kept."""

    units_of: Callable[[Any], Iterable[Units]]
    size: int
    seed: int
    strata: int = 4

    def _first(self, units: Units, most: Ints) -> Units:
        order = np.lexsort((uniform(self.seed, "sample", units.key), units.stratum))
        stratum = units.stratum[order]
        return units[order[np.arange(len(order)) - np.searchsorted(stratum, stratum) < most[stratum]]]

    def summarise(self, batch: Any) -> _Drawn:
        each = ((total_by(it.stratum, None, self.strata), it) for it in self.units_of(batch))
        return reduce(self.merge, each)

    def merge(self, left: _Drawn, right: _Drawn) -> _Drawn:
        return left[0] + right[0], self._first(
            Units.joined([left[1], right[1]]), np.full(self.strata, self.size)
        )

    def finish(self, summary: _Drawn) -> TrainingSample:
        rows, most, left = summary[0], np.zeros(self.strata, dtype=np.int64), self.size
        for done, stratum in enumerate(np.argsort(rows, kind="stable")):
            most[stratum] = min(rows[stratum], left // (self.strata - done))
            left -= most[stratum]
        units = self._first(summary[1], most)
        return TrainingSample(units, (rows / np.maximum(most, 1))[units.stratum], bool((most == rows).all()))
