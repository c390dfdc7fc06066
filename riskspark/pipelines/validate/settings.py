"""The keys of a validate job."""

from typing import Self

from pydantic import model_validator

from riskspark.pipelines.cohort.settings import FollowUpSettings

_KEYS_OF_UNKNOWN_CAUSES = ("unknown_cause", "seed")


class ValidateSettings(FollowUpSettings):
    """Score a cohort, and judge each model by what happened to its people."""

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        self.refuse_without_unknown_causes(*_KEYS_OF_UNKNOWN_CAUSES)
        self.check_first_horizon()
        self.check_validation_keys()
        return self

    def unrecorded_keys(self) -> set[str]:
        """Return the keys that may hold objects, and those of an imputation that is not done."""
        unused = () if self.imputes_causes else _KEYS_OF_UNKNOWN_CAUSES
        return {*super().unrecorded_keys(), *unused}
