"""Who was at risk at each event time.

The event times t_1 < t_2 < ... are sent to the executors, and each partition adds its people into the gaps
between them. People who leave in the same gap and in the same way have the same influence on every estimator
that is built from the risk sets. They form an exit group, and the groups' sums give exact variances.

A person is at risk at every event time up to and including her exit, so at a tie events precede censorings.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from riskspark.core.arrays import CENSORED, COMPETING, DISEASE, Floats, Ints, Mask, ticks
from riskspark.core.errors import InputError
from riskspark.core.limits import Limits
from riskspark.core.statistic import Statistic
from riskspark.kernels.sums import Tally, from_the_end, total_by
from riskspark.statistics.samples import Sample
from riskspark.statistics.sampling import SamplingDesign

CENSORED_AT_END = 3
FOLLOWED_BEYOND = 4
EXIT_STATES = 5
"""Follow-up to an end closes in one of five states: the three event codes, and the two above."""
ANY_EVENT = (DISEASE, COMPETING)
NO_END = 1 << 60
"""An end, in ticks, that is later than any follow-up."""
MOST_UNKNOWN_SHARE = 0.01
"""The share of people whose fate may be inferred from the last events alone: see `RiskSets.reaches_end`."""


class Exits(NamedTuple):
    """How each person, or each exit group, left the risk sets."""

    times_at_risk: Ints
    """The number of event times at which she was at risk."""
    state: Ints
    """How her follow-up to the end closed: an event code, `CENSORED_AT_END` or `FOLLOWED_BEYOND`."""


def exits_of(sample: Sample, event_times: Ints, end: int, followed_from: int = NO_END) -> Exits:
    """Return how each person left the risk sets, when follow-up is looked at up to `end`.

    Someone censored between `followed_from` and the end counts as censored at the end: see `horizon_cuts`.
    """
    is_censored_at_end = (sample.time >= min(followed_from, end)) & (sample.event == CENSORED)
    state = np.where(is_censored_at_end, CENSORED_AT_END, sample.event)
    state = np.where(sample.time > end, FOLLOWED_BEYOND, state)
    times_at_risk = np.searchsorted(event_times, sample.time, side="right")
    if followed_from < end:
        times_at_risk[is_censored_at_end] = len(event_times)
    return Exits(times_at_risk, state)


def reciprocal(values: Floats) -> Floats:
    """Return 1 / value, or 0 where the value is 0."""
    return np.divide(1.0, values, out=np.zeros(np.shape(values)), where=values != 0)


@dataclass(frozen=True)
class RiskSets:
    """A population's risk sets. Each array but `event_times` has one value for each exit group.

    The people of an exit group share `times_at_risk` and `state` (see `Exits`), and their sampling unit.
    """

    event_times: Ints
    """The distinct times t_j of events of either cause, in ticks."""
    times_at_risk: Ints
    state: Ints
    unit: Ints
    people: Floats
    """The number of rows."""
    weight: Floats
    """The sum of their sampling weights."""
    square_coefficient: Floats
    unit_coefficient: Floats
    """These two are the sums of the a and the b of `sampling`, which turn influences into a variance."""
    design: SamplingDesign

    @cached_property
    def _leaving(self) -> Floats:
        """The weight that leaves, as [times at risk, state]."""
        index = self.times_at_risk * EXIT_STATES + self.state
        size = (len(self.event_times) + 1) * EXIT_STATES
        return total_by(index, self.weight, size).reshape(-1, EXIT_STATES)

    @cached_property
    def at_risk(self) -> Floats:
        """Y_j, the weight at risk at each event time."""
        return from_the_end(self._leaving.sum(axis=1))[1:]

    def event_times_by(self, years: Floats) -> Ints:
        """Return the number of event times at or before each of these times."""
        return np.searchsorted(self.event_times, ticks(years), side="right")

    def events(self, *causes: int) -> Floats:
        """Return d_j, the weight of the events of these causes at each event time."""
        return self._leaving[1:, causes].sum(axis=1)

    def staying(self, *causes: int) -> Floats:
        """Return Y_j - d_j. It is added up from those who stay, so it is exactly zero when nobody does."""
        at_risk_next_time = np.append(self.at_risk, 0.0)[1:]
        leaving_otherwise = np.delete(self._leaving[1:], causes, axis=1).sum(axis=1)
        return at_risk_next_time + leaving_otherwise

    def survival(self, *causes: int) -> Floats:
        """Return the Kaplan-Meier estimate, the product of (Y_j - d_j) / Y_j, after 0, 1, ... event times."""
        return np.concatenate([[1.0], np.cumprod(self.staying(*causes) / self.at_risk)])

    def reaches_end(self) -> bool:
        """Return whether the risks by the end are known: someone got there, or in effect all had an event.

        If the last people at risk have an event, the estimators give their fate to all the censored people
        who had not yet been given one. That is no knowledge, unless those censored people are few.
        """
        if (self.state >= CENSORED_AT_END).any():
            return True
        if len(self.event_times) == 0 or self.staying(*ANY_EVENT)[-1] > 0:
            return False
        share_without_event = self.survival(*ANY_EVENT)[-2]
        share_still_at_risk = self.at_risk[-1] / self.weight.sum()
        return bool(share_without_event - share_still_at_risk <= MOST_UNKNOWN_SHARE)

    def variance(self, influence: Floats) -> float:
        """Return the variance of an estimate on which the people of each exit group have this influence."""
        unit_sums = self.design.by_unit(self.unit_coefficient, self.unit, influence)
        return max(float(self.square_coefficient @ influence**2 + self.design.between(unit_sums)), 0.0)


class FindRiskSets(Statistic[Sample, Tally, RiskSets]):
    """Finds a population's risk sets up to `end`, given its people with an event.

    The executors count only those without an event by the end, since the driver has the others already.
    """

    def __init__(
        self,
        events: Sample,
        design: SamplingDesign,
        limits: Limits,
        end: int = NO_END,
        followed_from: int = NO_END,
    ) -> None:
        events = events[(events.time <= end) & (events.event != CENSORED)]
        self._event_times = np.unique(events.time)
        self._design = design
        self._end = end
        self._followed_from = followed_from
        self._units = max(design.units, 1)
        self._most_exit_groups = limits.risk_set_cells
        self._tally_of_events = self._tally(events)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the events' tally on the driver when the statistic is sent to the executors."""
        return {name: value for name, value in vars(self).items() if name != "_tally_of_events"}

    def _tally(self, sample: Sample, counted: Mask | slice = slice(None)) -> Tally:
        """Add up the `counted` people by exit group. Without weights, their number is the only sum."""
        exits = exits_of(sample, self._event_times, self._end, self._followed_from)
        exit_group = ((exits.times_at_risk * EXIT_STATES + exits.state) * self._units + sample.unit)[counted]
        sums = [np.ones(len(exit_group))]
        if self._design.weighted:
            weight = sample.weight[counted]
            sums += [weight, *self._design.coefficients(weight, sample.unit[counted])]
        return Tally.of(exit_group, np.column_stack(sums))

    def summarise(self, batch: Sample) -> Tally:
        """Tally those who had no event by the end."""
        return self._tally(batch, (batch.event == CENSORED) | (batch.time > self._end))

    def merge(self, left: Tally, right: Tally) -> Tally:
        """Add two tallies, unless the sum would be too large for the driver."""
        both = left + right
        if len(both.keys) > self._most_exit_groups:
            raise InputError(
                f"Event times by sampling units make more than {self._most_exit_groups:,} cells: "
                "use broader strata or clusters, or give follow-up in whole days."
            )
        return both

    def finish(self, summary: Tally) -> RiskSets:
        """Add the people with an event, and unpack the exit groups."""
        tally = summary + self._tally_of_events
        time_and_state, unit = np.divmod(tally.keys, self._units)
        times_at_risk, state = np.divmod(time_and_state, EXIT_STATES)
        sums = np.ascontiguousarray(tally.sums.T)
        if self._design.weighted:
            people, weight, square_coefficient, unit_coefficient = sums
        else:
            people = weight = square_coefficient = unit_coefficient = sums[0]
        return RiskSets(
            event_times=self._event_times,
            times_at_risk=times_at_risk,
            state=state,
            unit=unit,
            people=people,
            weight=weight,
            square_coefficient=square_coefficient,
            unit_coefficient=unit_coefficient,
            design=self._design,
        )
