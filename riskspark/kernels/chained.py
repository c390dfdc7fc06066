"""The regressions of chained equations, and their draws, on a table [row, variable] of codes and numbers.

Variable v has the coefficients from `base[v]` on: one for each level if it is categorical, and otherwise one.
"""

import math
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.kernels.jit import compiled, inlined

NOMINAL, ORDINAL, CONTINUOUS = range(3)
IN_CACHE = 256
SCORE_LIMIT = 4.0
"""A continuous variable's values are tabulated at evenly spaced normal scores, from minus this to this."""


class Coding(NamedTuple):
    base: Ints
    categorical: Mask
    size: int


@compiled
def _predictors(table: Floats, rows: Ints, target: int, c: Coding) -> tuple[Ints, Floats]:
    """Each predictor's coefficient and value, as [row, variable]. Unsigned indices spare a test at each use."""
    base, categorical, _ = c
    index, value = np.empty((len(rows), len(base)), np.uint32), np.empty((len(rows), len(base)))
    for n in range(len(rows)):
        i = np.uint64(rows[n])
        for v in range(len(base)):
            x, coded = table[i, v], categorical[v]
            index[n, v], value[n, v] = base[v] + np.int64(x * coded), 1.0 if coded else x
        index[n, target], value[n, target] = base[target], 0.0
    return index, value


@compiled
def _linear(theta: Floats, index: Ints, value: Floats) -> Floats:
    """[row, column of theta]"""
    found = np.empty((len(index), theta.shape[1]))
    for k in range(theta.shape[1]):
        own = theta[:, k].copy()
        for n in range(len(index)):
            total = 0.0
            for v in range(index.shape[1]):
                total += own[index[n, v]] * value[n, v]
            found[n, k] = total
    return found


@compiled
def _add_products(sums: Floats, index: Ints, value: Floats, weight: Floats) -> None:
    for n in range(len(index)):
        for v in range(index.shape[1]):
            sums[index[n, v]] += weight[n] * value[n, v]


@compiled
def _add_squares(half: Floats, index: Ints, value: Floats, weight: Floats) -> None:
    """Into a matrix that is to be added to its transpose."""
    for n in range(len(index)):
        for v in range(index.shape[1]):
            left, own = weight[n] * value[n, v], index[n, v]
            half[own, own] += left * value[n, v] / 2
            for u in range(v):
                half[own, index[n, u]] += left * value[n, u]


@inlined
def _expit(x: float) -> float:
    return 1 / (1 + math.exp(min(-x, 700.0)))


@compiled
def nominal_sums(
    table: Floats, rows: Ints, weight: Floats, target: int, c: Coding, theta: Floats, informed: bool
) -> tuple[float, Floats, Floats]:
    """The multinomial log likelihood at `theta` [coefficient, level], its score and, if wanted, information."""
    levels, size = theta.shape[1], c.size
    total, score, half = 0.0, np.zeros((levels, size)), np.zeros((levels * informed, levels, size, size))
    for start in range(0, len(rows), IN_CACHE):
        some = rows[start : start + IN_CACHE]
        index, value = _predictors(table, some, target, c)
        p, w, residual = _linear(theta, index, value), weight[some], np.empty((levels, len(some)))
        for n in range(len(some)):
            everything, own = 1.0, int(table[some[n], target]) - 1
            total += w[n] * p[n, own] if own >= 0 else 0.0
            for k in range(levels):
                p[n, k] = math.exp(p[n, k])
                everything += p[n, k]
            total -= w[n] * math.log(everything)
            for k in range(levels):
                p[n, k] /= everything
                residual[k, n] = w[n] * ((k == own) - p[n, k])
        for k in range(levels):
            _add_products(score[k], index, value, residual[k])
            for j in range((k + 1) * informed):
                _add_squares(half[k, j], index, value, w * p[:, k] * ((k == j) - p[:, j]))
    information = np.zeros((size * informed, levels, size, levels))
    for k in range(levels * informed):
        for j in range(k + 1):
            information[:, k, :, j] = information[:, j, :, k] = half[k, j] + half[k, j].T
    return total, score.T.copy(), information.reshape(-1, size * levels)


