"""Inverse probability of censoring weighting (IPCW) at a horizon, and the variance of a weighted mean.

Let G be the Kaplan-Meier estimate of staying uncensored, w a person's sampling weight, and n the sum of w.
Someone with an event at a time t up to the horizon h has the weight w / (n G(t-)). A survivor, who is followed
beyond h, has the weight w / (n G(h)). Someone censored by h has none. The weights add up to 1.
Where follow-up was cut at h, those censored there are survivors too, and all weigh w / (n G(h-)). The module
`horizon_cuts` has that rule.

G is one curve for each population, so censoring must not depend on risk. `censoring_model` allows for that.

G itself is never computed. Let S be the Kaplan-Meier estimate of having no event of either cause, and Y(t) the
weight at risk. With events before censorings at a tie, n G(t-) S(t-) = Y(t). The weights are therefore

    w S(t-) / Y(t)    for an event at t,
    w S(h) / W        for a survivor, where W is the sum of the survivors' w.

They need only the risk sets at the event times, and are exact however many censoring times there are.
"""

from dataclasses import dataclass

import numpy as np

from riskspark.core.arrays import CENSORED, Floats
from riskspark.kernels.sums import accumulated, from_the_end
from riskspark.statistics.estimates import variance_of_combination
from riskspark.statistics.risk_sets import ANY_EVENT, CENSORED_AT_END, FOLLOWED_BEYOND, RiskSets, reciprocal
from riskspark.statistics.samples import Sample
from riskspark.statistics.sampling import Terms, VarianceSums

FEWEST_SURVIVORS = 10
MOST_PEOPLE_PER_SURVIVOR = 2
"""With fewer survivors than the first, each may stand for at most this many people, herself included."""


@dataclass(frozen=True)
class SurvivorSums:
    """What the executors add up over the survivors' terms. The first term is 1 for every survivor."""

    total: Floats
    """The sum of each term, times the sampling weight."""
    people: Floats
    """The number of rows that have each term."""
    variance_sums: VarianceSums
    """The sums that give the covariance of `total` under the sampling design."""

    def __add__(self, other: "SurvivorSums") -> "SurvivorSums":
        return SurvivorSums(
            self.total + other.total, self.people + other.people, self.variance_sums + other.variance_sums
        )


