"""Ranks and counts of pairs, which are exact under ties and weights."""

import numpy as np

from riskspark.core.arrays import Floats, Ints, risk_bits
from riskspark.kernels.jit import compiled

_MOST_VALUES_PER_KEY = 8
"""With more values than this for each key, a table of buckets takes longer to build than it saves."""


def positions(values: Floats, risks: Floats) -> Ints:
    """Return each risk's place among the sorted, distinct `values`. Neither may be negative.

    The place is 2k + 1 if the risk equals value k, and 2k if it lies between values k - 1 and k.
    """
    return _positions(risk_bits(values), risk_bits(risks))


def at_or_below(values: Ints, keys: Ints) -> Ints:
    """Count, for each key, the sorted, distinct `values` that do not exceed it. Neither may be negative."""
    if len(values) > _MOST_VALUES_PER_KEY * len(keys):
        return np.searchsorted(values, keys, side="right")
    return (_positions(values, keys) + 1) >> 1


@compiled
def _positions(values: Ints, keys: Ints) -> Ints:
    """Return the `positions` of integers, by a binary search within the bucket of a key's leading bits."""
    places = np.zeros(len(keys), dtype=np.int64)
    if len(values) == 0:
        return places

    # The buckets start at the second value: the first may be a risk of 0, whose bits are far from the rest.
    origin = values[min(1, len(values) - 1)]
    span = values[-1] - origin
    shift = 0
    while span >> shift >= 2 * len(values):
        shift += 1
    last_bucket = span >> shift

    counts = np.zeros(last_bucket + 2, dtype=np.int64)
    for value in values:
        bucket = max(value - origin, 0) >> shift
        counts[bucket + 1] += 1
    bucket_starts = np.cumsum(counts)

    for i, key in enumerate(keys):
        bucket = min(max(key - origin, 0) >> shift, last_bucket)
        low = bucket_starts[bucket]
        high = bucket_starts[bucket + 1]
        while low < high:
            middle = (low + high) // 2
            if values[middle] < key:
                low = middle + 1
            else:
                high = middle
        is_equal = low < len(values) and values[low] == key
        places[i] = 2 * low + is_equal
    return places


@compiled
def earlier_and_lower(
    times: Ints, ranks: Ints, weights: Floats, asked_times: Ints, asked_ranks: Ints, size: int
) -> Floats:
    """Return, for each person i who is asked about, the weight of the people j who are earlier and lower.

        sum_j weights_j 1(times_j < asked_times_i) [1(ranks_j < asked_ranks_i) + 1(ranks_j = asked_ranks_i) / 2]

    A tie in time counts nothing, and a tie in rank a half. Both sets must be sorted by time, and every rank
    must be below `size`.

    One sweep through time adds people to a Fenwick tree. Node n of the tree holds the weight of the b ranks
    below n, where b = n & -n is the lowest set bit of n, so adding or asking visits about log2(size) nodes.
    """
    tree = np.zeros(size + 1)
    weight_at_rank = np.zeros(size)
    totals = np.empty(len(asked_times))
    j = 0
    for i in range(len(asked_times)):
        while j < len(times) and times[j] < asked_times[i]:
            weight_at_rank[ranks[j]] += weights[j]
            node = ranks[j] + 1
            while node <= size:
                tree[node] += weights[j]
                node += node & -node
            j += 1

        node = asked_ranks[i]
        total = weight_at_rank[node] / 2
        while node > 0:
            total += tree[node]
            node -= node & -node
        totals[i] = total
    return totals


@compiled
def earlier_in_stratum(
    times: Ints, ranks: Ints, weights: Floats, asked_times: Ints, asked_ranks: Ints, starts: Ints
) -> Floats:
    """Do as `earlier_and_lower` does, but only among the people of one stratum, each with a tree of its own.

    Stratum s has the ranks from `starts[s]` up to `starts[s + 1]`. The result's first row has the weight of
    all who are earlier, and its second row that of those who are also lower.
    """
    stratum_of_rank = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    trees = np.zeros(starts[-1] + 1)
    weight_at_rank = np.zeros(starts[-1])
    weight_in_stratum = np.zeros(len(starts) - 1)
    totals = np.empty((2, len(asked_times)))
    j = 0
    for i in range(len(asked_times)):
        while j < len(times) and times[j] < asked_times[i]:
            stratum = stratum_of_rank[ranks[j]]
            start = starts[stratum]
            size = starts[stratum + 1] - start
            weight_in_stratum[stratum] += weights[j]
            weight_at_rank[ranks[j]] += weights[j]
            node = ranks[j] - start + 1
            while node <= size:
                trees[start + node] += weights[j]
                node += node & -node
            j += 1

        stratum = stratum_of_rank[asked_ranks[i]]
        start = starts[stratum]
        lower = weight_at_rank[asked_ranks[i]] / 2
        node = asked_ranks[i] - start
        while node > 0:
            lower += trees[start + node]
            node -= node & -node
        totals[0, i] = weight_in_stratum[stratum]
        totals[1, i] = lower
    return totals
