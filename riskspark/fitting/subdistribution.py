"""Fine and Gray's weights, by which those with a competing event stay in the risk set. Pfeiffer & Gail 4.26.

One who had the competing event at T counts W(t) / W(T) at a later time t. W is the censoring survival G just
before then, times Geskus's distribution of entry if entry is late. Up to a constant,

    W(t) = Y(t) / S(t-)

where Y is the weight at risk and S is the Kaplan-Meier estimate of being free of both events. So W needs sums
at the event times alone. It is estimated within each of the model's strata, and of those of `censoring`.

Where a censoring ties with an event, there are two rules:

- As in cmprsk, G is the product of 1 - censored / Y, and that Y still includes those with an event at the time.
  S then takes the censored out first. This differs from `statistics.censoring`, where the events leave first.
- With `time_scale: age` or start-stop rows, which allow late entry, the events come first, as in the survival
  package's `finegray` (Geskus 2011). That holds even if nobody enters late.
"""

from dataclasses import dataclass

import numpy as np

from riskspark.core.arrays import Floats, Mask, over
from riskspark.kernels.partial_likelihood import (
    CASE,
    CENSORED_AT_EVENT_TIME,
    ENDINGS,
    OTHER_EVENT,
    RegressionRows,
    running_sums,
    sums_before,
)
from riskspark.kernels.sums import accumulated

NOBODY_AT_RISK = 1e-12
"""A risk set with less than this share of the largest one's weight is empty, but for rounding."""
NO_SURVIVORS = 1e-9
"""Likewise for the share of a risk set that is left after its events."""


def _sum_of_earlier(values: Floats, restarts: Mask) -> Floats:
    """Return the sums of [risk set, measure] over the earlier risk sets of the same stratum."""
    sums = np.zeros_like(values)
    sums[1:] = running_sums(values, restarts, False)[:-1] * ~restarts[1:, None]
    return sums


def _sum_of_later(values: Floats, restarts: Mask) -> Floats:
    """Return the sums of [risk set, measure] over the later risk sets of the same stratum."""
    sums = np.zeros_like(values)
    sums[:-1] = running_sums(values, restarts, True)[1:] * ~restarts[1:, None]
    return sums


@dataclass(frozen=True)
class WeightsInfluence:
    """Each row's effect on the score by way of W: the term psi of Fine and Gray's sandwich."""

    weight: Floats
    """W in each risk set."""
    cumulative_at_risk: Floats
    """The effect of being in every risk set before each one, [risk set + 1, term]."""
    later_slopes: Floats
    """The derivative of the score in the log of W at all later times together, [risk set, term]."""
    by_ending: Floats
    """How much more a row raises the log of every later W for ending in that way, [ending, risk set]."""

    def on_score(self, rows: RegressionRows) -> Floats:
        """Return psi for each row, [row, term]."""
        last_set = rows.end_set - 1
        of_ending = self.by_ending[rows.ending, last_set][:, None] * self.later_slopes[last_set]
        return self.cumulative_at_risk[rows.end_set] - self.cumulative_at_risk[rows.first_set] + of_ending


@dataclass(frozen=True)
class BaselineInfluence:
    """Each row's effect on the baseline by way of W. A step at t falls by dH / S0 times the rise in S0(t).

    While a row is at risk, the steps fall as `while_at_risk` grows, less `of_entry` times the growth of
    `weighted_steps`. After that they fall by `of_exit` less `of_entry`, times the same growth.
    """

    weighted_steps: Floats
    """The sum of W dH / S0 before each risk set, and then over all."""
    while_at_risk: Floats
    of_entry: Floats
    """By a row's first risk set."""
    of_exit: Floats
    """By its ending and its last risk set."""
    inverse_weight: Floats


