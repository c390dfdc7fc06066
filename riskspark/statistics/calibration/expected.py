"""Each person's part of O and E, by each method of computing E (Brentnall & Cuzick 4.2, 4.3 and 4.5).

For one cause, let h(t) be the model's hazard at t years from entry, and H(t) its integral. Let S(t) be the
probability of no event of either cause, so that the absolute risk P(t) is the integral of h S. A person who is
followed for T years adds to E:

    cumulative_hazard        H(T)                                                   equation 11
    potential_follow_up      P(C), where C is when follow-up would have ended       equations 12 to 14
    censoring_weighted       the integral of h S G, with G the censoring survival   equation 15
    absolute_risk_to_exit    P(T)                                                   equation 17
    net_risk_to_exit         1 - exp(-H(T))                                         equation 18

All of them stop at the model's last age. The last two are biased, and so is `complete_follow_up`.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import CENSORED, COMPETING, DISEASE, TIE, Floats, Ints, Mask
from riskspark.kernels.hazards import integrate
from riskspark.statistics.batch import Batch
from riskspark.statistics.censoring import Censoring

HAZARD_METHODS = (
    "cumulative_hazard",
    "potential_follow_up",
    "censoring_weighted",
    "absolute_risk_to_exit",
    "net_risk_to_exit",
)
"""The methods that need a model's hazards, in the order of the tables."""


def by_cause(event: Ints) -> Floats:
    """Return O as [cause, person]: 1 for the cause of the person's event, and otherwise 0."""
    return np.stack([event == DISEASE, event == COMPETING]).astype(np.float64)


def expected_counts(
    batch: Batch, model: str, methods: Collection[str], censoring: Censoring | None
) -> dict[str, Floats]:
    """Return E as [cause, person] by `cumulative_hazard`, and by the other `HAZARD_METHODS` in `methods`."""
    hazards = batch.hazards(model).factored
    years_in_range = batch.years_in_range(model)
    follow_up, _ = batch.followed(model)
    cumulative_hazard, absolute_risk = integrate(hazards, batch.entry_age, follow_up)

    expected = {"cumulative_hazard": cumulative_hazard}
    if "potential_follow_up" in methods:
        assert batch.potential_follow_up is not None
        potential = np.minimum(batch.potential_follow_up, years_in_range)
        expected["potential_follow_up"] = integrate(hazards, batch.entry_age, potential).absolute_risk
    if "censoring_weighted" in methods:
        assert censoring is not None
        expected["censoring_weighted"] = censoring.weighted_risks(batch, model)
    if "absolute_risk_to_exit" in methods:
        expected["absolute_risk_to_exit"] = absolute_risk
    if "net_risk_to_exit" in methods:
        expected["net_risk_to_exit"] = -np.expm1(-cumulative_hazard)
    return expected


class PersonCounts(NamedTuple):
    """What each person adds to a row of the table, each as [cause, person]."""

    people: Floats
    person_years: Floats
    observed: Floats
    expected: Floats


def reached_horizon(batch: Batch, cut: float) -> Mask:
    """Return who was followed to the first horizon, or censored at `cut` years or later: see `horizon_cuts`."""
    is_cut = (batch.event == CENSORED) & (batch.follow_up >= cut - TIE)
    return is_cut | (batch.follow_up >= batch.horizon - TIE)


def complete_follow_up(batch: Batch, model: str, cut: float) -> PersonCounts:
    """Return each person's counts by the third method of section 4.5.

    It counts only those who had an event of the cause by the first horizon, or were followed to it. Each adds
    the risk over that horizon to E. An event exactly at the horizon counts.
    """
    observed = by_cause(batch.event) * (batch.follow_up <= batch.horizon + TIE)
    counted = np.maximum(observed, reached_horizon(batch, cut))
    years = np.minimum(batch.follow_up, batch.horizon)
    return PersonCounts(counted, counted * years, observed, counted * batch.predictions[model].risks)
