"""What an analysis is: its name, what it needs, and the steps that compute it.

A step is a computation that returns result rows, and its class says what it is handed and how often it runs.
Steps share passes. This analysis gives the share of cases at each horizon, in the cohort and in each subgroup:

    def share_of_cases(cohort, outcomes, prepared):
        means = yield from outcomes.means(no_further_terms)
        means.add_metric(SHARE_OF_CASES, dict.fromkeys(outcomes.models, means.cases))
        return means

    CASES = Analysis(name="cases", description="...", steps=[HorizonStep(share_of_cases)])
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from riskspark.core.metrics import MetricSpec
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, ready
from riskspark.models.base import AnyModel
from riskspark.statistics.analyses.cohort import ValidatedCohort
from riskspark.statistics.groups import Deciles
from riskspark.statistics.outcomes import AtHorizon
from riskspark.statistics.population import Population
from riskspark.statistics.settings import ValidationSettings

DecilesByModel = Mapping[str, Deciles]


@dataclass(frozen=True)
class Need:
    """Something that a job must have for an analysis to be run."""

    what: str
    """It completes the sentence "The analysis needs ..."."""
    remedy: str
    is_met: Callable[[ValidationSettings, Sequence[AnyModel]], bool]


def _has_horizon_in_years(job: ValidationSettings, models: Sequence[AnyModel]) -> bool:
    return any(horizon.kind == "years" for horizon in job.horizons)


def _has_two_models(job: ValidationSettings, models: Sequence[AnyModel]) -> bool:
    return len(models) >= 2


HORIZON_IN_YEARS = Need("a horizon in years", "add one to horizons", _has_horizon_in_years)
TWO_MODELS = Need("two models", "add one to models", _has_two_models)


def _nothing_to_prepare(*_: object) -> Computation[None]:
    return ready(None)


@dataclass(frozen=True)
class CohortStep:
    """Runs once, from the second pass on. Its statistics see whole batches."""

    measure: Callable[[ValidatedCohort], Computation[ResultRows]]


@dataclass(frozen=True)
class DecileStep:
    """Runs once, when each model's deciles are known. Its statistics see whole batches."""

    measure: Callable[[ValidatedCohort, DecilesByModel, Any], Computation[ResultRows]]
    """Its last argument is the result of `prepare`."""
    prepare: Callable[[ValidatedCohort], Computation[Any]] = _nothing_to_prepare
    """Work that shares the passes that find the deciles."""
    at_horizons: bool = False
    """Whether its rows are those of `cohort.horizons`. It then runs again for each later horizon at which some
    people have no risk, on the outlines of the others."""


@dataclass(frozen=True)
class PopulationStep:
    """Runs for the whole cohort and for each subgroup. Its statistics see samples of that population."""

    measure: Callable[[ValidatedCohort, Population], Computation[ResultRows]]


@dataclass(frozen=True)
class HorizonStep:
    """Runs for each population at each horizon in years, when the censoring weights are known."""

    measure: Callable[[ValidatedCohort, AtHorizon, Any], Computation[ResultRows]]
    """Its last argument is the result of `prepare`."""
    prepare: Callable[[ValidatedCohort, AtHorizon], Computation[Any]] = _nothing_to_prepare
    """Work that shares the pass that finds the weights. Steps with the same function share its result."""


@dataclass(frozen=True)
class RiskStep:
    """Runs for each population at each horizon in years, without weights: it is about the risks alone."""

    measure: Callable[[AtHorizon], Computation[ResultRows]]


Step = CohortStep | DecileStep | PopulationStep | HorizonStep | RiskStep


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """One value of the job key `analyses`."""

    name: str
    description: str
    """One or two whole sentences that tell a user what it gives."""
    steps: Sequence[Step]
    """A step that several analyses list runs once, after the other steps of its class."""
    by_default: bool = True
    """Whether a job without the key `analyses` runs it. A key that only it reads also turns it on."""
    keys: Sequence[str] = ()
    """The job keys that it reads. A job may set such a key only if it runs an analysis that reads it."""
    needs: Sequence[Need] = ()
    """Where one is not met, the analysis is left out; or refused, if the job asks for it."""
    headline: MetricSpec | None = None
    """The measure whose row says why there are no numbers at a horizon that nobody was followed to."""
    holds_events: bool = True
    """Whether it needs every event on the driver. Its subgroups are then limited in number too."""
    pairs_models: bool = False
    """Whether it makes the other analyses give each later model's differences from the first."""

    @property
    def is_at_horizons(self) -> bool:
        """Whether it gives rows at each horizon in years."""
        by_decile = any(isinstance(step, DecileStep) and step.at_horizons for step in self.steps)
        return by_decile or self.has_step(HorizonStep) or self.has_step(RiskStep)

    def has_step(self, kind: type[Step]) -> bool:
        """Return whether any of its steps is of this class."""
        return any(isinstance(step, kind) for step in self.steps)