class SubdistributionWeights:
    """W at each event time of either cause, and the sums that it weights."""

    def __init__(self, at_risk: Floats, ending: Floats, restarts: Mask, events_first: bool) -> None:
        """Estimate W from the weight that is in each risk set, and that ends there as [ending, risk set]."""
        self._restarts = restarts
        self._events_first = events_first
        self._at_risk = np.where(at_risk > NOBODY_AT_RISK * at_risk.max(), at_risk, 0.0)

        # Each factor of the Kaplan-Meier estimate is survivors / exposed.
        events = ending[CASE] + ending[OTHER_EVENT]
        self._exposed = at_risk if events_first else at_risk - ending[CENSORED_AT_EVENT_TIME]
        survivors = self._exposed - events
        self._survivors = np.where(survivors > NO_SURVIVORS * at_risk, survivors, 0.0)
        is_emptied = (self._survivors == 0) & (events > 0)
        factors = np.where((events > 0) & ~is_emptied, self._survivors * over(1, self._exposed), 1.0)
        log_survival_before = _sum_of_earlier(np.log(factors)[:, None], restarts)[:, 0]

        self._weight = self._at_risk * np.exp(-log_survival_before)
        self._inverse_weight = over(1, self._weight)
        has_later_events = _sum_of_later(events[:, None], restarts)[:, 0] > 0
        self.emptied_sets = np.flatnonzero(is_emptied & has_later_events)
        """The risk sets in which everyone had an event, though others enter later. There is then no W."""

    def still_at_risk(self, competing: Floats) -> Floats:
        """Return what those with an earlier competing event add to each risk set's (S0, S1).

        competing: the sums of r (1, x) over those who have the competing event in each risk set.
        """
        earlier = _sum_of_earlier(competing * self._inverse_weight[:, None], self._restarts)
        return self._weight[:, None] * earlier

    def later_steps(self, steps: Floats) -> Floats:
        """Return the weighted sum of the later steps, for one who has the competing event in each risk set."""
        later = _sum_of_later(steps * self._weight[:, None], self._restarts)
        return self._inverse_weight[:, None] * later

    def influence(self, competing: Floats, steps: Floats, later_steps: Floats) -> WeightsInfluence:
        """Differentiate the score in a row's weight by way of W, by the chain rule.

        The log of W(t) is log Y(t) less the sum, over earlier times, of log(survivors / exposed). Each argument
        is [risk set, 1 + term]: `competing` has r (1, x), and the others have dH (1, E).
        """
        # The score depends on log W(t) through those who are still at risk at t, and those who leave at t.
        still_at_risk = self.still_at_risk(competing)
        slopes = steps[:, 1:] * still_at_risk[:, :1] - steps[:, :1] * still_at_risk[:, 1:]
        slopes += later_steps[:, :1] * competing[:, 1:] - later_steps[:, 1:] * competing[:, :1]
        later_slopes = _sum_of_later(slopes, self._restarts)

        # A row that is at risk raises Y there. If it stays, it also raises that time's factor of S.
        of_being_at_risk = (
            slopes * over(1, self._at_risk)[:, None] - later_slopes * self._on_log_factor[:, None]
        )
        return WeightsInfluence(self._weight, sums_before(of_being_at_risk), later_slopes, self._by_ending)

    def on_baseline(self, competing: Floats, steps_over_s0: Floats) -> BaselineInfluence:
        """Differentiate the baseline's steps in a row's weight by way of W.

        `competing` is the sum of r over the competing events of each risk set. If the row raises log W by
        d(t), it raises S0(t) by W(t) times the sum of competing / W (d(t) - d(T)) over the earlier times T.
        """

        def sum_of_earlier(values: Floats) -> Floats:
            return _sum_of_earlier(values[:, None], self._restarts)[:, 0]

        # For a row that was at risk from the start, d is a common curve until she leaves, and then constant.
        of_staying = -sum_of_earlier(self._on_log_factor)
        rise_while_at_risk = over(1, self._at_risk) + of_staying
        rise_after_exit = of_staying - self._on_log_factor + self._by_ending

        unweighted = competing * self._inverse_weight
        raised = unweighted * rise_while_at_risk
        earlier = sum_of_earlier(unweighted)
        earlier_raised = sum_of_earlier(raised)
        weighted_steps = self._weight * steps_over_s0
        return BaselineInfluence(
            weighted_steps=accumulated(weighted_steps),
            while_at_risk=accumulated(weighted_steps * (rise_while_at_risk * earlier - earlier_raised)),
            of_entry=of_staying * earlier - earlier_raised,
            of_exit=rise_after_exit * (earlier + unweighted) - (earlier_raised + raised),
            inverse_weight=self._inverse_weight,
        )

    @property
    def _on_log_factor(self) -> Floats:
        """How much a row that stays through each risk set raises the log of its factor of S."""
        return over(1, self._survivors) - over(1, self._exposed)

    @property
    def _by_ending(self) -> Floats:
        """A row with an event is no survivor, and one that is censored first is not exposed either."""
        per_survivor = over(1, self._survivors)
        by_ending = np.zeros((ENDINGS, len(per_survivor)))
        by_ending[CASE] = per_survivor
        by_ending[OTHER_EVENT] = per_survivor
        if not self._events_first:
            by_ending[CENSORED_AT_EVENT_TIME] = self._on_log_factor
        return by_ending
