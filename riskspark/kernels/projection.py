"""Absolute risk from a fitted baseline, in steps or in rates, with its derivatives. Pfeiffer & Gail 4.6.

A baseline is a row of cells in time. In cell k a person has the cumulative hazard d_ck of cause c, and d_k is
its sum over the causes. Her chance of leaving the cell by any cause is

    L(d_k) = min(d_k, 1)      in the product-limit form, which is Aalen and Johansen's, or otherwise
    L(d_k) = 1 - exp(-d_k).

Her absolute risk of cause c is the sum over the cells of S_k d_ck L(d_k) / d_k, where S_k, the product of
1 - L over the earlier cells, is her chance of reaching cell k.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from riskspark.core.arrays import TIE, Floats, Ints
from riskspark.kernels.jit import compiled, inlined
from riskspark.kernels.scratch import float_for_each

ALMOST_CERTAIN = 1 - 1e-16
"""The largest chance of an event whose hazard is finite."""


class Grid(NamedTuple):
    """The cells of a baseline. Cell k is a step of the cumulative hazard at `ends[k]`, or a rate up to then."""

    starts: Floats
    ends: Floats
    heights: tuple[Floats, ...]
    """For each cause, the steps or the rates as [stratum, cell]. A tuple's length is known to the compiler."""
    period: Ints
    """For each cell, the period of the relative hazards that applies."""
    steps: bool
    """Whether the cells are steps."""
    product_limit: bool
    """Whether a step is itself a probability."""


class Derivatives(NamedTuple):
    """The derivatives of each person's risk of the first cause in the log hazard of each cell, added up."""

    by_period: Floats
    """Their sums over the cells of each period, as [person, cause, period]."""
    by_block: Floats
    """Their sums over the cells of each block, as [person, block]."""
    cell_variance: Floats
    """For each person, the sum over the cells of the squared derivative times that cell's own variance."""


@compiled
def project(grid: Grid, stratum: Ints, relative: Floats, start: Floats, stop: Floats) -> tuple[Floats, Floats]:
    """Return the cumulative hazard and the absolute risk over (start, stop], each as [cause, person].

    `relative` is [person, cause, period]. A step that is tied with `stop` counts, and one that is tied with
    `start` does not.
    """
    causes = len(grid.heights)
    hazard = np.zeros((causes, len(start)))
    risk = np.zeros((causes, len(start)))
    in_cell = float_for_each(grid.heights)
    hazard_so_far = float_for_each(grid.heights)
    risk_so_far = float_for_each(grid.heights)
    for i in range(len(start)):
        first, after = _cells_between(grid, start[i], stop[i])
        row = stratum[i]
        survival = 1.0
        for cause in range(causes):
            hazard_so_far[cause] = 0.0
            risk_so_far[cause] = 0.0
        for k in range(first, after):
            total = _cell_hazards(grid, k, row, relative, i, start[i], stop[i], in_cell)
            risk_per_hazard, _ = _leaving(total, grid.product_limit)
            weight = survival * risk_per_hazard
            for cause in range(causes):
                hazard_so_far[cause] += in_cell[cause]
                risk_so_far[cause] += weight * in_cell[cause]
            survival = max(survival - weight * total, 0.0)
        for cause in range(causes):
            hazard[cause, i] = hazard_so_far[cause]
            risk[cause, i] = min(risk_so_far[cause], 1.0)
    return hazard, risk


@compiled
def sensitivities(
    grid: Grid,
    stratum: Ints,
    relative: Floats,
    start: Floats,
    stop: Floats,
    block: Ints,
    blocks: int,
    own_variance: Floats,
) -> Derivatives:
    """Return the derivatives of the risk of the first cause, cause 0, in the log hazard of each cell.

    Write q = L(d_k) / d_k. The risk from cell k on, for someone who reaches it, is

        R_k = q d_0k + (1 - L(d_k)) R_{k+1}

    so the derivative of the whole risk in log d_ck is

        S_k d_ck ([c = 0] q + d_0k (L'(d_k) - q) / d_k - L'(d_k) R_{k+1}).

    `block` gives each [cause, stratum, cell] its block, or -1 for none. `own_variance` has the same shape.
    """
    causes = len(grid.heights)
    by_period = np.zeros_like(relative)
    by_block = np.zeros((len(start), blocks))
    cell_variance = np.zeros(len(start))
    survival = np.empty(len(grid.ends) + 1)
    in_cell = float_for_each(grid.heights)
    for i in range(len(start)):
        first, after = _cells_between(grid, start[i], stop[i])
        row = stratum[i]
        survival[first] = 1.0
        for k in range(first, after):
            total = _cell_hazards(grid, k, row, relative, i, start[i], stop[i], in_cell)
            risk_per_hazard, _ = _leaving(total, grid.product_limit)
            survival[k + 1] = survival[k] * max(1 - risk_per_hazard * total, 0.0)

        later_risk = 0.0
        for k in range(after - 1, first - 1, -1):
            total = _cell_hazards(grid, k, row, relative, i, start[i], stop[i], in_cell)
            if total > 0:
                risk_per_hazard, slope = _leaving(total, grid.product_limit)
                through_total = in_cell[0] * (slope - risk_per_hazard) / total - slope * later_risk
                period = grid.period[k]
                for cause in range(causes):
                    per_hazard = risk_per_hazard + through_total if cause == 0 else through_total
                    derivative = in_cell[cause] * per_hazard * survival[k]
                    by_period[i, cause, period] += derivative
                    cell_variance[i] += derivative**2 * own_variance[cause, row, k]
                    if block[cause, row, k] >= 0:
                        by_block[i, block[cause, row, k]] += derivative
                later_risk = risk_per_hazard * in_cell[0] + (1 - risk_per_hazard * total) * later_risk
    return Derivatives(by_period, by_block, cell_variance)


