"""Fine and Gray's weights from a Cox model of censoring.

Someone with the relative hazard of censoring rho = exp(u), who had the competing event at T, counts

    G(t- | z) / G(T- | z) = exp(-rho (L(t-) - L(T-)))

at a later time t, where L is the cumulative baseline hazard of censoring in her stratum. That is no product of
a factor for her and a factor for t, so running sums cannot give it. It is a smooth function of u, though. So
she is shared among the nearest nodes of a grid of u by Lagrange's interpolation, and each node has running
sums of its own. A weight is then right to within 1e-5, and time stays linear in the rows.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy import sparse

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.fitting.censoring_cells import CellBlocks
from riskspark.kernels.decay import faded_earlier, faded_later
from riskspark.kernels.partial_likelihood import OTHER_EVENT, RegressionRows

NODE_SPACING = 0.25
"""The nodes are the multiples of this, so they do not depend on how the rows are divided."""
NEIGHBOURS = np.arange(-2, 4)
"""The nodes that share a person, counted from the last one at or below her u."""
_LAGRANGE = np.linalg.inv(polynomial.polyvander(NEIGHBOURS, len(NEIGHBOURS) - 1))
"""The coefficients of each neighbour's share, as a polynomial in her place between two nodes."""
ROWS_AT_ONCE = 1 << 18
"""The competing events whose shares are held together."""


class CompetingRows(NamedTuple):
    """Rows that end with the competing event."""

    position: Ints
    """Where each stands among all the rows."""
    cell: Ints
    x: Floats
    """The model's columns, about their centre."""
    risk: Floats
    z: Floats
    """The columns of the Cox model of censoring, about their centre."""
    u: Floats
    """The log relative hazard of censoring."""

    @property
    def moments(self) -> Floats:
        """r (1, x)."""
        return self.risk[:, None] * np.column_stack([np.ones(len(self.risk)), self.x])


@dataclass(frozen=True)
class CensoringPredictor:
    """The linear predictor of censoring, and the way to it from a regression's rows."""

    centre: Floats
    """That of the model's own columns, which stand first in a row."""
    gamma: Floats
    censoring_centre: Floats

    def competing(self, rows: RegressionRows, position: Ints, beta: Floats) -> CompetingRows:
        """Return the rows at these positions, with their risk scores at the coefficients `beta`."""
        terms = len(self.centre)
        columns = rows.x[position]
        x = columns[:, :terms] - self.centre
        z = columns[:, terms:] - self.censoring_centre
        risk = rows.exposure[position] * np.exp(x @ beta)
        return CompetingRows(position, rows.end_set[position] - 1, x, risk, z, z @ self.gamma)


