"""What the first pass brings to the driver for the statistics of ranks and risk sets."""

from dataclasses import dataclass

import numpy as np

from riskspark.core.arrays import CENSORED, ticks
from riskspark.core.statistic import Statistic
from riskspark.statistics.batch import Batch

MOST_EVENTS = 10_000_000

Outlines = list[Batch] | None


@dataclass(frozen=True)
class Events(Statistic[Batch, Outlines, Outlines]):
    """The people with an event of either cause, or None if there are more than `MOST_EVENTS`."""

    by_first_horizon: bool

    def summarise(self, batch: Batch) -> Outlines:
        wanted = batch.event != CENSORED
        if self.by_first_horizon:
            wanted &= ticks(batch.follow_up) <= ticks(batch.horizon)
        return self.merge([batch.outline(wanted)], [])

    def merge(self, left: Outlines, right: Outlines) -> Outlines:
        if left is None or right is None or sum(map(len, left + right)) > MOST_EVENTS:
            return None
        return left + right

    def finish(self, summary: Outlines) -> Outlines:
        return summary


Longest = dict[tuple[str, str | None], int]


@dataclass(frozen=True)
class LongestFollowUp(Statistic[Batch, Longest, Longest]):
    """In ticks, by grouping and group."""

    columns: list[str]

    def summarise(self, batch: Batch) -> Longest:
        time = ticks(batch.follow_up)
        found: Longest = {("overall", "all"): int(time.max())}
        for column in self.columns:
            labels = batch.labels[column]
            longest = np.zeros(len(labels.levels), dtype=np.int64)
            np.maximum.at(longest, labels.codes, time)
            for level, ticked in zip(labels.levels, longest.tolist(), strict=True):
                found[column, level] = max(ticked, found.get((column, level), 0))
        return found

    def merge(self, left: Longest, right: Longest) -> Longest:
        return left | {key: max(value, left.get(key, 0)) for key, value in right.items()}

    def finish(self, summary: Longest) -> Longest:
        return summary
