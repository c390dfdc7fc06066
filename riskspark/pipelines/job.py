"""The job file: its keys, their checks, and errors that say what to write."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from riskspark.core.errors import listing
from riskspark.core.horizons import Horizon
from riskspark.core.settings import (
    HorizonKey,
    LandmarkKey,
    Listed,
    Location,
    Value,
    as_list,
)
from riskspark.imputation.settings import Imputation, UnknownCause
from riskspark.inputs.settings import Input, TableSource
from riskspark.pipelines.plan.settings import Budget, Change, Treatment, Trial
from riskspark.pipelines.screening.settings import Records
from riskspark.pipelines.settings import Limit
from riskspark.statistics.settings import VALIDATION_KEYS, ValidationSettings

_SHARED_KEYS = (
    "name",
    "job",
    "input",
    "models",
    "horizons",
    "min_cell_count",
    "limits",
    "output",
    "report",
    "delta_jars",
)
_RELATED_KEYS = ("pedigrees", "measurements", "landmarks")
_PLANS = ("scenarios", "treatments", "budget", "trial")
_OWN_KEYS = {
    "score": _RELATED_KEYS,
    "validate": (*_RELATED_KEYS, *VALIDATION_KEYS, "unknown_cause", "seed"),
    "fit": (
        *(*_RELATED_KEYS, *VALIDATION_KEYS, "unknown_cause"),
        *("folds", "seed", "imputation", "start_stop", "driver_budget_mb"),
    ),
    "plan": ("pedigrees", "group_by", *_PLANS),
    "screening": (
        *("diagnoses", "deaths", "records", "imputation", "folds", "seed"),
        *("intervals", "hold", "standard_population", "group_by", "age_bands", "report_ratio"),
    ),
}


_SWITCHES = {"false": False, "no": False, "off": False, "true": True, "yes": True, "on": True}
_DEFAULT: Any = ("default",)


class Job(ValidationSettings):
    name: str | None = None
    job: Literal["score", "validate", "fit", "screening", "plan"]
    input: Input = Input()
    pedigrees: TableSource | None = None
    models: Annotated[list[Any], BeforeValidator(as_list)] = Field(min_length=1)
    horizons: Listed[HorizonKey] = Field(default=_DEFAULT, min_length=1, validate_default=True)
    folds: int | None = Field(default=None, ge=0, le=100)
    seed: int = 1
    start_stop: bool = False
    driver_budget_mb: float | None = Field(default=None, ge=0)
    imputation: Imputation | None = None
    diagnoses: TableSource | None = None
    deaths: TableSource | None = None
    records: Records | None = None
    intervals: Listed[Annotated[float, Field(ge=0.25)]] | None = Field(
        default=None, min_length=1, max_length=12
    )
    hold: dict[str, Value] | None = None
    standard_population: Any = None
    measurements: TableSource | None = None
    landmarks: Listed[LandmarkKey] = Field(default_factory=list, max_length=50)
    unknown_cause: UnknownCause = UnknownCause()
    scenarios: dict[str, dict[str, Any]] = Field(default_factory=dict, max_length=100)
    treatments: dict[str, Treatment] = Field(default_factory=dict, max_length=100)
    budget: Budget | None = None
    trial: Trial | None = None
    min_cell_count: int | None = Field(default=None, ge=2)
    limits: list[Limit] = Field(default_factory=list, max_length=200)
    output: Location | None = None
    report: Location | Literal[False] | None = None
    report_ratio: Literal["O/E", "E/O"] = "O/E"
    delta_jars: Listed[Location] = Field(default_factory=list)

    @field_validator("report", mode="before")
    @classmethod
    def _switched(cls, given: Any) -> Any:
        return {True: None, False: False, None: given}[_SWITCHES.get(str(given).lower())]

    @field_validator("imputation", mode="before")
    @classmethod
    def _on_or_off(cls, given: Any) -> Any:
        return {True: {}, False: None, None: given}[_SWITCHES.get(str(given).lower())]

    @field_validator("scenarios")
    @classmethod
    def _changes(cls, given: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
        def change(where: str, to: Any) -> Any:
            to = to.item() if hasattr(to, "item") else to
            if isinstance(to, Mapping):
                return Change.parse(to, f"scenarios.{where}")
            if not isinstance(to, Value):
                raise ValueError(f"{where} needs a value, or a change such as {{at_most: 25}}, not {to!r:.80}")
            return to

        for name in (name for name, changes in given.items() if not changes):
            raise ValueError(f"{name} changes nothing: give a column and its value, as in {{alcohol: 0}}")
        return {
            name: {column: change(f"{name}.{column}", to) for column, to in changes.items()}
            for name, changes in given.items()
        }

    @field_validator("horizons", mode="wrap")
    @classmethod
    def _six_years(cls, given: Any, parse: Any, info: ValidationInfo) -> Any:
        return parse(
            [6 if info.data.get("job") == "screening" else 5]
            if isinstance(given, tuple) and given == _DEFAULT
            else given
        )

    @property
    def imputes(self) -> Imputation | None:
        """A screening job does unless it says not to."""
        return (
            Imputation()
            if self.job == "screening" and "imputation" not in self.model_fields_set
            else self.imputation
        )

    @property
    def imputes_causes(self) -> bool:
        return bool(self.input.events and self.input.events.unknown)

    def usable_keys(self) -> set[str]:
        """Those that this job can use."""
        unused = set(VALIDATION_KEYS) - {"sampling"} if self.job == "fit" and not self.folds else set()
        if not self.imputes_causes:
            unused |= {"unknown_cause", *["seed"] * (self.job == "validate")}
        return {*_SHARED_KEYS, *_OWN_KEYS[self.job]} - unused

    @property
    def validates(self) -> bool:
        return self.job == "validate" or (self.job == "fit" and bool(self.folds))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.job == "fit":
            self._check_fit()
        if self.job == "screening":
            self._check_screening()
        if self.job == "plan":
            self._check_plan()
        if self.job in ("validate", "fit") and not self.imputes_causes:
            for key in {"unknown_cause", *["seed"] * (self.job == "validate")} & self.model_fields_set:
                raise ValueError(
                    f"{key} is for events of unknown cause: list their codes as input.events.unknown"
                )
        given = [key for key in type(self).model_fields if key in self.model_fields_set]
        if unused := [key for key in given if key not in self.usable_keys()]:
            other = next(job for job, keys in _OWN_KEYS.items() if unused[0] in keys)
            raise ValueError(f"a {self.job} job cannot use {listing(unused)}: remove it, or run job: {other}")
        if self.measurements and not self.landmarks:
            raise ValueError("measurements need `landmarks`, the times to look back from; [0] is entry")
        if self.landmarks and self.start_stop:
            raise ValueError("landmarks cannot go with start_stop")
        if self.folds == 1:
            raise ValueError("folds is 2 or more, or 0 for none")
        if self.job in ("score", "plan"):
            unused = ["input.events"] * (self.input.events is not None)
            if self.input.end_of_follow_up and Horizon("exit") not in self.horizons:
                unused.append("input.end_of_follow_up")
            if unused:
                raise ValueError(
                    f"a {self.job} job cannot use {listing(unused)}: remove it, or run job: validate"
                )
        elif self.horizons[0].kind == "exit" and self.validates:
            raise ValueError(
                "the first horizon defines the deciles, and risk to 'exit' depends on the outcome: "
                "put a horizon such as 5 first"
            )
        self.check_validation_keys()
        return self

    def _check_fit(self) -> None:
        given = self.model_fields_set
        unused = [key for key in (*VALIDATION_KEYS, "seed") if key in given and key != "sampling"]
        unused = [key for key in unused if key != "seed" or not (self.imputation or self.imputes_causes)]
        if unused and not self.folds:
            raise ValueError(
                f"{listing(unused)} is for cross-validation: add folds, as in folds: 10, or run job: validate "
                "with "
                "the saved model"
            )
        if self.start_stop and (self.folds or "horizons" in given):
            raise ValueError(
                "start-stop rows cannot be scored, so remove folds and horizons: use the saved model on a "
                "table "
                "with one row for each person"
            )
        if self.imputes_causes and (self.folds or self.imputation):
            raise ValueError(
                "a fit that imputes unknown causes takes no folds or imputation: validate its saved model in "
                "another job, and fill in the missing values first"
            )
        if self.imputation and (self.folds or "horizons" in given or self.start_stop):
            raise ValueError(
                "a fit with imputation takes no folds, horizons or start_stop: the pooled model scores "
                "complete rows, "
                "in a score or validate job"
            )

    def _check_plan(self) -> None:
        if not any(getattr(self, key) for key in _PLANS):
            raise ValueError(f"a plan job needs at least one of {listing(_PLANS)}")
        if both := self.scenarios.keys() & self.treatments.keys():
            raise ValueError(f"{listing(sorted(both))} is both a scenario and a treatment: rename one")
        if self.group_by and not (self.scenarios or self.treatments):
            raise ValueError("group_by is for scenarios and treatments: remove it")
        outcomes = [it for each in self.treatments.values() for it in each.outcomes.values()]
        if any(it.risk is not None for it in outcomes) and [it.kind for it in self.horizons] != ["years"]:
            raise ValueError("an outcome's `risk` is over one horizon in years: give it a rate or a model")

    def _check_screening(self) -> None:
        if others := [horizon for horizon in self.horizons if horizon.kind != "years"]:
            raise ValueError(f"the horizons of a screening job are in years, not {listing(others)}")
        if self.input.events:
            raise ValueError("a screening job reads outcome and competing as 0 or 1: remove input.events")
        if not self.diagnoses and (self.deaths or self.records or self.input.end_of_follow_up):
            raise ValueError("deaths, records and input.end_of_follow_up are for dated exams: add `diagnoses`")
