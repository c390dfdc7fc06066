"""Ratios of two weighted sums in each group: a rate, an O/E, or one less an attributable risk."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, Ints, over
from riskspark.core.statistic import Computation, Total
from riskspark.fitting.fitter import study_of
from riskspark.fitting.influence import InfluenceValues, no_estimates
from riskspark.kernels.sums import sum_by
from riskspark.statistics.batch import Batch

NUMERATOR, DENOMINATOR, EVENTS = range(3)
"""The first measures of a contribution. The events are counted without weights."""
OTHER_MEASURES = slice(3, None)


class Contributions(NamedTuple):
    """What the episodes of a batch add to the sums of a ratio, before they are weighted."""

    row: Ints
    group: Ints
    values: Floats
    """[measure, episode]: the numerator, the denominator and the events, then any others that are wanted."""


class Ratio(ABC):
    """The ratio (sum of w a) / (sum of w b) in each group, where w is the sampling weight."""

    @property
    @abstractmethod
    def groups(self) -> int:
        """The number of groups."""

    @abstractmethod
    def contributions(self, batch: Batch) -> Contributions:
        """Return a and b for each episode of a batch."""

    def _sums(self, left_out: int, batch: Batch) -> Floats:
        if id(self) not in batch.memo:  # the folds of one pass share the contributions
            batch.memo[id(self)] = self.contributions(batch)
        row, group, values = batch.memo[id(self)]
        is_counted = (study_of(batch).fold != left_out)[row]
        weighted = values * (is_counted * batch.weight[row])
        weighted[EVENTS] = values[EVENTS] * is_counted
        return sum_by(group, self.groups, weighted)

    def estimate(self, left_out: int) -> Computation["RatioEstimate"]:
        """Estimate the ratios without one fold, in one pass."""
        sums = yield Total(partial(self._sums, left_out))
        return RatioEstimate(self, sums)


@dataclass(frozen=True)
class RatioEstimate:
    """A ratio's sums over the data."""

    ratio: Ratio
    sums: Floats
    """[group, measure]"""

    @property
    def value(self) -> Floats:
        """The ratio in each group. It is NaN in a group with no denominator."""
        numerator = self.sums[:, NUMERATOR]
        denominator = self.sums[:, DENOMINATOR]
        return np.divide(numerator, denominator, out=np.full(len(numerator), np.nan), where=denominator > 0)

    @property
    def events(self) -> Floats:
        """The number of events in each group."""
        return self.sums[:, EVENTS]

    def influence(self, batch: Batch, person: Ints, people: int) -> InfluenceValues:
        """Return each person's influence on the log of each ratio: a / (sum of w a) - b / (sum of w b)."""
        row, group, values = self.ratio.contributions(batch)
        through_numerator = values[NUMERATOR] * over(1, self.sums[:, NUMERATOR])[group]
        through_denominator = values[DENOMINATOR] * over(1, self.sums[:, DENOMINATOR])[group]
        on_log_ratios = np.zeros((people, len(self.sums)))
        np.add.at(on_log_ratios, (person[row], group), through_numerator - through_denominator)
        return InfluenceValues(no_estimates(people), on_log_ratios)
