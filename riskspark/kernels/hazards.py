"""Exact integrals of two competing hazards that are piecewise constant in age.

Time runs from each person's entry, so a span inside one age band has exactly the width that was asked for.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from riskspark.core.arrays import TIE, Floats, Ints, Mask
from riskspark.kernels.jit import called, compiled, inlined


class Factored(NamedTuple):
    """Person i's disease hazard in band k is `disease[stratum[i], k] * relative[i, period[k]]`."""

    ages: Floats
    disease: Floats
    competing: Floats
    stratum: Ints
    period: Ints
    relative: Floats
    competing_relative: Floats
    """One column will do for all periods."""
    from_entry: bool = False
    """Whether `ages` are years since entry."""

    @staticmethod
    def of(
        ages: Floats,
        baselines: tuple[Floats, ...],
        stratum: Ints,
        period: Ints,
        relatives: tuple[Floats, ...],
        from_entry: bool,
    ) -> "Factored":
        """Make it from arrays by cause."""
        return Factored(
            ages, baselines[0], baselines[1], stratum, period, relatives[0], relatives[1], from_entry
        )

    @property
    def baselines(self) -> tuple[Floats, ...]:
        """For each cause, the baseline hazards as [stratum, band]."""
        return self.disease, self.competing

    @property
    def relatives(self) -> tuple[Floats, ...]:
        """For each cause, the relative hazards as [person, period]."""
        return self.relative, self.competing_relative

    def with_baseline(self, cause: int, baseline: Floats) -> "Factored":
        """Return these hazards with another baseline for one cause."""
        return self._replace(competing=baseline) if cause else self._replace(disease=baseline)

    def with_relative(self, cause: int, relative: Floats) -> "Factored":
        """Return these hazards with other relative hazards for one cause."""
        return self._replace(competing_relative=relative) if cause else self._replace(relative=relative)

    def for_people(self, rows: Mask | Ints) -> "Factored":
        """Return the hazards of some of the people."""
        return self._replace(
            stratum=self.stratum[rows],
            relative=self.relative[rows],
            competing_relative=self.competing_relative[rows],
        )

    @staticmethod
    def joined(parts: Sequence["Factored"]) -> "Factored":
        """Return the people of several batches."""
        if not all(np.array_equal(h.period, parts[0].period) for h in parts):
            parts = [_by_band(h) for h in parts]
        before = np.cumsum([0, *(len(h.disease) for h in parts)], dtype=np.int32)
        parts = [h._replace(stratum=h.stratum + rows) for h, rows in zip(parts, before, strict=False)]
        names = ("disease", "competing", "stratum", "relative", "competing_relative")
        stacked: dict[str, Any] = {name: np.concatenate([getattr(h, name) for h in parts]) for name in names}
        return parts[0]._replace(**stacked)


def _by_band(h: Factored) -> Factored:
    for cause, relative in enumerate(h.relatives):
        by_band = relative[:, np.minimum(h.period, relative.shape[1] - 1)]
        h = h.with_relative(cause, np.ascontiguousarray(by_band))
    return h._replace(period=np.arange(len(h.period)))


class Integrals(NamedTuple):
    """What hazards add up to over a span of time, each as [cause, person]."""

    cumulative_hazard: Floats
    absolute_risk: Floats


@inlined
def _clock(h: Factored, entry_age: Floats) -> Floats:
    """What the model's clock reads at each person's entry."""
    return np.zeros(len(entry_age)) if h.from_entry else entry_age.copy()


@inlined
def _interval_at(edges: Floats, point: float) -> int:
    """The interval [edges[k], edges[k + 1]) that holds `point`, or the nearest one."""
    low, high = 0, len(edges) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if edges[middle] <= point:
            low = middle
        else:
            high = middle
    return low


