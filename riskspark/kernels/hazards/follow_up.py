"""Walks through each person's follow-up, which add her hazards and risks up by interval of time.

The net risk of a cause is its risk if the other causes were removed: 1 - exp(-cumulative hazard).
"""

import math

import numpy as np

from riskspark.core.arrays import CAUSES, TIE, Floats, Ints
from riskspark.kernels.hazards.factored import Factored
from riskspark.kernels.jit import compiled, inlined
from riskspark.kernels.scratch import float_for_each

# The last axis of what `person_time` returns. From OBSERVED on, each measure has a column for each cause, and
# the constants are the first such columns when the causes are those of a job.
PEOPLE = 0
PERSON_YEARS = 1
OBSERVED = 2
HAZARD = OBSERVED + len(CAUSES)
ABSOLUTE_RISK = HAZARD + len(CAUSES)
NET_RISK = ABSOLUTE_RISK + len(CAUSES)

SUBTRACT_BELOW = 0.5
"""Below this cumulative hazard, 1 minus the chance of leaving is as exact as the exponential, and cheaper."""


@compiled
def person_time(
    hazards: Factored,
    entry_age: Floats,
    follow_up: Floats,
    event: Ints,
    weight: Floats,
    origin: Floats,
    edges: Floats,
    group: Ints,
    groups: int,
    with_risks: bool,
) -> Floats:
    """Return the sums of follow-up in each interval of time, as [group, interval, measure].

    The measures are the people who enter the interval and their person-years; then for each cause its events;
    then its cumulative hazard; and `with_risks`, its absolute risk and then its net risk. Every measure but
    the people is weighted. Risks start afresh in each interval. An `event` is 0, or 1 plus its cause.

    The intervals (edges[k], edges[k + 1]] lie on a time scale that reads `origin` at entry: 0 for years of
    follow-up, or the entry age for attained age. The last is open. An exit within `TIE` of an edge belongs to
    the interval that ends there.
    """
    causes = len(hazards.baselines)
    hazard_column = OBSERVED + causes
    risk_column = hazard_column + causes
    net_risk_column = risk_column + causes
    last = len(edges) - 2
    sums = np.zeros((groups, last + 1, net_risk_column + causes if with_risks else risk_column))

    entry = _time_at_entry(hazards, entry_age)
    hazard = float_for_each(hazards.baselines)
    risk = float_for_each(hazards.baselines)
    for i in range(len(follow_up)):
        g = np.uint64(group[i])
        w = weight[i]
        band = _interval_at(hazards.ages, entry[i])
        k = _interval_at(edges, origin[i] + TIE)
        start = 0.0
        while True:
            stop = edges[k + 1] - origin[i]
            leaves = k == last or follow_up[i] <= stop + TIE
            if leaves:
                stop = follow_up[i]
            band = _integrate_span(hazards, i, entry[i], start, stop, band, with_risks, hazard, risk)
            sums[g, k, PEOPLE] += 1
            sums[g, k, PERSON_YEARS] += w * (stop - start)
            for cause in range(causes):
                sums[g, k, hazard_column + cause] += w * hazard[cause]
                if with_risks:
                    sums[g, k, risk_column + cause] += w * risk[cause]
                    sums[g, k, net_risk_column + cause] -= w * math.expm1(-hazard[cause])
            if leaves:
                if event[i] > 0:
                    sums[g, k, OBSERVED + event[i] - 1] += w
                break
            start = stop
            k += 1
    return sums


@compiled
def hazard_changes(
    hazards: Factored, entry_age: Floats, follow_up: Floats, weight: Floats, knots: Floats
) -> Floats:
    """Return how the weighted sum of the hazards of those at risk falls with time, as [interval, 2, measure].

    The sum changes only when someone passes into another band or leaves, so the cost is one step for each of
    her bands, however many knots there are. The measures are each cause's hazard, and then 1, whose integral
    is person-time. A fall in (knots[k], knots[k + 1]] is added to [k, 0], and that fall times its distance
    from `knots[k]` to [k, 1].
    """
    causes = len(hazards.baselines)
    falls = np.zeros((len(knots) - 1, 2, causes + 1))
    entry = _time_at_entry(hazards, entry_age)
    rate = float_for_each(hazards.baselines)
    next_rate = float_for_each(hazards.baselines)
    for i in range(len(follow_up)):
        band = _interval_at(hazards.ages, entry[i])
        _band_hazards(hazards, i, band, rate)
        while True:
            end = _band_end(hazards, band, entry[i], follow_up[i])
            leaves = not end < follow_up[i]
            if not leaves:
                _band_hazards(hazards, i, band + 1, next_rate)
            k = _interval_at(knots, end - TIE / 2)
            for cause in range(causes):
                fall = rate[cause] if leaves else rate[cause] - next_rate[cause]
                rate[cause] = next_rate[cause]
                falls[k, 0, cause] += weight[i] * fall
                falls[k, 1, cause] += weight[i] * fall * (end - knots[k])
            if leaves:
                falls[k, 0, causes] += weight[i]
                falls[k, 1, causes] += weight[i] * (end - knots[k])
                break
            band += 1
    return falls


