"""Each person's cumulative hazards and absolute risks.

This is the innermost loop of scoring. It takes a block of people one band at a time, so that the processor can
work on several of them at once. The block's working values lie in one flat array, `work`, at offsets that are
known when it is compiled: `work[_SURVIVAL + j]` is the survival of the block's person j. Indices are unsigned
where that spares the test for a negative one.
"""

import math
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, Ints
from riskspark.kernels.hazards.factored import Factored
from riskspark.kernels.jit import compiled, inlined

BLOCK = 264
"""The people who are taken through the bands together."""

SERIES_BELOW = 0.5
"""Below this x, `_SERIES` gives (1 - exp(-x)) / x exactly, to rounding."""
_SERIES = np.array([(-1) ** k / math.factorial(k + 1) for k in reversed(range(14))])

# The rows of `work`. The last three are repeated for each cause, `_PER_CAUSE` apart.
_BAND_END = 0 * BLOCK  # The age at which the current band ends.
_ELAPSED = 1 * BLOCK  # The years from entry that have been integrated.
_WIDTH = 2 * BLOCK  # w_k
_TOTAL = 3 * BLOCK  # x_k
_RISK_PER_HAZARD = 4 * BLOCK  # (1 - exp(-x_k)) / x_k
_STAYING = 5 * BLOCK  # exp(-x_k)
_SURVIVAL = 6 * BLOCK  # S_k
_STEP = 7 * BLOCK  # The cause's hazard h_ck, until it is multiplied by the width and becomes x_ck.
_HAZARD = 8 * BLOCK  # The cause's cumulative hazard so far.
_RISK = 9 * BLOCK  # The cause's absolute risk so far.
_PER_CAUSE = 3 * BLOCK


class Integrals(NamedTuple):
    """What hazards add up to over a span of time, each as [cause, person]."""

    cumulative_hazard: Floats
    absolute_risk: Floats


def integrate(hazards: Factored, entry_age: Floats, years: Floats) -> Integrals:
    """Return each cause's cumulative hazard and absolute risk, over finite `years` from each person's entry.

    The absolute risk of a cause is the chance of having it first. Let a person spend w_k years in band k, with
    the hazard h_ck of cause c. Write x_ck = h_ck w_k, and x_k for its sum over the causes. Then

        cumulative hazard of c = sum over k of x_ck
        absolute risk of c     = sum over k of S_k x_ck (1 - exp(-x_k)) / x_k

    where S_k = exp(-(x_1 + ... + x_{k-1})) is her chance of reaching band k free of every cause. An age on an
    edge belongs to the band that starts there. Pfeiffer & Gail 4.14 and 5.9; Pastor-Barriuso's appendix.
    """
    causes = len(hazards.baselines)
    start = hazards.start(entry_age)
    integrals = np.empty((2, causes, len(years)))
    _integrate(
        hazards,
        np.append(hazards.ages[1:-1], np.inf),
        np.ascontiguousarray(start, dtype=np.float64),
        np.ascontiguousarray(years, dtype=np.float64),
        integrals,
        np.empty(BLOCK, np.uint64),
        np.empty(_STEP + causes * _PER_CAUSE),
    )
    return Integrals(cumulative_hazard=integrals[0], absolute_risk=integrals[1])


@compiled
def _integrate(
    hazards: Factored,
    band_ends: Floats,
    entry_age: Floats,
    years: Floats,
    out: Floats,
    band: Ints,
    work: Floats,
) -> None:
    """Fill `out`, which is [cumulative hazard or risk, cause, person], a block of people at a time."""
    causes = len(hazards.baselines)
    for first in range(0, len(years), BLOCK):
        people = min(BLOCK, len(years) - first)
        block_entry_age = entry_age[first:]
        block_years = years[first:]
        _start_block(causes, people, work)
        _find_entry_bands(hazards.ages, block_entry_age, people, band, work)

        unfinished = people
        while unfinished:
            _take_next_band(hazards, band_ends, first, people, band, work)
            unfinished = _time_in_band(block_entry_age, block_years, people, work)
            _hazards_in_band(causes, people, work)
            _chances_in_band(people, work)
            _add_band(causes, people, work)

        for cause in range(causes):
            for j in range(people):
                out[0, cause, np.uint64(first + j)] = work[_HAZARD + cause * _PER_CAUSE + j]
            for j in range(people):
                out[1, cause, np.uint64(first + j)] = work[_RISK + cause * _PER_CAUSE + j]


