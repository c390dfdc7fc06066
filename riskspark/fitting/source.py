"""A regression's rows: held on the driver as cells if they fit the budget, or else made anew in each pass."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from riskspark.core.arrays import Floats
from riskspark.core.statistic import Computation, Statistic, Total, together
from riskspark.fitting.risk_sets import Slots
from riskspark.kernels.partial_likelihood import Cells, collapsed
from riskspark.statistics.batch import Batch

WORTH_MERGING = 0.9
"""Cells are merged across batches if merging within them leaves less than this share."""
SUMMARY_BYTES = 256 << 20
"""What the folds that share a pass may ask it for."""
DISTRIBUTED = "its design did not fit driver_budget_mb, so it was fitted in passes over the data"

S = TypeVar("S")


def _cells(slots: Slots, batch: Batch) -> Cells:
    if slots not in batch.memo:
        batch.memo[slots] = slots.cells(batch, batch.weight)[0]
    return batch.memo[slots]


def _of_batch(slots: Slots, term: Callable[[Cells], S], batch: Batch) -> S:
    return term(_cells(slots, batch))


@dataclass(frozen=True)
class RegressionRows:
    slots: Slots
    centre: Floats
    """The mean of each column."""
    held: Cells | None

    def total(self, term: Callable[[Cells], S]) -> Computation[S]:
        """The sum of a function of cells, which costs a pass unless they are held."""
        return term(self.held) if self.held else (yield Total(partial(_of_batch, self.slots, term)))

    def in_waves(self, plans: Sequence[Computation[S]]) -> Computation[list[S]]:
        """As `together`, but no more at once than keeps a pass's summary small."""
        each = 16 * len(self.slots.keys) * (len(self.centre) + 3)
        size, found = max(SUMMARY_BYTES // each, 1), []
        for start in range(0, len(plans), size):
            found += yield from together(*plans[start : start + size])
        return found


def _size(parts: Sequence[Cells]) -> int:
    return sum(array.nbytes for cells in parts for array in cells)


def _mergeable(parts: Sequence[Cells]) -> bool:
    return sum(len(it.rows) for it in parts) < WORTH_MERGING * sum(int(it.rows.sum()) for it in parts)


def _as_one(parts: Sequence[Cells]) -> Cells:
    whole = Cells(*map(np.concatenate, zip(*parts, strict=True))) if len(parts) > 1 else parts[0]
    return collapsed(whole) if len(parts) > 1 and _mergeable(parts) else whole


_Gathered = tuple[Floats, int, list[Cells] | None]
"""The sums of weight times (1, x); the batches' rows; and their cells, unless too many."""


@dataclass(frozen=True)
class Gather(Statistic[Batch, _Gathered, RegressionRows]):
    slots: Slots
    rows: int
    budget: float

    def _within_share(self, parts: Any, rows: int) -> Any:
        """No partition sends more than its share of the budget, give or take a small one."""
        return parts if parts and _size(parts) <= self.budget * max(rows / self.rows, 1 / 256) else None

    def summarise(self, batch: Batch) -> _Gathered:
        cells = self.slots.cells(batch, batch.weight)[0]
        parts = [collapsed(cells)] if self.budget else None
        sums = np.append(cells.weight.sum(), cells.weight @ cells.x)
        return sums, len(batch), parts if parts and _mergeable(parts) else self._within_share(parts, len(batch))

    def merge(self, left: _Gathered, right: _Gathered) -> _Gathered:
        parts = left[2] and right[2] and left[2] + right[2]
        if parts and _size(parts) > self.budget:
            parts = [_as_one(parts)] if _mergeable(parts) else None
        return left[0] + right[0], left[1] + right[1], parts if parts and _size(parts) <= self.budget else None

    def settle(self, summary: _Gathered) -> _Gathered:
        sums, rows, parts = summary
        return sums, rows, self._within_share(parts and [_as_one(parts)], rows)

    def finish(self, summary: _Gathered) -> RegressionRows:
        sums, _, parts = summary
        return RegressionRows(self.slots, sums[1:] / (sums[0] or 1), _as_one(parts) if parts else None)
