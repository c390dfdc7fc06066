"""The job-file keys that say where a table is and how it is written."""

import codecs
from collections import Counter
from datetime import date
from itertools import chain
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from riskspark.core.arrays import DAYS_PER_YEAR
from riskspark.core.errors import listing
from riskspark.core.settings import Listed, Location, Settings, Value
from riskspark.inputs.spelling import level_key
from riskspark.inputs.time_zones import standard_zone

Unit = Literal["years", "months", "weeks", "days", "percent", "per_1000", "per_100000"]
PER_UNIT = {
    "years": 1.0,
    "months": 12.0,
    "weeks": DAYS_PER_YEAR / 7,
    "days": DAYS_PER_YEAR,
    "percent": 100.0,
    "per_1000": 1e3,
    "per_100000": 1e5,
}
"""What a value in each unit is divided by, to give years, a probability or a rate per person."""


class Events(Settings):
    """The values of the `event` column that stand for each outcome."""

    censored: Listed[Value | None] = Field(default_factory=list)
    """The values for follow-up that ended without an event. `null` stands for a blank."""
    disease: Listed[Value] = Field(min_length=1)
    """The values for the event of interest."""
    competing: Listed[Value] = Field(default_factory=list)
    """The values for a competing event, such as death from another cause."""
    unknown: Listed[Value] = Field(default_factory=list)
    """The values for an event that is either the disease or a competing one. Its cause is imputed."""


class Reading(Settings):
    """What a file may leave open about how it is written."""

    encoding: str | None = None
    """The file's encoding, such as `cp1252`. Without it UTF-8, UTF-16 and UTF-32 are recognised, and any other
    text file is read as long as the columns that the job needs are ASCII."""
    delimiter: Annotated[str, Field(pattern=r"^[\t !#-~]$")] | None = None
    """The character between the fields of a text file, or `tab`. Without it, whichever of comma, semicolon, tab
    and bar makes a regular table is taken."""
    skip_rows: int | None = Field(default=None, ge=0, le=1000)
    """The number of lines above the header of a text file or a sheet. Without it, titles and `#` comments are
    recognised and skipped."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. Without it the file's numbers must show which it is, and a row with a number that may
    be thousands, such as 1,234, is rejected."""
    date_order: Literal["dmy", "mdy"] | None = None
    """Whether the day or the month comes first in a date such as 03/04/2015. Without it, a day above 12 in the
    same column must show the order."""
    time_zone: str | None = None
    """The zone, such as `Europe/Copenhagen` or `+01:00`, in which to take the dates of timestamps that are in
    UTC or name no zone. Without it, they are read as local midnights if the first rows all are."""
    sheet: str | None = None
    """The name of the workbook's sheet to read. It is needed only if several sheets have data."""
    value_labels: bool = True
    """Whether a Stata or SPSS value that has a label is read as that label. `false` reads the codes."""

    @field_validator("encoding")
    @classmethod
    def _standard_name_of_encoding(cls, encoding: str | None) -> str | None:
        if not encoding:
            return encoding
        try:
            "a".encode(encoding)  # unlike a look-up, this refuses codecs that are not for text
        except LookupError:
            raise ValueError(f"there is no encoding {encoding!r}: write one such as utf-8 or cp1252") from None
        return codecs.lookup(encoding).name.removesuffix("-sig")

    @field_validator("time_zone")
    @classmethod
    def _standard_name_of_zone(cls, zone: str | None) -> str | None:
        if zone is not None and standard_zone(zone) is None:
            raise ValueError(f"there is no time zone {zone!r}: write one such as Europe/Copenhagen or '+01:00'")
        return zone and standard_zone(zone)

    @field_validator("delimiter", mode="before")
    @classmethod
    def _tab_spelt_out(cls, delimiter: Any) -> Any:
        return "\t" if delimiter in ("tab", r"\t") else delimiter

    @field_validator("delimiter", "sheet", mode="before")
    @classmethod
    def _digits_as_text(cls, value: Any) -> Any:
        """YAML reads the name of a sheet such as 2024 as a number."""
        return str(value) if isinstance(value, int) else value