@inlined
def _start_block(causes: int, people: int, work: Floats) -> None:
    """Put each person at entry, with nothing added up."""
    for j in range(people):
        work[_ELAPSED + j] = 0.0
        work[_SURVIVAL + j] = 1.0
    for cause in range(causes):
        for j in range(people):
            work[_HAZARD + cause * _PER_CAUSE + j] = 0.0
            work[_RISK + cause * _PER_CAUSE + j] = 0.0


@inlined
def _find_entry_bands(ages: Floats, entry_age: Floats, people: int, band: Ints, work: Floats) -> None:
    """Find each person's band at entry, by binary searches that run in step and have no branch."""
    for j in range(people):
        band[j] = 0
    candidates = len(ages) - 1
    while candidates > 1:
        half = np.uint64(candidates >> 1)
        candidates -= candidates >> 1
        for j in range(people):
            work[_BAND_END + j] = ages[band[j] + half]
        for j in range(people):
            band[j] += half * np.uint64(work[_BAND_END + j] <= entry_age[j])


@inlined
def _take_next_band(
    hazards: Factored, band_ends: Floats, first: int, people: int, band: Ints, work: Floats
) -> None:
    """Look up each person's hazards h_ck in her band and the age at which it ends, and move `band` on."""
    last_band = np.uint64(len(band_ends) - 1)
    for j in range(people):
        person = np.uint64(first + j)
        k = band[j]
        stratum = np.uint64(hazards.stratum[person])
        period = np.uint64(hazards.period[k])
        for cause in range(len(hazards.baselines)):
            column = min(period, np.uint64(hazards.relatives[cause].shape[1] - 1))
            hazard = hazards.baselines[cause][stratum, k] * hazards.relatives[cause][person, column]
            work[np.uint64(_STEP + cause * _PER_CAUSE + j)] = hazard
        work[_BAND_END + j] = band_ends[k]
        band[j] = min(k + np.uint64(1), last_band)


@inlined
def _time_in_band(entry_age: Floats, years: Floats, people: int, work: Floats) -> int:
    """Work out each person's w_k, which is 0 once she has finished. Return how many go on beyond this band."""
    unfinished = 0
    for j in range(people):
        band_end = work[_BAND_END + j] - entry_age[j]
        start = work[_ELAPSED + j]
        end = max(start, min(years[j], band_end))
        work[_WIDTH + j] = end - start
        work[_ELAPSED + j] = end
        work[_TOTAL + j] = 0.0
        unfinished += band_end < years[j]
    return unfinished


@inlined
def _hazards_in_band(causes: int, people: int, work: Floats) -> None:
    """Work out each x_ck, and their sum x_k."""
    for cause in range(causes):
        for j in range(people):
            width = work[_WIDTH + j]
            step = work[_STEP + cause * _PER_CAUSE + j] * width if width > 0 else 0.0
            work[_STEP + cause * _PER_CAUSE + j] = step
            work[_TOTAL + j] += step


@inlined
def _chances_in_band(people: int, work: Floats) -> None:
    """Work out (1 - exp(-x_k)) / x_k and exp(-x_k): by the series, and again for any x_k too large for it."""
    beyond_series = 0
    for j in range(people):
        total = work[_TOTAL + j]
        risk_per_hazard = 0.0
        for term in range(len(_SERIES)):
            risk_per_hazard = risk_per_hazard * total + _SERIES[term]
        work[_RISK_PER_HAZARD + j] = risk_per_hazard
        work[_STAYING + j] = 1 - total * risk_per_hazard
        beyond_series += total >= SERIES_BELOW
    if beyond_series:
        for j in range(people):
            total = work[_TOTAL + j]
            if total >= SERIES_BELOW:
                work[_RISK_PER_HAZARD + j] = -math.expm1(-total) / total
                work[_STAYING + j] = math.exp(-total)


@inlined
def _add_band(causes: int, people: int, work: Floats) -> None:
    """Add the band's terms to each cumulative hazard and absolute risk, and carry survival past the band."""
    for j in range(people):
        weight = work[_SURVIVAL + j] * work[_RISK_PER_HAZARD + j]
        for cause in range(causes):
            at = cause * _PER_CAUSE + j
            work[_HAZARD + at] += work[_STEP + at]
            work[_RISK + at] = min(work[_RISK + at] + weight * work[_STEP + at], 1.0)
        work[_SURVIVAL + j] *= work[_STAYING + j]
