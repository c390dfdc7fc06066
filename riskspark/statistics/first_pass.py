"""What the first pass of a validation fixes, so that every partition of the later passes agrees on it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from riskspark.core.statistic import Several, Statistic
from riskspark.kernels.sums import Tally
from riskspark.statistics.batch import Batch
from riskspark.statistics.events import GroupName, LongestByGroup, LongestFollowUp
from riskspark.statistics.groups import ByColumn, Levels, tally_risks
from riskspark.statistics.horizon_cuts import FindHorizonCuts, FollowedFrom
from riskspark.statistics.sampling import FindSamplingDesign, SamplingDesign
from riskspark.statistics.settings import ValidationSettings


def column_levels(job: ValidationSettings) -> list[Levels]:
    """Return a statistic for each column of categories, which finds its values and refuses too many."""
    limits = job.size_limits
    in_regression = job.covariates("categorical")
    return [
        Levels(column, limits.covariate_levels if column in in_regression else limits.groups)
        for column in job.label_columns
    ]


@dataclass(frozen=True)
class CohortSummary:
    """The facts about a cohort that the later passes start from."""

    columns: Mapping[str, ByColumn]
    """The groups of each column of categories."""
    risk_tallies: Mapping[str, Tally]
    """The tally of each model's risks, from which its deciles are found."""
    design: SamplingDesign
    longest: LongestByGroup
    followed_from: Mapping[GroupName, FollowedFrom]
    """Who counts as followed to each horizon in years, in the cohort and in each subgroup."""


class SummariseCohort(Statistic[Batch, list[Any], CohortSummary]):
    """Finds the `CohortSummary`. Only the `ranked_models` get a tally of their risks."""

    def __init__(
        self, job: ValidationSettings, weighted: bool, ranked_models: Sequence[str], with_follow_up: bool
    ) -> None:
        limits = job.size_limits
        in_years = [horizon for horizon in job.horizons if horizon.kind == "years"]
        self._weighted = weighted
        self._ranked_models = ranked_models
        self._parts: Several[Batch] = Several(
            [
                Several(column_levels(job)),
                Several([tally_risks(model, limits) for model in ranked_models]),
                Several([FindSamplingDesign(job.sampling, limits)] if job.sampling else []),
                Several([LongestFollowUp(job.group_by)] if with_follow_up else []),
                Several([FindHorizonCuts(job.group_by, in_years)] if in_years else []),
            ]
        )

    def summarise(self, batch: Batch) -> list[Any]:
        """Summarise the batch for each part."""
        return self._parts.summarise(batch)

    def merge(self, left: list[Any], right: list[Any]) -> list[Any]:
        """Merge each part's summaries."""
        return self._parts.merge(left, right)

    def finish(self, summary: list[Any]) -> CohortSummary:
        """Name the parts' results."""
        columns, tallies, designs, longest, cuts = self._parts.finish(summary)
        return CohortSummary(
            columns={column.name: column for column in columns},
            risk_tallies=dict(zip(self._ranked_models, tallies, strict=True)),
            design=designs[0] if designs else SamplingDesign(self._weighted),
            longest=longest[0] if longest else {},
            followed_from=cuts[0] if cuts else {},
        )
