"""The job file: its keys, their checks, and errors that say what to write."""

import re
from collections.abc import Mapping
from datetime import date
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from riskspark.errors import JobError, listing, suggest
from riskspark.horizons import Horizon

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
    "output",
    "report",
    "delta_jars",
)
_OWN_KEYS = {
    "score": ("pedigrees",),
    "validate": ("pedigrees", *VALIDATION_KEYS),
    "fit": ("pedigrees", *VALIDATION_KEYS, "folds", "seed", "imputation", "start_stop", "driver_budget_mb"),
    "screening": (
        *("diagnoses", "deaths", "records", "imputation", "folds", "seed"),
        *("intervals", "hold", "standard_population", "group_by", "age_bands", "report_ratio"),
    ),
}


def _as_list(given: Any) -> Any:
    if hasattr(given, "tolist"):
        given = given.tolist()
    return list(given) if isinstance(given, list | tuple | range) else [given]


def _distinct(values: list[Any]) -> list[Any]:
    for index, value in enumerate(values):
        if value in values[:index]:
            raise ValueError(f"{value} is listed twice")
    return values


def increasing(values: list[float]) -> list[float]:
    if any(a >= b for a, b in pairwise(values)):
        raise ValueError(f"write the cut points in increasing order, not {values}")
    return values


def _risk(value: float) -> float:
    if not 0 < value < 1:
        raise ValueError(f"{value:g} is not between 0 and 1: write risks as probabilities, 0.02 for 2%")
    return value


def _path_text(given: Any) -> Any:
    # A Path forgets its leading "./", which is what tells a folder from a catalog name.
    return str(given.absolute()) if isinstance(given, Path) else given


_SWITCHES = {"false": False, "no": False, "off": False, "true": True, "yes": True, "on": True}
_DEFAULT: Any = ("default",)
T = TypeVar("T")
Listed = Annotated[list[T], BeforeValidator(_as_list), AfterValidator(_distinct)]
HorizonKey = Annotated[Horizon, PlainValidator(Horizon.parse), PlainSerializer(str)]
Location = Annotated[str, Field(min_length=1), BeforeValidator(_path_text)]
Probabilities = Annotated[Listed[Annotated[float, AfterValidator(_risk)]], AfterValidator(increasing)]
FormulaText = Annotated[
    str,
    Field(min_length=1),
    BeforeValidator(lambda given: "1" if given == 1 else given.strip() if isinstance(given, str) else given),
]
Value = str | bool | int | float


class Settings(BaseModel):
    """Keys that are fixed once read. An unknown key is an error that suggests the nearest known one."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, arbitrary_types_allowed=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, Mapping | cls):
            raise ValueError(f"expected keys with values ({listing(cls.model_fields)}), not {given!r}")
        for key in given if isinstance(given, Mapping) else ():
            if key not in cls.model_fields:
                hint = suggest(str(key), cls.model_fields) or f" The keys are {listing(cls.model_fields)}."
                if "input" in cls.model_fields and key in Input.model_fields:
                    hint = " It belongs under `input`."
                raise ValueError(f"unknown key {key!r}.{hint}")
        return given

    @classmethod
    def parse(cls, given: Any, where: str = "") -> Self:
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            raise JobError("\n".join(_explain(fault, where) for fault in error.errors()[:10])) from None


def _explain(fault: Any, where: str) -> str:
    key = ".".join(filter(None, [where, *(part for part in fault["loc"] if isinstance(part, str))]))
    if fault["type"] == "missing":
        return f"{key}: this key is required."
    if fault["type"] == "value_error":
        message = str(fault["ctx"]["error"])
    else:
        message = f"{fault['msg'].replace('Input should', 'should')}, not {fault['input']!r:.80}"
    return (f"{key}: " if key else "") + message + ("" if message.endswith((".", "?")) else ".")


class Events(Settings):
    """The values of the `event` column that stand for each outcome."""

    censored: Listed[Value | None] = Field(default_factory=list)
    disease: Listed[Value] = Field(min_length=1)
    competing: Listed[Value] = Field(default_factory=list)


class Source(Settings):
    """Where a table is, and what its columns are called."""

    path: Location | None = None
    table: str | None = None
    format: Literal["csv", "parquet", "delta", "canrisk"] | None = None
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


class Job(Settings):
    name: str | None = None
    job: Literal["score", "validate", "fit", "screening"]
    input: Input = Input()
    pedigrees: Source | None = None
    models: Annotated[list[Any], BeforeValidator(_as_list)] = Field(min_length=1)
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
    min_cell_count: int | None = Field(default=None, ge=2)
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
        for name in () if given is None else _as_list(given):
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

    def usable_keys(self) -> set[str]:
        """Those that this job can use."""
        unused = set(VALIDATION_KEYS) - {"sampling"} if self.job == "fit" and not self.folds else set()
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
        given = [key for key in type(self).model_fields if key in self.model_fields_set]
        if unused := [key for key in given if key not in self.usable_keys()]:
            other = next(job for job, keys in _OWN_KEYS.items() if unused[0] in keys)
            raise ValueError(f"a {self.job} job cannot use {listing(unused)}: remove it, or run job: {other}")
        if self.folds == 1:
            raise ValueError("folds is 2 or more, or 0 for none")
        if self.quintiles and (self.min_cell_count or "quintile" in self.group_by):
            raise ValueError(
                "quintiles cannot go with min_cell_count, as they would reveal hidden deciles, or with a "
                "column "
                "named quintile"
            )
        if self.job == "score":
            unused = ["input.events"] * (self.input.events is not None)
            if self.input.end_of_follow_up and Horizon("exit") not in self.horizons:
                unused.append("input.end_of_follow_up")
            if unused:
                raise ValueError(f"a score job cannot use {listing(unused)}: remove it, or run job: validate")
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
        unused = [key for key in unused if key != "seed" or not self.imputation]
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

        if self.imputation and (self.folds or "horizons" in given or self.start_stop):
            raise ValueError(
                "a fit with imputation takes no folds, horizons or start_stop: the pooled model scores "
                "complete rows, "
                "in a score or validate job"
            )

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


_NAME_PART = r"(?:[A-Za-z_]\w*|`[^`]+`)"
_FILE_ENDINGS = re.compile(r"\.(csv|tsv|txt|gz|parquet|pq|delta|json|xlsx?|sas7bdat|dta|sav|zip)$", re.I)


def is_uri(location: str) -> bool:
    return re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", location) is not None


def is_catalog_name(location: str) -> bool:
    """Whether text such as `main.risk` names something in a catalog. Write `./main.risk` for a path."""
    dotted = re.fullmatch(rf"{_NAME_PART}(\.{_NAME_PART}){{1,2}}", location)
    return dotted is not None and not _FILE_ENDINGS.search(location)


def located(location: str, folder: Path) -> str:
    """A URI as it is; a path made absolute from `folder`."""
    return location if is_uri(location) else str((folder / Path(location).expanduser()).resolve())


def input_keys(location: str | Path) -> dict[str, str | None]:
    """The `input` keys for a location given outside a job file."""
    if isinstance(location, str) and is_catalog_name(location) and not Path(location).exists():
        return {"table": location, "path": None, "format": None}
    return {"path": located(str(location), Path.cwd()), "table": None}


def output_location(output: str | Path, folder: Path) -> str:
    return output if isinstance(output, str) and is_catalog_name(output) else located(str(output), folder)
