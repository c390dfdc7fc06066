"""Fine and Gray's weights, by which those with a competing event stay in the risk set. Pfeiffer & Gail 4.26.

One who had it at T counts W(t) / W(T) at t. W is the censoring survival G just before then, times Geskus's
distribution of entry if that is late. It equals the number at risk over the Kaplan-Meier of both events, up to
a constant, so it needs sums at the event times alone.
"""

from dataclasses import dataclass

import numpy as np

from riskspark.core.arrays import Floats, Mask, over
from riskspark.kernels.partial_likelihood import (
    CASE,
    CENSORED_AT_SLOT,
    OTHER_EVENT,
    Cells,
    before_each,
    within_strata,
)


def _others(values: Floats, opens: Mask, later: bool) -> Floats:
    """The sum of [slot, measure] over the earlier slots of the stratum, or the later ones."""
    sums, found = within_strata(values, opens, later), np.zeros_like(values)
    if later:
        found[:-1] = sums[1:] * ~opens[1:, None]
    else:
        found[1:] = sums[:-1] * ~opens[1:, None]
    return found


class SubdistributionWeights:
    def __init__(self, at_risk: Floats, ending: Floats, opens: Mask, late_entry: bool) -> None:
        """`ending` is [event, slot]. cmprsk's G keeps a tied event in its risk set; with late entry, as in the
        survival package, events come first."""
        self._opens, self._late_entry = opens, late_entry
        events = ending[CASE] + ending[OTHER_EVENT]
        self._at_risk = np.where(at_risk > 1e-12 * at_risk.max(), at_risk, 0.0)
        self._before = at_risk - ending[CENSORED_AT_SLOT] * (not late_entry)
        self._after = np.where(self._before - events > 1e-9 * at_risk, self._before - events, 0.0)
        emptied = (self._after == 0) & (events > 0)
        later_events = _others(events[:, None], opens, later=True)[:, 0] > 0
        self.emptied = np.flatnonzero(emptied & later_events)
        """The slots in which everyone had an event, though others enter later. There is then no W."""
        surviving = np.where((events > 0) & ~emptied, self._after * over(1, self._before), 1.0)
        self.weight = self._at_risk * np.exp(-_others(np.log(surviving)[:, None], opens, later=False)[:, 0])
        self.per_weight = over(1, self.weight)

    def carried(self, competing: Floats) -> Floats:
        """What those with an earlier competing event add to each risk set, from their own sums [slot,
        measure]."""
        return self.weight[:, None] * _others(competing * self.per_weight[:, None], self._opens, later=False)

    def onwards(self, steps: Floats) -> Floats:
        """The weighted sum of the later steps, for one who has a competing event in each slot."""
        return self.per_weight[:, None] * _others(steps * self.weight[:, None], self._opens, later=True)

    def influence(self, competing: Floats, steps: Floats, onwards: Floats) -> "ThroughWeights":
        """The arguments are [slot, 1 + term]."""
        carried = self.carried(competing)
        by_log_weight = steps[:, 1:] * carried[:, :1] - steps[:, :1] * carried[:, 1:]
        by_log_weight += onwards[:, :1] * competing[:, 1:] - onwards[:, 1:] * competing[:, :1]
        later = _others(by_log_weight, self._opens, later=True)
        leaving = over(1, self._after)
        gap = leaving - over(1, self._before)
        at_risk = by_log_weight * over(1, self._at_risk)[:, None] - later * gap[:, None]
        by_event = np.stack([0 * gap, leaving, leaving, gap * (not self._late_entry)])
        return ThroughWeights(before_each(at_risk), later, by_event)


@dataclass(frozen=True)
class ThroughWeights:
    """Each row's effect on the score by way of W: the term psi of Fine and Gray's sandwich."""

    running: Floats
    later: Floats
    by_event: Floats

    def __call__(self, c: Cells) -> Floats:
        own = self.by_event[c.event, c.after - 1][:, None] * self.later[c.after - 1]
        return self.running[c.after] - self.running[c.first] + own
