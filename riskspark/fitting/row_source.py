"""A regression's rows: held on the driver if they fit the budget, or else made anew in each pass."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from riskspark.core.arrays import Floats
from riskspark.core.notes import Note
from riskspark.core.statistic import Computation, Statistic, Total, together
from riskspark.fitting.risk_sets import RiskSets
from riskspark.kernels.partial_likelihood import RegressionRows, merge_alike
from riskspark.statistics.batch import Batch

WORTH_MERGING = 0.9
"""Rows are merged across batches if merging within them leaves less than this share."""
SMALLEST_SHARE = 1 / 256
"""The share of the budget that any partition may send, however few rows it has."""
SUMMARY_BYTES = 256 << 20
"""The bytes of risk-set sums that the folds which share a pass may ask it for."""
FITTED_IN_PASSES = Note(
    "fitted_in_passes", "its design did not fit driver_budget_mb, so it was fitted in passes over the data"
)

S = TypeVar("S")


def _term_of_batch(risk_sets: RiskSets, term: Callable[[RegressionRows], S], batch: Batch) -> S:
    """Apply a function to a batch's regression rows, which the folds of one pass make only once."""
    if risk_sets not in batch.memo:
        batch.memo[risk_sets] = risk_sets.rows(batch, batch.weight).rows
    return term(batch.memo[risk_sets])


@dataclass(frozen=True)
class RowSource:
    """Sums over a regression's rows, wherever those are. The answer is the same either way."""

    risk_sets: RiskSets
    centre: Floats
    """The weighted mean of each column of the design matrix."""
    on_driver: RegressionRows | None
    """All of the rows, or None if they did not fit the budget."""

    @property
    def is_distributed(self) -> bool:
        """Whether each sum costs a pass over the data."""
        return self.on_driver is None

    def total(self, term: Callable[[RegressionRows], S]) -> Computation[S]:
        """Return a function of all the rows. Its values for separate rows must add."""
        if self.on_driver is not None:
            return term(self.on_driver)
        return (yield Total(partial(_term_of_batch, self.risk_sets, term)))

    def in_waves(self, computations: Sequence[Computation[S]]) -> Computation[list[S]]:
        """Run computations together, but no more at once than keeps the sums of one pass small."""
        floats_each = 2 * self.risk_sets.size * (len(self.centre) + 3)
        wave = max(SUMMARY_BYTES // (8 * floats_each), 1)
        results: list[S] = []
        for start in range(0, len(computations), wave):
            results += yield from together(*computations[start : start + wave])
        return results


_Parts = list[RegressionRows]


def _bytes_of(parts: _Parts) -> int:
    return sum(column.nbytes for rows in parts for column in rows)


def _worth_merging(parts: _Parts) -> bool:
    rows_left = sum(len(rows.multiplicity) for rows in parts)
    rows_at_first = sum(int(rows.multiplicity.sum()) for rows in parts)
    return rows_left < WORTH_MERGING * rows_at_first


def _joined(parts: _Parts) -> RegressionRows:
    if len(parts) == 1:
        return parts[0]
    rows = RegressionRows(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))
    return merge_alike(rows) if _worth_merging(parts) else rows


class _Gathered(NamedTuple):
    weighted_sums: Floats
    """The sum of the weight times (1, x)."""
    input_rows: int
    parts: _Parts | None
    """The regression rows, or None once they are known to be too many."""


@dataclass(frozen=True)
class GatherRows(Statistic[Batch, _Gathered, RowSource]):
    """The pass that finds the design's centre, and brings its rows to the driver if they fit the budget."""

    risk_sets: RiskSets
    input_rows: int
    """The number of rows in the whole input."""
    budget: float
    """The bytes that the driver may hold."""

    def _within_share(self, parts: _Parts, input_rows: int) -> _Parts | None:
        """Keep the parts only if they are within the share of the budget that so many input rows have."""
        share = max(input_rows / self.input_rows, SMALLEST_SHARE)
        return parts if _bytes_of(parts) <= self.budget * share else None

    def _within_budget(self, parts: _Parts) -> _Parts | None:
        if _bytes_of(parts) > self.budget and _worth_merging(parts):
            parts = [_joined(parts)]
        return parts if _bytes_of(parts) <= self.budget else None

    def summarise(self, batch: Batch) -> _Gathered:
        """Make a batch's rows. Rows that merge well are kept for now, as they may merge with later ones too."""
        rows = self.risk_sets.rows(batch, batch.weight).rows
        weighted_sums = np.append(rows.weight.sum(), rows.weight @ self.risk_sets.design(rows))
        if not self.budget:
            return _Gathered(weighted_sums, len(batch), None)
        parts = [merge_alike(rows)]
        kept = parts if _worth_merging(parts) else self._within_share(parts, len(batch))
        return _Gathered(weighted_sums, len(batch), kept)

    def merge(self, left: _Gathered, right: _Gathered) -> _Gathered:
        """Keep the rows of both sides while they fit the whole budget."""
        parts = self._within_budget(left.parts + right.parts) if left.parts and right.parts else None
        return _Gathered(left.weighted_sums + right.weighted_sums, left.input_rows + right.input_rows, parts)

    def settle(self, summary: _Gathered) -> _Gathered:
        """Send no more than this partition's share of the budget."""
        if not summary.parts:
            return summary
        return summary._replace(parts=self._within_share([_joined(summary.parts)], summary.input_rows))

    def finish(self, summary: _Gathered) -> RowSource:
        """Return the source, which holds the rows if every partition sent its own."""
        total_weight = summary.weighted_sums[0] or 1
        centre = summary.weighted_sums[1:] / total_weight
        return RowSource(self.risk_sets, centre, _joined(summary.parts) if summary.parts else None)
