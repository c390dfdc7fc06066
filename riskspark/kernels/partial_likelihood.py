"""The sums of a partial likelihood, in time linear in the rows. Pfeiffer & Gail 4.6, 4.27 and 4.40.

A slot is an event time, a band of time or a matched set, within a stratum. Row i is at risk in the slots from
`first[i]` up to `after[i]`, and its event is in the last of them.
"""

import math
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.kernels.jit import compiled, inlined
from riskspark.kernels.sums import accumulated

NO_EVENT, CASE, OTHER_EVENT, CENSORED_AT_SLOT = range(4)


class Cells(NamedTuple):
    """Rows of a regression. Rows that are alike up to `fold` may be merged, by adding the rest."""

    x: Floats
    first: Ints
    after: Ints
    event: Ints
    fold: Ints
    exposure: Floats
    """The weight in a risk set: sampling weight, times exp(offset), times years at risk in a band."""
    weight: Floats
    rows: Ints


@inlined
def _risk(c: Cells, i: int, beta: Floats, centre: Floats) -> float:
    linear = 0.0
    for j in range(len(beta)):
        linear += beta[j] * (c.x[i, j] - centre[j])
    return c.exposure[i] * math.exp(linear)


@inlined
def _add(sums: Floats, k: int, c: Cells, i: int, risk: float, centre: Floats) -> None:
    sums[k, 0] += risk
    for j in range(len(centre)):
        sums[k, j + 1] += risk * (c.x[i, j] - centre[j])


@compiled
def risk_changes(c: Cells, left_out: int, beta: Floats, centre: Floats, opens: Mask, marked: int) -> Floats:
    """[0]: how the risk set's sums of r (1, x) grow at each slot, going backwards in time.

    [1], if `marked` is an event: those sums over the rows that end with it. `opens` marks a stratum's first
    slot.
    """
    sums = np.zeros((2 if marked else 1, len(opens), len(beta) + 1))
    changes, ending = sums[0], sums[-1]
    for i in range(len(c.first)):
        if c.fold[i] != left_out:
            risk = _risk(c, i, beta, centre)
            _add(changes, c.after[i] - 1, c, i, risk, centre)
            if not opens[c.first[i]]:
                _add(changes, c.first[i] - 1, c, i, -risk, centre)
            if marked and c.event[i] == marked:
                _add(ending, c.after[i] - 1, c, i, risk, centre)
    return sums


@compiled
def within_strata(values: Floats, opens: Mask, backwards: bool) -> Floats:
    """Running sums of [slot, measure] that start afresh in each stratum."""
    sums = values.copy()
    for step in range(1, len(opens)):
        k = len(opens) - step if backwards else step
        if not opens[k]:
            for j in range(values.shape[1]):
                if backwards:
                    sums[k - 1, j] += sums[k, j]
                else:
                    sums[k, j] += sums[k - 1, j]
    return sums


def before_each(values: Floats) -> Floats:
    """The sums of [slot, measure] before each slot, and after the last."""
    return np.ascontiguousarray(accumulated(values.T).T)


@compiled
def at_events(
    at_risk: Floats, tied: Floats, cases: Floats, count: Ints
) -> tuple[float, Floats, Floats, Floats, Floats]:
    """Efron's sums, or Breslow's where `count` is 1. `tied` is the cases' own part of `at_risk`.

    Returns the sum of log S0; the sum of E E'; and by slot: the cases' mean E; the baseline's step times
    (1, E, 1 / S0); and what a tied case, who is at risk for part of the step only, has more of those.
    """
    slots, size = at_risk.shape
    logs, squares = 0.0, np.zeros((size, size))
    means, steps, own = np.zeros((slots, size)), np.zeros((slots, size + 1)), np.zeros((slots, size + 1))
    e = np.empty(size + 1)
    for k in range(slots):
        for turn in range(count[k]):
            gone, weight = turn / count[k], cases[k] / count[k]
            total = at_risk[k, 0] - gone * tied[k, 0]
            logs += weight * np.log(total)
            e[size] = 1 / total
            for a in range(size):
                e[a] = (at_risk[k, a] - gone * tied[k, a]) * e[size]
                means[k, a] += e[a] / count[k]
                for b in range(a + 1):
                    squares[a, b] += weight * e[a] * e[b]
            for a in range(size + 1):
                steps[k, a] += weight * e[size] * e[a]
                own[k, a] -= gone * weight * e[size] * e[a]
    return logs, (squares + np.tril(squares, -1).T)[1:, 1:], means[:, 1:], steps, own


