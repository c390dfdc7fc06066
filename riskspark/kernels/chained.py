"""The regressions of chained equations, and their draws, on a table [row, variable] of codes and numbers.

Variable v has the coefficients from `base[v]` on: one for each level if it is categorical, and otherwise one.
"""

import math
from typing import NamedTuple

import numpy as np

from riskspark.arrays import Floats, Ints, Mask
from riskspark.kernels.jit import compiled, inlined

NOMINAL, ORDINAL, CONTINUOUS = range(3)
SCORE_LIMIT = 4.0
"""A continuous variable's values are tabulated at evenly spaced normal scores, from minus this to this."""


class Coding(NamedTuple):
    base: Ints
    categorical: Mask
    size: int


@inlined
def _load(table: Floats, i: int, target: int, c: Coding, index: Ints, value: Floats) -> None:
    """Row i's predictors, as each one's coefficient and value."""
    for v in range(len(index)):
        index[v] = c.base[v] + (int(table[i, v]) if c.categorical[v] and v != target else 0)
        value[v] = 0.0 if v == target else 1.0 if c.categorical[v] else table[i, v]


@inlined
def _linear(theta: Floats, k: int, index: Ints, value: Floats) -> float:
    total = 0.0
    for v in range(len(index)):
        total += theta[index[v], k] * value[v]
    return total


@inlined
def _odds(theta: Floats, index: Ints, value: Floats, odds: Floats) -> float:
    """Of each level after the first, against that. Returns one plus their sum."""
    total = 1.0
    for k in range(len(odds)):
        odds[k] = math.exp(min(_linear(theta, k, index, value), 600.0))
        total += odds[k]
    return total


@inlined
def _expit(x: float) -> float:
    return 1 / (1 + math.exp(min(-x, 700.0)))


@compiled
def nominal_sums(
    table: Floats, rows: Ints, weight: Floats, target: int, c: Coding, theta: Floats, informed: bool
) -> tuple[float, Floats, Floats]:
    """The multinomial log likelihood at `theta` [coefficient, level], its score and, if wanted, information."""
    levels, variables = theta.shape[1], table.shape[1]
    total, score, half = 0.0, np.zeros_like(theta), np.zeros((c.size * informed, c.size, levels * levels))
    index, value, p, pairs = (
        np.empty(variables, np.int64),
        np.empty(variables),
        np.empty(levels),
        np.empty(levels**2),
    )
    for i in rows:
        _load(table, i, target, c, index, value)
        everything, own = _odds(theta, index, value, p), int(table[i, target]) - 1
        total += weight[i] * np.log((p[own] if own >= 0 else 1.0) / everything)
        for k in range(levels):
            p[k] /= everything
            for v in range(variables):
                score[index[v], k] += weight[i] * ((k == own) - p[k]) * value[v]
        if informed:
            for k in range(levels):
                for j in range(levels):
                    pairs[k * levels + j] = weight[i] * p[k] * ((k == j) - p[j])
            for v in range(variables):
                for u in range(v + 1):
                    product = value[v] * value[u] * (0.5 if u == v else 1.0)
                    for k in range(len(pairs)):
                        half[index[v], index[u], k] += product * pairs[k]
    return total, score, half


@compiled
def ordinal_sums(
    table: Floats, rows: Ints, weight: Floats, target: int, c: Coding, theta: Floats, informed: bool
) -> tuple[float, Floats, Floats]:
    """Likewise for proportional odds. `theta` is one column: the coefficients, then the cut points.

    A hundredth of a row at each level keeps the cut points in order.
    """
    levels, variables = len(theta) - c.size + 1, table.shape[1]
    total, score, half = 0.0, np.zeros_like(theta), np.zeros((len(theta) * informed, len(theta), 1))
    index, value = np.zeros(variables, np.int64), np.zeros(variables)
    for n in range(-levels, len(rows)):
        own, w = n + levels, 0.01
        if n >= 0:
            _load(table, rows[n], target, c, index, value)
            own, w = int(table[rows[n], target]), weight[rows[n]]
        linear, above, below = (
            _linear(theta, 0, index, value),
            c.size + min(own, levels - 2),
            c.size + max(own - 1, 0),
        )
        high = _expit(theta[above, 0] - linear) if own < levels - 1 else 1.0
        low = _expit(theta[below, 0] - linear) if own > 0 else 0.0
        total += w * np.log(high - low)
        up, down = high * (1 - high) / (high - low), -low * (1 - low) / (high - low)
        score[above, 0] += w * up
        score[below, 0] += w * down
        for v in range(variables):
            score[index[v], 0] -= w * (up + down) * value[v]
        if informed:
            upper, lower, both = w * up * (up - 1 + 2 * high), w * down * (down - 1 + 2 * low), w * up * down
            half[above, above, 0] += upper / 2
            half[below, below, 0] += lower / 2
            half[above, below, 0] += both
            for v in range(variables):
                half[above, index[v], 0] -= (upper + both) * value[v]
                half[below, index[v], 0] -= (lower + both) * value[v]
                for u in range(v + 1):
                    half[index[v], index[u], 0] += (
                        (upper + lower + 2 * both) * value[v] * value[u] / (1 + (u == v))
                    )
    return total, score, half


@compiled
def linear_sums(
    table: Floats, rows: Ints, weight: Floats, target: int, c: Coding, y: Floats
) -> tuple[Floats, Floats]:
    """X'X and X'y; `y` is of the `rows`."""
    half, products = np.zeros((c.size, c.size)), np.zeros(c.size)
    index, value = np.empty(table.shape[1], np.int64), np.empty(table.shape[1])
    for n, i in enumerate(rows):
        _load(table, i, target, c, index, value)
        for v in range(len(index)):
            products[index[v]] += weight[i] * value[v] * y[n]
            for u in range(v + 1):
                half[index[v], index[u]] += weight[i] * value[v] * value[u] * (0.5 if u == v else 1.0)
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
    index, value, odds = np.empty(table.shape[1], np.int64), np.empty(table.shape[1]), np.empty(theta.shape[1])
    for i in rows:
        _load(table, i, target, c, index, value)
        chance, level = _uniform(keys[i], stream), 0
        if kind == NOMINAL:
            left = chance * _odds(theta, index, value, odds) - 1
            while left > 0 and level < len(odds):
                left, level = left - odds[level], level + 1
        elif kind == ORDINAL:
            latent = _linear(theta, 0, index, value) + math.log(chance / (1 - chance))
            for cut in range(c.size, len(theta)):
                level += latent > theta[cut, 0]
        else:
            noise = math.sqrt(-2 * math.log(chance)) * math.cos(2 * math.pi * _uniform(keys[i], ~stream))
            share = (_linear(theta, 0, index, value) + theta[c.size, 0] * noise) / (2 * SCORE_LIMIT) + 0.5
            level = int(min(max(share, 0.0), 1.0) * (len(values) - 1) + 0.5)
        table[i, target] = values[level] if kind == CONTINUOUS else level
