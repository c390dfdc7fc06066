"""The sums of a partial likelihood, in time linear in the rows. Pfeiffer & Gail 4.6, 4.27 and 4.40.

A risk set is an event time, a band of time or a matched set, within a stratum. The risk sets are numbered in
order of stratum and then of time. Row i is in those from `first_set[i]` up to but not including `end_set[i]`,
and its event is in the last of them. With x about its centre, the notation is

    r  = exposure exp(beta x)    a row's risk score
    S0 = sum of r                over a risk set
    S1 = sum of r x              over a risk set
    E  = S1 / S0                 the mean of x that the model expects of a case there

No risk set is ever listed. Going backwards in time, a row is added to S0 and S1 at its last risk set and taken
off before its first, so they are running sums. `restarts` marks each risk set that shares nobody with the one
before it, such as the first of a stratum.

Some rows need their sums kept apart: tied cases under Efron's rule, and competing events in Fine and Gray's
model. `tracked_ending` is the ending of those rows, or `NO_EVENT` if there are none.
"""

import math
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.kernels.jit import compiled, inlined
from riskspark.kernels.sums import accumulated

NO_EVENT = 0
"""The row leaves between two risk sets, or goes on as another row."""
CASE = 1
"""The row ends with the event that the regression is of."""
OTHER_EVENT = 2
"""The row ends with an event of another cause."""
CENSORED_AT_EVENT_TIME = 3
"""The row is censored at the very time of its last risk set."""
ENDINGS = 4
"""The number of ways in which a row can end."""

HAZARD = 0
"""The column of `RiskSetSums.steps` that holds the baseline's step."""
TIMES_MEAN = slice(1, -1)
"""The columns that hold the step times E."""
OVER_S0 = -1
"""The column that holds the step over S0."""

ROWS_IN_CACHE = 256
"""The rows whose outer products are added by one matrix product."""


class RegressionRows(NamedTuple):
    """The rows of a regression. Those that agree in the first five fields merge by adding the last three."""

    x: Floats
    """The design matrix, [row, term]. The sums pass over any further columns that a fit carries after it."""
    first_set: Ints
    end_set: Ints
    ending: Ints
    fold: Ints
    exposure: Floats
    """The weight in a risk set: the sampling weight, times exp(offset), times the years at risk in a band."""
    weight: Floats
    """The sampling weight."""
    multiplicity: Ints
    """The number of rows that were merged into this one."""


class RiskSetSums(NamedTuple):
    """The parts of a partial likelihood that depend on the risk sets alone. Sums over cases are weighted."""

    log_denominator: float
    """The sum over the cases of log S0."""
    mean_products: Floats
    """The sum over the cases of E E'."""
    mean_covariates: Floats
    """The mean of E over the cases of each risk set, [risk set, term]."""
    steps: Floats
    """The step of the cumulative baseline hazard times (1, E, 1 / S0), [risk set, term + 2]."""
    tied_corrections: Floats
    """What to add to `steps` for a tied case, who under Efron's rule is at risk for only part of the step."""


@inlined
def _risk_score(rows: RegressionRows, row: int, beta: Floats, centre: Floats) -> float:
    linear_predictor = 0.0
    for term in range(len(beta)):
        linear_predictor += beta[term] * (rows.x[row, term] - centre[term])
    return rows.exposure[row] * math.exp(linear_predictor)


@inlined
def _add_row(sums: Floats, risk_set: int, rows: RegressionRows, row: int, risk: float, centre: Floats) -> None:
    """Add r (1, x) of one row to the sums of one risk set."""
    sums[risk_set, 0] += risk
    for term in range(len(centre)):
        sums[risk_set, term + 1] += risk * (rows.x[row, term] - centre[term])


@compiled
def risk_set_changes(
    rows: RegressionRows, left_out: int, beta: Floats, centre: Floats, restarts: Mask, tracked_ending: int
) -> Floats:
    """Return how (S0, S1) grows at each risk set, going backwards in time, without the fold `left_out`.

    The result is [layer, risk set, 1 + term], so that those of separate rows add. The changes are the first
    layer. With a `tracked_ending`, a second layer has the sums of r (1, x) over the rows that end so there.
    """
    is_tracking = tracked_ending != NO_EVENT
    sums = np.zeros((2 if is_tracking else 1, len(restarts), len(beta) + 1))
    changes = sums[0]
    tracked_sums = sums[-1]
    for row in range(len(rows.first_set)):
        if rows.fold[row] == left_out:
            continue
        risk = _risk_score(rows, row, beta, centre)
        _add_row(changes, rows.end_set[row] - 1, rows, row, risk, centre)
        if not restarts[rows.first_set[row]]:
            _add_row(changes, rows.first_set[row] - 1, rows, row, -risk, centre)
        if is_tracking and rows.ending[row] == tracked_ending:
            _add_row(tracked_sums, rows.end_set[row] - 1, rows, row, risk, centre)
    return sums


