"""The job file: its keys, their checks, and errors that say what to write."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from riskspark.errors import listing, suggest
from riskspark.horizons import Horizon
from riskspark.keys import (
    HorizonKey,
    LandmarkKey,
    Listed,
    Location,
    Probabilities,
    Settings,
    Value,
    as_list,
    increasing,
)
from riskspark.sections import (
    Budget,
    Change,
    Costs,
    Imputation,
    Input,
    Limit,
    Records,
    Sampling,
    Source,
    Treatment,
    Trial,
    UnknownCause,
)

Method = Literal[
    "cumulative_hazard",
    "potential_follow_up",
    "censoring_weighted",
    "absolute_risk_to_exit",
    "net_risk_to_exit",
    "complete_follow_up",
    "aalen_johansen",
]
METHODS: tuple[Method, ...] = get_args(Method)
BUILT_IN_GROUPINGS = ("overall", "decile", "risk_group", "follow_up_year", "age_band")
Analysis = Literal[
    "calibration",
    "time_curves",
    "horizon_calibration",
    "discrimination",
    "accuracy",
    "decisions",
    "comparison",
    "age_specific",
    "concentration",
]
ANALYSES: tuple[Analysis, ...] = get_args(Analysis)
FIRST_LOOK = ANALYSES[:-2]
_USED_BY = {
    "methods": ("calibration",),
    "calibration_covariates": ("calibration",),
    "quintiles": ("calibration",),
    "age_bands": ("calibration", "age_specific"),
    "risk_groups": ("calibration", "accuracy", "decisions", "comparison"),
    "thresholds": ("accuracy", "decisions"),
    "costs": ("decisions",),
    "proportions": ("concentration",),
}
VALIDATION_KEYS = ("group_by", "analyses", "sampling", "report_ratio", *_USED_BY)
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


class Job(Settings):
    name: str | None = None
    job: Literal["score", "validate", "fit", "screening", "plan"]
    input: Input = Input()
    pedigrees: Source | None = None
    models: Annotated[list[Any], BeforeValidator(as_list)] = Field(min_length=1)
    horizons: Listed[HorizonKey] = Field(default=_DEFAULT, min_length=1, validate_default=True)
    group_by: Listed[str] = Field(default_factory=list)
    risk_groups: Probabilities = Field(default=[0.02, 0.03, 0.05, 0.08], min_length=1)
    age_bands: Annotated[Listed[Annotated[float, Field(gt=0)]], AfterValidator(increasing)] = Field(
        default=[5.0 * step for step in range(1, 25)], min_length=1
    )
    quintiles: bool = False
    methods: Listed[Method] | None = Field(default=None, min_length=1)
    calibration_covariates: dict[str, Literal["numeric", "categorical"]] = Field(default_factory=dict)
    analyses: Listed[Analysis | Literal["all"]] | None = Field(default=None, min_length=1)
    thresholds: Probabilities | None = Field(default=None, min_length=1, max_length=200)
    proportions: Probabilities = Field(default=[0.1, 0.2, 0.5, 0.8, 0.9], min_length=1, max_length=100)
    costs: Costs | None = None
    sampling: Sampling | None = None
    folds: int | None = Field(default=None, ge=0, le=100)
    seed: int = 1
    start_stop: bool = False
    driver_budget_mb: float | None = Field(default=None, ge=0)
    imputation: Imputation | None = None
    diagnoses: Source | None = None
    deaths: Source | None = None
    records: Records | None = None
    intervals: Listed[Annotated[float, Field(ge=0.25)]] | None = Field(
        default=None, min_length=1, max_length=12
    )
    hold: dict[str, Value] | None = None
    standard_population: Any = None
    measurements: Source | None = None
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

    @field_validator("calibration_covariates", mode="before")
    @classmethod
    def _with_kinds(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            raise ValueError("say what kind each column is, as in {bmi: numeric, site: categorical}")
        return given

    @field_validator("analyses", mode="before")
    @classmethod
    def _spelled_out(cls, given: Any) -> Any:
        for name in () if given is None else as_list(given):
            if name not in (*ANALYSES, "all"):
                raise ValueError(
                    f"there is no analysis {name!r}.{suggest(str(name), ANALYSES)} "
                    f"Write all, or some of {listing(ANALYSES)}"
                )
        return given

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

    @property
    def wanted(self) -> list[str]:
        """The analyses to run. Without `analyses`, a first look and whatever the other keys call for."""
        if self.analyses is None:
            return [*FIRST_LOOK, *["concentration"] * ("proportions" in self.model_fields_set)]
        return [name for name in ANALYSES if name in self.analyses or "all" in self.analyses]

    def asks_for(self, analysis: str) -> bool:
        """Whether the job names this analysis, or sets a key for it alone: it cannot then be left out."""
        keys = [key for key, users in _USED_BY.items() if users == (analysis,)]
        return analysis in (self.analyses or ()) or any(key in self.model_fields_set for key in keys)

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
        if self.landmarks and (self.start_stop or self.min_cell_count):
            raise ValueError(
                "landmarks cannot go with start_stop, or with min_cell_count, as the difference between two "
                "landmarks would reveal a small count"
            )
        if self.folds == 1:
            raise ValueError("folds is 2 or more, or 0 for none")
        if self.quintiles and (self.min_cell_count or "quintile" in self.group_by):
            raise ValueError(
                "quintiles cannot go with min_cell_count, as they would reveal hidden deciles, or with a "
                "column named quintile"
            )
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
        for key, users in _USED_BY.items():
            if key in self.model_fields_set and not set(users) & set(self.wanted):
                raise ValueError(f"{key} is for {' or '.join(users)}: add that to analyses, or remove the key")
        for column in [*self.group_by, *self.calibration_covariates]:
            if column in (*BUILT_IN_GROUPINGS, "all", "intercept", "year_1", "year_trend"):
                raise ValueError(
                    f"{column!r} is the name of a built-in grouping or term: give your column another, "
                    f"as in input.columns: {{my_{column}: {column}}}"
                )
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

    def covariates(self, kind: str) -> list[str]:
        return [name for name, its_kind in self.calibration_covariates.items() if its_kind == kind]

    @property
    def label_columns(self) -> list[str]:
        return list(dict.fromkeys([*self.group_by, *self.covariates("categorical")]))
