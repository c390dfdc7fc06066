"""Absolute risk weighted by a step function G of time, such as the chance of being still uncensored.

Each band needs the integral of exp(-rate u) G(u), and G may have 100,000 steps. So time is cut into windows.
Inside one, the exponential is a power series about the window's middle, and running moments of G give the
integral in a few terms, to rounding error. For a rate that is too high for the series, the steps are walked.
"""

import math
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, Ints
from riskspark.kernels.hazards.factored import Factored
from riskspark.kernels.jit import called, compiled, inlined
from riskspark.kernels.scratch import float_for_each

WINDOW = 4.0
"""The years in a window."""
TERMS = 22
"""The most terms of the series. They are enough for rates up to `HIGHEST_RATE`."""
HIGHEST_RATE = 1.0
NEGLIGIBLE_TERM = 1e-16
"""The series stops at a term this small, relative to its first."""
NEGLIGIBLE_HAZARD = 1e-17
"""With a cumulative hazard this small, survival is 1 to rounding."""
EXHAUSTED_HAZARD = 40
"""After a cumulative hazard this large, the rest of an integral is lost in rounding."""


class Steps(NamedTuple):
    """The step function G, with `height[j]` on [knots[j], knots[j + 1]). No step crosses a window's edge."""

    knots: Floats
    height: Floats
    moments: Floats
    """[j, k] is the integral of G(u) (u - middle)^k / k! from the start of step j's window to `knots[j]`."""
    windows: Ints
    """Each window's first step."""


def steps(knots: Floats, height: Floats) -> Steps:
    """Prepare the step function that starts at `knots[0] == 0` and ends at `knots[-1]`."""
    finer_knots = np.union1d(knots, np.arange(0.0, knots[-1], WINDOW))
    finer_height = height[np.searchsorted(knots, finer_knots[:-1], side="right") - 1]
    window_starts = np.arange(finer_knots[-1] // WINDOW + 2) * WINDOW
    return Steps(
        knots=finer_knots,
        height=finer_height,
        moments=_running_moments(finer_knots, finer_height),
        windows=np.searchsorted(finer_knots, window_starts),
    )


@compiled
def weighted_risk(hazards: Factored, entry_age: Floats, years: Floats, weighting: Steps) -> Floats:
    """Return the integral of h_c(u) S(u) G(u) over `years` from entry, as [cause, person].

    h_c is the hazard of cause c, S is survival free of every cause, and G is the step function `weighting`,
    which is 0 after its last knot. Brentnall & Cuzick 15.
    """
    causes = len(hazards.baselines)
    last_band = len(hazards.ages) - 2
    risk = np.zeros((causes, len(years)))
    rates = float_for_each(hazards.baselines)
    for i in range(len(years)):
        entry = entry_age[i]
        if hazards.from_entry:
            entry = hazards.years_elapsed[i] if len(hazards.years_elapsed) else 0.0
        stop = min(years[i], weighting.knots[-1])
        band = _last_at_or_before(hazards.ages, 0, last_band + 1, entry)
        start = 0.0
        survival = 1.0
        first_step = 0
        next_window = 1
        while start < stop and survival > 0:  # Each piece lies inside one band and one window.
            band_end = stop if band == last_band else min(stop, hazards.ages[band + 1] - entry)
            end = min(band_end, next_window * WINDOW)
            if end > start:
                last_step = min(weighting.windows[next_window], len(weighting.height)) - 1
                if end < weighting.knots[last_step]:
                    last_step = _last_at_or_before(weighting.knots, first_step, last_step, end)

                all_causes = 0.0
                for cause in range(causes):
                    column = min(hazards.period[band], hazards.relatives[cause].shape[1] - 1)
                    baseline = hazards.baselines[cause][hazards.stratum[i], band]
                    rates[cause] = baseline * hazards.relatives[cause][i, column]
                    all_causes += rates[cause]
                exposure = survival * _weighted_decay(weighting, all_causes, start, first_step, end, last_step)
                for cause in range(causes):
                    risk[cause, i] += rates[cause] * exposure

                survival *= math.exp(-all_causes * (end - start))
                start, first_step = end, last_step
            if end == band_end:
                band += 1
            if end == next_window * WINDOW:
                first_step = weighting.windows[next_window]
                next_window += 1
    return risk


@inlined
def _weighted_decay(weighting: Steps, rate: float, start: float, first: int, end: float, last: int) -> float:
    """Return the integral of exp(-rate (u - start)) G(u), from `start` in step `first` to `end` in `last`."""
    if rate > HIGHEST_RATE or last - first < 2:
        total = 0.0
        for j in range(first, last + 1):
            left = max(start, weighting.knots[j])
            right = min(end, weighting.knots[j + 1])
            if rate * (left - start) > EXHAUSTED_HAZARD:
                break
            total += weighting.height[j] * math.exp(-rate * (left - start)) * _decay(rate, right - left)
        return total

    # The whole steps between the first and the last are taken by the series.
    series = 0.0
    power = 1.0
    bound = 1.0
    for k in range(TERMS):
        series += power * (weighting.moments[last, k] - weighting.moments[first + 1, k])
        power *= -rate
        bound *= rate * WINDOW / 2 / (k + 1)
        if bound < NEGLIGIBLE_TERM:
            break
    middle = (weighting.knots[first] // WINDOW + 0.5) * WINDOW
    last_knot = weighting.knots[last]
    in_first_step = weighting.height[first] * _decay(rate, weighting.knots[first + 1] - start)
    in_last_step = (
        weighting.height[last] * math.exp(-rate * (last_knot - start)) * _decay(rate, end - last_knot)
    )
    return in_first_step + series * math.exp(-rate * (middle - start)) + in_last_step


@called
def _decay(rate: float, width: float) -> float:
    """Return the integral of exp(-rate u) from 0 to `width`."""
    return -math.expm1(-rate * width) / rate if rate * width > NEGLIGIBLE_HAZARD else width


@inlined
def _last_at_or_before(times: Floats, low: int, high: int, point: float) -> int:
    """Return the last index from `low` to before `high` whose time is not after a point, or else `low`."""
    while high - low > 1:
        middle = (low + high) // 2
        if times[np.uint64(middle)] <= point:
            low = middle
        else:
            high = middle
    return low


@compiled
def _running_moments(knots: Floats, height: Floats) -> Floats:
    """Return `Steps.moments`, which start again from 0 in each window."""
    moments = np.zeros((len(height), TERMS))
    for j in range(1, len(height)):
        window = knots[j] // WINDOW
        if knots[j - 1] // WINDOW == window:
            middle = (window + 0.5) * WINDOW
            at_left = 1.0
            at_right = 1.0
            for k in range(TERMS):  # The antiderivative of term k is (u - middle)^(k + 1) / (k + 1)!.
                at_left *= (knots[j - 1] - middle) / (k + 1)
                at_right *= (knots[j] - middle) / (k + 1)
                moments[j, k] = moments[j - 1, k] + height[j - 1] * (at_right - at_left)
    return moments
