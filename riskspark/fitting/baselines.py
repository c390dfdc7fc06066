"""From a fit's slots to the baseline that a saved model keeps, and to the blocks of its covariance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from riskspark.core.arrays import TIE, Floats, Ints
from riskspark.fitting.data_summary import DataSummary
from riskspark.fitting.partial import Solved
from riskspark.fitting.risk_sets import AtEventTimes, InBands, Slots
from riskspark.formulas.time_scale import TimeScale
from riskspark.kernels.sums import total_by
from riskspark.models.fitted.baseline import Baseline, Uncertainty

MOST_STEPS, MOST_HEIGHTS, MOST_BANDS = 4096, 1 << 17, 512
"""Beyond so many event times, or so many times strata, the steps are pooled into at most so many bands."""
MOST_BLOCKS, FEW_BLOCKS = 400, 100
"""A cause with more cells than the first has its covariance kept for about so many blocks of them."""


@dataclass(frozen=True)
class Frame:
    """The cells of a baseline, which all causes and folds share."""

    times: Floats
    span: Floats | None
    """None for bands, which end where their follow-up does."""
    steps: bool

    @classmethod
    def of_events(cls, look: DataSummary, causes: int, clock: TimeScale) -> "Frame":
        times = np.unique(np.concatenate([each for it in look.followed for each in it.times[:causes]]))
        span = np.array([[it.first * (clock.scale == "age"), it.last] for it in look.followed])
        if len(times) <= min(MOST_STEPS, MOST_HEIGHTS // len(span)):
            return cls(times / (1 / TIE), span, True)
        width = 2.0 ** math.ceil(math.log2(np.ptp(span) / (MOST_BANDS - 2)))
        span = np.column_stack([np.floor(span[:, 0] / width), np.ceil((span[:, 1] - TIE) / width)]) * width
        edges = np.arange(span.min(), span.max() + width / 2, width)
        return cls(np.union1d(edges, np.clip(clock.cuts, edges[0], edges[-1])), span, False)

    @property
    def cells(self) -> int:
        return len(self.times) - (not self.steps)

    def cell(self, slots: Slots) -> Ints:
        """Of each slot, counting on through the strata."""
        if isinstance(slots, InBands):
            return np.arange(len(slots.keys))
        assert isinstance(slots, AtEventTimes)
        ends = self.times if self.steps else self.times[1:]
        return slots.stratum * self.cells + np.minimum(
            np.searchsorted(ends, (slots.times - 0.5) * TIE), self.cells - 1
        )

    def by_cell(self, slots: Slots, values: Floats) -> Floats:
        return total_by(self.cell(slots), values, len(slots.strata) * self.cells).reshape(-1, self.cells)

    def baseline(self, slots: Sequence[Slots], solved: Sequence[Solved]) -> Baseline:
        heights = np.array([self.by_cell(own, it.hazard) for own, it in zip(slots, solved, strict=True)])
        if self.span is None:
            return Baseline.of_rates(
                self.times, np.where(solved[0].occupied.reshape(-1, self.cells), heights, np.nan)
            )
        return Baseline(self.times, heights / (1 if self.steps else np.diff(self.times)), self.span, self.steps)

    def blocks(self, slots: Slots, solved: Solved) -> Ints:
        """The slots at which blocks start, and the last one ends. Each has cases, all of one stratum.

        Blocks have about equal shares of the cases and the variance together, so a large step stands alone.
        """
        cases, cell = solved.cases, self.cell(slots)
        parts = [self.by_cell(slots, it) for it in (cases, solved.hazard**2 / np.maximum(cases, 1))]
        label = np.arange(parts[0].size).reshape(parts[0].shape)
        if np.count_nonzero(parts[0]) > MOST_BLOCKS:
            shares = sum(part / np.maximum(part.sum(axis=1, keepdims=True), 1e-300) for part in parts) / 2
            each = max(FEW_BLOCKS // len(label), 1)
            label = label[:, :1] + (each * (np.cumsum(shares, axis=1) - shares / 2) + 1e-6).clip(
                0, each - 1
            ).astype(int)
        with_cases = np.flatnonzero(cases)
        starts = with_cases[np.diff(label.ravel()[cell[with_cases]], prepend=-1) > 0]
        return np.array([0, *starts[1:], len(cases)])

    def uncertainty(self, slots: Sequence[Slots], solved: Sequence[Solved], covariance: Floats) -> Uncertainty:
        """A block of several cells gives up the part of its variance that they would have if independent."""
        terms, blocks, own, alone = sum(len(it.fit.estimate) for it in solved), [], [], list[float]()
        for its_slots, it in zip(slots, solved, strict=True):
            edges, some = self.blocks(its_slots, it), it.cases > 0
            block, squares = (
                np.full(len(its_slots.strata) * self.cells, -1),
                it.hazard**2 / np.maximum(it.cases, 1),
            )
            block[self.cell(its_slots)[some]] = (
                len(alone) + np.repeat(np.arange(len(edges) - 1), np.diff(edges))[some]
            )
            blocks.append(block.reshape(-1, self.cells))
            level = self.by_cell(its_slots, it.hazard)
            own.append(self.by_cell(its_slots, squares) / np.where(level > 0, level, 1) ** 2)
            alone += list(np.add.reduceat(squares, edges[:-1]) / np.add.reduceat(it.hazard, edges[:-1]) ** 2)
        if np.count_nonzero(own) == len(alone):
            return Uncertainty(covariance, np.array(blocks))
        return Uncertainty(covariance - np.diag([0] * terms + alone), np.array(blocks), np.array(own))
