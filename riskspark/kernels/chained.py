"""The regressions of chained equations, and their draws, on a table [row, variable] of levels and numbers.

The design matrix is never made. Each variable of a row touches one coefficient: that of its level, with the
value 1, or its only one, with its number. So a row of the design is held as an `index` and a `value` for each
variable. The `target` is the variable that is regressed on the others, and its own value is taken as 0.

Rows are handled a few hundred at a time, so that their part of the design stays in the CPU's cache.
"""

import math
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.kernels.jit import compiled, inlined

NOMINAL, ORDINAL, CONTINUOUS = range(3)
SCORE_LIMIT = 4.0
"""A continuous variable's values are tabulated at evenly spaced normal scores, from minus this to this."""

_ROWS_AT_ONCE = 256
_PSEUDO_ROW_WEIGHT = 0.01
_LARGEST_EXPONENT = 700.0
_LARGEST_LOG_ODDS = 600.0
"""Below this, the odds of all the levels can be added without overflow."""


class Coding(NamedTuple):
    """Which coefficients belong to each variable."""

    first_coefficient: Ints
    categorical: Mask
    """Whether the variable has a coefficient for each level, and not just one."""
    size: int
    """The number of coefficients."""


@compiled
def _design_rows(table: Floats, rows: Ints, target: int, coding: Coding) -> tuple[Ints, Floats]:
    """Return `index` and `value`, each as [row, variable]. Unsigned indices spare a test at each use."""
    first_coefficient, categorical, _ = coding
    variables = len(first_coefficient)
    index = np.empty((len(rows), variables), np.uint32)
    value = np.empty((len(rows), variables))
    for n in range(len(rows)):
        row = np.uint64(rows[n])
        for variable in range(variables):
            x = table[row, variable]
            has_levels = categorical[variable]
            index[n, variable] = first_coefficient[variable] + np.int64(x * has_levels)
            value[n, variable] = 1.0 if has_levels else x
        index[n, target] = first_coefficient[target]
        value[n, target] = 0.0
    return index, value


@compiled
def _linear_predictors(theta: Floats, index: Ints, value: Floats) -> Floats:
    """Return X theta, as [row, column of theta]."""
    linear = np.empty((len(index), theta.shape[1]))
    for column in range(theta.shape[1]):
        beta = theta[:, column].copy()
        for n in range(len(index)):
            total = 0.0
            for variable in range(index.shape[1]):
                total += beta[index[n, variable]] * value[n, variable]
            linear[n, column] = total
    return linear


@compiled
def _add_products(sums: Floats, index: Ints, value: Floats, weight: Floats) -> None:
    """Add X' weight to `sums`."""
    for n in range(len(index)):
        for variable in range(index.shape[1]):
            sums[index[n, variable]] += weight[n] * value[n, variable]


@compiled
def _add_squares(half: Floats, index: Ints, value: Floats, weight: Floats) -> None:
    """Add half of X' diag(weight) X to `half`. The whole is that matrix plus its transpose."""
    for n in range(len(index)):
        for variable in range(index.shape[1]):
            weighted = weight[n] * value[n, variable]
            coefficient = index[n, variable]
            half[coefficient, coefficient] += weighted * value[n, variable] / 2
            for earlier in range(variable):
                half[coefficient, index[n, earlier]] += weighted * value[n, earlier]


@inlined
def _expit(x: float) -> float:
    return 1 / (1 + math.exp(min(-x, _LARGEST_EXPONENT)))


