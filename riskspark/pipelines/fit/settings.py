"""The keys of a fit job."""

import math
import os
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from riskspark.core.errors import JobError, listing
from riskspark.core.features import Feature
from riskspark.imputation.settings import Imputation
from riskspark.pipelines.cohort.settings import FollowUpSettings
from riskspark.pipelines.settings import Folds, ModelEntries, imputation_switch
from riskspark.statistics.settings import VALIDATION_KEYS

DEFAULT_BUDGET_MB = 512.0
BUDGET_VARIABLE = "RISKSPARK_DRIVER_BUDGET_MB"

CROSS_VALIDATION_KEYS = tuple(key for key in VALIDATION_KEYS if key not in ("sampling", "censoring"))
"""The keys that have an effect only where the scores are validated. The other two also shape the fits."""


class FitSettings(FollowUpSettings):
    """Fit or recalibrate models, and perhaps cross-validate them."""

    models: ModelEntries
    """One model to fit or a list, such as `{name: local, type: cox, formula: bmi + C(site)}`. With `folds` or
    `horizons`, it may also hold models that need no fit."""
    folds: Folds | None = None
    """The number of folds for cross-validation, from 2 to 100. `models` may then hold others to compare."""
    start_stop: bool = False
    """Whether a person may have several rows, each for a span of time. She is scored from her first row."""
    driver_budget_mb: float | None = Field(default=None, ge=0)
    """The megabytes of merged rows that a regression may bring to the driver. Past that, each of its steps is a
    pass over the executors, to the same answer. By default it is 512, or RISKSPARK_DRIVER_BUDGET_MB."""
    imputation: Imputation | None = None
    """True, or its keys, to impute missing predictors several times and pool the fits. A person who lacks
    predictors is scored by her mean risk over further sets, which are imputed without any outcome."""

    @field_validator("imputation", mode="before")
    @classmethod
    def _read_imputation_switch(cls, value: Any) -> Any:
        return imputation_switch(value)

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if self.folds:
            self.check_first_horizon()
        else:
            self._refuse_keys_of_cross_validation()
        self.refuse_without_unknown_causes("unknown_cause")
        self.check_validation_keys()
        return self

    def validation_keys(self) -> list[str]:
        """Return the keys that the job gives, of those that matter only where scores are validated."""
        return list(filter(self.asks_with, CROSS_VALIDATION_KEYS))

    def _refuse_keys_of_cross_validation(self) -> None:
        unused = self.validation_keys()
        if self.asks_with("seed") and not (self.imputation or self.imputes_causes):
            unused.append("seed")
        if unused:
            raise ValueError(
                f"{listing(unused)} is for cross-validation: add folds, as in folds: 10, "
                "or run job: validate with the saved model"
            )

    def features(self) -> set[Feature]:
        """Return what the job's keys ask for, of the features that some other rules out."""
        asked = {
            Feature.LANDMARKS: bool(self.landmarks),
            Feature.FOLDS: bool(self.folds),
            Feature.HORIZONS: "horizons" in self.model_fields_set,
            Feature.START_STOP: self.start_stop,
            Feature.IMPUTATION: self.imputation is not None,
            Feature.UNKNOWN_CAUSES: self.imputes_causes,
            Feature.VALIDATION_KEYS: bool(self.validation_keys()),
        }
        return {feature for feature, is_asked in asked.items() if is_asked}

    def budget_bytes(self) -> float:
        """Return how many bytes the fits may bring to the driver."""
        if self.driver_budget_mb is not None:
            return self.driver_budget_mb * 2**20
        text = os.environ.get(BUDGET_VARIABLE) or DEFAULT_BUDGET_MB
        try:
            megabytes = float(text)
        except ValueError:
            megabytes = math.nan
        if not megabytes >= 0:
            raise JobError(f"{BUDGET_VARIABLE} is {text!r}: set it to a number of megabytes, 0 or more.")
        return megabytes * 2**20

    def unrecorded_keys(self) -> set[str]:
        """Return the keys that may hold objects, and those of work that the job does not do."""
        keys = super().unrecorded_keys()
        if not self.folds:
            keys.update(CROSS_VALIDATION_KEYS)
        if not self.imputes_causes:
            keys.add("unknown_cause")
        return keys