@compiled
def ordinal_sums(
    table: Floats, rows: Ints, weight: Floats, target: int, c: Coding, theta: Floats, informed: bool
) -> tuple[float, Floats, Floats]:
    """Likewise for proportional odds. `theta` is one column: the coefficients, then the cut points.

    A hundredth of a row at each level keeps the cut points in order.
    """
    levels, size = len(theta) - c.size + 1, c.size
    total, score, half = 0.0, np.zeros(len(theta)), np.zeros((len(theta), len(theta)))
    for start in range(-IN_CACHE, len(rows), IN_CACHE):
        if start < 0:
            index: Ints = np.zeros((levels, 1), np.uint32)
            value = np.zeros((levels, 1))
            level, w = np.arange(levels) + 0.0, np.full(levels, 0.01)
        else:
            some = rows[start : start + IN_CACHE]
            (index, value), level, w = _predictors(table, some, target, c), table[:, target][some], weight[some]
        linear, slope, curve = _linear(theta, index, value), np.empty(len(w)), np.zeros(len(w))
        for n in range(len(w)):
            own = int(level[n])
            above, below = size + min(own, levels - 2), size + max(own - 1, 0)
            high = _expit(theta[above, 0] - linear[n, 0]) if own < levels - 1 else 1.0
            low = _expit(theta[below, 0] - linear[n, 0]) if own > 0 else 0.0
            total += w[n] * np.log(high - low)
            up, down = high * (1 - high) / (high - low), -low * (1 - low) / (high - low)
            score[above] += w[n] * up
            score[below] += w[n] * down
            slope[n] = -w[n] * (up + down)
            if informed:
                upper, lower = w[n] * up * (up - 1 + 2 * high), w[n] * down * (down - 1 + 2 * low)
                both = w[n] * up * down
                half[above, above] += upper / 2
                half[below, below] += lower / 2
                half[above, below] += both
                curve[n] = upper + lower + 2 * both
                for v in range(index.shape[1]):
                    half[above, index[n, v]] -= (upper + both) * value[n, v]
                    half[below, index[n, v]] -= (lower + both) * value[n, v]
        _add_products(score, index, value, slope)
        if informed:
            _add_squares(half, index, value, curve)
    return total, score.reshape(-1, 1), half + half.T


@compiled
def linear_sums(
    table: Floats, rows: Ints, weight: Floats, target: int, c: Coding, y: Floats
) -> tuple[Floats, Floats]:
    """X'X and X'y; `y` is of the `rows`."""
    half, products = np.zeros((c.size, c.size)), np.zeros(c.size)
    for start in range(0, len(rows), IN_CACHE):
        some = rows[start : start + IN_CACHE]
        index, value = _predictors(table, some, target, c)
        _add_products(products, index, value, weight[some] * y[start : start + IN_CACHE])
        _add_squares(half, index, value, weight[some])
    return half + half.T, products


@inlined
def _uniform(key: int, stream: int) -> float:
    bits = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(stream)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (float((bits ^ (bits >> np.uint64(31))) >> np.uint64(12)) + 0.5) / 2.0**52


@compiled
def draw(
    table: Floats,
    rows: Ints,
    keys: Ints,
    stream: int,
    target: int,
    c: Coding,
    kind: int,
    theta: Floats,
    values: Floats,
) -> None:
    """Fill the target in these rows. A continuous one's `theta` ends with the SD of its normal score."""
    size, levels = c.size, theta.shape[1]
    for start in range(0, len(rows), IN_CACHE):
        some = rows[start : start + IN_CACHE]
        linear = _linear(theta, *_predictors(table, some, target, c))
        for n in range(len(some)):
            chance, level = _uniform(keys[some[n]], stream), 0
            if kind == NOMINAL:
                left = chance - 1
                for k in range(levels):
                    linear[n, k] = math.exp(min(linear[n, k], 600.0))
                    left += chance * linear[n, k]
                for k in range(levels):
                    level, left = level + (left > 0), left - linear[n, k]
            elif kind == ORDINAL:
                latent = linear[n, 0] + math.log(chance / (1 - chance))
                for cut in range(size, len(theta)):
                    level += latent > theta[cut, 0]
            else:
                noise = math.sqrt(-2 * math.log(chance)) * math.cos(
                    2 * math.pi * _uniform(keys[some[n]], ~stream)
                )
                share = (linear[n, 0] + theta[size, 0] * noise) / (2 * SCORE_LIMIT) + 0.5
                level = int(min(max(share, 0.0), 1.0) * (len(values) - 1) + 0.5)
            table[some[n], target] = values[level] if kind == CONTINUOUS else level
