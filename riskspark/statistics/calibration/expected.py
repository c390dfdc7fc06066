"""Each person's part of O and E, by each way of computing E. Brentnall & Cuzick 4.2, 4.3 and 4.5."""

from collections.abc import Collection

import numpy as np

from riskspark.core.arrays import COMPETING, DISEASE, TIE, Floats, Ints
from riskspark.kernels.hazards import integrate, weighted_risk
from riskspark.statistics.batch import Batch
from riskspark.statistics.censoring import Censoring

HAZARD_METHODS = (
    "cumulative_hazard",
    "potential_follow_up",
    "censoring_weighted",
    "absolute_risk_to_exit",
    "net_risk_to_exit",
)


def by_cause(event: Ints) -> Floats:
    return np.stack([event == DISEASE, event == COMPETING]).astype(np.float64)


def expected_counts(
    batch: Batch, model: str, methods: Collection[str], censoring: Censoring | None
) -> dict[str, Floats]:
    """E as [cause, person] for those of `HAZARD_METHODS` that are asked for, and always the first."""
    hazards, in_range = batch.hazards(model).factored, batch.years_in_range(model)
    follow_up, _ = batch.followed(model)
    hazard, risk = integrate(hazards, batch.entry_age, follow_up)
    expected = {"cumulative_hazard": hazard}  # equation 11
    if "potential_follow_up" in methods:
        assert batch.potential_follow_up is not None
        potential = np.minimum(batch.potential_follow_up, in_range)
        expected["potential_follow_up"] = integrate(hazards, batch.entry_age, potential)[1]  # 12-14
    if "censoring_weighted" in methods:
        assert censoring is not None
        expected["censoring_weighted"] = weighted_risk(
            hazards, batch.entry_age, in_range, censoring.steps
        )  # 15
    if "absolute_risk_to_exit" in methods:
        expected["absolute_risk_to_exit"] = risk  # 17
    if "net_risk_to_exit" in methods:
        expected["net_risk_to_exit"] = -np.expm1(-hazard)  # 18
    return expected


def complete_follow_up(batch: Batch, model: str) -> Floats:
    """People, person-years, O and E as [measure, cause, person], counting only that cause's cases by the
    first horizon and those followed to it. The third method of section 4.5."""
    cases = by_cause(batch.event) * (batch.follow_up <= batch.horizon + TIE)
    counted = np.maximum(cases, batch.follow_up >= batch.horizon - TIE)
    years = np.minimum(batch.follow_up, batch.horizon)
    return np.stack([counted, counted * years, cases, counted * batch.predictions[model].risks])
