"""G, the Kaplan-Meier estimate of staying uncensored, with events before censorings at a tie."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from riskspark.core.arrays import CENSORED, TIE, Floats, ticks
from riskspark.core.statistic import Statistic
from riskspark.kernels.hazards import Steps, steps
from riskspark.kernels.sums import Tally, from_the_end
from riskspark.statistics.batch import Batch

MOST_TIMES = 1 << 17
"""Enough for every day of 130 years. More distinct times than this are put on a grid that fine."""


@dataclass(frozen=True)
class Censoring:
    times: Floats
    survival: Floats
    """G just after each time."""
    grid: float
    """The width in years of the grid that the times were put on; 0 when they are exact."""

    @cached_property
    def steps(self) -> Steps:
        """G up to the longest follow-up. Built where it is used, since it is 20 times the size of G."""
        return steps(np.concatenate([[0.0], self.times]), np.concatenate([[1.0], self.survival[:-1]]))


class CensoringSurvival(Statistic[Batch, Tally, Censoring]):
    def summarise(self, batch: Batch) -> Tally:
        censored = batch.event == CENSORED
        sums = np.column_stack([censored, ~censored]) * batch.weight[:, None]
        return Tally.of(ticks(batch.follow_up), sums, MOST_TIMES)

    def finish(self, summary: Tally) -> Censoring:
        censored, events = summary.sums.T
        staying = np.append(from_the_end(censored + events)[1:], 0.0)
        width = 2.0**summary.shift
        times = (summary.keys * width + (width - 1) / 2) * TIE
        survival = np.cumprod(
            np.divide(staying, staying + censored, out=np.ones(len(times)), where=censored > 0)
        )
        return Censoring(times, survival, width * TIE if summary.shift else 0.0)