@compiled
def running_sums(values: Floats, restarts: Mask, backwards: bool) -> Floats:
    """Return the running sums of [risk set, measure], which start afresh in each stratum."""
    sums = values.copy()
    for step in range(1, len(restarts)):
        risk_set = len(restarts) - step if backwards else step
        if restarts[risk_set]:
            continue
        for measure in range(values.shape[1]):
            if backwards:
                sums[risk_set - 1, measure] += sums[risk_set, measure]
            else:
                sums[risk_set, measure] += sums[risk_set - 1, measure]
    return sums


def sums_before(values: Floats) -> Floats:
    """Return the sums of [risk set, measure] before each risk set, and then the total."""
    return np.ascontiguousarray(accumulated(values.T).T)


@compiled
def risk_set_sums(at_risk: Floats, tied: Floats, case_weight: Floats, turns: Ints) -> RiskSetSums:
    """Sum over the risk sets by Efron's rule for ties, which is Breslow's where `turns` is 1.

    The d tied cases of a risk set fail in d turns, each with their mean weight. In turn j = 0, ..., d - 1 the
    share j / d of each of them has gone, so the risk set has S0 - (j / d) S0_tied, and likewise for S1.

    at_risk: (S0, S1) of each risk set.
    tied: the part of those sums that is the cases' own.
    case_weight: the weight of each risk set's cases together.
    turns: d for Efron's rule and 1 for Breslow's; 0 where there is no case.
    """
    risk_sets, size = at_risk.shape
    log_denominator = 0.0
    lower_products = np.zeros((size, size))
    means = np.zeros((risk_sets, size))
    steps = np.zeros((risk_sets, size + 1))
    tied_corrections = np.zeros((risk_sets, size + 1))
    ratios = np.empty(size + 1)  # (1, E, 1 / S0) in one turn
    for risk_set in range(risk_sets):
        for turn in range(turns[risk_set]):
            share_gone = turn / turns[risk_set]
            weight = case_weight[risk_set] / turns[risk_set]
            s0 = at_risk[risk_set, 0] - share_gone * tied[risk_set, 0]
            log_denominator += weight * np.log(s0)
            over_s0 = 1 / s0
            ratios[size] = over_s0
            for a in range(size):
                ratios[a] = (at_risk[risk_set, a] - share_gone * tied[risk_set, a]) * over_s0
                means[risk_set, a] += ratios[a] / turns[risk_set]
                for b in range(a + 1):
                    lower_products[a, b] += weight * ratios[a] * ratios[b]
            for a in range(size + 1):
                steps[risk_set, a] += weight * over_s0 * ratios[a]
                tied_corrections[risk_set, a] -= share_gone * weight * over_s0 * ratios[a]
    products = lower_products + np.tril(lower_products, -1).T
    return RiskSetSums(log_denominator, products[1:, 1:], means[:, 1:], steps, tied_corrections)


@compiled
def expected_products(
    rows: RegressionRows,
    left_out: int,
    beta: Floats,
    centre: Floats,
    cumulative_hazard: Floats,
    extra_hazard: Floats,
    tracked_ending: int,
) -> Floats:
    """Return the sum over the rows of x x' times the row's expected events, without the fold `left_out`.

    This equals the sum over the cases of S2 / S0, where S2 is the risk set's sum of r x x', but it needs no
    matrix for each risk set. A row expects r times the baseline hazard over its risk sets.

    cumulative_hazard: the cumulative baseline hazard before each risk set.
    extra_hazard: by last risk set, what a row with the `tracked_ending` has beyond that.
    """
    terms = len(beta)
    total = np.zeros((terms, terms))
    if terms == 0:
        return total
    scaled_rows = np.zeros((ROWS_IN_CACHE, terms))
    filled = 0
    for row in range(len(rows.first_set)):
        if rows.fold[row] == left_out:
            continue
        hazard = cumulative_hazard[rows.end_set[row]] - cumulative_hazard[rows.first_set[row]]
        if tracked_ending != NO_EVENT and rows.ending[row] == tracked_ending:
            hazard += extra_hazard[rows.end_set[row] - 1]
        root_of_expected = math.sqrt(max(_risk_score(rows, row, beta, centre) * hazard, 0.0))
        for term in range(terms):
            scaled_rows[filled, term] = root_of_expected * (rows.x[row, term] - centre[term])
        filled += 1
        if filled == ROWS_IN_CACHE:
            total = total + scaled_rows.T @ scaled_rows
            filled = 0
    if filled:
        total = total + scaled_rows[:filled].T @ scaled_rows[:filled]
    return total


