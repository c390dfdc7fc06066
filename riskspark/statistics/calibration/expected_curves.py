"""What a model's hazards expect through follow-up time. The equations are Brentnall & Cuzick's.

With h_i a person's hazard, Y_i(u) 1 while she is at risk, and sums and means weighted by the sampling weights:

    count(t)               = the integral to t of sum Y_i(u) h_i(u)                        (20)
    hazard(t)              = the integral to t of sum Y_i(u) h_i(u) / sum Y_i(u)           (22)
    net risk at entry(t)   = the mean over everyone of 1 - exp(-the integral to t of h_i)  (23)
    net risk at risk(t)    = 1 - exp(-hazard(t))                                           (24)
    absolute risk(t)       = the mean over everyone of her absolute risk by t              (26)

Between two neighbouring exit times the same people are at risk. There the integral of (22) is exactly the
interval's width, times the hazard that they accrue, over their person-time.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from riskspark.core.arrays import TIE, Floats, Ints, ticks
from riskspark.core.statistic import Computation, Total, once, together
from riskspark.kernels.hazards import HAZARD, PERSON_YEARS, hazard_changes, person_time, risks_by_time
from riskspark.kernels.sums import Tally, from_the_end, total_by
from riskspark.statistics.risk_sets import reciprocal
from riskspark.statistics.samples import Sample

YEARS_FOLLOWED = "years followed"
YEARS_IN_RANGE = "years in range"
"""The keys in `Sample.values` of each person's follow-up, and of her years to the model's last age."""
MOST_PAST_LAST_AGE = 0.01
"""Risk from entry is not known past a model's last age. Its mean stops when a larger share is past that age."""
_WEIGHT_ROUNDING = 1e-12
_CAUSES = 2


def tally_exit_times(most: int, sample: Sample) -> Tally:
    """Return the distinct exit times, which are put in narrow bins if there are more than `most`."""
    return Tally.of(sample.time, np.empty((len(sample), 0)), most)


def exit_knots(exit_times: Tally) -> Ints:
    """Return the exit times in ticks; or if they were too many, the ends of the bins that they fell in."""
    return ((exit_times.keys + 1) << exit_times.shift) - 1


def _hazard_falls(knots: Floats, sample: Sample) -> Floats:
    """Return how the summed hazards of those at risk, and their weight, fall between each two knots."""
    assert sample.hazards
    years = sample.values[YEARS_FOLLOWED]
    return hazard_changes(sample.hazards.factored, sample.entry_age, years, sample.weight, knots)


def _risks_from_entry(grid: Floats, sample: Sample, weight: Floats, group: Ints, groups: int) -> Floats:
    """Return sums of risks as [group, time, measure]: each cause's absolute risk, then each one's net risk."""
    assert sample.hazards
    years = sample.values[YEARS_IN_RANGE]
    return risks_by_time(sample.hazards.factored, sample.entry_age, years, weight, grid, group, groups)


def _total_risks_from_entry(grid: Floats, sample: Sample) -> Floats:
    one_group = np.zeros(len(sample), dtype=np.int64)
    return _risks_from_entry(grid, sample, sample.weight, one_group, groups=1)[0]


def _weight_in_range(grid: Floats, sample: Sample) -> Floats:
    """Return the weight of those whose model has hazards up to each time of the grid."""
    last_time_reached = np.searchsorted(grid, sample.values[YEARS_IN_RANGE] + TIE, side="right") - 1
    return from_the_end(total_by(last_time_reached, sample.weight, len(grid)))