@inlined
def _piece(h: Factored, i: int, band: int, entry_age: float, stop: float) -> tuple[float, float, float]:
    """The two hazards in a band, and the time at which the band or the span ends."""
    end = stop if band == len(h.ages) - 2 else min(stop, h.ages[band + 1] - entry_age)
    row, period = h.stratum[i], h.period[band]
    disease = h.disease[row, band] * h.relative[i, period]
    competing_relative = h.competing_relative[i, min(period, h.competing_relative.shape[1] - 1)]
    return disease, h.competing[row, band] * competing_relative, end


@inlined
def _span(
    h: Factored, i: int, entry_age: float, start: float, stop: float, band: int, with_risks: bool
) -> tuple[float, float, float, float, int]:
    """Cumulative hazards and absolute risks over (start, stop], and the band that it ends in.

    Pfeiffer & Gail 4.14 and 5.9; the sum in Pastor-Barriuso's appendix.
    """
    hazard_1 = hazard_2 = risk_1 = risk_2 = 0.0
    survival = 1.0
    while True:
        h1, h2, end = _piece(h, i, band, entry_age, stop)
        if end > start:
            width = end - start
            hazard_1 += h1 * width
            hazard_2 += h2 * width
            if with_risks and h1 + h2 > 0:
                total = (h1 + h2) * width
                leaving = -math.expm1(-total)
                risk_1 += survival * leaving * (h1 / (h1 + h2))
                risk_2 += survival * leaving * (h2 / (h1 + h2))
                survival *= 1 - leaving if total < 0.5 else math.exp(-total)
            start = end
        if not end < stop:
            return hazard_1, hazard_2, min(risk_1, 1.0), min(risk_2, 1.0), band
        band += 1


BLOCK, SERIES_BELOW = 264, 0.5
_SERIES = np.array([(-1) ** k / math.factorial(k + 1) for k in reversed(range(14))])
"""Of (1 - exp(-x)) / x, exact to rounding below `SERIES_BELOW`."""


def integrate(h: Factored, entry_age: Floats, years: Floats) -> Integrals:
    """Cumulative hazard and absolute risk over finite `years` from entry, each as [cause, person]."""
    found, ends = np.empty((4, len(years))), np.append(h.ages[1:-1], np.inf)
    clock = np.zeros(len(years)) if h.from_entry else entry_age
    clock, years = (np.ascontiguousarray(it, dtype=np.float64) for it in (clock, years))
    _integrate(h, ends, clock, years, found, np.empty(BLOCK, np.uint64), np.empty(_ROWS * BLOCK))
    return Integrals(found[:2], found[2:])


_ROWS = 11
_H1, _H2, _END, _START, _SHARE, _STAYING, _SURVIVAL, _HAZARD_1, _HAZARD_2, _RISK_1, _RISK_2 = range(
    0, _ROWS * BLOCK, BLOCK
)


