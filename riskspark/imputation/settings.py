"""The job-file keys of multiple imputation."""

from typing import Any

from pydantic import Field, field_validator

from riskspark.core.settings import FormulaText, Settings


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


class UnknownCause(Settings):
    sets: int = Field(default=20, ge=2, le=200)
    auxiliary: FormulaText = "1"