class Meanings(Settings):
    """What a table's columns and codes stand for. Every table of a job takes these keys."""

    units: dict[str, Unit] = Field(default_factory=dict)
    """The unit of each column that is not in years or is not a probability, under riskspark's name for the
    column, as in `{follow_up: months}`."""
    columns: dict[str, str | None] = Field(default_factory=dict)
    """The table's name for each of riskspark's columns, as in `{entry_age: age_at_baseline}`. `null` hides a
    column that happens to have one of riskspark's names."""
    exact_values: Listed[str] = Field(default_factory=list)
    """The columns, under riskspark's names, whose values match only if every character does, as Read codes
    need. In any other, letter case does not count."""
    missing: dict[str, Listed[Value]] = Field(default_factory=dict)
    """The codes that stand for a missing value, under riskspark's name for the column, as in
    `{bmi: -99, smoker: [9, refused]}`."""
    values: dict[str, dict[Value, Listed[Value]]] = Field(default_factory=dict)
    """The table's codes for each of riskspark's values, under riskspark's name for the column, as in
    `{sex: {female: 1, male: 2, unknown: [3, 9]}}`. A code that is not listed is read as it stands."""

    @model_validator(mode="after")
    def _one_meaning_for_each_code(self) -> Self:
        for column, codes_by_value in self.values.items():
            codes = [*chain(*codes_by_value.values()), *self.missing.get(column, ())]
            key_of = str if column in self.exact_values else level_key
            for code, times in Counter(map(key_of, codes)).items():
                if times > 1:
                    raise ValueError(f"the code {code!r} of {column} is listed twice, in values or missing")
        return self


class TableSource(Meanings, Reading):
    """Where a table is, and what its columns are called."""

    path: Location | None = None
    """The file, folder or URI that holds the table. A relative path starts from the job file's folder."""
    table: str | None = None
    """The table's name in a catalog, such as `main.registry.cohort`, in place of `path`. It needs Spark."""
    format: Literal["csv", "parquet", "delta", "canrisk", "excel", "sas", "stata", "spss"] | None = None
    """The format of what is at `path`. It is needed only if the file's ending does not give it."""

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if self.path and self.table:
            raise ValueError("give path or table, not both")
        if self.format and not self.path:
            raise ValueError("format describes a file or folder: give path, or remove format")
        return self


class Input(TableSource):
    """The job's main table: where it is, how it is written, and how its values are to be understood."""

    constants: dict[str, Value] = Field(default_factory=dict)
    """One value for everyone in each column that the input lacks, as in `{race: white}`."""
    events: Events | None = None
    """The values of the `event` column for each outcome. Without it, 0 is censored, 1 is the disease and 2 is
    a competing event."""
    end_of_follow_up: date | None = None
    """The date at which everyone who is still followed is censored. A cohort then needs `entry_date`."""
    keep_zero_follow_up: bool = False
    """Whether to keep those whose exit is on the day of entry, as if it came a moment later. An event on that
    day may be a case that was there already, so such rows are otherwise rejected."""
    max_rejected: float = Field(default=0.01, ge=0, le=1)
    """The largest share of the eligible rows that may be rejected. With more, the job fails."""

    @classmethod
    def of(cls, source: TableSource, **changes: Any) -> Self:
        """Return another table's keys as those of an input, with the defaults for the keys that it lacks."""
        return cls.model_construct(**dict(source) | changes)

    @model_validator(mode="after")
    def _no_column_is_also_a_constant(self) -> Self:
        both = [name for name in self.constants if self.columns.get(name)]
        if both:
            raise ValueError(f"{listing(both)} is under both columns and constants: keep one")
        return self
