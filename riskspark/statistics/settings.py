"""The job-file keys that the statistics of a validation read."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, get_args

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
from riskspark.statistics.censoring_terms import CensoringKeys, CensoringTerms

if TYPE_CHECKING:
    from riskspark.statistics.analyses.base import Analysis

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
"""The ways to compute the expected count E."""
BUILT_IN_GROUPINGS = ("overall", "decile", "risk_group", "follow_up_year", "age_band")
_RESERVED_NAMES = (*BUILT_IN_GROUPINGS, "all", "intercept", "year_1", "year_trend")
"""The result tables use these for groupings and terms of their own, so no column may have them."""
_EVERY_FIVE_YEARS = [float(age) for age in range(5, 125, 5)]
_ALL = "all"


def _analyses() -> Mapping[str, "Analysis"]:
    """Return the registry. It is imported late, because the analyses import these settings."""
    from riskspark.statistics.analyses.registry import ANALYSES

    return ANALYSES


def _list_analyses_in_schema(schema: dict[str, Any]) -> None:
    schema["enum"] = [*_analyses(), _ALL]


AnalysisName = Annotated[str, Field(json_schema_extra=_list_analyses_in_schema)]
AgeCuts = Annotated[Listed[Annotated[float, Field(gt=0)]], AfterValidator(increasing)]


def analyses_that_read(key: str) -> list[str]:
    """Return the analyses that a job key is for. A key that serves the whole validation has none."""
    return [name for name, analysis in _analyses().items() if key in analysis.keys]


class Sampling(Settings):
    """How the people were drawn, which decides the variance of every weighted estimate."""

    design: Literal["case_cohort", "nested_case_control", "survey"]
    """The design behind the column `weight`, which is one over each person's chance of being drawn."""
    strata: Listed[str] = Field(default_factory=list)
    """The columns whose values together name the stratum that each person was drawn in."""
    cluster: str | None = None
    """The column that names each person's cluster, in a survey that drew clusters and not people."""

    @model_validator(mode="after")
    def _only_a_survey_has_clusters(self) -> Self:
        if self.cluster and self.design != "survey":
            raise ValueError(
                f"a {self.design} design draws people, not clusters: remove cluster, or use survey"
            )
        return self

    @property
    def columns(self) -> list[str]:
        """The columns of the strata, and then that of the cluster."""
        return [*self.strata, self.cluster] if self.cluster else list(self.strata)


class Costs(Settings):
    """What each result of a decision costs, in any one unit. Pfeiffer & Gail, Table 6.5."""

    true_positive: float = 0.0
    """The cost for a person who is treated, and who would have become a case."""
    false_negative: float
    """The cost for a person who is not treated and becomes a case. It must be above `true_positive`."""
    false_positive: float
    """The cost for a person who is treated and would not be a case. It must be above `true_negative`."""
    true_negative: float = 0.0
    """The cost for a person who is not treated and does not become a case."""
    assessment: float = 0.0
    """The cost of assessing one person's risk."""

    @model_validator(mode="after")
    def _wrong_decisions_cost_more(self) -> Self:
        if self.false_negative <= self.true_positive:
            raise ValueError("false_negative must cost more than true_positive: give costs, not benefits")
        if self.false_positive <= self.true_negative:
            raise ValueError("false_positive must cost more than true_negative: give costs, not benefits")
        return self

    @property
    def best_threshold(self) -> float:
        """The risk at which treating and not treating cost the same. Pfeiffer & Gail, equation 6.29."""
        harm_to_a_non_case = self.false_positive - self.true_negative
        benefit_to_a_case = self.false_negative - self.true_positive
        return harm_to_a_non_case / (harm_to_a_non_case + benefit_to_a_case)


