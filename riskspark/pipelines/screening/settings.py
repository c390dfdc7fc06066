"""The keys of a screening job."""

from typing import Literal, Self

from pydantic import Field, model_validator

from riskspark.core.settings import Listed, Settings, Value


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
