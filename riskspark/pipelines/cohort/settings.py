"""The keys of the jobs that read a cohort."""

from dataclasses import replace
from typing import Self

from pydantic import Field, model_validator

from riskspark.core.errors import listing
from riskspark.core.horizons import Horizon
from riskspark.core.settings import LandmarkKey, Listed
from riskspark.imputation.settings import UnknownCause
from riskspark.inputs.settings import TableSource
from riskspark.pipelines.cohort.needs import CohortNeeds
from riskspark.pipelines.settings import JobSettings, ReportRatio
from riskspark.statistics.settings import ValidationSettings


class CohortSettings(JobSettings):
    """The keys of a job that gives people their risks by models."""

    pedigrees: TableSource | None = None
    """Family trees, with one row for each relative, or CanRisk's files. They are for a model of genes."""

    def cohort_needs(self) -> CohortNeeds:
        """Return what scoring the cohort needs from its rows."""
        return CohortNeeds(source=self.input, horizons=self.horizons, pedigrees=self.pedigrees)

    def refuse_outcome_keys(self) -> None:
        """Refuse the keys of `input` that describe outcomes, in a job that reads none."""
        unused = []
        if self.input.events is not None:
            unused.append("input.events")
        if self.input.end_of_follow_up and Horizon("exit") not in self.horizons:
            unused.append("input.end_of_follow_up")
        if unused:
            raise ValueError(f"a {self.job} job cannot use {listing(unused)}: remove it, or run job: validate")


class LandmarkSettings(CohortSettings):
    """The keys of a job that can be done again at later times."""

    landmarks: Listed[LandmarkKey] = Field(default_factory=list, max_length=50)
    """Times to predict from: years since entry such as 2, or an age such as `age:60`. The job is done at each,
    among the people who are still at risk then."""
    measurements: TableSource | None = None
    """Repeated values of risk factors, with one row for each measurement. Each landmark takes the latest
    values by then."""

    @model_validator(mode="after")
    def _check_measurements(self) -> Self:
        if self.measurements and not self.landmarks:
            raise ValueError("measurements need `landmarks`, the times to look back from; [0] is entry")
        return self

    def cohort_needs(self) -> CohortNeeds:
        """Return what scoring the cohort needs. By now the job has been given one landmark at most."""
        landmark = self.landmarks[0] if self.landmarks else None
        return replace(super().cohort_needs(), measurements=self.measurements, landmark=landmark)


class FollowUpSettings(LandmarkSettings, ValidationSettings):
    """The keys of a job that reads what happened to its people, and can validate their risks."""

    unknown_cause: UnknownCause = UnknownCause()
    """How to impute the cause of the events whose codes are under `input.events.unknown`."""
    seed: int = 1
    """The seed of the folds and of any imputation. Draws depend on it and on each person's id alone."""
    report_ratio: ReportRatio = "O/E"
    """Whether the page gives observed over expected, or expected over observed."""

    @property
    def imputes_causes(self) -> bool:
        """Whether some events are of unknown cause."""
        return bool(self.input.events and self.input.events.unknown)

    def refuse_without_unknown_causes(self, *keys: str) -> None:
        """Refuse these keys, unless some events are of unknown cause."""
        for key in keys:
            if key in self.model_fields_set and not self.imputes_causes:
                raise ValueError(
                    f"{key} is for events of unknown cause: list their codes as input.events.unknown"
                )

    def check_first_horizon(self) -> None:
        """Refuse to validate risks whose deciles would depend on the outcome."""
        if self.horizons[0].kind == "exit":
            raise ValueError(
                "the first horizon defines the deciles, and risk to 'exit' depends on the outcome: "
                "put a horizon such as 5 first"
            )

    def validation_needs(self) -> CohortNeeds:
        """Return what validating the cohort's risks needs from its rows."""
        return replace(
            self.cohort_needs(),
            outcome="follow_up",
            purpose="validation",
            required_horizons=self.horizons[:1],
            sampling=self.sampling,
            censoring=self.censoring_terms(),
            group_by=self.group_by,
            covariates=self.calibration_covariates,
            validates=True,
            reads_potential_follow_up=self.methods is None or "potential_follow_up" in self.methods,
            keeps_batch=True,
            keeps_study=self.imputes_causes,
        )
