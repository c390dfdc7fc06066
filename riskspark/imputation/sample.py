"""Rows as the imputation sees them, and the sample of them that comes to the driver."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.core.errors import InputError
from riskspark.core.statistic import Computation, Statistic, once, ready, together
from riskspark.fitting.fitter import WHOLE
from riskspark.formulas.variables import Variables
from riskspark.kernels.random import uniform
from riskspark.kernels.sums import total_by

OUTCOME_STRATA = 4
"""The most outcomes that a sample is drawn by."""


@dataclass(frozen=True)
class Units:
    """The rows that are imputed, which are people, spans of their follow-up, or exams."""

    variables: Variables
    key: Ints
    """What a row's random numbers are keyed by."""
    person: Ints
    fold: Ints
    count: Floats
    """How many rows of the input each stands for."""
    stratum: Ints
    """The outcome by which the sample is drawn."""

    def __len__(self) -> int:
        return len(self.key)

    def __getitem__(self, rows: Mask | Ints) -> "Units":
        return Units(
            self.variables[rows],
            self.key[rows],
            self.person[rows],
            self.fold[rows],
            self.count[rows],
            self.stratum[rows],
        )

    @staticmethod
    def joined(parts: Sequence["Units"]) -> "Units":
        """Return the rows of all the parts, one part after another."""
        return Units(
            Variables.joined([part.variables for part in parts]),
            np.concatenate([part.key for part in parts]),
            np.concatenate([part.person for part in parts]),
            np.concatenate([part.fold for part in parts]),
            np.concatenate([part.count for part in parts]),
            np.concatenate([part.stratum for part in parts]),
        )

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """A store for work that the statistics of one pass share."""
        return {}


UnitsOf = Callable[[Any], Iterable[Units]]
"""A function from a batch to its units, in one part or several."""


@dataclass(frozen=True)
class TrainingSample:
    """The rows that the imputation's regressions are fitted to."""

    units: Units
    """Their order depends on their keys alone."""
    weight: Floats
    """How many rows each stands for."""
    whole: bool
    """Whether every row was drawn."""

    def evenly(self, group: Ints) -> Mask:
        """Return the rows to keep so that all of one `group` have been drawn with the same chance.

        Each stratum lies within one group, and is thinned to the smallest chance in that group.
        """
        kept = np.zeros(len(self.units), dtype=bool)
        for stratum in np.unique(self.units.stratum):
            rows = np.flatnonzero(self.units.stratum == stratum)
            largest_weight = self.weight[group == group[rows[0]]].max()
            wanted = round(len(rows) * self.weight[rows[0]] / largest_weight)
            kept[rows[:wanted]] = True
        return kept


class _Candidates(NamedTuple):
    """The rows that may yet be drawn, and how many rows each cell has had."""

    rows_in_cell: Floats
    units: Units


@dataclass(frozen=True)
class DrawSample(Statistic[Any, _Candidates, TrainingSample]):
    """Draws up to `size` rows, shared as evenly as may be among the strata: a rare outcome's are all kept.

    Each row has a random number that is keyed by its id, and a stratum gives the rows with the smallest. With
    `folds`, every fold gives a sample of that size, which the rows of the other folds have no say in. A cell is
    one stratum of one fold. Until the pass ends, each cell holds up to `size` rows.
    """

    units_of: UnitsOf
    size: int
    seed: int
    strata: int = OUTCOME_STRATA
    folds: int = 0

    @property
    def _cells(self) -> int:
        return self.strata * max(self.folds, 1)

    def _cell(self, units: Units) -> Ints:
        if not self.folds:
            return units.stratum
        return units.fold.astype(np.int64) * self.strata + units.stratum

    def _first_of_each_cell(self, units: Units, quota: Ints) -> Units:
        cell = self._cell(units)
        order = np.lexsort((uniform(self.seed, "sample", units.key), cell))
        cell = cell[order]
        rank_in_cell = np.arange(len(order)) - np.searchsorted(cell, cell)
        return units[order[rank_in_cell < quota[cell]]]

    def summarise(self, batch: Any) -> _Candidates:
        """Count the batch's rows, and make them candidates."""
        parts = (
            _Candidates(total_by(self._cell(units), None, self._cells), units) for units in self.units_of(batch)
        )
        return reduce(self.merge, parts)

    def merge(self, left: _Candidates, right: _Candidates) -> _Candidates:
        """Keep as many candidates of each cell as could be drawn."""
        units = Units.joined([left.units, right.units])
        kept = self._first_of_each_cell(units, np.full(self._cells, self.size))
        return _Candidates(left.rows_in_cell + right.rows_in_cell, kept)

    def finish(self, summary: _Candidates) -> TrainingSample:
        """Share the sample among the strata, and draw it."""
        rows = summary.rows_in_cell
        quota = np.concatenate([_shared_evenly(self.size, fold) for fold in rows.reshape(-1, self.strata)])
        units = self._first_of_each_cell(summary.units, quota)
        weight_in_cell = rows / np.maximum(quota, 1)
        return TrainingSample(units, weight_in_cell[self._cell(units)], bool((quota == rows).all()))


def _shared_evenly(size: int, rows: Floats) -> Ints:
    """Return each stratum's share of the sample. What a small stratum leaves goes to the larger ones."""
    quota = np.zeros(len(rows), dtype=np.int64)
    for served, stratum in enumerate(np.argsort(rows, kind="stable")):
        equal_share = (size - quota.sum()) // (len(rows) - served)
        quota[stratum] = min(rows[stratum], equal_share)
    return quota


@dataclass(frozen=True)
class TrainingSamples:
    """The sample for the fit to everyone, and those for the fits that leave out a fold."""

    of_everyone: TrainingSample
    by_fold: TrainingSample | None

    def without(self, left_out: int) -> TrainingSample:
        """Return a sample that has no row of this fold, and that no outcome in this fold has shaped."""
        if left_out == WHOLE:
            return self.of_everyone
        assert self.by_fold is not None
        kept = self.by_fold.units.fold != left_out
        if not kept.any():
            raise InputError(
                f"Without fold {left_out + 1} nobody is left to impute from: "
                "use fewer folds, or more people or clusters."
            )
        return TrainingSample(self.by_fold.units[kept], self.by_fold.weight[kept], self.by_fold.whole)


def draw_samples(
    units_of: UnitsOf, size: int, seed: int, folds: int, strata: int = OUTCOME_STRATA
) -> Computation[TrainingSamples]:
    """Draw, in one pass, a sample of up to `size` rows for everyone, and as many without each fold."""
    by_fold: Computation[TrainingSample | None] = ready(None)
    if folds:
        by_fold = once(DrawSample(units_of, size // (folds - 1), seed, strata, folds))
    samples = yield from together(once(DrawSample(units_of, size, seed, strata)), by_fold)
    return TrainingSamples(*samples)
