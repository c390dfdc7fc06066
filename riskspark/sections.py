"""The keys of a job file that have keys of their own."""

import codecs
from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from riskspark.errors import listing
from riskspark.keys import FormulaText, Listed, Location, Probabilities, Settings, Value


class Events(Settings):
    """The values of the `event` column that stand for each outcome."""

    censored: Listed[Value | None] = Field(default_factory=list)
    disease: Listed[Value] = Field(min_length=1)
    competing: Listed[Value] = Field(default_factory=list)
    unknown: Listed[Value] = Field(default_factory=list)
    """An event of one cause or the other."""


class Reading(Settings):
    """What a file may leave open about how it is written."""

    encoding: str | None = None
    delimiter: Annotated[str, Field(pattern=r"^[\t !#-~]$")] | None = None
    skip_rows: int | None = Field(default=None, ge=0, le=1000)
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    sheet: str | None = None
    value_labels: bool = True

    @field_validator("encoding")
    @classmethod
    def _known(cls, given: str | None) -> str | None:
        try:
            "a".encode(given or "utf-8")
        except LookupError:
            raise ValueError(f"there is no encoding {given!r}: write one such as utf-8 or cp1252") from None
        return given and codecs.lookup(given).name.removesuffix("-sig")

    @field_validator("delimiter", "sheet", mode="before")
    @classmethod
    def _as_typed(cls, given: Any, info: ValidationInfo) -> Any:
        if info.field_name == "delimiter" and given in ("tab", r"\t"):
            return "\t"
        return str(given) if isinstance(given, int) else given


PER_UNIT = {"years": 1.0, "months": 12.0, "weeks": 365.25 / 7, "days": 365.25, "percent": 100.0}


class Source(Reading):
    """Where a table is, and what its columns are called."""

    path: Location | None = None
    table: str | None = None
    format: Literal["csv", "parquet", "delta", "canrisk", "excel", "sas", "stata", "spss"] | None = None
    units: dict[str, Literal["years", "months", "weeks", "days", "percent"]] = Field(default_factory=dict)
    columns: dict[str, str | None] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if self.path and self.table:
            raise ValueError("give path or table, not both")
        if self.format and not self.path:
            raise ValueError("format describes a file or folder: give path, or remove format")
        return self


class Input(Source):
    constants: dict[str, Value] = Field(default_factory=dict)
    missing: dict[str, Listed[Value]] = Field(default_factory=dict)
    events: Events | None = None
    end_of_follow_up: date | None = None
    max_rejected: float = Field(default=0.01, ge=0, le=1)

    @classmethod
    def of(cls, source: Source, **changes: Any) -> Self:
        return cls.model_construct(**dict(source) | changes)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if both := [name for name in self.constants if self.columns.get(name)]:
            raise ValueError(f"{listing(both)} is under both columns and constants: keep one")
        return self


class Sampling(Settings):
    """How the people were drawn, which decides the variance of every weighted estimate."""

    design: Literal["case_cohort", "nested_case_control", "survey"]
    strata: Listed[str] = Field(default_factory=list)
    cluster: str | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.cluster and self.design != "survey":
            raise ValueError(
                f"a {self.design} design draws people, not clusters: remove cluster, or use survey"
            )
        return self

    @property
    def columns(self) -> list[str]:
        return [*self.strata, *filter(None, [self.cluster])]


class Costs(Settings):
    """What each result of a decision costs, in any one unit. Pfeiffer & Gail, Table 6.5."""

    true_positive: float = 0.0
    false_negative: float
    false_positive: float
    true_negative: float = 0.0
    assessment: float = 0.0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for wrong, right in (("false_negative", "true_positive"), ("false_positive", "true_negative")):
            if not getattr(self, wrong) > getattr(self, right):
                raise ValueError(f"{wrong} must cost more than {right}: give costs, not benefits")
        return self

    @property
    def best_threshold(self) -> float:
        """Pfeiffer & Gail 6.29."""
        harm, benefit = self.false_positive - self.true_negative, self.false_negative - self.true_positive
        return harm / (harm + benefit)


class Imputation(Settings):
    sets: int = Field(default=20, ge=2, le=200)
    sweeps: int = Field(default=5, ge=1, le=100)
    variables: dict[str, Any] = Field(default_factory=dict)
    auxiliary: FormulaText = "1"
    sample: int = Field(default=60_000, ge=1000, le=2_000_000)

    @field_validator("variables")
    @classmethod
    def _kinds(cls, given: dict[str, Any]) -> dict[str, Any]:
        for name, kind in given.items():
            if not isinstance(kind, list) and kind not in ("binary", "nominal", "ordinal", "continuous"):
                raise ValueError(
                    f"{name} is binary, nominal, ordinal or continuous, or a list of levels: not {kind!r}"
                )
        return given


class Records(Settings):
    """How rounds are derived from dated exams and diagnoses."""

    outcome: Literal["screen_detected", "interval_cancer", "false_positive"] = "screen_detected"
    types: Listed[Value] = Field(default_factory=list)
    longest_interval: int = Field(default=3, ge=1, le=20)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.types and self.outcome == "false_positive":
            raise ValueError("a positive screen is false if no diagnosis of any type follows: remove types")
        return self


class UnknownCause(Settings):
    sets: int = Field(default=20, ge=2, le=200)
    auxiliary: FormulaText = "1"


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


Naming = Literal[
    "model", "horizon", "grouping", "group", "cause", "method", "threshold", "scenario", "term", "landmark"
]


class Limit(Settings):
    """A range for a number of the run, or for its change since the last run."""

    metric: str
    where: dict[Naming, Value] = Field(default_factory=dict)
    at_least: float | None = None
    at_most: float | None = None
    by_interval: bool = False
    max_change: float | None = Field(default=None, ge=0)
    max_relative_change: float | None = Field(default=None, ge=0)
    action: Literal["fail", "warn"] = "fail"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if all(it is None for it in (self.at_least, self.at_most, self.max_change, self.max_relative_change)):
            raise ValueError("give at_least, at_most, max_change or max_relative_change")
        if self.at_least is not None and self.at_most is not None and self.at_least > self.at_most:
            raise ValueError("at_least is above at_most: swap them")
        if self.by_interval and self.at_least is None and self.at_most is None:
            raise ValueError("by_interval goes with at_least or at_most")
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
