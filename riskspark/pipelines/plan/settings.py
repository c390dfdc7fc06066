"""The keys of a plan job."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from riskspark.core.errors import listing
from riskspark.core.settings import Listed, Probabilities, Settings, Value
from riskspark.pipelines.cohort.needs import CohortNeeds
from riskspark.pipelines.cohort.settings import CohortSettings
from riskspark.pipelines.settings import refuse_built_in_names

_QUESTIONS = ("scenarios", "treatments", "budget", "trial")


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


class PlanSettings(CohortSettings):
    """Plan prevention from a population's predicted risks, with no need of outcomes."""

    scenarios: dict[str, dict[str, Any]] = Field(default_factory=dict, max_length=100)
    """Changes of risk factors, each under its name, as in `{lean: {alcohol: 0, bmi: {at_most: 25}}}`."""
    treatments: dict[str, Treatment] = Field(default_factory=dict, max_length=100)
    """Preventive treatments by name, each with its `relative_risk` of the disease and the other `outcomes` that
    it changes."""
    budget: Budget | None = None
    """The `share` of people that the money could treat, and the `assessment_cost` of one person's risk."""
    trial: Trial | None = None
    """A prevention trial to size, with the `hazard_ratio` to detect and the risk `thresholds` for entry."""
    group_by: Listed[str] = Field(default_factory=list)
    """Columns by which to report the scenarios and the treatments, each on its own."""

    @field_validator("scenarios")
    @classmethod
    def _read_changes(cls, scenarios: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
        parsed = {}
        for name, changes in scenarios.items():
            if not changes:
                raise ValueError(f"{name} changes nothing: give a column and its value, as in {{alcohol: 0}}")
            parsed[name] = {column: _change(f"{name}.{column}", value) for column, value in changes.items()}
        return parsed

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if not any(map(self.asks_with, _QUESTIONS)):
            raise ValueError(f"a plan job needs at least one of {listing(_QUESTIONS)}")
        shared_names = self.scenarios.keys() & self.treatments.keys()
        if shared_names:
            raise ValueError(f"{listing(sorted(shared_names))} is both a scenario and a treatment: rename one")
        if self.group_by and not (self.scenarios or self.treatments):
            raise ValueError("group_by is for scenarios and treatments: remove it")
        outcomes = [
            outcome for treatment in self.treatments.values() for outcome in treatment.outcomes.values()
        ]
        has_one_horizon_in_years = [horizon.kind for horizon in self.horizons] == ["years"]
        if any(outcome.risk is not None for outcome in outcomes) and not has_one_horizon_in_years:
            raise ValueError("an outcome's `risk` is over one horizon in years: give it a rate or a model")
        self.refuse_outcome_keys()
        refuse_built_in_names(self.group_by)
        return self

    def cohort_needs(self) -> CohortNeeds:
        """Return what planning needs from the population's rows."""
        return replace(
            super().cohort_needs(), outcome="weight", group_by=self.group_by, required_horizons=self.horizons
        )

    def unrecorded_keys(self) -> set[str]:
        """Return the keys that may hold models."""
        return {*super().unrecorded_keys(), "treatments"}


def _change(where: str, value: Any) -> Any:
    """Return what a scenario does to one column: a value to set it to, or a `Change`."""
    if hasattr(value, "item"):  # It is one of NumPy's numbers.
        value = value.item()
    if isinstance(value, Mapping):
        return Change.parse(value, f"scenarios.{where}")
    if not isinstance(value, Value):
        raise ValueError(f"{where} needs a value, or a change such as {{at_most: 25}}, not {value!r:.80}")
    return value
