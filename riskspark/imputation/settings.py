"""The job-file keys of multiple imputation."""

from typing import Any

from pydantic import Field, field_validator

from riskspark.core.settings import FormulaText, Settings

KINDS = ("binary", "nominal", "ordinal", "continuous")


class Imputation(Settings):
    """How missing values are imputed by chained equations."""

    sets: int = Field(default=20, ge=2, le=200)
    """The number of imputed data sets."""
    sweeps: int = Field(default=5, ge=1, le=100)
    """The rounds of the chained equations that make each set."""
    variables: dict[str, Any] = Field(default_factory=dict)
    """The kind of any column: binary, nominal, ordinal or continuous. A list gives an ordinal column's levels
    in their order."""
    auxiliary: FormulaText = "1"
    """A formula with further columns to impute from, which may be blank. A fit job uses them for its fits, and
    never to score a person."""
    sample: int = Field(default=60_000, ge=1000, le=2_000_000)
    """The most rows that one set of equations is fitted to, on the driver. They are applied to every row."""

    @field_validator("variables")
    @classmethod
    def _check_kinds(cls, kinds: dict[str, Any]) -> dict[str, Any]:
        for name, kind in kinds.items():
            if not isinstance(kind, list) and kind not in KINDS:
                raise ValueError(
                    f"{name} is binary, nominal, ordinal or continuous, or a list of levels: not {kind!r}"
                )
        return kinds


class UnknownCause(Settings):
    """How the cause of an event is imputed where it is not known."""

    sets: int = Field(default=20, ge=2, le=200)
    """The number of imputed data sets."""
    auxiliary: FormulaText = "1"
    """A formula with further predictors of the cause, whose columns may be blank."""