class CensoringWeights:
    """The IPCW weights of one population at one horizon.

    `sets` are its risk sets up to the horizon, and `events` its people with an event by then. The survivors
    are those followed beyond the horizon, and if follow-up `is_cut` there also those censored at it.
    """

    def __init__(self, sets: RiskSets, events: Sample, is_cut: bool) -> None:
        survival = sets.survival(*ANY_EVENT)
        is_survivor = sets.state >= (CENSORED_AT_END if is_cut else FOLLOWED_BEYOND)
        is_censored = np.isin(sets.state, (CENSORED, CENSORED_AT_END)) & ~is_survivor

        self.are_known = sets.reaches_end() and (survival[-1] == 0 or bool(is_survivor.any()))
        """Whether anyone stands for those who were censored. If not, nothing can be estimated."""
        self.people = round(sets.people.sum())
        self.survivors = round(sets.people[is_survivor].sum())
        """These two count rows."""
        self.population_size = float(sets.weight.sum())
        """n, the sum of the sampling weights."""

        self._survivor_weight = float(sets.weight[is_survivor].sum()) or 1.0
        self.per_survivor = float(survival[-1] / self._survivor_weight)
        """S(h) / W. A survivor's weight is this times her sampling weight."""
        self.people_per_survivor = self.per_survivor * self.population_size
        """1 / G(h), by the population's one Kaplan-Meier curve."""
        self._per_event = survival[:-1] / sets.at_risk
        self._time_of_event = np.searchsorted(sets.event_times, events.time)
        self.of_events: Floats = self._per_event[self._time_of_event] * events.weight
        """The weight of each person with an event."""

        # The rest serves the variance. The driver knows the influence of each event, and of each exit group
        # of censored people. The last three arrays list them in that order.
        self._design = sets.design
        self._at_risk = sets.at_risk
        self._per_stayer = reciprocal(sets.staying(*ANY_EVENT))
        self._greenwood = sets.events(*ANY_EVENT) / sets.at_risk * self._per_stayer
        self._times_at_risk_of_censored = sets.times_at_risk[is_censored]
        square_coefficient, unit_coefficient = sets.design.coefficients(events.weight, events.unit)
        self._square_coefficient = np.concatenate([square_coefficient, sets.square_coefficient[is_censored]])
        self._unit_coefficient = np.concatenate([unit_coefficient, sets.unit_coefficient[is_censored]])
        self._unit = np.concatenate([events.unit, sets.unit[is_censored]])

    def replace(self, of_events: Floats, per_survivor: float, survivors: int) -> None:
        """Take the weights of a model of censoring. `means` and `variance` do not hold for them."""
        self.of_events = of_events
        self.per_survivor = per_survivor
        self.survivors = survivors

    @property
    def rest_on_too_few(self) -> bool:
        """Whether a handful of survivors stand for many. The jackknife cannot see how much so few vary."""
        return 0 < self.survivors < FEWEST_SURVIVORS and self.people_per_survivor > MOST_PEOPLE_PER_SURVIVOR

    def means(self, event_terms: Terms, survivors: SurvivorSums) -> Floats:
        """Return the IPCW mean of each term, given the terms [person, term] of those with an event."""
        return event_terms.T @ self.of_events + self.per_survivor * survivors.total

    def variance(self, event_terms: Terms, survivors: SurvivorSums, gradient: Floats) -> float:
        """Return the variance of the IPCW mean of f = terms @ gradient, by its influence function.

        At the event time t_j let Y_j be the weight at risk, d_j that of the events, and R_j = Y_j - d_j. The
        mean is the sum of the steps A_j, plus the survivors' part B:

            A_j = S(t_j-) / Y_j * (the sum of w f over the events at t_j),
            B   = S(h) / W * F, where F is the sum of w f over the survivors.

        The part of the mean that comes after t_j is L_j = A_(j+1) + A_(j+2) + ... + B. Through S, it has the
        factor R_j / Y_j. A person's influence, the derivative of the mean in her w, is therefore

            L_j d_j / (Y_j R_j) - A_j / Y_j    for each t_j at which she is at risk,
            + S(t_j-) f / Y_j - L_j / R_j      if she has an event at t_j,
            + S(h) / W * (f - F / W)           if she is a survivor.

        This is the infinitesimal jackknife, and includes the influence of estimating G. The sampling design
        turns the influences into a variance. In a whole cohort that is the sum of their squares.
        """
        f = event_terms @ gradient
        survivor_total = survivors.total @ gradient  # F
        survivor_part = self.per_survivor * survivor_total  # B
        steps = np.bincount(self._time_of_event, self.of_events * f, len(self._at_risk))  # A_j
        later_part = from_the_end(np.append(steps, survivor_part))[1:]  # L_j

        # This is the first line of the influence, summed over the first 0, 1, ... event times.
        from_being_at_risk = accumulated(later_part * self._greenwood - steps / self._at_risk)

        from_leaving_by_event = from_being_at_risk[1:] - later_part * self._per_stayer
        of_events = from_leaving_by_event[self._time_of_event] + self._per_event[self._time_of_event] * f
        of_censored = from_being_at_risk[self._times_at_risk_of_censored]
        influence = np.concatenate([of_events, of_censored])

        # The survivors are not on the driver. Their influence is linear in their terms, of which the first
        # is 1, so its coefficients and the sums of the terms' products are enough.
        survivor_coefficients = self.per_survivor * gradient
        survivor_coefficients[0] += from_being_at_risk[-1] - survivor_part / self._survivor_weight

        variance = self._square_coefficient @ influence**2
        variance += variance_of_combination(survivors.variance_sums.squares, survivor_coefficients)
        if self._design.units:
            unit_sums = self._design.by_unit(self._unit_coefficient, self._unit, influence)
            variance += self._design.between(
                unit_sums + survivors.variance_sums.unit_sums @ survivor_coefficients
            )
        return float(variance)