@compiled
def risks_by_time(
    hazards: Factored, entry_age: Floats, years: Floats, weight: Floats, grid: Floats, group: Ints, groups: int
) -> Floats:
    """Return the weighted sums of risk from entry to each time of a grid, as [group, time, measure].

    The measures are the absolute risk of each cause, and then the net risk of each. The grid must be even and
    start at 0, which gets no row. A person's risks stop growing at her `years`.
    """
    causes = len(hazards.baselines)
    sums = np.zeros((groups, len(grid) - 1, 2 * causes))
    entry = _time_at_entry(hazards, entry_age)
    # These three are over one step of the grid, for someone who has reached its start.
    step_hazard = float_for_each(hazards.baselines)
    step_risk = float_for_each(hazards.baselines)
    step_net_risk = float_for_each(hazards.baselines)
    risk = float_for_each(hazards.baselines)
    net_risk = float_for_each(hazards.baselines)
    for i in range(len(years)):
        g = np.uint64(group[i])
        w = weight[i]
        band = _interval_at(hazards.ages, entry[i])
        survival = 1.0
        for cause in range(causes):
            risk[cause] = 0.0
            net_risk[cause] = 0.0
        same_until = -1.0  # Steps that lie wholly inside one band have the same risks.
        for k in range(len(grid) - 1):
            if grid[k + 1] > same_until:
                start = min(grid[k], years[i])
                stop = min(grid[k + 1], years[i])
                band_end = _band_end(hazards, band, entry[i], years[i])
                same_until = band_end if grid[k + 1] <= band_end else -1.0
                band = _integrate_span(hazards, i, entry[i], start, stop, band, True, step_hazard, step_risk)
                for cause in range(causes):
                    step_net_risk[cause] = -math.expm1(-step_hazard[cause])
            staying = 1.0
            for cause in range(causes):
                risk[cause] += survival * step_risk[cause]
                net_risk[cause] += (1 - net_risk[cause]) * step_net_risk[cause]
                staying -= step_risk[cause]
                sums[g, k, cause] += w * risk[cause]
                sums[g, k, causes + cause] += w * net_risk[cause]
            survival *= staying
    return sums


@compiled
def time_to_reach(hazards: Factored, entry_age: Floats, target: Floats, cause: int) -> Floats:
    """Return the years from entry until the cumulative hazard of a cause reaches `target`.

    They are infinite if it does not get there by the last age.
    """
    years = np.full(len(target), np.inf)
    entry = _time_at_entry(hazards, entry_age)
    rate = float_for_each(hazards.baselines)
    for i in range(len(target)):
        start = 0.0
        remaining = target[i]
        for band in range(_interval_at(hazards.ages, entry[i]), len(hazards.ages) - 1):
            end = hazards.ages[band + 1] - entry[i]
            _band_hazards(hazards, i, band, rate)
            hazard = rate[cause]
            if hazard > 0:
                if hazard * (end - start) >= remaining:
                    years[i] = start + remaining / hazard
                    break
                remaining -= hazard * (end - start)
            start = end
    return years


@inlined
def _integrate_span(
    hazards: Factored,
    person: int,
    entry: float,
    start: float,
    stop: float,
    band: int,
    with_risks: bool,
    hazard: Floats,
    risk: Floats,
) -> int:
    """Put each cause's cumulative hazard and absolute risk over (start, stop] in `hazard` and `risk`.

    The times are years from entry. It starts from `band`, and returns the band that the span ends in.
    A band of width w, with the hazards h_c that add up to h, adds S (1 - exp(-h w)) h_c / h to the risk of
    cause c, where S is the chance of reaching it. Pfeiffer & Gail 4.14 and 5.9; Pastor-Barriuso's appendix.
    """
    causes = len(hazards.baselines)
    rate = float_for_each(hazards.baselines)
    for cause in range(causes):
        hazard[cause] = 0.0
        risk[cause] = 0.0
    survival = 1.0
    while True:
        end = _band_end(hazards, band, entry, stop)
        if end > start:
            width = end - start
            all_causes = _band_hazards(hazards, person, band, rate)
            for cause in range(causes):
                hazard[cause] += rate[cause] * width
            if with_risks and all_causes > 0:
                total = all_causes * width
                leaving = -math.expm1(-total)
                for cause in range(causes):
                    risk[cause] = min(risk[cause] + survival * leaving * (rate[cause] / all_causes), 1.0)
                survival *= 1 - leaving if total < SUBTRACT_BELOW else math.exp(-total)
            start = end
        if not end < stop:
            return band
        band += 1


@inlined
def _band_hazards(hazards: Factored, person: int, band: int, rate: Floats) -> float:
    """Put a person's hazard of each cause in a band in `rate`, and return their sum."""
    k = np.uint64(band)  # An unsigned index spares the test for a negative one.
    stratum = np.uint64(hazards.stratum[person])
    period = np.uint64(hazards.period[k])
    all_causes = 0.0
    for cause in range(len(hazards.baselines)):
        column = min(period, np.uint64(hazards.relatives[cause].shape[1] - 1))
        hazard = hazards.baselines[cause][stratum, k] * hazards.relatives[cause][person, column]
        rate[cause] = hazard
        all_causes += hazard
    return all_causes


@inlined
def _band_end(hazards: Factored, band: int, entry: float, stop: float) -> float:
    """Return the years from entry at which a band ends, or `stop` if that is sooner. The last is open."""
    if band == len(hazards.ages) - 2:
        return stop
    return min(stop, hazards.ages[band + 1] - entry)


@inlined
def _time_at_entry(hazards: Factored, entry_age: Floats) -> Floats:
    """Return what the model's time scale reads at each person's entry."""
    if not hazards.from_entry:
        return entry_age.copy()
    return hazards.years_elapsed.copy() if len(hazards.years_elapsed) else np.zeros(len(entry_age))


@inlined
def _interval_at(edges: Floats, point: float) -> int:
    """Return the interval [edges[k], edges[k + 1]) that holds a point, or the nearest one."""
    low = 0
    high = len(edges) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if edges[np.uint64(middle)] <= point:
            low = middle
        else:
            high = middle
    return low