@dataclass(frozen=True, kw_only=True)
class ExpectedCurves:
    """A population's expected curves, each as [time, cause] at the times of `grid` after 0."""

    grid: Floats
    count: Floats
    hazard: Floats
    net_risk_at_entry: Floats
    absolute_risk: Floats
    person_years: Floats
    """The person-years up to each time."""
    weight: float
    """The sum of the sampling weights."""

    def curves(self) -> list[Floats]:
        """Return the five curves, in the order in which the module lists them."""
        net_risk_at_risk = -np.expm1(-self.hazard)
        return [self.count, self.hazard, self.net_risk_at_entry, net_risk_at_risk, self.absolute_risk]

    def influences(self, sample: Sample) -> Iterator[Floats]:
        """Yield the influences [person, time, cause] on each of `curves`.

        In a step of the grid, a person's influence on the hazard is what she accrues beyond the mean hazard of
        those at risk, divided by their number. This takes that number at its mean over the step.
        """
        assert sample.hazards
        people = len(sample)
        each_alone = np.arange(people)
        by_step = person_time(
            sample.hazards.factored,
            sample.entry_age,
            sample.values[YEARS_FOLLOWED],
            sample.event,
            np.ones(people),
            np.zeros(people),  # Everyone's time scale starts at 0: it is time since entry.
            self.grid,
            each_alone,
            people,
            False,
        )
        accrued = by_step[:, :, HAZARD : HAZARD + _CAUSES]
        years = by_step[:, :, PERSON_YEARS, None]
        step_width = self.grid[1]
        per_person_year = reciprocal(np.diff(self.person_years, prepend=0))[:, None]
        excess = accrued - years * np.diff(self.count, axis=0, prepend=0) * per_person_year
        on_hazard = np.cumsum(excess * per_person_year * step_width, axis=1)
        risks = _risks_from_entry(self.grid, sample, np.ones(people), each_alone, people)
        absolute_risk, net_risk = np.split(risks, 2, axis=2)

        yield np.cumsum(accrued, axis=1)
        yield on_hazard
        yield (net_risk - self.net_risk_at_entry) / self.weight
        yield on_hazard * np.exp(-self.hazard)
        yield (absolute_risk - self.absolute_risk) / self.weight


def expected_curves(grid: Floats, exit_times: Ints) -> Computation[ExpectedCurves]:
    """Find the expected curves in one pass. `exit_times` must hold the population's, and may hold others."""
    grid_ticks = ticks(grid)
    knots = np.union1d(grid_ticks, exit_times)
    falls, total_risks, weight_in_range = yield from together(
        once(Total(partial(_hazard_falls, knots * TIE))),
        once(Total(partial(_total_risks_from_entry, grid))),
        once(Total(partial(_weight_in_range, grid))),
    )

    # The columns are the two summed hazards and the weight at risk. Each has fallen to 0 by the last knot, so
    # its level at the end of an interval is the sum of its later falls. A fall inside the interval adds its
    # size times the time until it.
    fall_sizes, fall_areas = falls[:, 0], falls[:, 1]
    widths = np.diff(knots)[:, None] * TIE
    level_at_end = np.vstack([from_the_end(fall_sizes[1:]), np.zeros(_CAUSES + 1)])
    integrals = level_at_end * widths + fall_areas
    accrued_hazard, person_years = integrals[:, :_CAUSES], integrals[:, _CAUSES:]
    integrated_mean_hazard = accrued_hazard * reciprocal(person_years) * widths
    ends_on_grid = np.searchsorted(knots, grid_ticks[1:]) - 1

    weight = weight_in_range[0]
    enough_in_range = weight_in_range[1:, None] >= weight * (1 - MOST_PAST_LAST_AGE) * (1 - _WEIGHT_ROUNDING)
    mean_risks = np.where(enough_in_range, total_risks / (weight or 1), np.nan)
    return ExpectedCurves(
        grid=grid,
        count=np.cumsum(accrued_hazard, axis=0)[ends_on_grid],
        hazard=np.cumsum(integrated_mean_hazard, axis=0)[ends_on_grid],
        net_risk_at_entry=mean_risks[:, _CAUSES:],
        absolute_risk=mean_risks[:, :_CAUSES],
        person_years=np.cumsum(person_years)[ends_on_grid],
        weight=weight,
    )
