"""Finding what a fitted model remembers of its data: each variable's range, and where follow-up is thin."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import TIE, Floats, Ints
from riskspark.core.statistic import Statistic
from riskspark.fitting.data_summary import BINS_PER_YEAR, DataSummary
from riskspark.fitting.fitter import study_of
from riskspark.formulas.formula import TIME_VARIABLES, Formula
from riskspark.formulas.time_scale import TimeScaleName
from riskspark.kernels.sums import accumulated
from riskspark.models.fitted.development import ThinFollowUp, ValueRange
from riskspark.statistics.batch import Batch

PEOPLE_AT_A_BOUND = 5
"""At least so many people are at or beyond the value from which a bound is rounded."""
STEPS_TO_A_BOUND = 4
"""A bound is a multiple of a round step, of which at least so many lie between it and the mean."""
DIGITS = 6

FEWEST_THIN: dict[TimeScaleName, int] = {"age": 3, "follow_up": 10}
MOST_THIN = 20
WIDEST_BAND = 5.0
"""A band's person-years are spread over no more years than this, since a wide one may be mostly empty."""


class _Tails(NamedTuple):
    """One variable's most extreme values, of which no two in a tail are one person's."""

    smallest: Floats
    largest: Floats
    total: float
    rows: int


def variables_with_a_range(formulas: Sequence[Formula]) -> list[str]:
    """Return the variables that these formulas read as numbers, other than time itself."""
    names = dict.fromkeys(name for formula in formulas for name in formula.numbers)
    return [name for name in names if name not in TIME_VARIABLES]


@dataclass(frozen=True)
class FindRanges(Statistic[Batch, dict[str, _Tails], dict[str, ValueRange]]):
    """Each variable's range, from its kth smallest value to its kth largest, rounded outwards.

    The least and the greatest value would each be one person's, and one wild value would hide all others.
    """

    variables: Sequence[str]
    k: int
    start_stop: bool

    def summarise(self, batch: Batch) -> dict[str, _Tails]:
        """Return the tails of each variable in a batch."""
        study = study_of(batch)
        tails = {}
        for name in self.variables:
            is_known = ~np.isnan(study.variables.numbers[name])
            known = study.variables.numbers[name][is_known]
            person = study.person[is_known] if self.start_stop else None
            smallest = self._smallest(known, person)
            largest = -self._smallest(-known, person)
            tails[name] = _Tails(smallest, largest, float(known.sum()), len(known))
        return tails

    def _smallest(self, numbers: Floats, person: Ints | None = None) -> Floats:
        """Return the k smallest numbers in order. Only a person's own smallest counts, if she has several."""
        if person is not None:
            order = np.argsort(numbers)
            _, first_of_person = np.unique(person[order], return_index=True)
            numbers = numbers[order[first_of_person]]
        if len(numbers) > self.k:
            numbers = np.partition(numbers, self.k)[: self.k]
        return np.sort(numbers)

    def merge(self, left: dict[str, _Tails], right: dict[str, _Tails]) -> dict[str, _Tails]:
        """Keep the most extreme values of both."""
        return {name: self._merged(left[name], right[name]) for name in self.variables}

    def _merged(self, left: _Tails, right: _Tails) -> _Tails:
        smallest = self._smallest(np.concatenate([left.smallest, right.smallest]))
        largest = -self._smallest(-np.concatenate([left.largest, right.largest]))
        return _Tails(smallest, largest, left.total + right.total, left.rows + right.rows)

    def finish(self, summary: dict[str, _Tails]) -> dict[str, ValueRange]:
        """Return the range of each variable that enough people have a value of."""
        ranges = {}
        for name, tails in summary.items():
            if len(tails.smallest) < self.k or tails.rows <= 2 * self.k:
                continue
            low, high = sorted([float(tails.smallest[-1]), float(tails.largest[-1])])
            mean = min(max(_shortened(tails.total / tails.rows), low), high)
            step_below = _round_step(mean - low or high - low or abs(low))
            step_above = _round_step(high - mean or high - low or abs(high))
            rounded_low = _shortened(math.floor(low / step_below + TIE) * step_below)
            rounded_high = _shortened(math.ceil(high / step_above - TIE) * step_above)
            if not low < mean < high:  # The mean must not give away the value that it was held to.
                mean = rounded_low if mean == low else rounded_high
            ranges[name] = ValueRange(rounded_low, mean, rounded_high, self.k / tails.rows)
        return ranges


def _shortened(number: float) -> float:
    """Drop the last digits, which depend on the order in which a sum was added up."""
    return float(f"{number:.{DIGITS}g}") + 0.0


def _round_step(distance: float) -> float:
    """Return the largest of 1, 2 and 5 times a power of ten, of which `STEPS_TO_A_BOUND` fit in a distance."""
    most = (distance or 1.0) / STEPS_TO_A_BOUND
    power = 10.0 ** math.floor(math.log10(most))
    return next((multiple * power for multiple in (5, 2) if multiple * power <= most), power)


def thin_follow_up(summary: DataSummary, scale: TimeScaleName, breaks: Floats | None) -> ThinFollowUp | None:
    """Return where the mean number at risk is very small: in the bands between `breaks`, or else in short bins.

    Where entry is spread evenly over age, about m^2 / n person-years pass at each end before m of n people are
    at risk. So m grows as sqrt(n), and the chance of an event there is the same in a cohort of any size.
    """
    strata = len(summary.follow_up)
    most_at_risk = min(max(math.isqrt(summary.rows) // (5 * strata), FEWEST_THIN[scale]), MOST_THIN)
    spans = []
    for stratum, follow_up in enumerate(summary.follow_up):
        bin_edges = np.arange(len(follow_up.person_years) + 1) / BINS_PER_YEAR
        edges = bin_edges if breaks is None else breaks
        person_years = np.diff(np.interp(edges, bin_edges, accumulated(follow_up.person_years)))
        first = follow_up.first if scale == "age" else 0.0
        is_covered = (edges[1:] > first + TIE) & (edges[:-1] < follow_up.last - TIE)
        at_risk = person_years / np.minimum(np.diff(edges), WIDEST_BAND)
        is_thin = is_covered & (np.round(at_risk, DIGITS) <= most_at_risk)
        changes = np.flatnonzero(np.diff(is_thin, prepend=False, append=False))
        spans += [(stratum, start, end) for start, end in edges[changes].reshape(-1, 2)]
    if not spans:
        return None
    of_stratum, start, end = np.array(spans).T
    return ThinFollowUp(
        of_stratum.astype(np.int64), start, end, min(strata * most_at_risk / summary.rows, 0.25)
    )