def competing_positions(rows: RegressionRows, left_out: int) -> list[Ints]:
    """Return the positions of the competing events outside one fold, in one or more parts."""
    positions = np.flatnonzero((rows.ending == OTHER_EVENT) & (rows.fold != left_out))
    return np.array_split(positions, len(positions) // ROWS_AT_ONCE + 1)


@dataclass(frozen=True)
class PredictorRange:
    """The least and the greatest u of the competing events. Those of separate rows add."""

    least: float
    greatest: float

    @classmethod
    def of(cls, predictor: CensoringPredictor, left_out: int, rows: RegressionRows) -> "PredictorRange":
        """Find the range in some rows."""
        position = np.concatenate(competing_positions(rows, left_out))
        u = predictor.competing(rows, position, np.zeros(len(predictor.centre))).u
        return cls(u.min(initial=math.inf), u.max(initial=-math.inf))

    def __add__(self, other: "PredictorRange") -> "PredictorRange":
        return PredictorRange(min(self.least, other.least), max(self.greatest, other.greatest))

    def nodes(self) -> range:
        """Return the nodes that the range needs, as multiples of their spacing."""
        if self.least > self.greatest:
            return PredictorRange(0, 0).nodes()
        first = math.floor(self.least / NODE_SPACING) + NEIGHBOURS[0]
        last = math.floor(self.greatest / NODE_SPACING) + NEIGHBOURS[-1]
        return range(first, last + 1)


@dataclass(frozen=True)
class CoxWeights:
    """The weights of each node, and the sums that they weight."""

    predictor: CensoringPredictor
    nodes: range
    increments: Floats
    """The growth of L from just before each cell's time to just before the next one's."""
    restarts: Mask

    def __getstate__(self) -> dict[str, object]:
        """Leave `kept` behind, as it is quicker to compute than to send."""
        return {name: value for name, value in vars(self).items() if name != "kept"}

    @property
    def relative_hazards(self) -> Floats:
        """rho at each node."""
        return np.exp(NODE_SPACING * np.array(self.nodes))

    @cached_property
    def kept(self) -> Floats:
        """The share of a weight that is left in the next cell, [cell, node]."""
        has_next = np.append(~self.restarts[1:], False)
        return np.exp(-np.outer(self.increments, self.relative_hazards)) * has_next[:, None]

    def shares(self, place: Ints, places: int, u: Floats, derivative: bool = False) -> sparse.csr_array:
        """Return each row's shares, or their derivatives in u, as [row, (place, node)].

        A place is a cell, or a run of cells.
        """
        in_spacings = u / NODE_SPACING
        lowest = self.nodes[0] - NEIGHBOURS[0]
        highest = self.nodes[-1] - NEIGHBOURS[-1]
        node_below = np.floor(in_spacings).clip(lowest, highest).astype(np.int64)
        coefficients = polynomial.polyder(_LAGRANGE) / NODE_SPACING if derivative else _LAGRANGE
        values = polynomial.polyvander(in_spacings - node_below, len(coefficients) - 1) @ coefficients
        own_column = place.astype(np.int64) * len(self.nodes) + node_below - self.nodes[0]
        columns = own_column[:, None] + NEIGHBOURS
        row_starts = len(NEIGHBOURS) * np.arange(len(u) + 1)
        shape = (len(u), places * len(self.nodes))
        return sparse.csr_array((values.ravel(), columns.ravel(), row_starts), shape)

    def by_node(self, rows: CompetingRows, values: Floats, derivative: bool = False) -> Floats:
        """Share the rows' values [row, measure] among [cell, node, measure]."""
        cells = len(self.increments)
        shares = self.shares(rows.cell, cells, rows.u, derivative)
        return (shares.T @ values).reshape(cells, len(self.nodes), values.shape[1])

    def of_rows(self, rows: CompetingRows, by_node: Floats, derivative: bool = False) -> Floats:
        """Interpolate values [cell, node, measure] at each row's cell and u."""
        shares = self.shares(rows.cell, len(self.increments), rows.u, derivative)
        return shares @ by_node.reshape(shares.shape[1], by_node.shape[2])

    def still_at_risk(self, by_node: Floats) -> Floats:
        """Return the weighted sums over the earlier competing events, as [cell, node, measure]."""
        return faded_earlier(np.ascontiguousarray(by_node), self.kept)

    def later(self, steps: Floats) -> Floats:
        """Return the weighted sums of the later cells' steps, as [cell, node, measure]."""
        return faded_later(np.ascontiguousarray(steps), self.kept)


class LaterStepsByBlock:
    """The weighted sums of the later steps within each block of the baseline, for any cell and any u."""

    def __init__(self, weights: CoxWeights, blocks: CellBlocks, steps: Floats) -> None:
        self._weights = weights
        self._blocks = blocks
        run_starts = blocks.run_edges[:-1]
        kept_within_run = weights.kept.copy()
        kept_within_run[blocks.run_edges[1:] - 1] = 0
        self._rest_of_run = faded_later(steps[:, None].copy(), kept_within_run)[:, :, 0]
        self._whole_run = steps[run_starts, None] + self._rest_of_run[run_starts]
        self._cumulative_hazard = np.cumsum(weights.increments) - weights.increments
        stratum_of_run = np.cumsum(weights.restarts)[run_starts]
        self._end_run = np.searchsorted(stratum_of_run, stratum_of_run, side="right")

    def __call__(self, cell: Ints, u: Floats) -> Floats:
        """Return the sums for competing events in these cells, as [row, block]."""
        blocks = self._blocks
        own_run = blocks.run_of_cell[cell]
        sums = np.zeros((len(cell), blocks.blocks))
        shares = self._weights.shares(cell, len(self._rest_of_run), u)
        sums[np.arange(len(cell)), blocks.block_of_run[own_run]] = shares @ self._rest_of_run.ravel()

        # A later run's sum is weighted from its own start, and fades over the time until then.
        end_run = self._end_run[own_run]
        for end_of_stratum in np.unique(end_run):
            rows = np.flatnonzero(end_run == end_of_stratum)
            runs = np.arange(own_run[rows].min() + 1, end_of_stratum)
            from_start = self._weights.shares(np.zeros_like(rows), 1, u[rows]) @ self._whole_run[runs].T
            at_start = self._cumulative_hazard[blocks.run_edges[runs]]
            until_start = np.maximum(at_start - self._cumulative_hazard[cell[rows], None], 0)
            is_later = runs > own_run[rows, None]
            faded = is_later * from_start * np.exp(-np.exp(u[rows, None]) * until_start)
            sums[np.ix_(rows, blocks.block_of_run[runs])] += faded
        return sums
