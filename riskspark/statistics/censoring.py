"""G(t), the probability of staying uncensored, for the expected count `censoring_weighted`.

The measures at a horizon, such as the AUC, take their weights from `censoring_weights`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from riskspark.core.arrays import CENSORED, TIE, Floats, ticks
from riskspark.core.limits import Limits
from riskspark.core.statistic import Statistic
from riskspark.kernels.hazards import Steps, steps, weighted_risk
from riskspark.kernels.sums import Tally, from_the_end
from riskspark.statistics.batch import Batch


class Censoring(ABC):
    """An estimate of G. With the job key `censoring` it is that of `censoring_model.expected`."""

    @abstractmethod
    def weighted_risks(self, batch: Batch, model: str) -> Floats:
        """Return the integral of h S G up to the model's last age, as [cause, person]."""


@dataclass(frozen=True)
class MarginalCensoring(Censoring):
    """One G for everyone, as a step function of the years of follow-up."""

    times: Floats
    survival: Floats
    """G just after each time."""
    grid: float
    """The width in years of the grid that the times were put on, or 0 if they are exact."""

    @cached_property
    def steps(self) -> Steps:
        """G up to the longest follow-up, as the kernels read it.

        It is built where it is used, because it is 20 times the size of G.
        """
        edges = np.concatenate([[0.0], self.times])
        before_each_time = np.concatenate([[1.0], self.survival[:-1]])
        return steps(edges, before_each_time)

    def weighted_risks(self, batch: Batch, model: str) -> Floats:
        """Return the integral of h S G up to the model's last age, as [cause, person]."""
        hazards = batch.hazards(model).factored
        return weighted_risk(hazards, batch.entry_age, batch.years_in_range(model), self.steps)


@dataclass(frozen=True)
class CensoringSurvival(Statistic[Batch, Tally, MarginalCensoring]):
    """The Kaplan-Meier estimate of G, with censoring as the event.

    G(t) is the product, over the exit times s <= t, of r / (r + c). Here c is the weight of those censored at
    s, and r that of those followed beyond s. Events come before censorings at a tie, so those with an event at
    s are in neither.
    """

    limits: Limits

    def summarise(self, batch: Batch) -> Tally:
        """Add up the weight that is censored, and the weight with an event, at each exit time."""
        is_censored = batch.event == CENSORED
        weights = np.column_stack([is_censored, ~is_censored]) * batch.weight[:, None]
        return Tally.of(ticks(batch.follow_up), weights, self.limits.censoring_times)

    def finish(self, summary: Tally) -> MarginalCensoring:
        """Take the product. If there were too many times to keep apart, each is the middle of its bin."""
        censored, events = summary.sums.T
        followed_beyond = np.append(from_the_end(censored + events)[1:], 0.0)
        factors = np.divide(
            followed_beyond, followed_beyond + censored, out=np.ones(len(censored)), where=censored > 0
        )
        ticks_in_bin = 2.0**summary.shift
        times = (summary.keys * ticks_in_bin + (ticks_in_bin - 1) / 2) * TIE
        grid = ticks_in_bin * TIE if summary.shift else 0.0
        return MarginalCensoring(times, np.cumprod(factors), grid)
