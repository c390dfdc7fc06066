"""The keys of a screening job."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from riskspark.core.errors import listing
from riskspark.core.horizons import Horizon
from riskspark.core.settings import HorizonKey, Listed, Settings, Value, increasing
from riskspark.imputation.settings import Imputation
from riskspark.inputs.settings import TableSource
from riskspark.pipelines.settings import (
    Folds,
    JobSettings,
    ModelEntries,
    ReportRatio,
    imputation_switch,
    refuse_built_in_names,
)
from riskspark.statistics.settings import Sampling

DEFAULT_FOLDS = 5


class Records(Settings):
    """How rounds are derived from dated exams and diagnoses."""

    outcome: Literal["screen_detected", "interval_cancer", "false_positive"] = "screen_detected"
    """The outcome of a round: a positive screen and then a diagnosis within a year, a negative screen and then
    a diagnosis within the interval, or a positive screen with no diagnosis within a year."""
    types: Listed[Value] = Field(default_factory=list)
    """The types of diagnosis that count as the outcome; any other is a competing event. By default every type
    counts."""
    longest_interval: int = Field(default=3, ge=1, le=20)
    """The most years since the last screen, to the nearest year. An exam after a longer gap is not eligible."""

    @model_validator(mode="after")
    def _a_false_positive_has_no_types(self) -> Self:
        if self.types and self.outcome == "false_positive":
            raise ValueError("a positive screen is false if no diagnosis of any type follows: remove types")
        return self


class ScreeningSettings(JobSettings):
    """Fit the risk at one screening exam, and project it over several rounds at each screening interval."""

    models: ModelEntries
    """One model or a list, each with a formula, as in `{formula: age + C(interval) + dense}`."""
    horizons: Listed[HorizonKey] = Field(default=[Horizon("years", 6.0)], min_length=1)
    """The years of screening over which risk is added up."""
    diagnoses: TableSource | None = None
    """Dated diagnoses. With them the input holds dated exams, from which the rounds are derived."""
    deaths: TableSource | None = None
    """Dated deaths, which are a competing event. They go with `diagnoses`."""
    records: Records | None = None
    """How rounds are derived from dated exams and diagnoses."""
    imputation: Imputation | None = Imputation()
    """The keys of the imputation of missing values, or false to reject the exams that lack a value."""
    folds: Folds = DEFAULT_FOLDS
    """The number of folds for cross-validation, or 0 for none. If a fold cannot be fitted, that is a note by
    default, and an error if the job gives this key."""
    seed: int = 1
    """The seed of the folds and of the imputation."""
    intervals: Listed[Annotated[float, Field(ge=0.25)]] | None = Field(
        default=None, min_length=1, max_length=12
    )
    """The years between screens to compare. By default they are 1, 2 and 3 if a formula has `interval`."""
    hold: dict[str, Value] | None = None
    """Columns to give one value in the projection, as in `{year: 2020}`. `year` is held at its latest unless
    this is `{}`."""
    standard_population: Any = None
    """A file or a pandas DataFrame with the population to which the cumulative risks are standardised."""
    group_by: Listed[str] = Field(default_factory=list)
    """The risk factors by which to tabulate cumulative risk. By default they are the formula's categories, and
    its numbers that have at most 10 values."""
    age_bands: Annotated[Listed[Annotated[float, Field(gt=0)]], AfterValidator(increasing)] = Field(
        default=[50.0, 60.0, 70.0], min_length=1
    )
    """The cut points of age at the first screen."""
    sampling: Sampling | None = None
    """How the exams were drawn; only with this key is a column `weight` a sampling weight. Each exam is one
    draw unless `cluster` is given, so for women who were drawn with all their exams write
    `{design: survey, cluster: person_id}`."""
    report_ratio: ReportRatio = "O/E"
    """Whether the page gives observed over expected, or expected over observed."""

    @model_validator(mode="before")
    @classmethod
    def _blank_folds_are_the_default(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and keys.get("folds", DEFAULT_FOLDS) is None:
            return {key: value for key, value in keys.items() if key != "folds"}
        return keys

    @field_validator("imputation", mode="before")
    @classmethod
    def _read_imputation_switch(cls, value: Any) -> Any:
        return imputation_switch(value)

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        not_in_years = [horizon for horizon in self.horizons if horizon.kind != "years"]
        if not_in_years:
            raise ValueError(f"the horizons of a screening job are in years, not {listing(not_in_years)}")
        if self.input.events:
            raise ValueError("a screening job reads outcome and competing as 0 or 1: remove input.events")
        if self.input.keep_zero_follow_up:
            raise ValueError("a screening job has exams and no follow-up: remove input.keep_zero_follow_up")
        if not self.diagnoses and (self.deaths or self.records or self.input.end_of_follow_up):
            raise ValueError("deaths, records and input.end_of_follow_up are for dated exams: add `diagnoses`")
        if self.diagnoses and self.draws_single_exams:
            raise ValueError(
                "rounds are derived from each woman's whole history, so women were drawn and not exams: "
                "write sampling: {design: survey, cluster: person_id}, with any strata"
            )
        refuse_built_in_names(self.group_by)
        return self

    @property
    def cluster(self) -> str | None:
        """The column that names the clusters of a survey, if it drew any."""
        return self.sampling.cluster if self.sampling else None

    @property
    def draws_single_exams(self) -> bool:
        """Whether the job has a sampling design in which each exam is one draw."""
        return self.sampling is not None and self.cluster is None

    @property
    def imputation_keys(self) -> Imputation:
        """The keys of `imputation`, or if it is off the defaults: the fits still start from its sample."""
        return self.imputation or Imputation()

    def unrecorded_keys(self) -> set[str]:
        """Return the keys that may hold objects."""
        return {*super().unrecorded_keys(), "standard_population"}
