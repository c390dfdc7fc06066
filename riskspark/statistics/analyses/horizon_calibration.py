"""The analysis `horizon_calibration`: observed against predicted risk at each horizon."""

from dataclasses import replace

from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, ready
from riskspark.kernels.nodes import Condensed
from riskspark.statistics.analyses import gathered
from riskspark.statistics.analyses.base import (
    HORIZON_IN_YEARS,
    Analysis,
    DecilesByModel,
    DecileStep,
    HorizonStep,
)
from riskspark.statistics.analyses.cohort import ValidatedCohort
from riskspark.statistics.calibration.logistic import LOGISTIC_SLOPE, condense_survivors, logistic_calibration
from riskspark.statistics.calibration.observed_risk import horizon_calibration
from riskspark.statistics.outcomes import AtHorizon
from riskspark.statistics.population import Population
from riskspark.statistics.samples import viewed


def _observed_risks(cohort: ValidatedCohort, deciles: DecilesByModel, _: None) -> Computation[ResultRows]:
    """Set the Aalen-Johansen risk against the predicted one, overall and by decile, in each population."""
    if not cohort.horizons:
        return ready(ResultRows())

    def in_population(population: Population) -> Computation[ResultRows]:
        computations = []
        for horizon, models in cohort.horizons.items():
            calibration = horizon_calibration(population, horizon, {model: deciles[model] for model in models})
            computations.append(gathered(calibration, horizon=str(horizon)))
        return gathered(*computations)

    view = replace(cohort.view, groupings=[*cohort.groupings, *deciles.values()])
    everywhere = cohort.rows_of_each_population(view.of_all(cohort.events), in_population)
    return viewed(view, everywhere, cohort.limits.chunk_rows)


def _condense(cohort: ValidatedCohort, outcomes: AtHorizon) -> Computation[list[Condensed]]:
    return condense_survivors(outcomes)


def _regress(
    cohort: ValidatedCohort, outcomes: AtHorizon, survivors: list[Condensed]
) -> Computation[ResultRows]:
    return logistic_calibration(outcomes, survivors)


ANALYSIS = Analysis(
    name="horizon_calibration",
    description=(
        "It sets the observed risk at each horizon against the predicted risk: overall, "
        "by decile, and by logistic regression."
    ),
    needs=[HORIZON_IN_YEARS],
    headline=LOGISTIC_SLOPE,
    steps=[DecileStep(_observed_risks, at_horizons=True), HorizonStep(_regress, prepare=_condense)],
)
