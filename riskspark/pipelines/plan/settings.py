"""The keys of a plan job."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Self

from pydantic import Field, SkipValidation, field_validator, model_validator

from riskspark.core.errors import listing
from riskspark.core.settings import Listed, Probabilities, Settings, Value
from riskspark.pipelines.cohort.needs import CohortNeeds
from riskspark.pipelines.cohort.settings import CohortSettings
from riskspark.pipelines.settings import refuse_built_in_names
from riskspark.statistics.settings import Sampling

_QUESTIONS = ("scenarios", "treatments", "budget", "trial")

DISEASE_TERM = "disease"
TOTAL_TERM = "total"
WEIGHTED_TOTAL_TERM = "weighted total"
"""The column `term` of a treatment's expected events has these three values, beside its outcomes' names."""


class Change(Settings):
    """What a scenario does to a number: it multiplies it, adds to it, and then keeps it within the bounds."""

    times: float = 1.0
    """The factor by which each value is multiplied."""
    add: float = 0.0
    """The amount that is then added, which may be negative."""
    at_least: float | None = None
    """A value that ends up below this is raised to it."""
    at_most: float | None = None
    """A value that ends up above this is lowered to it."""

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        if self.at_least is not None and self.at_most is not None and self.at_least > self.at_most:
            raise ValueError("at_least is above at_most: swap them")
        return self


class OtherOutcome(Settings):
    """An outcome that a treatment also changes. Its chance without treatment is a `rate`, `risk` or `model`."""

    relative_risk: float = Field(ge=0)
    """The factor by which the treatment multiplies this outcome's `rate`, or else its chance. It is above 1
    for a harm."""
    weight: float = Field(default=1.0, ge=0)
    """How much one such event counts in the net benefit."""
    rate: float | None = None
    """The yearly rate without treatment, from which each person's absolute risk is worked out. Death
    competes with it, at the hazard that the disease's model gives her."""
    risk: float | None = None
    """The chance over the horizon without treatment. The job must then have one horizon, in years."""
    model: Any = None
    """A model that gives each person's absolute risk of this outcome, written as an entry of `models` is."""

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        sources = [source for source in (self.rate, self.risk, self.model) if source is not None]
        if len(sources) != 1:
            raise ValueError("give one of rate (a year), risk (over the horizon) and model")
        for chance in (self.rate, self.risk):
            if chance is not None and not 0 <= chance < 1:
                raise ValueError(f"{chance:g} is not from 0 to below 1: write 0.001 for 100 per 100,000")
        return self


class Treatment(Settings):
    """A preventive treatment, which lowers the risk of the disease and may change that of other outcomes."""

    relative_risk: float = Field(gt=0, lt=1)
    """The factor by which the treatment multiplies the absolute risk of the disease. It must be below 1."""
    weight: float = Field(default=1.0, gt=0)
    """How much one case of the disease counts in the net benefit."""
    outcomes: dict[str, OtherOutcome] = Field(default_factory=dict, max_length=50)
    """The other outcomes that the treatment makes more or less likely, each under its name."""

    @model_validator(mode="after")
    def _check_outcome_names(self) -> Self:
        reserved_names = self.outcomes.keys() & {DISEASE_TERM, TOTAL_TERM, WEIGHTED_TOTAL_TERM}
        if reserved_names:
            raise ValueError(f"give the outcome {listing(sorted(reserved_names))} another name")
        return self

    @property
    def has_rates(self) -> bool:
        """Whether any of its other outcomes is given by a yearly rate."""
        return any(outcome.rate for outcome in self.outcomes.values())


class Budget(Settings):
    """The money for an intervention, and the cost of finding out who is at high risk."""

    share: Listed[Annotated[float, Field(gt=0, le=1)]] = Field(min_length=1, max_length=100)
    """The share of the people that the money could treat if none went on assessment. Several may be listed."""
    assessment_cost: float = Field(ge=0)
    """The cost of assessing one person's risk, as a share of the cost of treating one."""


class Trial(Settings):
    """A prevention trial with two arms, which are compared by the log-rank test."""

    hazard_ratio: float = Field(gt=0)
    """The effect to detect, on the hazard of the disease. For a model that has only risks, it acts on the
    subdistribution hazard."""
    thresholds: Probabilities = Field(default_factory=list, max_length=100)
    """The lowest risks over the first horizon at which people may enter, each for a trial of its own. A trial
    that is open to everyone is always reported too."""
    power: float = Field(default=0.8, ge=0.5, lt=1)
    """The chance of detecting the effect that the sample size must give."""
    alpha: float = Field(default=0.05, gt=0, le=0.5)
    """The level of the two-sided test."""
    treated_share: float = Field(default=0.5, gt=0, lt=1)
    """The share of the enrolled people who go to the treated arm."""
    size: int | None = Field(default=None, ge=2)
    """The number of people enrolled, for the expected cases and the power. By default, all the eligible."""

    @model_validator(mode="after")
    def _check_effect(self) -> Self:
        if self.hazard_ratio == 1:
            raise ValueError("no trial can detect a hazard_ratio of 1: give the effect that you hope for")
        return self


class PlanSettings(CohortSettings):
    """Plan prevention from a population's predicted risks, with no need of outcomes."""

    scenarios: dict[str, dict[str, SkipValidation[Value | Change]]] = Field(
        default_factory=dict, max_length=100
    )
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
    sampling: Sampling | None = None
    """How the people were drawn from the population, so that means and totals get their sampling variance.
    Without this key, the people and their weights are taken as the population itself."""

    @field_validator("scenarios")
    @classmethod
    def _read_changes(cls, scenarios: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
        parsed = {}
        for name, changes in scenarios.items():
            if not changes:
                raise ValueError(f"{name} changes nothing: give a column and its value, as in {{alcohol: 0}}")
            parsed[name] = {
                column: _parse_change(f"{name}.{column}", value) for column, value in changes.items()
            }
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
        self._check_risks_of_outcomes()
        self.refuse_outcome_keys()
        refuse_built_in_names(self.group_by)
        return self

    def _check_risks_of_outcomes(self) -> None:
        if [horizon.kind for horizon in self.horizons] == ["years"]:
            return
        for treatment in self.treatments.values():
            if any(outcome.risk is not None for outcome in treatment.outcomes.values()):
                raise ValueError("an outcome's `risk` is over one horizon in years: give it a rate or a model")

    def cohort_needs(self) -> CohortNeeds:
        """Return what planning needs from the population's rows.

        Everyone needs a risk at the first horizon, which defines the deciles and who may enter the trial.
        """
        return replace(
            super().cohort_needs(),
            outcome="weight",
            group_by=self.group_by,
            sampling=self.sampling,
            required_horizons=self.horizons[:1],
        )

    def unrecorded_keys(self) -> set[str]:
        """Return the keys that may hold models."""
        return {*super().unrecorded_keys(), "treatments"}


def _parse_change(where: str, value: Any) -> Value | Change:
    """Return what a scenario does to one column: a value to set it to, or a `Change`."""
    if hasattr(value, "item"):  # It is one of NumPy's numbers.
        value = value.item()
    if isinstance(value, Mapping):
        return Change.parse(value, f"scenarios.{where}")
    if not isinstance(value, Value):
        raise ValueError(f"{where} needs a value, or a change such as {{at_most: 25}}, not {value!r:.80}")
    return value