@compiled
def nominal_sums(
    table: Floats, rows: Ints, weight: Floats, target: int, coding: Coding, theta: Floats, informed: bool
) -> tuple[float, Floats, Floats]:
    """Return the multinomial log likelihood, its score and, if `informed`, its information.

    `theta` is [coefficient, k], where column k is of level k + 1, and level 0 is the reference:

        p_k = exp(x theta_k) / (1 + sum of exp(x theta_j))
        score_k = sum of w (y_k - p_k) x
        information_kj = sum of w p_k ([k = j] - p_j) x x'
    """
    levels = theta.shape[1]
    size = coding.size
    informed_levels = levels if informed else 0
    log_likelihood = 0.0
    score = np.zeros((levels, size))
    half = np.zeros((informed_levels, levels, size, size))
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        chunk = rows[start : start + _ROWS_AT_ONCE]
        index, value = _design_rows(table, chunk, target, coding)
        p = _linear_predictors(theta, index, value)  # Each row's log odds become its chances, in place.
        w = weight[chunk]
        residual = np.empty((levels, len(chunk)))
        for n in range(len(chunk)):
            observed = int(table[chunk[n], target]) - 1
            log_likelihood += w[n] * p[n, observed] if observed >= 0 else 0.0
            total_odds = 1.0
            for k in range(levels):
                p[n, k] = math.exp(p[n, k])
                total_odds += p[n, k]
            log_likelihood -= w[n] * math.log(total_odds)
            for k in range(levels):
                p[n, k] /= total_odds
                residual[k, n] = w[n] * ((k == observed) - p[n, k])
        for k in range(levels):
            _add_products(score[k], index, value, residual[k])
        for k in range(informed_levels):
            for j in range(k + 1):
                _add_squares(half[k, j], index, value, w * p[:, k] * ((k == j) - p[:, j]))

    information = np.zeros((size if informed else 0, levels, size, levels))
    for k in range(informed_levels):
        for j in range(k + 1):
            block = half[k, j] + half[k, j].T
            information[:, k, :, j] = block
            information[:, j, :, k] = block
    return log_likelihood, score.T.copy(), information.reshape(-1, size * levels)


@compiled
def _add_ordinal_rows(
    log_likelihood: float,
    score: Floats,
    half: Floats,
    index: Ints,
    value: Floats,
    level: Floats,
    w: Floats,
    theta: Floats,
    size: int,
    informed: bool,
) -> float:
    """Add some rows to the `score` and to `half` of the information, and return the new log likelihood.

    A row has the chance high - low, where high = expit(the cut above its level - x beta), and low is the same
    of the cut below.
    """
    top_level = len(theta) - size
    linear = _linear_predictors(theta, index, value)
    slope = np.empty(len(w))
    curvature = np.zeros(len(w))
    for n in range(len(w)):
        observed = int(level[n])
        cut_above = size + min(observed, top_level - 1)
        cut_below = size + max(observed - 1, 0)
        high = _expit(theta[cut_above, 0] - linear[n, 0]) if observed < top_level else 1.0
        low = _expit(theta[cut_below, 0] - linear[n, 0]) if observed > 0 else 0.0
        log_likelihood += w[n] * np.log(high - low)

        # The first derivatives of the log chance in each cut. That in x beta is minus their sum.
        by_above = high * (1 - high) / (high - low)
        by_below = -low * (1 - low) / (high - low)
        score[cut_above] += w[n] * by_above
        score[cut_below] += w[n] * by_below
        slope[n] = -w[n] * (by_above + by_below)
        if informed:
            # Minus its second derivatives.
            above_above = w[n] * by_above * (by_above - 1 + 2 * high)
            below_below = w[n] * by_below * (by_below - 1 + 2 * low)
            above_below = w[n] * by_above * by_below
            half[cut_above, cut_above] += above_above / 2
            half[cut_below, cut_below] += below_below / 2
            half[cut_above, cut_below] += above_below
            curvature[n] = above_above + below_below + 2 * above_below
            for variable in range(index.shape[1]):
                half[cut_above, index[n, variable]] -= (above_above + above_below) * value[n, variable]
                half[cut_below, index[n, variable]] -= (below_below + above_below) * value[n, variable]
    _add_products(score, index, value, slope)
    if informed:
        _add_squares(half, index, value, curvature)
    return log_likelihood


