"""Condenses any number of weighted points on a line into a few that give the same sums of smooth functions.

A likelihood in one covariate is a sum, sum_i w_i f(x_i), with another f for each coefficient that the solver
tries. The condensed points serve for every f, so one pass over the data serves every step of the solver.

The line is cut into narrow bins. Within a bin, x is rescaled to u in [-1, 1), and the bin keeps the moments

    m_k = sum_i w_i T_k(u_i),  k = 0, ..., n - 1,

where T_k is the Chebyshev polynomial of degree k and n is `NODES`. Moments add across batches. The nodes are
u_j = cos(a_j), with a_j = (j + 1/2) pi / n, and their weights are

    v_j = (m_0 + 2 sum_{k >= 1} m_k cos(k a_j)) / n.

Then sum_j v_j f(u_j) = sum_i w_i f(u_i) for every polynomial f of a degree below n.
"""

from dataclasses import dataclass

import numpy as np

from riskspark.core.arrays import Floats, Ints
from riskspark.kernels.jit import compiled
from riskspark.kernels.sums import Tally

BIN_WIDTH = 1 / 16
NODES = 14
"""The number of moments that a bin keeps, and of the points that stand for it."""
STEEPEST = 16.0
"""Sums of exp(b x) or log(1 + exp(b x)) are right to rounding error up to this |b|."""
LEAST_VARIANCE = 1e-12
"""With less variance than this, x is constant but for rounding."""

_KEY_OF_ZERO = 1 << 14
"""The key of the bin that starts at 0. It keeps the key of every float's logarithm from being negative."""
_SHARE_TOLERANCE = 1e-9
"""Shares of the weight that differ by less than this are equal, whatever the order of adding."""

_DEGREES = np.arange(NODES)[:, None]
_ANGLES = (np.arange(NODES)[::-1] + 0.5) * np.pi / NODES
"""The a_j, in the order that makes the nodes increase."""
_MOMENTS_TO_WEIGHTS = np.cos(_DEGREES * _ANGLES) * np.where(_DEGREES == 0, 1, 2) / NODES


@compiled
def _chebyshev_moments(x: Floats, weight: Floats, bins: Ints, first_bin: int, bin_count: int) -> Floats:
    """Return m_k as [bin, k], by the recurrence T_{k+1}(u) = 2 u T_k(u) - T_{k-1}(u)."""
    moments = np.zeros((bin_count, NODES))
    for i in range(len(x)):
        u = 2 * (x[i] / BIN_WIDTH - bins[i]) - 1
        term = weight[i]
        previous_term = weight[i] * u  # T_{-1} equals T_1
        for k in range(NODES):
            moments[bins[i] - first_bin, k] += term
            next_term = 2 * u * term - previous_term
            previous_term = term
            term = next_term
    return moments


@dataclass(frozen=True)
class Condensed:
    """A set of weighted points, held as the Chebyshev moments of each bin that has any weight."""

    moments: Tally

    @classmethod
    def of(cls, x: Floats, weight: Floats) -> "Condensed":
        """Condense the points `x`, each of which is the logarithm or the logit of a float."""
        bins = np.floor(x / BIN_WIDTH).astype(np.int64)
        first_bin = int(bins.min()) if len(x) else 0
        bin_count = int(bins.max()) - first_bin + 1 if len(x) else 0
        moments = _chebyshev_moments(x, weight, bins, first_bin, bin_count)
        occupied = np.flatnonzero(moments[:, 0])
        return cls(Tally.of(occupied + first_bin + _KEY_OF_ZERO, moments[occupied]))

    def __add__(self, other: "Condensed") -> "Condensed":
        return Condensed(self.moments + other.moments)

    def scaled(self, factor: float) -> "Condensed":
        """Return the same points with every weight multiplied by `factor`."""
        return Condensed(Tally.of(self.moments.keys, self.moments.sums * factor))

    def points(self) -> tuple[Floats, Floats]:
        """Return the nodes in increasing order, and their weights, of which some may be negative."""
        place_in_bin = (np.cos(_ANGLES) + 1) / 2
        nodes = (self.moments.keys[:, None] - _KEY_OF_ZERO + place_in_bin) * BIN_WIDTH
        weights = self.moments.sums @ _MOMENTS_TO_WEIGHTS
        return nodes.ravel(), weights.ravel()

    def edges(self, shares: Floats) -> Floats:
        """Return rough quantiles: for each share, the edge of a bin with about that much weight below it."""
        weight = self.moments.sums[:, 0]
        share_below_top = np.cumsum(weight) / weight.sum()
        holder = np.searchsorted(share_below_top, shares - _SHARE_TOLERANCE)
        half_of_bin = weight[holder] / weight.sum() / 2
        top_is_nearer = share_below_top[holder] - shares < half_of_bin - _SHARE_TOLERANCE
        return (self.moments.keys[holder] - _KEY_OF_ZERO + top_is_nearer) * BIN_WIDTH
