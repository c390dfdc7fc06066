"""Follow-up that was cut at a horizon, or a day or two before it.

By the usual rule only those followed beyond a horizon h are survivors, and they stand for everyone who was
censored. In a cohort that was cut at h, the few who happen to stay a day longer would then stand for nearly
everyone. So the censored count as followed to h in two cases:

- Those censored exactly at h do, if they outnumber those followed beyond it.
- Those censored in its last days do too, if they outnumber both of these together. The last days start at
  floor(365 h) days, because a cut at 1,825 or 1,826 days is meant as one at five years.

People are counted by their sampling weights. Each population decides for itself.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from riskspark.core.arrays import CENSORED, DAYS_PER_YEAR, TIE, Floats, Ints, ticks
from riskspark.core.horizons import Horizon
from riskspark.core.statistic import Statistic
from riskspark.kernels.sums import total_by
from riskspark.statistics.batch import Batch
from riskspark.statistics.events import WHOLE_COHORT, GroupName

_DAYS_IN_A_SHORT_YEAR = 365
_ROUNDING_IN_DAYS = 0.5
"""Days that were written as years, to a few decimals, may fall short by this much."""
_CLEARLY_MORE = 1 + 1e-9
"""Sums of weights that are equal but for rounding do not outnumber each other."""
_PLACES = 4
"""Someone leaves earlier or by an event, in the horizon's last days, exactly at it, or beyond it."""

FollowedFrom = Mapping[Horizon, int]
"""For each horizon, the least follow-up in ticks with which a censored person counts as followed to it."""


def start_of_last_days(horizon: Horizon) -> int:
    """Return the earliest time, in ticks, at which a cut may be meant as one at the horizon."""
    whole_days = math.floor(_DAYS_IN_A_SHORT_YEAR * horizon.value + TIE)
    if not whole_days:
        return horizon.ticks
    return round((whole_days - _ROUNDING_IN_DAYS) / DAYS_PER_YEAR / TIE)


def exits_near(horizon: Horizon, time: Ints, event: Ints, weight: Floats, group: Ints, groups: int) -> Floats:
    """Return the weight censored in the last days, censored at h, and followed beyond h, as [group, 3]."""
    is_censored_late = (event == CENSORED) & (time >= start_of_last_days(horizon))
    place = np.where(time > horizon.ticks, 3, is_censored_late * (1 + (time == horizon.ticks)))
    return total_by(group * _PLACES + place, weight, groups * _PLACES).reshape(groups, _PLACES)[:, 1:]


def followed_from(horizon: Horizon, exits: Floats) -> int:
    """Return the least follow-up that counts as reaching the horizon, given a group's `exits_near` it."""
    in_last_days, at_horizon, beyond = exits
    if in_last_days > (at_horizon + beyond) * _CLEARLY_MORE:
        return start_of_last_days(horizon)
    if at_horizon > beyond * _CLEARLY_MORE:
        return horizon.ticks
    return horizon.ticks + 1


_ExitsByGroup = dict[GroupName, Floats]


@dataclass(frozen=True)
class FindHorizonCuts(Statistic[Batch, _ExitsByGroup, dict[GroupName, FollowedFrom]]):
    """Finds who counts as followed to each horizon in years, in the cohort and each group of these columns."""

    columns: Sequence[str]
    horizons: Sequence[Horizon]

    def summarise(self, batch: Batch) -> _ExitsByGroup:
        """Return each group's exits near the horizons, as [horizon, 3]."""
        time = ticks(batch.follow_up)
        weight = batch.weight

        def by_code(codes: Ints, groups: int) -> Floats:
            exits = [exits_near(horizon, time, batch.event, weight, codes, groups) for horizon in self.horizons]
            return np.stack(exits, axis=1)

        by_group = {WHOLE_COHORT: by_code(np.zeros(len(batch), dtype=np.int64), 1)[0]}
        for column in self.columns:
            labels = batch.labels[column]
            for level, exits in zip(labels.levels, by_code(labels.codes, len(labels.levels)), strict=True):
                # Two codes can stand for one level, such as " a" and "a".
                by_group[column, level] = exits + by_group.get((column, level), 0.0)
        return by_group

    def merge(self, left: _ExitsByGroup, right: _ExitsByGroup) -> _ExitsByGroup:
        """Add each group's exits."""
        return left | {group: exits + left.get(group, 0.0) for group, exits in right.items()}

    def finish(self, summary: _ExitsByGroup) -> dict[GroupName, FollowedFrom]:
        """Apply the rule to each group."""
        return {
            group: dict(zip(self.horizons, map(followed_from, self.horizons, exits), strict=True))
            for group, exits in summary.items()
        }