@compiled
def quadratic_forms(gradients: Floats, covariance: Floats) -> Floats:
    """Return g' C g for each row g of `gradients`, at a cost that depends only on its non-zero entries."""
    forms = np.zeros(len(gradients))
    for i in range(len(gradients)):
        gradient = gradients[i]
        non_zero = np.flatnonzero(gradient)
        for position, row in enumerate(non_zero):
            total = gradient[row] * covariance[row, row]
            for column in non_zero[:position]:
                total += 2 * gradient[column] * covariance[row, column]
            forms[i] += gradient[row] * total
    return forms


@compiled
def mixed_relatives(
    linear: Floats, loadings: Floats, donors: Floats, weight: Floats, exposure: Floats, period: Ints
) -> Floats:
    """Return one person's relative hazard in each band that gives the weighted mean of her donors' survival.

    With donor d's answers, her log relative hazard in period p is `linear[p] + loadings[p] @ donors[p, d]`.
    `exposure` is her baseline cumulative hazard in each band. If a share q of the donors' surviving weight is
    lost in a band, her relative hazard there is -log(1 - q) / exposure. Where there is no exposure it is the
    limit of that, the survivors' mean relative hazard.
    """
    mixed = np.zeros(len(exposure))
    surviving = weight.copy()
    relative = np.empty(len(weight))
    for k in range(len(exposure)):
        if k == 0 or period[k] != period[k - 1]:
            p = period[k]
            for donor in range(len(weight)):
                log_relative = linear[p]
                for j in range(loadings.shape[1]):
                    log_relative += loadings[p, j] * donors[p, donor, j]
                relative[donor] = math.exp(log_relative)

        if exposure[k] > 0:
            at_start = 0.0
            lost = 0.0
            for donor in range(len(weight)):
                leaving = -surviving[donor] * math.expm1(-relative[donor] * exposure[k])
                at_start += surviving[donor]
                lost += leaving
                surviving[donor] -= leaving
            if at_start > 0:
                mixed[k] = -math.log1p(-min(lost / at_start, ALMOST_CERTAIN)) / exposure[k]
        elif surviving.sum() > 0:
            mixed[k] = (surviving * relative).sum() / surviving.sum()
    return mixed


@inlined
def _cells_between(grid: Grid, start: float, stop: float) -> tuple[Any, Any]:
    """Return the first cell of the span (start, stop], and the cell after its last."""
    first = np.searchsorted(grid.ends, start + TIE / 2, side="right")
    if grid.steps:
        return first, np.searchsorted(grid.ends, stop + TIE / 2, side="right")
    return first, np.searchsorted(grid.starts, stop)


@inlined
def _cell_hazards(
    grid: Grid, k: int, stratum: int, relative: Floats, person: int, start: float, stop: float, in_cell: Floats
) -> float:
    """Put a person's d_ck for the part of cell k inside (start, stop] in `in_cell`, and return their sum."""
    cell = np.uint64(k)  # An unsigned index spares the test for a negative one.
    period = np.uint64(grid.period[cell])
    width = 1.0 if grid.steps else min(grid.ends[cell], stop) - max(grid.starts[cell], start)
    total = 0.0
    for cause in range(len(grid.heights)):
        hazard = grid.heights[cause][np.uint64(stratum), cell] * relative[person, cause, period] * width
        in_cell[cause] = hazard
        total += hazard
    return total


@inlined
def _leaving(total: float, product_limit: bool) -> tuple[float, float]:
    """Return L(d) / d and the derivative L'(d), at the cumulative hazard d of a cell."""
    if product_limit:
        return (1.0, 1.0) if total < 1 else (1 / total, 0.0)
    leaving = -math.expm1(-total)
    risk_per_hazard = leaving / total if total > 0 else 1.0
    return risk_per_hazard, 1 - leaving
