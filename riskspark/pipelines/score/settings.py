"""The keys of a score job."""

from typing import Self

from pydantic import model_validator

from riskspark.pipelines.cohort.settings import LandmarkSettings


class ScoreSettings(LandmarkSettings):
    """Compute each person's absolute risk, pure risk and cumulative hazard, by each model at each horizon."""

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        self.refuse_outcome_keys()
        return self
