"""The keys that jobs of every kind have.

Each key is described once, under its field. The JSON Schema, the reference pages and the docstrings of the
Python functions are made from those descriptions.
"""

from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from riskspark.core.horizons import Horizon
from riskspark.core.settings import HorizonKey, Listed, Location, RunSettings, Settings, Value, as_list
from riskspark.inputs.settings import Input, TableSource
from riskspark.statistics.settings import BUILT_IN_GROUPINGS

SETTINGS_VERSION = 1
"""The version of the layout of `runs.settings`. A run that does not state one has version 1."""

NamingColumn = Literal[
    "model", "horizon", "grouping", "group", "cause", "method", "threshold", "scenario", "term", "landmark"
]
"""The columns that say which number a row of the result tables holds."""

_SWITCH_WORDS = {"false": False, "no": False, "off": False, "true": True, "yes": True, "on": True}


def as_switch(value: Any) -> bool | None:
    """Return True or False for a value such as `on` or `no`, and None for any other value."""
    return _SWITCH_WORDS.get(str(value).lower())


def imputation_switch(value: Any) -> Any:
    """Return the keys of `imputation`: none for true, which takes the defaults, and None for false."""
    switch = as_switch(value)
    if switch is None:
        return value
    return {} if switch else None


def refuse_built_in_names(columns: Iterable[str]) -> None:
    """Refuse to group by a column that has the name of one of the product's own groupings."""
    for column in columns:
        if column in (*BUILT_IN_GROUPINGS, "all"):
            raise ValueError(
                f"{column!r} is the name of a built-in grouping or term: give your column another, "
                f"as in input.columns: {{my_{column}: {column}}}"
            )


def _not_one_fold(folds: int) -> int:
    if folds == 1:
        raise ValueError("folds is 2 or more, or 0 for none")
    return folds


ReportRatio = Literal["O/E", "E/O"]
ModelEntries = Annotated[list[Any], BeforeValidator(as_list), Field(min_length=1)]
Folds = Annotated[int, Field(ge=0, le=100), AfterValidator(_not_one_fold)]


class Limit(Settings):
    """A range for a number of the run, or for its change since the last run."""

    metric: str
    """The number to watch: `oe`, any name in the table `metrics`, `rows_in`, `rows_scored`, `rejected_share` or
    `mean_score`."""
    where: dict[NamingColumn, Value] = Field(default_factory=dict)
    """The rows to check, as in `{grouping: site}`. By default they are those of the whole cohort and the
    disease, and O/E is by the best method."""
    at_least: float | None = None
    """The lowest value that raises no alarm."""
    at_most: float | None = None
    """The highest value that raises no alarm."""
    by_interval: bool = False
    """If true, only a 95% interval that lies wholly outside the range raises the alarm."""
    max_change: float | None = Field(default=None, ge=0)
    """The largest difference from the job's last run that raises no alarm."""
    max_relative_change: float | None = Field(default=None, ge=0)
    """The largest difference from the job's last run, as a share of that run's value."""
    action: Literal["fail", "warn"] = "fail"
    """Whether an alarm fails the run, or only warns."""

    @property
    def has_range(self) -> bool:
        """Whether it bounds the number itself."""
        return self.at_least is not None or self.at_most is not None

    @property
    def watches_drift(self) -> bool:
        """Whether it bounds the number's change since the last run."""
        return self.max_change is not None or self.max_relative_change is not None

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        if not (self.has_range or self.watches_drift):
            raise ValueError("give at_least, at_most, max_change or max_relative_change")
        if self.at_least is not None and self.at_most is not None and self.at_least > self.at_most:
            raise ValueError("at_least is above at_most: swap them")
        if self.by_interval and not self.has_range:
            raise ValueError("by_interval goes with at_least or at_most")
        return self


class JobSettings(RunSettings):
    """The keys of every job. Each kind of job has a subclass, which adds its own."""

    name: str | None = None
    """The job's name, which is recorded in `runs`. Drift and pruning compare runs of the same name. In a job
    file it is by default the file's name."""
    job: str
    """The kind of job."""
    input: Input = Input()
    """Where the input is, and how to read it."""
    models: ModelEntries
    """One model or a list. Each is a name such as `bcrat`, or keys such as `{type: rates, rates: rates.csv}`
    or, for risks that you already have, `{name: mine, type: precomputed, risk: {5: column}}`.
    In Python it may also be a fitted model, or an instance of `riskspark.Model` or `riskspark.RiskModel`."""
    horizons: Listed[HorizonKey] = Field(default=[Horizon("years", 5.0)], min_length=1)
    """How far ahead to predict: years from entry such as 5, an age such as `age:90`, or `exit`, which is each
    person's end of follow-up."""
    min_cell_count: int | None = Field(default=None, ge=2)
    """The smallest count of people that the page and the aggregate tables may reveal."""
    limits: list[Limit] = Field(default_factory=list, max_length=200)
    """Ranges for the run's numbers and for their drift, outside which it raises an alarm, as in
    `[{metric: oe, at_least: 0.8, at_most: 1.25}]`."""
    output: Location | None = None
    """A folder, URI or catalog schema for the Delta tables. In Python, nothing is written without it."""
    report: Location | Literal[False] | None = None
    """Where to write the HTML page, or false for no page. By default it goes in the output, if that is a
    folder."""
    delta_jars: Listed[Location] = Field(default_factory=list)
    """Delta's jars, or folders of them, for an embedded Spark that cannot fetch them."""

    @field_validator("report", mode="before")
    @classmethod
    def _read_report_switch(cls, value: Any) -> Any:
        switch = as_switch(value)
        if switch is None:
            return value
        return None if switch else False

    def asks_with(self, key: str) -> bool:
        """Whether the job gives this key a value that asks for something, which false or `[]` does not."""
        value = getattr(self, key)
        asks_for_nothing = value is None or value is False or (isinstance(value, list | dict) and not value)
        return key in self.model_fields_set and not asks_for_nothing

    @classmethod
    def related_table_keys(cls) -> list[str]:
        """Return the keys that name a table which the job may read beside its input."""
        return [key for key, field in cls.model_fields.items() if field.annotation == TableSource | None]

    def related_tables(self) -> dict[str, TableSource]:
        """Return the related tables that the job gives, by their keys."""
        tables = {key: getattr(self, key) for key in self.related_table_keys()}
        return {key: source for key, source in tables.items() if source is not None}

    def unrecorded_keys(self) -> set[str]:
        """Return the keys that `runs.settings` leaves out, as they may hold objects or have no effect."""
        return {"models"}

    def recorded(self) -> dict[str, Any]:
        """Return the keys and their values as `runs.settings` stores them."""
        keys = self.model_dump(mode="json", exclude=self.unrecorded_keys(), warnings=False)
        return {"settings_version": SETTINGS_VERSION, **keys}
