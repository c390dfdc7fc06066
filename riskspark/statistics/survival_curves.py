"""The observed curves that follow from the risk sets, with their infinitesimal-jackknife variances.

At the event time t_j, Y_j is the weight at risk and d_j the weight of the events. A person's influence on an
estimate is the estimate's derivative in her sampling weight. The equations are Brentnall & Cuzick's.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from riskspark.core.arrays import CENSORED, Floats, Ints
from riskspark.kernels.sums import accumulated, from_the_end, sum_by
from riskspark.statistics.risk_sets import EXIT_STATES, Exits, RiskSets, reciprocal

_VARIANCE_ROUNDING = 1e-13
"""A variance below this share of its largest part is rounding error."""


@dataclass(frozen=True)
class StepCurve:
    """A step function of time. A person's influence on its value v is `alpha - v * beta`.

    Her alpha and beta depend only on how she left the risk sets. At a time when she is still at risk, they
    are those of someone who was censored then.
    """

    value: Floats
    """Its value after 0, 1, ... event times."""
    alpha: Floats
    beta: Floats
    """Both are indexed [exit state, event times at risk]."""

    def influence(self, exits: Exits, after: Ints) -> Floats:
        """Return the influences [person, point] on the values after these numbers of event times."""
        times_at_risk = exits.times_at_risk[:, None]
        state = np.where(times_at_risk <= after, exits.state[:, None], CENSORED)
        times_so_far = np.minimum(times_at_risk, after)
        return self.alpha[state, times_so_far] - self.value[after] * self.beta[state, times_so_far]


def _influence_table(while_at_risk: Floats, at_event: Sequence[tuple[int, Floats]] = ()) -> Floats:
    """Return alpha or beta of a `StepCurve`.

    Everyone gains `while_at_risk` at each event time at which she is at risk. `at_event` lists causes, each
    with what a person gains once more if she has an event of that cause at that time.
    """
    table = np.tile(accumulated(while_at_risk), (EXIT_STATES, 1))
    for cause, gain in at_event:
        table[cause, 1:] += gain
    return table


def event_count(sets: RiskSets, cause: int) -> StepCurve:
    """Return N(t), the sum of d_j over t_j <= t (equation 19). An event's influence is 1 from its time on."""
    zeros = np.zeros(len(sets.event_times))
    alpha = _influence_table(zeros, [(cause, np.ones(len(zeros)))])
    return StepCurve(accumulated(sets.events(cause)), alpha, beta=_influence_table(zeros))


def nelson_aalen(sets: RiskSets, cause: int) -> StepCurve:
    """Return the cumulative hazard H(t), the sum of d_j / Y_j over t_j <= t (equation 21).

    A person's influence is -d_j / Y_j^2 for each t_j at which she is at risk, and 1 / Y_j for her own event.
    """
    steps = sets.events(cause) / sets.at_risk
    alpha = _influence_table(-steps / sets.at_risk, [(cause, 1 / sets.at_risk)])
    return StepCurve(accumulated(steps), alpha, beta=_influence_table(np.zeros(len(steps))))


def aalen_johansen(sets: RiskSets, cause: int, ending_survival: Sequence[int]) -> StepCurve:
    """Return the risk F(t), the sum over t_j <= t of the steps A_j = S(t_j-) d_j / Y_j (equation 25).

    S is the Kaplan-Meier estimate for the causes `ending_survival`. If that is this cause alone, F is 1 - S.
    Let e_j be the events of those causes, R_j = Y_j - e_j, and g_j = e_j / (Y_j R_j) Greenwood's term. The
    steps after t_j, which add up to F(t) - F(t_j), all have the factor R_j / Y_j. So a person's influence is

        (F(t) - F(t_j)) g_j - A_j / Y_j    for each t_j <= t at which she is at risk,
        - (F(t) - F(t_j)) / R_j            if at t_j she has an event that ends survival,
        + S(t_j-) / Y_j                    if that event is of this cause.
    """
    step_per_event = sets.survival(*ending_survival)[:-1] / sets.at_risk
    steps = step_per_event * sets.events(cause)
    risk = np.cumsum(steps)
    per_stayer = reciprocal(sets.staying(*ending_survival))
    greenwood = sets.events(*ending_survival) / sets.at_risk * per_stayer

    alpha_at_event = [(cause, step_per_event)]
    alpha_at_event += [(ending, risk * per_stayer) for ending in ending_survival]
    alpha = _influence_table(-steps / sets.at_risk - risk * greenwood, alpha_at_event)
    beta = _influence_table(-greenwood, [(ending, per_stayer) for ending in ending_survival])
    return StepCurve(np.minimum(accumulated(steps), 1.0), alpha, beta)


def pointwise_variances(sets: RiskSets, curve: StepCurve, after: Ints) -> Floats:
    """Return the variances of a curve's values after these increasing numbers of event times.

    This is `RiskSets.variance` at every point, with one look at each exit group. For those who have left by a
    point, the sum of (alpha - v beta)^2 expands into three running sums. The rest all have the same influence.
    """
    alpha = curve.alpha[sets.state, sets.times_at_risk]
    beta = curve.beta[sets.state, sets.times_at_risk]
    ones = np.ones(len(alpha))
    value = curve.value[after]
    influence_if_at_risk = curve.alpha[CENSORED, after] - value * curve.beta[CENSORED, after]
    # An exit group's span is the first point by which it has left. The last span is after all the points.
    span = np.searchsorted(after, sets.times_at_risk)
    spans = len(after) + 1

    by_span = sum_by(span, spans, sets.square_coefficient * np.stack([alpha**2, alpha * beta, beta**2, ones]))
    alpha_squared, alpha_beta, beta_squared = np.cumsum(by_span[:-1, :3], axis=0).T
    still_at_risk = from_the_end(by_span[1:, 3])
    from_those_who_left = alpha_squared - 2 * value * alpha_beta + value**2 * beta_squared
    variance = from_those_who_left + still_at_risk * influence_if_at_risk**2
    variance[variance < _VARIANCE_ROUNDING * alpha_squared] = 0.0

    units = sets.design.units
    if units:
        terms = sets.unit_coefficient * np.stack([alpha, beta, ones])
        by_span_and_unit = sum_by(span * units + sets.unit, spans * units, terms).reshape(spans, units, 3)
        unit_alpha, unit_beta = np.cumsum(by_span_and_unit[:-1, :, :2], axis=0).T
        unit_at_risk = from_the_end(by_span_and_unit[1:, :, 2]).T
        variance += sets.design.between(unit_alpha - value * unit_beta + unit_at_risk * influence_if_at_risk)
    return np.maximum(variance, 0.0)