@compiled
def subtract_by_block(
    first_set: Ints,
    end_set: Ints,
    risk: Floats,
    cumulative: Floats,
    block_of_set: Ints,
    block_edges: Ints,
    column_of_block: Ints,
    person: Ints,
    totals: Floats,
) -> None:
    """Take from `totals[person, column]` each row's `risk` times the growth of `cumulative` in each block.

    A block is a run of risk sets, from one of `block_edges` to the next. Only the row's own risk sets count.
    """
    for row in range(len(first_set)):
        if first_set[row] >= end_set[row]:
            continue
        for block in range(block_of_set[first_set[row]], block_of_set[end_set[row] - 1] + 1):
            start = max(first_set[row], block_edges[block])
            end = min(end_set[row], block_edges[block + 1])
            totals[person[row], column_of_block[block]] -= risk[row] * (cumulative[end] - cumulative[start])


@inlined
def _mixed(bits: np.uint64, word: np.uint64) -> np.uint64:
    """Stir one more word into a hash."""
    bits = (bits ^ word) * np.uint64(0x9E3779B97F4A7C15)
    return bits ^ (bits >> np.uint64(29))


@inlined
def _hash_of_row(rows: RegressionRows, x_bits: Ints, row: int) -> np.uint64:
    bits = _mixed(np.uint64(rows.first_set[row]), np.uint64(ENDINGS * rows.fold[row] + rows.ending[row]))
    bits = _mixed(bits, np.uint64(rows.end_set[row]))
    for term in range(x_bits.shape[1]):
        bits = _mixed(bits, x_bits[row, term])
    return bits


@compiled
def merge_alike(rows: RegressionRows) -> RegressionRows:
    """Merge the rows that agree in x, risk sets, ending and fold. The first of each kind keeps its place.

    Kinds are found in a hash table with open addressing, which is never more than half full.
    """
    row_count = len(rows.first_set)
    x_bits = rows.x.view(np.uint64)
    table_size = 2 * row_count + 1
    kind_at = np.full(table_size, -1, dtype=np.int32)
    first_of_kind = np.empty(row_count, dtype=np.int64)
    kinds = 0
    exposure = np.zeros_like(rows.exposure)
    weight = np.zeros_like(rows.weight)
    multiplicity = np.zeros_like(rows.multiplicity)
    for row in range(row_count):
        place = np.int64(_hash_of_row(rows, x_bits, row) % np.uint64(table_size))
        while kind_at[place] >= 0:
            other = first_of_kind[kind_at[place]]
            alike = rows.first_set[other] == rows.first_set[row] and rows.end_set[other] == rows.end_set[row]
            alike = alike and rows.ending[other] == rows.ending[row] and rows.fold[other] == rows.fold[row]
            for term in range(x_bits.shape[1]):
                alike = alike and x_bits[other, term] == x_bits[row, term]
            if alike:
                break
            place = (place + 1) % table_size
        if kind_at[place] < 0:
            kind_at[place] = kinds
            first_of_kind[kinds] = row
            kinds += 1
        kind = kind_at[place]
        exposure[kind] += rows.exposure[row]
        weight[kind] += rows.weight[row]
        multiplicity[kind] += rows.multiplicity[row]
    kept = first_of_kind[:kinds]
    return RegressionRows(
        rows.x[kept],
        rows.first_set[kept],
        rows.end_set[kept],
        rows.ending[kept],
        rows.fold[kept],
        exposure[:kinds].copy(),
        weight[:kinds].copy(),
        multiplicity[:kinds].copy(),
    )
