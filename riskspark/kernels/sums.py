"""Sums by group, running sums, and sums by key that merge to the same result in any order."""

from dataclasses import dataclass

import numpy as np

from riskspark.core.arrays import Floats, Ints
from riskspark.kernels.jit import compiled

_BITS_OF_AN_INTEGER = 63
"""The bits of an int64, apart from its sign."""
_NO_BUDGET = 1 << 62
_FEW_RUNS = 8
"""NumPy's stable sort merges keys that stand in up to this many sorted runs faster than `ordering` sorts."""


@compiled
def sum_by(group: Ints, groups: int, values: Floats) -> Floats:
    """Add `values`, which are [measure, person], within each person's group. The sums are [group, measure]."""
    sums = np.zeros((groups, len(values)))
    for person in range(len(group)):
        for measure in range(len(values)):
            sums[group[person], measure] += values[measure, person]
    return sums


@compiled
def cross_products(starts: Ints, columns: Ints, values: Floats, weight: Floats, size: int) -> Floats:
    """Return X' diag(weight) X, for a sparse matrix X with `size` columns.

    Row i of X has `values[a]` in the column `columns[a]`, for a from `starts[i]` up to `starts[i + 1]`. No row
    may list a column twice.
    """
    # Each pair of entries is visited once, and adding the transpose supplies the other order.
    half = np.zeros((size, size))
    for i in range(len(weight)):
        for a in range(starts[i], starts[i + 1]):
            column = columns[a]
            weighted_value = weight[i] * values[a]
            half[column, column] += weighted_value * values[a] / 2
            for b in range(a + 1, starts[i + 1]):
                half[column, columns[b]] += weighted_value * values[b]
    return half + half.T


def total_by(group: Ints, weight: Floats | None, groups: int = 0) -> Floats:
    """Return the total weight of each of at least `groups` groups, or without weights its number of people.

    Unlike `np.bincount`, this always returns floats.
    """
    return np.bincount(group, weight, groups).astype(np.float64, copy=False)


def accumulated(steps: Floats) -> Floats:
    """Return running sums along the last axis: first zero, and then the sum after each step."""
    zero = np.zeros((*steps.shape[:-1], 1))
    return np.concatenate([zero, np.cumsum(steps, axis=-1)], axis=-1)


def from_the_end(values: Floats) -> Floats:
    """Return the sum of each value and all after it, along the first axis.

    Unlike the total less a running sum, this keeps the digits of a small tail.
    """
    return np.cumsum(values[::-1], axis=0)[::-1]


def ordering(keys: Ints) -> Ints:
    """Return the positions that sort the keys, with equal keys in their own order, as a stable argsort does.

    Where a key and its position fit in one integer, a plain sort of those integers is much faster.
    """
    position_bits = len(keys).bit_length()
    if not len(keys) or keys.min() < 0 or int(keys.max()).bit_length() + position_bits > _BITS_OF_AN_INTEGER:
        return np.argsort(keys, kind="stable")
    packed = (keys.astype(np.int64) << position_bits) | np.arange(len(keys))
    packed.sort()
    position_mask = (1 << position_bits) - 1
    return packed & position_mask


def patterns(columns: Floats) -> tuple[Floats, Ints]:
    """Find the distinct covariate patterns in `columns`, which is [variable, person].

    Returns the patterns as [variable, pattern] in sorted order, and the number of each person's pattern.
    """
    pattern = np.zeros(columns.shape[1], dtype=np.int64)
    first_with_pattern = pattern[:1]
    for variable in columns:
        levels, level = np.unique(variable, return_inverse=True)
        refined = pattern * len(levels) + level
        _, first_with_pattern, pattern = np.unique(refined, return_index=True, return_inverse=True)
    return columns[:, first_with_pattern], pattern


@dataclass(frozen=True)
class Tally:
    """Sums by non-negative integer key, in at most `budget` rows.

    When there are more keys than that, their lowest bits are dropped, as few as will do, so that neighbouring
    keys share a row. The rows depend on the set of keys alone, and not on how they were split or ordered.
    """

    keys: Ints
    """The distinct keys in increasing order, without their lowest `shift` bits."""
    sums: Floats
    """The sums, as [key, measure]."""
    shift: int
    """The number of bits that have been dropped."""
    budget: int

    @classmethod
    def of(cls, keys: Ints, sums: Floats, budget: int = _NO_BUDGET, shift: int = 0) -> "Tally":
        """Add up the rows of `sums` that share a key. The keys have already lost `shift` bits."""
        runs = 1 + np.count_nonzero(keys[1:] < keys[:-1])
        order = np.argsort(keys, kind="stable") if runs <= _FEW_RUNS else ordering(keys)
        keys = keys[order]
        sums = sums.take(order, axis=0)

        # Two neighbours stay apart for as long as they differ in a bit that is kept.
        differing_bits = keys[1:] ^ keys[:-1]
        dropped = 0
        while 1 + np.count_nonzero(differing_bits >> dropped) > budget:
            dropped += 1
        starts = np.flatnonzero(np.concatenate([[len(keys) > 0], differing_bits >> dropped]))
        return cls(keys[starts] >> dropped, np.add.reduceat(sums, starts), shift + dropped, budget)

    def __add__(self, other: "Tally") -> "Tally":
        shift = max(self.shift, other.shift)
        keys = np.concatenate([part.keys >> (shift - part.shift) for part in (self, other)])
        return Tally.of(keys, np.concatenate([self.sums, other.sums]), self.budget, shift)
