"""The baseline hazard of each cause in each stratum, as steps or as rates, and what is known of its error.

A cell is one step, or one band of time with a constant rate.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np

from riskspark.core.arrays import CAUSES, Floats, Ints
from riskspark.models.fitted.saved import ANY_LENGTH, saved_array
from riskspark.models.hazards import BandRange

STEP_WIDTH = 2.0**-21
"""For the statistics that integrate hazards, a step is a rate over this many years, some 15 seconds."""
STEP_GAP = 2.0**-25
"""That rate ends this long before the step's time, so that follow-up which is tied with it has all of it."""


class CutCells(NamedTuple):
    """A baseline's cells, cut further so that no relative hazard changes inside one."""

    starts: Floats
    ends: Floats
    original: Ints
    """The baseline's own cell that each is part of."""


class BandRates(NamedTuple):
    """A baseline as rates that are constant in bands."""

    edges: Floats
    rates: Floats
    """The rates as [cause, stratum, band], with NaN outside a stratum's span."""


@dataclass(frozen=True)
class Baseline:
    """The hazards of someone whose terms are at each predictor's `centre`, where it is zero."""

    times: Floats
    """The times of the steps, or the edges of the rates' bands."""
    heights: Floats
    """The steps or the rates, as [cause, stratum, cell]."""
    span: Floats
    """From when to when each stratum has a hazard, as [stratum, 2]. For rates, these are among the edges."""
    steps: bool = False
    """Whether the cells are steps of the cumulative hazard."""

    @classmethod
    def of_rates(cls, edges: Floats, heights: Floats) -> Self:
        """Make a baseline whose strata each run from their first to their last band that has no NaN."""
        known = ~np.isnan(heights.sum(axis=0))
        bounds = np.column_stack(BandRange.of(known))
        bounds[~known.any(axis=1)] = 0
        return cls(edges, np.nan_to_num(heights), span=edges[bounds])

    def cells(self, cuts: Sequence[float]) -> CutCells:
        """Return cells that none of these times crosses."""
        if self.steps:
            return CutCells(self.times, self.times, np.arange(len(self.times)))
        edges = np.union1d(self.times, np.clip(cuts, self.times[0], self.times[-1]))
        return CutCells(edges[:-1], edges[1:], np.searchsorted(self.times, edges[1:]) - 1)

    def as_rates(self, cuts: Sequence[float]) -> BandRates:
        """Return the baseline as rates in bands that no cut crosses. A step becomes a brief, high rate."""
        starts, ends, original = self.cells(cuts)
        cell_rates = self.heights[..., original]
        if self.steps:
            ends = ends - STEP_GAP
            previous_ends = np.append(-np.inf, ends[:-1])
            starts = np.maximum(ends - STEP_WIDTH, previous_ends)
            cell_rates = cell_rates / (ends - starts)

        inner_cuts = np.clip(cuts, starts[0], ends[-1])
        edges = np.unique(np.concatenate([starts, ends, self.span.ravel(), inner_cuts]))
        band_starts, band_ends = edges[:-1], edges[1:]
        cell = np.minimum(np.searchsorted(ends, band_ends), len(ends) - 1)
        in_a_cell = (starts[cell] <= band_starts) & (band_ends <= ends[cell])
        in_span = (self.span[:, :1] <= band_starts) & (band_ends <= self.span[:, 1:])
        return BandRates(edges, np.where(in_span, cell_rates[..., cell] * in_a_cell, np.nan))

    def document(self) -> dict[str, Any]:
        """Return its part of a saved model."""
        heights = dict(zip(CAUSES, self.heights, strict=False))
        return {"form": "steps" if self.steps else "rates", "times": self.times, "span": self.span, **heights}

    @classmethod
    def from_document(cls, document: Mapping[str, Any], causes: int, strata: int) -> Self:
        """Make the baseline that `document` wrote down, of so many causes and strata."""
        steps = {"steps": True, "rates": False}[document["form"]]
        times = saved_array(document["times"], ANY_LENGTH)
        cells = len(times) if steps else len(times) - 1
        heights = saved_array([document[cause] for cause in CAUSES[:causes]], causes, strata, cells)
        if not heights.size or (np.diff(times) <= 0).any() or (heights < 0).any():
            raise ValueError("its baseline's times must increase, and no hazard may be negative")
        return cls(times, heights, saved_array(document["span"], strata, 2), steps)


@dataclass(frozen=True)
class Uncertainty:
    """The covariance of a model's parameters.

    They are the coefficients of each cause, and then the log level of each block of the baseline. A block is
    one cell, or several neighbours where there would otherwise be too many.
    """

    covariance: Floats
    block: Ints
    """The block of each [cause, stratum, cell], or -1 where the baseline is taken as known."""
    cell_variance: Floats | None = None
    """Where blocks hold several cells, the variance that each cell's log has alone. `covariance` omits it."""

    def document(self) -> dict[str, Any]:
        """Return its part of a saved model, with only the lower triangle of the covariance."""
        triangle = [row[: k + 1] for k, row in enumerate(self.covariance)]
        return {"block": self.block, "own": self.cell_variance, "covariance": triangle}

    @classmethod
    def from_document(cls, document: Mapping[str, Any], shape: tuple[int, ...], terms: int) -> Self:
        """Make what `document` wrote down, for a baseline of this shape and so many coefficients."""
        size = len(document["covariance"])
        block = saved_array(document["block"], *shape).astype(np.int64)
        lower = np.zeros((size, size))
        lower[np.tril_indices(size)] = saved_array(
            list(chain.from_iterable(document["covariance"])), ANY_LENGTH
        )
        if terms + block.max() >= size:
            raise ValueError("its covariance is too small")
        cell_variance = None if document["own"] is None else saved_array(document["own"], *shape)
        return cls(lower + np.tril(lower, -1).T, block, cell_variance)
