"""What the first pass brings to the driver for the statistics of ranks and risk sets."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from riskspark.core.arrays import CENSORED, Mask, ticks
from riskspark.core.limits import Limits
from riskspark.core.statistic import Statistic
from riskspark.statistics.batch import Batch

GroupName = tuple[str, str | None]
"""A population's values in the columns `grouping` and `group`."""
WHOLE_COHORT: GroupName = ("overall", "all")

Outlines = list[Batch] | None
LongestByGroup = dict[GroupName, int]


@dataclass(frozen=True)
class Events(Statistic[Batch, Outlines, Outlines]):
    """Collects the outlines of the people with an event of either cause, or gives None if they are too many."""

    by_first_horizon: bool
    """Whether events after the first horizon are left out."""
    most: int = Limits.events_on_driver

    def _is_collected(self, batch: Batch) -> Mask:
        collected = batch.event != CENSORED
        if self.by_first_horizon:
            collected &= ticks(batch.follow_up) <= ticks(batch.horizon)
        return collected

    def count(self, batch: Batch) -> int:
        """Return how many people of this batch would be collected."""
        return int(self._is_collected(batch).sum())

    def summarise(self, batch: Batch) -> Outlines:
        """Return the outline of the batch's events."""
        return self._within_budget([batch.outline(self._is_collected(batch))])

    def merge(self, left: Outlines, right: Outlines) -> Outlines:
        """Return the outlines of both, unless they pass the budget."""
        if left is None or right is None:
            return None
        return self._within_budget(left + right)

    def _within_budget(self, outlines: list[Batch]) -> Outlines:
        return outlines if sum(map(len, outlines)) <= self.most else None

    def finish(self, summary: Outlines) -> Outlines:
        """Return the outlines as they are."""
        return summary


@dataclass(frozen=True)
class LongestFollowUp(Statistic[Batch, LongestByGroup, LongestByGroup]):
    """Finds the longest follow-up, in ticks, of the whole cohort and of each group of these columns."""

    columns: Sequence[str]

    def summarise(self, batch: Batch) -> LongestByGroup:
        """Return the longest follow-up of each group in the batch."""
        time = ticks(batch.follow_up)
        longest = {WHOLE_COHORT: int(time.max())}
        for column in self.columns:
            labels = batch.labels[column]
            by_code = np.zeros(len(labels.levels), dtype=np.int64)
            np.maximum.at(by_code, labels.codes, time)
            for level, follow_up in zip(labels.levels, by_code.tolist(), strict=True):
                # Two codes can stand for one level, such as " a" and "a".
                longest[column, level] = max(follow_up, longest.get((column, level), 0))
        return longest

    def merge(self, left: LongestByGroup, right: LongestByGroup) -> LongestByGroup:
        """Return the longer follow-up of each group."""
        return left | {group: max(follow_up, left.get(group, 0)) for group, follow_up in right.items()}

    def finish(self, summary: LongestByGroup) -> LongestByGroup:
        """Return the longest follow-up of each group."""
        return summary
