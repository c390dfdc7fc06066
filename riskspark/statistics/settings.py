"""The job-file keys that the statistics of a validation read."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import AfterValidator, Field, field_validator, model_validator

from riskspark.core.errors import listing, suggest
from riskspark.core.settings import (
    HorizonKey,
    Listed,
    Probabilities,
    RunSettings,
    Settings,
    as_list,
    increasing,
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


class ValidationSettings(RunSettings):
    """The keys that say how models are validated. Validate jobs and cross-validated fits have them."""

    horizons: Listed[HorizonKey]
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

    @property
    def wanted(self) -> list[str]:
        """The analyses to run. Without `analyses`, a first look and whatever the other keys call for."""
        if self.analyses is None:
            return [*FIRST_LOOK, *["concentration"] * ("proportions" in self.model_fields_set)]
        return [name for name in ANALYSES if name in self.analyses or "all" in self.analyses]

    def _is_requested(self, key: str) -> bool:
        """Return whether the job gives this key a value that asks for something: not false, null or empty."""
        return key in self.model_fields_set and bool(getattr(self, key))

    def asks_for(self, analysis: str) -> bool:
        """Whether the job names this analysis, or sets a key for it alone: it cannot then be left out."""
        keys = [key for key, users in _USED_BY.items() if users == (analysis,)]
        return analysis in (self.analyses or ()) or any(map(self._is_requested, keys))

    def check_validation_keys(self) -> None:
        """Refuse keys that no analysis of this job reads, and columns named like a built-in grouping."""
        for key, users in _USED_BY.items():
            if self._is_requested(key) and not set(users) & set(self.wanted):
                raise ValueError(f"{key} is for {' or '.join(users)}: add that to analyses, or remove the key")
        if self.quintiles and "quintile" in self.group_by:
            raise ValueError("quintiles cannot go with a column named quintile")
        for column in [*self.group_by, *self.calibration_covariates]:
            if column in (*BUILT_IN_GROUPINGS, "all", "intercept", "year_1", "year_trend"):
                raise ValueError(
                    f"{column!r} is the name of a built-in grouping or term: give your column another, "
                    f"as in input.columns: {{my_{column}: {column}}}"
                )

    def covariates(self, kind: str) -> list[str]:
        return [name for name, its_kind in self.calibration_covariates.items() if its_kind == kind]

    @property
    def label_columns(self) -> list[str]:
        return list(dict.fromkeys([*self.group_by, *self.covariates("categorical")]))
