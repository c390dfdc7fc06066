"""What every analysis is handed: the job, the models, and what the first pass found out about the cohort."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

from riskspark.core.arrays import DISEASE
from riskspark.core.horizons import Horizon
from riskspark.core.limits import Limits
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, R, together
from riskspark.models.base import AnyModel, has_risk_at
from riskspark.statistics.batch import Batch
from riskspark.statistics.censoring import Censoring
from riskspark.statistics.censoring_model.covariates import CensoringCovariates
from riskspark.statistics.censoring_model.model import PopulationCensoring
from riskspark.statistics.events import GroupName
from riskspark.statistics.first_pass import CohortSummary
from riskspark.statistics.groups import Everyone, Grouping
from riskspark.statistics.population import Population
from riskspark.statistics.samples import Sample, View, in_groups
from riskspark.statistics.sampling import SamplingDesign
from riskspark.statistics.settings import ValidationSettings

ModelsByHorizon = Mapping[Horizon, list[str]]


def models_by_horizon(job: ValidationSettings, models: Sequence[AnyModel]) -> dict[Horizon, list[str]]:
    """Return each horizon in years at which some model has a risk, with the names of those models."""
    by_horizon = {}
    for horizon in job.horizons:
        names = [model.name for model in models if horizon.kind == "years" and has_risk_at(model, horizon)]
        if names:
            by_horizon[horizon] = names
    return by_horizon


@dataclass(frozen=True, kw_only=True)
class ValidatedCohort:
    """The people on whom models are validated, as the driver knows them after the first pass."""

    job: ValidationSettings
    models: Sequence[AnyModel]
    analyses: Sequence[str]
    """The names of the analyses that are run."""
    paired: bool
    """Whether later models get their differences from the first."""
    methods: Sequence[str]
    """The ways in which the expected count E is computed."""
    horizons: ModelsByHorizon
    """The horizons in years at which these people are measured, each with the models that are judged there."""
    subgroup_columns: Sequence[str]
    """The `group_by` columns that have few enough values to get more than O/E."""
    summary: CohortSummary
    events: Sequence[Batch]
    """The outlines of the people with an event."""
    censoring: Censoring | None
    """The chance of staying uncensored, if the method `censoring_weighted` needs it."""
    censoring_covariates: CensoringCovariates | None = None
    """What the key `censoring` says that it depends on."""
    censoring_models: Mapping[GroupName, PopulationCensoring] = field(default_factory=dict)
    """Each population's G(t | x) under that key. They are fitted before any step runs."""

    @property
    def limits(self) -> Limits:
        """The sizes that bound the run's memory and time."""
        return self.job.size_limits

    @property
    def design(self) -> SamplingDesign:
        """The design that turns influences into variances."""
        return self.summary.design

    @property
    def model_names(self) -> list[str]:
        """The models' names, in the job's order."""
        return [model.name for model in self.models]

    @property
    def first_horizon(self) -> Horizon:
        """The horizon of the risks that define the deciles and the risk groups."""
        return self.job.horizons[0]

    @property
    def groupings(self) -> list[Grouping]:
        """The groupings whose groups are the populations: the whole cohort, and then each column."""
        return [Everyone(), *(self.summary.columns[column] for column in self.subgroup_columns)]

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """A store for work that a step does once for all the populations."""
        return {}

    @cached_property
    def view(self) -> View:
        """The view that gives every model's risks, and each person's populations."""
        return View(
            self.design,
            self.groupings,
            self.first_horizon,
            self.model_names,
            censoring=self.censoring_covariates,
        )

    @cached_property
    def event_sample(self) -> Sample:
        """The people with an event, as `view` gives them."""
        return self.view.of_all(self.events)

    @property
    def chunk_rows(self) -> int:
        """The people to compare with the cases at a time.

        Each chunk takes a look at every case, so chunks grow with the cases. Larger ones cost more memory.
        """
        cases = int((self.event_sample.event == DISEASE).sum())
        return max(self.limits.chunk_rows, cases // 3)

    def gets_curves(self, grouping: Grouping) -> bool:
        """Return whether a grouping has few enough groups for each to get curves."""
        return len(grouping) <= self.limits.subgroups_with_curves

    def population(self, grouping: Grouping, group: int, events: Sample) -> Population:
        """Return one group of one of `groupings`, given its people with an event."""
        name = (grouping.name, grouping.labels[group])
        return Population(
            events=events,
            longest=self.summary.longest[name],
            design=self.design,
            with_curves=self.gets_curves(grouping),
            paired=self.paired,
            name=name,
            limits=self.limits,
            cuts=self.summary.followed_from.get(name, {}),
            censoring=self.censoring_models.get(name),
        )

    def in_each_population(
        self, events: Sample, measure: Callable[[Population], Computation[R]], only_with_curves: bool = False
    ) -> Computation[list[R]]:
        """Run a computation for the whole cohort and each subgroup. Run this inside `samples.viewed`."""

        def in_group(grouping: Grouping, group: int, group_events: Sample) -> Computation[R]:
            return measure(self.population(grouping, group, group_events))

        groupings = [
            grouping for grouping in self.groupings if self.gets_curves(grouping) or not only_with_curves
        ]
        by_grouping = yield from together(
            *(in_groups(grouping, events, partial(in_group, grouping)) for grouping in groupings)
        )
        return [result for by_group in by_grouping for result in by_group]

    def rows_of_each_population(
        self,
        events: Sample,
        measure: Callable[[Population], Computation[ResultRows]],
        only_with_curves: bool = False,
    ) -> Computation[ResultRows]:
        """Do the same for result rows, and name its population in each row that names no group itself."""

        def named_rows(population: Population) -> Computation[ResultRows]:
            results = yield from measure(population)
            columns = population.columns
            for rows in results.rows.values():
                rows[:] = [columns | row for row in rows]
            return results

        by_population = yield from self.in_each_population(events, named_rows, only_with_curves)
        return ResultRows().include(*by_population)