class ValidationSettings(RunSettings):
    """The keys that say how models are validated. Validate jobs and cross-validated fits have them."""

    horizons: Listed[HorizonKey]
    """How far ahead each risk looks: years from entry such as 5, an age such as "age:90", or "exit". The first
    horizon defines the deciles and the risk groups."""
    group_by: Listed[str] = Field(default_factory=list)
    """The columns to report everything by, each on its own."""
    risk_groups: Probabilities = Field(default=[0.02, 0.03, 0.05, 0.08], min_length=1)
    """The cut points between the risk groups, as probabilities in increasing order."""
    age_bands: AgeCuts = Field(default=_EVERY_FIVE_YEARS, min_length=1)
    """The cut points between the bands of attained age, and of entry age for the age-stratified AUC."""
    quintiles: bool = False
    """Whether O/E is also given by quintile of predicted risk."""
    methods: Listed[Method] | None = Field(default=None, min_length=1)
    """The ways to compute the expected count E. The default is all that apply, with `aalen_johansen` only if a
    model has no hazards."""
    calibration_covariates: dict[str, Literal["numeric", "categorical"]] = Field(default_factory=dict)
    """Further columns for the joint calibration regression, each with its kind, as in
    `{bmi: numeric, site: categorical}`."""
    analyses: Listed[AnalysisName] | None = Field(default=None, min_length=1)
    """The analyses to run, or `all`. Without this key, those that are on by default run, and any that another
    key calls for."""
    thresholds: Probabilities | None = Field(default=None, min_length=1, max_length=200)
    """The risks above which a person is treated, for accuracy and net benefit. The default is `risk_groups`."""
    proportions: Probabilities = Field(default=[0.1, 0.2, 0.5, 0.8, 0.9], min_length=1, max_length=100)
    """The shares of people at which the proportion of cases followed (PCF) is given, and of cases at which the
    proportion needed to follow (PNF) is given. Setting this key turns on the analysis `concentration`."""
    costs: Costs | None = None
    """What each result of a decision costs. With it, the decisions get expected costs and a best threshold."""
    sampling: Sampling | None = None
    """How the people were drawn. Without this key, people with weights count as drawn independently."""
    censoring: CensoringKeys | None = None
    """What censoring depends on, as in `{strata: [site]}` or `{formula: entry_age}`. Every censoring weight
    then allows for that. Without this key, censoring is taken not to depend on risk."""

    @field_validator("calibration_covariates", mode="before")
    @classmethod
    def _covariates_have_kinds(cls, covariates: Any) -> Any:
        if not isinstance(covariates, Mapping):
            raise ValueError("say what kind each column is, as in {bmi: numeric, site: categorical}")
        return covariates

    @field_validator("analyses", mode="before")
    @classmethod
    def _analyses_exist(cls, names: Any) -> Any:
        if names is None:
            return None
        known = list(_analyses())
        for name in as_list(names):
            if name != _ALL and name not in known:
                raise ValueError(
                    f"there is no analysis {name!r}.{suggest(str(name), known)} "
                    f"Write all, or some of {listing(known)}"
                )
        return names

    @property
    def wanted(self) -> list[str]:
        """The analyses to run. Without `analyses`, they are the default ones and those that a key calls for."""
        if self.analyses is None:
            return [
                name for name, analysis in _analyses().items() if analysis.by_default or self.asks_for(name)
            ]
        return [name for name in _analyses() if name in self.analyses or _ALL in self.analyses]

    def keys_only_for(self, analyses: Collection[str]) -> list[str]:
        """Return the keys that ask for something that only these analyses give.

        A key that the job does not set asks for nothing, and nor does one that is false, null or empty.
        """
        keys = []
        for key in type(self).model_fields:
            readers = analyses_that_read(key)
            is_only_for_these = bool(readers) and set(readers) <= set(analyses)
            if is_only_for_these and key in self.model_fields_set and getattr(self, key):
                keys.append(key)
        return keys

    def asks_for(self, analysis: str) -> bool:
        """Return whether the job names this analysis, or sets a key for it alone. It must then be run."""
        return analysis in (self.analyses or ()) or bool(self.keys_only_for([analysis]))

    def check_validation_keys(self) -> None:
        """Refuse keys that no analysis of this job reads, and columns named like a built-in grouping."""
        unread_keys = self.keys_only_for(set(_analyses()) - set(self.wanted))
        if unread_keys:
            key = unread_keys[0]
            readers = " or ".join(analyses_that_read(key))
            raise ValueError(f"{key} is for {readers}: add that to analyses, or remove the key")
        if self.quintiles and "quintile" in self.group_by:
            raise ValueError("quintiles cannot go with a column named quintile")
        for column in [*self.group_by, *self.calibration_covariates]:
            if column in _RESERVED_NAMES:
                raise ValueError(
                    f"{column!r} is the name of a built-in grouping or term: give your column another, "
                    f"as in input.columns: {{my_{column}: {column}}}"
                )

    def censoring_terms(self, categories: Collection[str] = ()) -> CensoringTerms | None:
        """Return the key `censoring` with its formula parsed, or None if the job does not have it."""
        return CensoringTerms.parse(self.censoring, self.size_limits, categories) if self.censoring else None

    def covariates(self, kind: str) -> list[str]:
        """Return the calibration covariates of one kind, "numeric" or "categorical"."""
        return [name for name, its_kind in self.calibration_covariates.items() if its_kind == kind]

    @property
    def label_columns(self) -> list[str]:
        """The columns that a validation reads as categories, each once."""
        return list(dict.fromkeys([*self.group_by, *self.covariates("categorical")]))


VALIDATION_KEYS = (*(key for key in ValidationSettings.model_fields if key != "horizons"), "report_ratio")
"""The job keys that only a job that validates can use."""