@compiled
def expected_squares(
    c: Cells, left_out: int, beta: Floats, centre: Floats, running: Floats, more: Floats, marked: int
) -> Floats:
    """The sum of x x' times each row's expected events.

    `running` is the cumulative baseline before each slot.
    """
    size = len(beta)
    total, chunk, filled = np.zeros((size, size)), np.zeros((256, size)), 0
    for i in range(len(c.first) if size else 0):
        if c.fold[i] != left_out:
            hazard = running[c.after[i]] - running[c.first[i]]
            hazard += more[c.after[i] - 1] if marked and c.event[i] == marked else 0.0
            root = math.sqrt(max(_risk(c, i, beta, centre) * hazard, 0.0))
            for j in range(size):
                chunk[filled, j] = root * (c.x[i, j] - centre[j])
            filled += 1
            if filled == len(chunk):
                total, filled = total + chunk.T @ chunk, 0
    return total + chunk[:filled].T @ chunk[:filled] if filled else total


@compiled
def block_residuals(
    first: Ints, after: Ints, risk: Floats, running: Floats, block: Ints, edges: Ints, person: Ints, out: Floats
) -> None:
    """Take from `out[person, block]` each row's `risk` times the growth of `running` over its slots there."""
    for i in range(len(first)):
        if first[i] < after[i]:
            for b in range(block[first[i]], block[after[i] - 1] + 1):
                out[person[i], b] -= risk[i] * (
                    running[min(after[i], edges[b + 1])] - running[max(first[i], edges[b])]
                )


@inlined
def _mixed(bits: np.uint64, more: np.uint64) -> np.uint64:
    bits = (bits ^ more) * np.uint64(0x9E3779B97F4A7C15)
    return bits ^ (bits >> np.uint64(29))


@compiled
def collapsed(c: Cells) -> Cells:
    """With the rows that are alike merged."""
    size, words = 2 * len(c.first) + 1, c.x.view(np.uint64)
    table, kept, found = np.full(size, -1, dtype=np.int32), np.empty(len(c.first), dtype=np.int64), 0
    exposure, weight, rows = np.zeros_like(c.exposure), np.zeros_like(c.weight), np.zeros_like(c.rows)
    for i in range(len(c.first)):
        bits = _mixed(
            _mixed(np.uint64(c.first[i]), np.uint64(4 * c.fold[i] + c.event[i])), np.uint64(c.after[i])
        )
        for j in range(words.shape[1]):
            bits = _mixed(bits, words[i, j])
        at = np.int64(bits % np.uint64(size))
        while table[at] >= 0:
            k = kept[table[at]]
            same = c.first[k] == c.first[i] and c.after[k] == c.after[i]
            same = same and c.event[k] == c.event[i] and c.fold[k] == c.fold[i]
            for j in range(words.shape[1]):
                same = same and words[k, j] == words[i, j]
            if same:
                break
            at = (at + 1) % size
        if table[at] < 0:
            table[at], kept[found], found = found, i, found + 1
        exposure[table[at]] += c.exposure[i]
        weight[table[at]] += c.weight[i]
        rows[table[at]] += c.rows[i]
    kept = kept[:found]
    sums = exposure[:found].copy(), weight[:found].copy(), rows[:found].copy()
    return Cells(
        c.x[kept], c.first[kept], c.after[kept], c.event[kept], c.fold[kept], sums[0], sums[1], sums[2]
    )