@compiled
def ordinal_sums(
    table: Floats, rows: Ints, weight: Floats, target: int, coding: Coding, theta: Floats, informed: bool
) -> tuple[float, Floats, Floats]:
    """Return the log likelihood of proportional odds, its score and, if `informed`, its information.

        P(level <= k) = expit(cut_k - x beta)

    `theta` is one column: beta, and then the cut points. A hundredth of a row at each level, with x = 0, keeps
    the cut points in order.
    """
    size = coding.size
    levels = len(theta) - size + 1
    score = np.zeros(len(theta))
    half = np.zeros((len(theta), len(theta)))

    index: Ints = np.zeros((levels, 1), np.uint32)
    value = np.zeros((levels, 1))
    level = np.arange(levels).astype(np.float64)
    w = np.full(levels, _PSEUDO_ROW_WEIGHT)
    total = _add_ordinal_rows(0.0, score, half, index, value, level, w, theta, size, informed)
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        chunk = rows[start : start + _ROWS_AT_ONCE]
        index, value = _design_rows(table, chunk, target, coding)
        level = table[:, target][chunk]
        total = _add_ordinal_rows(total, score, half, index, value, level, weight[chunk], theta, size, informed)
    return total, score.reshape(-1, 1), half + half.T


@compiled
def linear_sums(
    table: Floats, rows: Ints, weight: Floats, target: int, coding: Coding, y: Floats
) -> tuple[Floats, Floats]:
    """Return the weighted X'X and X'y. `y` has a value for each of the `rows`."""
    half = np.zeros((coding.size, coding.size))
    products = np.zeros(coding.size)
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        chunk = rows[start : start + _ROWS_AT_ONCE]
        index, value = _design_rows(table, chunk, target, coding)
        _add_products(products, index, value, weight[chunk] * y[start : start + _ROWS_AT_ONCE])
        _add_squares(half, index, value, weight[chunk])
    return half + half.T, products


@inlined
def keyed_uniform(key: int, stream: int) -> float:
    """Return the uniform draw of one key, by SplitMix64, as `kernels.random.uniform` does for an array."""
    bits = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(stream)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (float((bits ^ (bits >> np.uint64(31))) >> np.uint64(12)) + 0.5) / 2.0**52


@inlined
def _standard_normal(u: float, other_u: float) -> float:
    """Return a normal draw from two uniform ones, by the Box-Muller transform."""
    return math.sqrt(-2 * math.log(u)) * math.cos(2 * math.pi * other_u)


@compiled
def draw(
    table: Floats,
    rows: Ints,
    keys: Ints,
    stream: int,
    target: int,
    coding: Coding,
    kind: int,
    theta: Floats,
    values: Floats,
) -> None:
    """Fill the target in these rows, from a uniform draw u that is keyed by each row's key and the `stream`.

    nominal      the first level at which the running sum of the odds reaches u times their total
    ordinal      the number of cut points below x beta + logit(u)
    continuous   the tabulated value that is nearest to the normal score x beta + SD times a normal draw
    """
    size = coding.size
    levels = theta.shape[1]
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        chunk = rows[start : start + _ROWS_AT_ONCE]
        index, value = _design_rows(table, chunk, target, coding)
        linear = _linear_predictors(theta, index, value)
        for n in range(len(chunk)):
            key = keys[chunk[n]]
            u = keyed_uniform(key, stream)
            level = 0
            if kind == NOMINAL:
                odds = linear  # Each row's log odds become its odds, in place.
                beyond_level = u - 1  # Level 0 has the odds 1.
                for k in range(levels):
                    odds[n, k] = math.exp(min(linear[n, k], _LARGEST_LOG_ODDS))
                    beyond_level += u * odds[n, k]
                for k in range(levels):
                    level += beyond_level > 0
                    beyond_level -= odds[n, k]
            elif kind == ORDINAL:
                latent = linear[n, 0] + math.log(u / (1 - u))
                for cut in range(size, len(theta)):
                    level += latent > theta[cut, 0]
            else:
                normal_score = linear[n, 0] + theta[size, 0] * _standard_normal(u, keyed_uniform(key, ~stream))
                share_of_table = normal_score / (2 * SCORE_LIMIT) + 0.5
                level = int(min(max(share_of_table, 0.0), 1.0) * (len(values) - 1) + 0.5)
            table[chunk[n], target] = values[level] if kind == CONTINUOUS else level
