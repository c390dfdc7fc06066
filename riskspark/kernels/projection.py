"""Absolute risk from a fitted baseline, in steps or in rates, with its derivatives. Pfeiffer & Gail 4.6."""

import math
from typing import Any, NamedTuple

import numpy as np

from riskspark.core.arrays import TIE, Floats, Ints
from riskspark.kernels.jit import compiled, inlined


class Grid(NamedTuple):
    """Cell k ends at `ends[k]`. It is a step of the cumulative hazard there, or a rate from `starts[k]`."""

    starts: Floats
    ends: Floats
    heights: Floats
    """[cause, stratum, cell]"""
    period: Ints
    steps: bool
    product_limit: bool
    """Whether a step is itself a probability, as in Aalen and Johansen's estimator."""


@inlined
def _cells(g: Grid, start: float, stop: float) -> tuple[Any, Any]:
    first = np.searchsorted(g.ends, start + TIE / 2, side="right")
    if g.steps:
        return first, np.searchsorted(g.ends, stop + TIE / 2, side="right")
    return first, np.searchsorted(g.starts, stop)


@inlined
def _hazards(g: Grid, k: int, stratum: int, relative: Floats, start: float, stop: float) -> tuple[float, float]:
    width = 1.0 if g.steps else min(g.ends[k], stop) - max(g.starts[k], start)
    return (
        g.heights[0, stratum, k] * relative[0, g.period[k]] * width,
        g.heights[1, stratum, k] * relative[1, g.period[k]] * width,
    )


@inlined
def _leaving(total: float, product_limit: bool) -> tuple[float, float]:
    """The chance of either event in a cell over its cumulative hazard, and that chance's derivative."""
    if product_limit:
        return (1.0, 1.0) if total < 1 else (1 / total, 0.0)
    leaving = -math.expm1(-total)
    return leaving / total if total > 0 else 1.0, 1 - leaving


@compiled
def project(g: Grid, stratum: Ints, relative: Floats, start: Floats, stop: Floats) -> tuple[Floats, Floats]:
    """Cumulative hazard and risk over (start, stop] as [cause, person].

    `relative` is [person, cause, period].
    """
    hazard, risk = np.zeros((2, len(start))), np.zeros((2, len(start)))
    for i in range(len(start)):
        first, after = _cells(g, start[i], stop[i])
        survival, own = 1.0, relative[i]
        hazard_1 = hazard_2 = risk_1 = risk_2 = 0.0
        for k in range(first, after):
            d1, d2 = _hazards(g, k, stratum[i], own, start[i], stop[i])
            share = survival * _leaving(d1 + d2, g.product_limit)[0]
            hazard_1, hazard_2, risk_1, risk_2 = (
                hazard_1 + d1,
                hazard_2 + d2,
                risk_1 + share * d1,
                risk_2 + share * d2,
            )
            survival = max(survival - share * (d1 + d2), 0.0)
        hazard[0, i], hazard[1, i], risk[0, i], risk[1, i] = (
            hazard_1,
            hazard_2,
            min(risk_1, 1.0),
            min(risk_2, 1.0),
        )
    return hazard, risk


@compiled
def sensitivities(
    g: Grid, stratum: Ints, relative: Floats, start: Floats, stop: Floats, block: Ints, blocks: int, own: Floats
) -> tuple[Floats, Floats, Floats]:
    """Derivatives of the disease's risk in the log hazard of each cell, added up three ways.

    By [person, cause, period]; by [person, block], with `block` as [cause, stratum, cell] or -1; and for each
    person their squares times `own`, in that same shape.
    """
    by_period, by_block, squares = np.zeros_like(relative), np.zeros((len(start), blocks)), np.zeros(len(start))
    reaching = np.empty(len(g.ends) + 1)
    for i in range(len(start)):
        first, after = _cells(g, start[i], stop[i])
        s, mine = stratum[i], relative[i]
        reaching[first] = 1.0
        for k in range(first, after):
            d1, d2 = _hazards(g, k, s, mine, start[i], stop[i])
            reaching[k + 1] = reaching[k] * max(1 - _leaving(d1 + d2, g.product_limit)[0] * (d1 + d2), 0.0)
        later = 0.0  # the risk after this cell, for one who survives it
        for k in range(after - 1, first - 1, -1):
            d1, d2 = _hazards(g, k, s, mine, start[i], stop[i])
            if d1 + d2 > 0:
                share, slope = _leaving(d1 + d2, g.product_limit)
                shared = d1 * (slope - share) / (d1 + d2) - slope * later
                for cause, derivative in enumerate((d1 * (share + shared), d2 * shared)):
                    derivative *= reaching[k]
                    by_period[i, cause, g.period[k]] += derivative
                    squares[i] += derivative**2 * own[cause, s, k]
                    if block[cause, s, k] >= 0:
                        by_block[i, block[cause, s, k]] += derivative
                later = share * d1 + (1 - share * (d1 + d2)) * later
    return by_period, by_block, squares


@compiled
def quadratic_forms(gradients: Floats, covariance: Floats) -> Floats:
    """g' C g for each row, at the cost of its non-zero entries."""
    found = np.zeros(len(gradients))
    for i in range(len(gradients)):
        g = gradients[i]
        used = np.flatnonzero(g)
        for at, a in enumerate(used):
            total = g[a] * covariance[a, a]
            for b in used[:at]:
                total += 2 * g[b] * covariance[a, b]
            found[i] += g[a] * total
    return found


@compiled
def mixed_relatives(
    linear: Floats, loadings: Floats, donors: Floats, weight: Floats, exposure: Floats, period: Ints
) -> Floats:
    """For one person, the relative hazard in each band that gives the mean of the donors' survival curves.

    Under donor d her log relative hazard in period q is `linear[q] + loadings[q] @ donors[q, d]`. `exposure` is
    her baseline cumulative hazard in each band.
    """
    found, left, relative = np.zeros(len(exposure)), weight.copy(), np.empty(len(weight))
    current = -1
    for k in range(len(exposure)):
        if period[k] != current:
            current = period[k]
            for d in range(len(weight)):
                total = linear[current]
                for j in range(loadings.shape[1]):
                    total += loadings[current, j] * donors[current, d, j]
                relative[d] = math.exp(total)
        if exposure[k] > 0:
            before = lost = 0.0
            for d in range(len(weight)):
                leaving = -left[d] * math.expm1(-relative[d] * exposure[k])
                before, lost, left[d] = before + left[d], lost + leaving, left[d] - leaving
            found[k] = -math.log1p(-min(lost / before, 1 - 1e-16)) / exposure[k] if before > 0 else 0.0
        elif left.sum() > 0:
            found[k] = (left * relative).sum() / left.sum()
    return found
