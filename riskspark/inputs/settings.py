"""The job-file keys that say where a table is and how it is written."""

import codecs
from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from riskspark.core.errors import listing
from riskspark.core.settings import Listed, Location, Settings, Value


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


class TableSource(Reading):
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


class Input(TableSource):
    constants: dict[str, Value] = Field(default_factory=dict)
    missing: dict[str, Listed[Value]] = Field(default_factory=dict)
    events: Events | None = None
    end_of_follow_up: date | None = None
    max_rejected: float = Field(default=0.01, ge=0, le=1)

    @classmethod
    def of(cls, source: TableSource, **changes: Any) -> Self:
        return cls.model_construct(**dict(source) | changes)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if both := [name for name in self.constants if self.columns.get(name)]:
            raise ValueError(f"{listing(both)} is under both columns and constants: keep one")
        return self
