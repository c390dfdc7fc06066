"""Sums by group, and sums by key that merge to the same result in any order."""

from dataclasses import dataclass

import numpy as np

from riskspark.core.arrays import Floats, Ints
from riskspark.kernels.jit import compiled


@compiled
def sum_by(group: Ints, groups: int, values: Floats) -> Floats:
    """Add [measure, person] into [group, measure]."""
    sums = np.zeros((groups, len(values)))
    for i in range(len(group)):
        for measure in range(len(values)):
            sums[group[i], measure] += values[measure, i]
    return sums


@compiled
def cross_products(starts: Ints, columns: Ints, values: Floats, weight: Floats, size: int) -> Floats:
    """X' diag(weight) X, for X given as compressed sparse rows with no column twice in a row."""
    half = np.zeros((size, size))
    for i in range(len(weight)):
        for a in range(starts[i], starts[i + 1]):
            left, row = weight[i] * values[a], columns[a]
            half[row, row] += left * values[a] / 2
            for b in range(a + 1, starts[i + 1]):
                half[row, columns[b]] += left * values[b]
    return half + half.T


def total_by(group: Ints, weight: Floats | None, groups: int = 0) -> Floats:
    """One measure by group; without one, the number of people. Unlike `np.bincount`, always floats."""
    return np.bincount(group, weight, groups).astype(np.float64, copy=False)


def accumulated(steps: Floats) -> Floats:
    """Zero, then the sum after each step, along the last axis."""
    return np.concatenate([np.zeros((*steps.shape[:-1], 1)), np.cumsum(steps, axis=-1)], axis=-1)


def from_the_end(values: Floats) -> Floats:
    """The sum of each value and all after it, along the first axis. It keeps the digits of a small tail."""
    return np.cumsum(values[::-1], axis=0)[::-1]


def ordering(keys: Ints) -> Ints:
    """A stable argsort. Where each key has room for its position, a plain sort does it much faster."""
    bits = len(keys).bit_length()
    if not len(keys) or keys.min() < 0 or int(keys.max()).bit_length() + bits > 63:
        return np.argsort(keys, kind="stable")
    packed = keys.astype(np.int64) << bits | np.arange(len(keys))
    packed.sort()
    return packed & (1 << bits) - 1


def patterns(columns: Floats) -> tuple[Floats, Ints]:
    """The distinct columns of [variable, person] in sorted order, and the one that each person has."""
    pattern = np.zeros(columns.shape[1], dtype=np.int64)
    first = pattern[:1]
    for row in columns:
        values, code = np.unique(row, return_inverse=True)
        _, first, pattern = np.unique(pattern * len(values) + code, return_index=True, return_inverse=True)
    return columns[:, first], pattern


@dataclass(frozen=True)
class Tally:
    """Sums by non-negative integer key, in at most `budget` rows.

    When there are more keys than that, their lowest `shift` bits are dropped, as few as will do. The
    result depends on the set of keys alone, not on how they were split or ordered.
    """

    keys: Ints
    sums: Floats
    """[key, measure]"""
    shift: int
    budget: int

    @classmethod
    def of(cls, keys: Ints, sums: Floats, budget: int = 1 << 62, shift: int = 0) -> "Tally":
        in_runs = np.count_nonzero(keys[1:] < keys[:-1]) < 8  # as when tallies are added; NumPy then merges
        order = np.argsort(keys, kind="stable") if in_runs else ordering(keys)
        keys, sums = keys[order], sums.take(order, axis=0)
        changed = keys[1:] ^ keys[:-1]
        dropped = 0
        while np.count_nonzero(changed >> dropped) >= budget:
            dropped += 1
        starts = np.flatnonzero(np.concatenate([[len(keys) > 0], changed >> dropped]))
        return cls(keys[starts] >> dropped, np.add.reduceat(sums, starts), shift + dropped, budget)

    def __add__(self, other: "Tally") -> "Tally":
        shift = max(self.shift, other.shift)
        keys = np.concatenate([part.keys >> (shift - part.shift) for part in (self, other)])
        return Tally.of(keys, np.concatenate([self.sums, other.sums]), self.budget, shift)