@compiled
def _integrate(
    h: Factored, ends: Floats, entry_age: Floats, years: Floats, found: Floats, band: Ints, v: Floats
) -> None:
    """The sum of `_span`, a band at a time for a block of people, so that the processor takes several at once.

    `v` holds a row for each quantity. Unsigned indices spare the test for a negative one.
    """
    last, periods = np.uint64(len(ends) - 1), np.uint64(h.competing_relative.shape[1] - 1)
    for first in range(0, len(years), BLOCK):
        people = min(BLOCK, len(years) - first)
        entry, span = entry_age[first:], years[first:]
        for j in range(len(v)):
            v[j] = 0.0
        for j in range(people):
            band[j], v[_SURVIVAL + j] = 0, 1.0
        count = len(ends)
        while count > 1:  # everyone's binary search in step, with no branch to mispredict
            half, count = np.uint64(count >> 1), count - (count >> 1)
            for j in range(people):
                v[_END + j] = h.ages[band[j] + half]
            for j in range(people):
                band[j] += half * np.uint64(v[_END + j] <= entry[j])
        going = 1
        while going:
            for j in range(people):
                i, k = np.uint64(first + j), band[j]
                row, period = np.uint64(h.stratum[i]), np.uint64(h.period[k])
                v[_H1 + j] = h.disease[row, k] * h.relative[i, period]
                v[_H2 + j] = h.competing[row, k] * h.competing_relative[i, min(period, periods)]
                v[_END + j], band[j] = ends[k], min(k + np.uint64(1), last)
            going = steep = 0
            for j in range(people):
                edge, start = v[_END + j] - entry[j], v[_START + j]
                end = max(start, min(span[j], edge))
                step_1, step_2 = (
                    (v[_H1 + j] * (end - start), v[_H2 + j] * (end - start)) if end > start else (0.0, 0.0)
                )
                total, share = step_1 + step_2, 0.0
                for term in range(len(_SERIES)):
                    share = share * total + _SERIES[term]
                v[_H1 + j], v[_H2 + j], v[_START + j] = step_1, step_2, end
                v[_SHARE + j], v[_STAYING + j] = share, 1 - total * share
                going, steep = going + (edge < span[j]), steep + (total >= SERIES_BELOW)
            for j in range(people if steep else 0):
                total = v[_H1 + j] + v[_H2 + j]
                if total >= SERIES_BELOW:
                    v[_SHARE + j], v[_STAYING + j] = -math.expm1(-total) / total, math.exp(-total)
            for j in range(people):
                weight = v[_SURVIVAL + j] * v[_SHARE + j]
                v[_HAZARD_1 + j] += v[_H1 + j]
                v[_HAZARD_2 + j] += v[_H2 + j]
                v[_RISK_1 + j] = min(v[_RISK_1 + j] + weight * v[_H1 + j], 1.0)
                v[_RISK_2 + j] = min(v[_RISK_2 + j] + weight * v[_H2 + j], 1.0)
                v[_SURVIVAL + j] *= v[_STAYING + j]
        for measure in range(4):
            for j in range(people):
                found[measure, np.uint64(first + j)] = v[_HAZARD_1 + measure * BLOCK + j]


# The last axis of `person_time`. The paired ones hold the disease, then the competing event.
PEOPLE, PERSON_YEARS, OBSERVED, HAZARD, ABSOLUTE_RISK, NET_RISK = 0, 1, 2, 4, 6, 8


