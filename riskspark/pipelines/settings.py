"""The keys that jobs of every kind have."""

from typing import Literal, Self

from pydantic import Field, model_validator

from riskspark.core.settings import Settings, Value

Naming = Literal[
    "model", "horizon", "grouping", "group", "cause", "method", "threshold", "scenario", "term", "landmark"
]


class Limit(Settings):
    """A range for a number of the run, or for its change since the last run."""

    metric: str
    where: dict[Naming, Value] = Field(default_factory=dict)
    at_least: float | None = None
    at_most: float | None = None
    by_interval: bool = False
    max_change: float | None = Field(default=None, ge=0)
    max_relative_change: float | None = Field(default=None, ge=0)
    action: Literal["fail", "warn"] = "fail"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if all(it is None for it in (self.at_least, self.at_most, self.max_change, self.max_relative_change)):
            raise ValueError("give at_least, at_most, max_change or max_relative_change")
        if self.at_least is not None and self.at_most is not None and self.at_least > self.at_most:
            raise ValueError("at_least is above at_most: swap them")
        if self.by_interval and self.at_least is None and self.at_most is None:
            raise ValueError("by_interval goes with at_least or at_most")
        return self
