"""Ranks and pair counts, exact under ties and weights."""

import numpy as np

from riskspark.core.arrays import Floats, Ints, risk_bits
from riskspark.kernels.jit import compiled


def positions(values: Floats, risks: Floats) -> Ints:
    """Each risk's place among sorted, distinct `values`: 2k + 1 if it equals value k, 2k if just below it."""
    return _positions(risk_bits(values), risk_bits(risks))


def at_or_below(values: Ints, keys: Ints) -> Ints:
    """How many of the sorted, distinct `values` are no more than each key. All are at least 0."""
    if len(values) > 8 * len(keys):
        return np.searchsorted(values, keys, side="right")
    return (_positions(values, keys) + 1) >> 1


@compiled
def _positions(values: Ints, keys: Ints) -> Ints:
    """A table of the leading bits narrows each search to a few neighbouring values."""
    found = np.zeros(len(keys), dtype=np.int64)
    if len(values) == 0:
        return found
    least, shift = values[min(1, len(values) - 1)], 0  # the first may be zero, whose bits are far from the rest
    while (values[-1] - least) >> shift >= 2 * len(values):
        shift += 1
    starts = np.zeros(((values[-1] - least) >> shift) + 2, dtype=np.int64)
    for value in values:
        starts[(max(value - least, 0) >> shift) + 1] += 1
    starts = np.cumsum(starts)
    for i, key in enumerate(keys):
        bucket = min(max(key - least, 0) >> shift, len(starts) - 2)
        low, high = starts[bucket], starts[bucket + 1]
        while low < high:
            middle = (low + high) // 2
            if values[middle] < key:
                low = middle + 1
            else:
                high = middle
        found[i] = 2 * low + (low < len(values) and values[low] == key)
    return found


@compiled
def earlier_and_lower(
    times: Ints, ranks: Ints, weights: Floats, asked_times: Ints, asked_ranks: Ints, size: int
) -> Floats:
    """For each one asked, the weight of those strictly earlier and of lower rank; an equal rank counts a half.

    Both sets are sorted by time, and ranks are below `size`. One sweep over a Fenwick tree.
    """
    tree, equal = np.zeros(size + 1), np.zeros(size)
    found, added = np.empty(len(asked_times)), 0
    for i in range(len(asked_times)):
        while added < len(times) and times[added] < asked_times[i]:
            equal[ranks[added]] += weights[added]
            node = ranks[added] + 1
            while node <= size:
                tree[node] += weights[added]
                node += node & -node
            added += 1
        node = asked_ranks[i]
        total = equal[node] / 2
        while node > 0:
            total += tree[node]
            node -= node & -node
        found[i] = total
    return found