@compiled
def person_time(
    h: Factored,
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
    """Follow-up added into cells [group, interval, measure], never made into rows.

    The intervals (edges[k], edges[k + 1]] lie on a clock that reads `origin` at entry: 0 for years of
    follow-up, the entry age for attained age. The last is open. Risks start afresh in each interval.
    Every measure but `PEOPLE` is weighted.
    """
    entry_age = _clock(h, entry_age)
    last = len(edges) - 2
    cells = np.zeros((groups, last + 1, NET_RISK + 2 if with_risks else ABSOLUTE_RISK))
    for i in range(len(follow_up)):
        g, w, start = group[i], weight[i], 0.0
        band = _interval_at(h.ages, entry_age[i])
        k = _interval_at(edges, origin[i] + TIE)
        while True:
            stop = edges[k + 1] - origin[i]
            leaves = k == last or follow_up[i] <= stop + TIE
            if leaves:
                stop = follow_up[i]
            hazard_1, hazard_2, risk_1, risk_2, band = _span(h, i, entry_age[i], start, stop, band, with_risks)
            cells[g, k, PEOPLE] += 1
            cells[g, k, PERSON_YEARS] += w * (stop - start)
            cells[g, k, HAZARD] += w * hazard_1
            cells[g, k, HAZARD + 1] += w * hazard_2
            if with_risks:
                cells[g, k, ABSOLUTE_RISK] += w * risk_1
                cells[g, k, ABSOLUTE_RISK + 1] += w * risk_2
                cells[g, k, NET_RISK] -= w * math.expm1(-hazard_1)
                cells[g, k, NET_RISK + 1] -= w * math.expm1(-hazard_2)
            if leaves:
                if event[i] > 0:
                    cells[g, k, OBSERVED + event[i] - 1] += w
                break
            start, k = stop, k + 1
    return cells


@compiled
def hazard_changes(h: Factored, entry_age: Floats, follow_up: Floats, weight: Floats, knots: Floats) -> Floats:
    """How the summed hazards of those at risk fall, as [cell, 2, measure]: the cost is one step for each band.

    The measures are the two hazards and 1, which gives person-time. A fall inside the cell that starts at
    `knots[c]` goes in [c, 0], and times its distance from that knot in [c, 1].
    """
    entry_age = _clock(h, entry_age)
    falls = np.zeros((len(knots) - 1, 2, 3))
    for i in range(len(follow_up)):
        band = _interval_at(h.ages, entry_age[i])
        h1, h2, end = _piece(h, i, band, entry_age[i], follow_up[i])
        while True:
            leaves = not end < follow_up[i]
            next_1, next_2, next_end = (
                (0.0, 0.0, end) if leaves else _piece(h, i, band + 1, entry_age[i], follow_up[i])
            )
            c = _interval_at(knots, end - TIE / 2)
            for measure, fall in enumerate((h1 - next_1, h2 - next_2, 1.0 if leaves else 0.0)):
                falls[c, 0, measure] += weight[i] * fall
                falls[c, 1, measure] += weight[i] * fall * (end - knots[c])
            if leaves:
                break
            h1, h2, end, band = next_1, next_2, next_end, band + 1
    return falls


@compiled
def risks_by_time(
    h: Factored, entry_age: Floats, years: Floats, weight: Floats, grid: Floats, group: Ints, groups: int
) -> Floats:
    """Sums of risk from entry to each time of an even `grid` after its first, 0. Risk stops growing at `years`.

    Returns [group, time, measure]: the absolute risk of each cause, then the net risk of each.
    """
    entry_age = _clock(h, entry_age)
    sums = np.zeros((groups, len(grid) - 1, 4))
    for i in range(len(years)):
        band = _interval_at(h.ages, entry_age[i])
        survival, same_until, g, w = 1.0, -1.0, group[i], weight[i]
        risk_1 = risk_2 = net_1 = net_2 = step_1 = step_2 = net_step_1 = net_step_2 = 0.0
        for k in range(len(grid) - 1):
            if grid[k + 1] > same_until:  # otherwise this step is as the last one was
                start, stop = min(grid[k], years[i]), min(grid[k + 1], years[i])
                band_end = _piece(h, i, band, entry_age[i], years[i])[2]
                same_until = band_end if grid[k + 1] <= band_end else -1.0
                hazard_1, hazard_2, step_1, step_2, band = _span(h, i, entry_age[i], start, stop, band, True)
                net_step_1, net_step_2 = -math.expm1(-hazard_1), -math.expm1(-hazard_2)
            risk_1 += survival * step_1
            risk_2 += survival * step_2
            survival *= 1 - step_1 - step_2
            net_1 += (1 - net_1) * net_step_1
            net_2 += (1 - net_2) * net_step_2
            sums[g, k, 0] += w * risk_1
            sums[g, k, 1] += w * risk_2
            sums[g, k, 2] += w * net_1
            sums[g, k, 3] += w * net_2
    return sums


@compiled
def time_to_reach(h: Factored, entry_age: Floats, target: Floats, cause: int) -> Floats:
    """Years from entry until the cumulative hazard of `cause` (0 or 1) reaches `target`; else infinity."""
    entry_age = _clock(h, entry_age)
    years = np.full(len(target), np.inf)
    for i in range(len(target)):
        start, left = 0.0, target[i]
        for band in range(_interval_at(h.ages, entry_age[i]), len(h.ages) - 1):
            h1, h2, end = _piece(h, i, band, entry_age[i], h.ages[-1] - entry_age[i])
            rate = h2 if cause else h1
            if rate > 0:
                if rate * (end - start) >= left:
                    years[i] = start + left / rate
                    break
                left -= rate * (end - start)
            start = end
    return years


# Weighting by a step function G needs the integral of exp(-rate u) G(u), and G may have 100,000 steps.
# Inside a window the exponential is a power series about the window's middle, so running moments of G
# give the integral in a few terms, to rounding error. A rate too high for the series walks the steps.
WINDOW, TERMS, HIGHEST_RATE = 4.0, 22, 1.0


class Steps(NamedTuple):
    """`height[j]` holds on [knots[j], knots[j + 1]). No step crosses a window's edge."""

    knots: Floats
    height: Floats
    moments: Floats
    """[j, k]: the integral of (u - middle)^k / k! G(u) from the start of step j's window to knots[j]."""
    windows: Ints
    """Each window's first step."""


def steps(knots: Floats, height: Floats) -> Steps:
    """Prepare the step function that starts at `knots[0] == 0` and ends at `knots[-1]`."""
    finer = np.union1d(knots, np.arange(0.0, knots[-1], WINDOW))
    height = height[np.searchsorted(knots, finer[:-1], side="right") - 1]
    windows = np.searchsorted(finer, np.arange(finer[-1] // WINDOW + 2) * WINDOW)
    return Steps(finer, height, _running_moments(finer, height), windows)


@compiled
def _running_moments(knots: Floats, height: Floats) -> Floats:
    moments = np.zeros((len(height), TERMS))
    for j in range(1, len(height)):
        window = knots[j] // WINDOW
        if knots[j - 1] // WINDOW == window:
            middle = (window + 0.5) * WINDOW
            left = right = 1.0
            for k in range(TERMS):
                left *= (knots[j - 1] - middle) / (k + 1)
                right *= (knots[j] - middle) / (k + 1)
                moments[j, k] = moments[j - 1, k] + height[j - 1] * (right - left)
    return moments


@called
def _decay(rate: float, width: float) -> float:
    """The integral of exp(-rate u) from 0 to `width`."""
    return -math.expm1(-rate * width) / rate if rate * width > 1e-17 else width


@inlined
def _weighted_decay(g: Steps, rate: float, start: float, first: int, end: float, last: int) -> float:
    """The integral of exp(-rate (u - start)) G(u) from `start` in step `first` to `end` in step `last`."""
    total = 0.0
    if rate > HIGHEST_RATE or last - first < 2:
        for j in range(first, last + 1):
            left, right = max(start, g.knots[j]), min(end, g.knots[j + 1])
            if rate * (left - start) > 40:
                break
            total += g.height[j] * math.exp(-rate * (left - start)) * _decay(rate, right - left)
        return total
    power = bound = 1.0
    for k in range(TERMS):
        total += power * (g.moments[last, k] - g.moments[first + 1, k])
        power *= -rate
        bound *= rate * WINDOW / 2 / (k + 1)
        if bound < 1e-16:
            break
    middle = (g.knots[first] // WINDOW + 0.5) * WINDOW
    head = g.height[first] * _decay(rate, g.knots[first + 1] - start)
    tail = g.height[last] * math.exp(-rate * (g.knots[last] - start)) * _decay(rate, end - g.knots[last])
    return head + total * math.exp(-rate * (middle - start)) + tail


@compiled
def weighted_risk(h: Factored, entry_age: Floats, years: Floats, g: Steps) -> Floats:
    """The integral of hazard x survival x G over `years`, as [cause, person]. Brentnall & Cuzick 15."""
    entry_age = _clock(h, entry_age)
    risk = np.zeros((2, len(years)))
    for i in range(len(years)):
        stop = min(years[i], g.knots[-1])
        band = _interval_at(h.ages, entry_age[i])
        start, survival, first, window = 0.0, 1.0, 0, 1
        while start < stop and survival > 0:
            h1, h2, band_end = _piece(h, i, band, entry_age[i], stop)
            end = min(band_end, window * WINDOW)
            if end > start:
                last = min(g.windows[window], len(g.height)) - 1
                if end < g.knots[last]:
                    last = first + _interval_at(g.knots[first : last + 1], end)
                weight = survival * _weighted_decay(g, h1 + h2, start, first, end, last)
                risk[0, i] += h1 * weight
                risk[1, i] += h2 * weight
                survival *= math.exp(-(h1 + h2) * (end - start))
                start, first = end, last
            if end == band_end:
                band += 1
            if end == window * WINDOW:
                first, window = g.windows[window], window + 1
    return risk
