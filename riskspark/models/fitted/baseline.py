"""Baseline hazards of both causes in each stratum, as steps or as rates, and what is known of their error."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from riskspark.core.arrays import CAUSES, Floats, Ints
from riskspark.models.fitted.saved import array

STEP_WIDTH, STEP_GAP = 2.0**-21, 2.0**-25
"""For statistics that integrate hazards, a step is a rate over some 15 seconds that end just before its
time."""


@dataclass(frozen=True)
class Baseline:
    times: Floats
    """Of the steps; or the edges of the rates' bands."""
    heights: Floats
    """[cause, stratum, cell]; the competing event's may be absent."""
    span: Floats
    """[stratum, 2]: from when to when each stratum has a hazard. For rates, these are among the edges."""
    steps: bool = False

    @classmethod
    def of_rates(cls, edges: Floats, heights: Floats) -> "Baseline":
        """Each stratum runs from its first band to its last in which no height is NaN."""
        known = ~np.isnan(heights.sum(axis=0))
        ends = np.column_stack([known.argmax(axis=1), known.shape[1] - known[:, ::-1].argmax(axis=1)])
        return cls(edges, np.nan_to_num(heights), edges[np.where(known.any(axis=1)[:, None], ends, 0)])

    def cells(self, cuts: Sequence[float]) -> tuple[Floats, Floats, Ints]:
        """The starts and ends of cells that no cut crosses, and the cell here that each is part of."""
        if self.steps:
            return self.times, self.times, np.arange(len(self.times))
        edges = np.union1d(self.times, np.clip(cuts, self.times[0], self.times[-1]))
        return edges[:-1], edges[1:], np.searchsorted(self.times, edges[1:]) - 1

    def as_rates(self, cuts: Sequence[float]) -> tuple[Floats, Floats]:
        """Band edges, and rates [cause, stratum, band] that are NaN outside a stratum's span."""
        starts, ends, cell = self.cells(cuts)
        heights = self.heights[..., cell]
        if self.steps:
            ends = ends - STEP_GAP
            starts = np.maximum(ends - STEP_WIDTH, np.append(-np.inf, ends[:-1]))
            heights = heights / (ends - starts)
        edges = np.unique(np.concatenate([starts, ends, self.span.ravel(), np.clip(cuts, starts[0], ends[-1])]))
        at = np.minimum(np.searchsorted(ends, edges[1:]), len(ends) - 1)
        rates = heights[..., at] * ((starts[at] <= edges[:-1]) & (edges[1:] <= ends[at]))
        return edges, np.where(
            (self.span[:, :1] <= edges[:-1]) & (edges[1:] <= self.span[:, 1:]), rates, np.nan
        )

    def document(self) -> dict[str, Any]:
        form = {"form": "steps" if self.steps else "rates", "times": self.times, "span": self.span}
        return form | dict(zip(CAUSES, self.heights, strict=False))

    @classmethod
    def from_document(cls, given: Mapping[str, Any], causes: int, strata: int) -> "Baseline":
        steps, times = {"steps": True, "rates": False}[given["form"]], array(given["times"], -1)
        heights = array([given[cause] for cause in CAUSES[:causes]], causes, strata, len(times) - (not steps))
        if not heights.size or (np.diff(times) <= 0).any() or (heights < 0).any():
            raise ValueError("its baseline's times must increase, and no hazard may be negative")
        return cls(times, heights, array(given["span"], strata, 2), steps)


@dataclass(frozen=True)
class Uncertainty:
    """The covariance of the coefficients of each cause, and then of the log level of each block of the
    baseline."""

    covariance: Floats
    block: Ints
    """[cause, stratum, cell]; -1 where the baseline is taken as known."""
    own: Floats | None = None
    """Where blocks hold several cells: the variance that each cell's log has alone, which `covariance`
    leaves out."""

    def document(self) -> dict[str, Any]:
        triangle = [row[: k + 1] for k, row in enumerate(self.covariance)]
        return {"block": self.block, "own": self.own, "covariance": triangle}

    @classmethod
    def from_document(cls, given: Mapping[str, Any], shape: tuple[int, ...], terms: int) -> "Uncertainty":
        size, block = len(given["covariance"]), array(given["block"], *shape).astype(np.int64)
        lower = np.zeros((size, size))
        lower[np.tril_indices(size)] = array([each for row in given["covariance"] for each in row], -1)
        if terms + block.max() >= size:
            raise ValueError("its covariance is too small")
        return cls(lower + np.tril(lower, -1).T, block, given["own"] and array(given["own"], *shape))
