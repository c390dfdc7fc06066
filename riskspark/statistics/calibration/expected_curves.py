"""What a model's hazards expect through follow-up time. Brentnall & Cuzick 20, 22, 23, 24 and 26.

Equation 22 integrates the mean hazard of those at risk. Between two neighbouring exit times the same people are
at risk, so the integral there is the width, times the hazard that they accrue, over their person-time.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from riskspark.core.arrays import TIE, Floats, Ints
from riskspark.core.statistic import Computation, Total, once, together
from riskspark.kernels.hazards import HAZARD, PERSON_YEARS, hazard_changes, person_time, risks_by_time
from riskspark.kernels.sums import Tally, from_the_end, total_by
from riskspark.statistics.risk_sets import inverse
from riskspark.statistics.samples import Sample

MOST_BEYOND = 0.01
"""Risk from entry is not known past a model's last age. Its mean is given until a larger share is past it."""


def exit_times(budget: int, sample: Sample) -> Tally:
    return Tally.of(sample.time, np.empty((len(sample), 0)), budget)


def knots_of(exits: Tally) -> Ints:
    """The exit times in ticks; or if they were too many, the ends of the narrow bins that they fell in."""
    return ((exits.keys + 1) << exits.shift) - 1


def _changes(knots: Floats, sample: Sample) -> Floats:
    assert sample.hazards
    return hazard_changes(
        sample.hazards.factored, sample.entry_age, sample.values["years"], sample.weight, knots
    )


def _from_entry(grid: Floats, sample: Sample, apart: bool = False) -> Floats:
    assert sample.hazards
    people = np.arange(len(sample))
    weighting = (
        (np.ones(len(people)), grid, people, len(people)) if apart else (sample.weight, grid, 0 * people, 1)
    )
    return risks_by_time(sample.hazards.factored, sample.entry_age, sample.values["years in range"], *weighting)


def _in_range(grid: Floats, sample: Sample) -> Floats:
    """The weight of those whose model has hazards up to each time of the grid."""
    reached = np.searchsorted(grid, sample.values["years in range"] + TIE, side="right") - 1
    return from_the_end(total_by(reached, sample.weight, len(grid)))


@dataclass(frozen=True)
class Expected:
    """Each array is [time, cause], at the times of `grid` after 0."""

    grid: Floats
    count: Floats
    hazard: Floats
    net_risk: Floats
    absolute_risk: Floats
    """These two are means over everyone at entry."""
    person_years: Floats
    weight: float

    def curves(self) -> dict[str, Floats]:
        return {
            "count": self.count,
            "hazard": self.hazard,
            "net_risk_at_entry": self.net_risk,
            "net_risk_at_risk": -np.expm1(-self.hazard),
            "absolute_risk": self.absolute_risk,
        }

    def influences(self, sample: Sample) -> Iterator[Floats]:
        """[person, time, cause] for each of `curves`. The hazard's takes each step's mean number at risk."""
        assert sample.hazards
        people, ones = np.arange(len(sample)), np.ones(len(sample))
        outcomes = (sample.entry_age, sample.values["years"], sample.event, ones)
        cells = person_time(sample.hazards.factored, *outcomes, 0 * ones, self.grid, people, len(people), False)
        accrued, years = cells[:, :, HAZARD : HAZARD + 2], cells[:, :, PERSON_YEARS, None]
        per_year = inverse(np.diff(self.person_years, prepend=0))[:, None]
        excess = accrued - years * np.diff(self.count, axis=0, prepend=0) * per_year
        on_hazard = np.cumsum(excess * per_year * self.grid[1], axis=1)
        absolute, net = np.split(_from_entry(self.grid, sample, apart=True), 2, axis=2)
        yield np.cumsum(accrued, axis=1)
        yield on_hazard
        yield (net - self.net_risk) / self.weight
        yield on_hazard * np.exp(-self.hazard)
        yield (absolute - self.absolute_risk) / self.weight


def expected_curves(grid: Floats, exits: Ints) -> Computation[Expected]:
    """`exits` must hold the population's exit times, and may hold others."""
    marks = np.rint(grid / TIE).astype(np.int64)
    knots = np.union1d(marks, exits)
    falls, (from_entry,), in_range = yield from together(
        once(Total(partial(_changes, knots * TIE))),
        once(Total(partial(_from_entry, grid))),
        once(Total(partial(_in_range, grid))),
    )
    widths = np.diff(knots)[:, None] * TIE
    accrued = np.vstack([from_the_end(falls[1:, 0]), np.zeros(3)]) * widths + falls[:, 1]
    hazard = accrued[:, :2] * inverse(accrued[:, 2:]) * widths
    at = np.searchsorted(knots, marks[1:]) - 1
    count, hazard = np.cumsum(accrued, axis=0)[at], np.cumsum(hazard, axis=0)[at]
    weight = in_range[0]
    means = np.where(
        in_range[1:, None] >= weight * (1 - MOST_BEYOND) * (1 - 1e-12), from_entry / (weight or 1), np.nan
    )
    return Expected(grid, count[:, :2], hazard, means[:, 2:], means[:, :2], count[:, 2], weight)
