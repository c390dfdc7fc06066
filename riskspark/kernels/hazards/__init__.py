"""Exact integrals of competing hazards that are piecewise constant in age.

There may be any number of causes. Time runs from each person's entry, so that a span inside one age band has
exactly the width that was asked for.

- `factored` holds the hazards.
- `integration` gives each person's cumulative hazards and absolute risks.
- `follow_up` adds hazards and risks up over intervals of follow-up.
- `weighted` gives absolute risks that are weighted by a step function of time.
"""

from riskspark.kernels.hazards.factored import Factored
from riskspark.kernels.hazards.follow_up import (
    ABSOLUTE_RISK,
    HAZARD,
    NET_RISK,
    OBSERVED,
    PEOPLE,
    PERSON_YEARS,
    hazard_changes,
    person_time,
    risks_by_time,
    time_to_reach,
)
from riskspark.kernels.hazards.integration import BLOCK, Integrals, integrate
from riskspark.kernels.hazards.weighted import Steps, steps, weighted_risk

__all__ = [
    "ABSOLUTE_RISK",
    "BLOCK",
    "HAZARD",
    "NET_RISK",
    "OBSERVED",
    "PEOPLE",
    "PERSON_YEARS",
    "Factored",
    "Integrals",
    "Steps",
    "hazard_changes",
    "integrate",
    "person_time",
    "risks_by_time",
    "steps",
    "time_to_reach",
    "weighted_risk",
]
