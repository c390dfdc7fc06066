"""The keys of a plan job."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from riskspark.core.errors import listing
from riskspark.core.settings import Listed, Probabilities, Settings


class Change(Settings):
    """What a scenario does to a number, in this order."""

    times: float = 1.0
    add: float = 0.0
    at_least: float | None = None
    at_most: float | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.at_least is not None and self.at_most is not None and self.at_least > self.at_most:
            raise ValueError("at_least is above at_most: swap them")
        return self


class OtherOutcome(Settings):
    """An outcome that a treatment also changes, and its chance without treatment."""

    relative_risk: float = Field(ge=0)
    weight: float = Field(default=1.0, ge=0)
    rate: float | None = None
    risk: float | None = None
    model: Any = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(each is not None for each in (self.rate, self.risk, self.model)) != 1:
            raise ValueError("give one of rate (a year), risk (over the horizon) and model")
        if not 0 <= (given := self.rate or self.risk or 0) < 1:
            raise ValueError(f"{given:g} is not from 0 to below 1: write 0.001 for 100 per 100,000")
        return self


class Treatment(Settings):
    relative_risk: float = Field(gt=0, lt=1)
    weight: float = Field(default=1.0, gt=0)
    outcomes: dict[str, OtherOutcome] = Field(default_factory=dict, max_length=50)

    @model_validator(mode="after")
    def _own_names(self) -> Self:
        if taken := self.outcomes.keys() & {"disease", "total", "weighted total"}:
            raise ValueError(f"give the outcome {listing(sorted(taken))} another name")
        return self


class Budget(Settings):
    """Both are in units of the cost of the intervention. Pfeiffer & Gail 10.8 has them as h and k."""

    share: Listed[Annotated[float, Field(gt=0, le=1)]] = Field(min_length=1, max_length=100)
    assessment_cost: float = Field(ge=0)


class Trial(Settings):
    hazard_ratio: float = Field(gt=0)
    thresholds: Probabilities = Field(default_factory=list, max_length=100)
    power: float = Field(default=0.8, ge=0.5, lt=1)
    alpha: float = Field(default=0.05, gt=0, le=0.5)
    treated_share: float = Field(default=0.5, gt=0, lt=1)
    size: int | None = Field(default=None, ge=2)

    @model_validator(mode="after")
    def _detectable(self) -> Self:
        if self.hazard_ratio == 1:
            raise ValueError("no trial can detect a hazard_ratio of 1: give the effect that you hope for")
        return self
