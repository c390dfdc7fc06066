"""Sums by group, and sums by key that merge to the same result in any order."""

from dataclasses import dataclass

import numpy as np

from riskspark.arrays import Floats, Ints
from riskspark.kernels.jit import compiled


@compiled
def sum_by(group: Ints, groups: int, values: Floats) -> Floats:
    """Add [measure, person] into [group, measure]."""
    sums = np.zeros((groups, len(values)))
    for i in range(len(group)):
        for measure in range(len(values)):
            sums[group[i], measure] += values[measure, i]
    return sums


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
    def of(cls, keys: Ints, sums: Floats, budget: int, shift: int = 0) -> "Tally":
        order = np.argsort(keys, kind="stable")
        keys, sums = keys[order], sums[order]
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
