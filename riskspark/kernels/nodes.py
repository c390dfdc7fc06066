"""Any number of weighted points on a line, condensed into a few that give the same sums of smooth functions.

A likelihood in one covariate is such a sum for each coefficient that the solver tries, so one pass over the
data serves every step. Each narrow bin keeps its Chebyshev moments, which fix the weights of a rule that
is exact for polynomials.
"""

from dataclasses import dataclass

import numpy as np

from riskspark.core.arrays import Floats, Ints
from riskspark.kernels.jit import compiled
from riskspark.kernels.sums import Tally

BIN, NODES = 1 / 16, 14
STEEPEST = 16.0
"""Sums of exp(b x) or log(1 + exp(b x)) are right to rounding error up to this |b|."""
LEAST_VARIANCE = 1e-12
"""With less variance than this x is constant but for rounding."""
_ZERO_BIN = 1 << 14
_ANGLES = (np.arange(NODES)[::-1] + 0.5) * np.pi / NODES
_TO_WEIGHTS = np.cos(np.arange(NODES)[:, None] * _ANGLES) * np.where(np.arange(NODES), 2, 1)[:, None] / NODES


@compiled
def _moments(x: Floats, weight: Floats, bins: Ints, first: int, count: int) -> Floats:
    moments = np.zeros((count, NODES))
    for i in range(len(x)):
        u = 2 * (x[i] / BIN - bins[i]) - 1
        now, before = weight[i], weight[i] * u
        for k in range(NODES):
            moments[bins[i] - first, k] += now
            now, before = 2 * u * now - before, now
    return moments


@dataclass(frozen=True)
class Condensed:
    moments: Tally

    @classmethod
    def of(cls, x: Floats, weight: Floats) -> "Condensed":
        """`x` is the logarithm of a float, or its logit."""
        bins = np.floor(x / BIN).astype(np.int64)
        first, last = (int(bins.min()), int(bins.max())) if len(x) else (0, -1)
        moments = _moments(x, weight, bins, first, last - first + 1)
        held = np.flatnonzero(moments[:, 0])
        return cls(Tally.of(held + first + _ZERO_BIN, moments[held]))

    def __add__(self, other: "Condensed") -> "Condensed":
        return Condensed(self.moments + other.moments)

    def scaled(self, factor: float) -> "Condensed":
        return Condensed(Tally.of(self.moments.keys, self.moments.sums * factor))

    def points(self) -> tuple[Floats, Floats]:
        """The nodes in order and their weights, of which some may be negative."""
        x = (self.moments.keys[:, None] - _ZERO_BIN + (np.cos(_ANGLES) + 1) / 2) * BIN
        return x.ravel(), (self.moments.sums @ _TO_WEIGHTS).ravel()

    def edges(self, shares: Floats) -> Floats:
        """For each share, the edge of a bin with about that much of the weight below it."""
        weight = self.moments.sums[:, 0]
        below = np.cumsum(weight) / weight.sum()
        at = np.searchsorted(below, shares - 1e-9)
        nearer_top = below[at] - shares < weight[at] / weight.sum() / 2 - 1e-9
        return (self.moments.keys[at] - _ZERO_BIN + nearer_top) * BIN
