"""The analysis `calibration`: observed against expected counts of events."""

from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation
from riskspark.statistics.analyses import gathered
from riskspark.statistics.analyses.base import (
    Analysis,
    DecilesByModel,
    DecileStep,
)
from riskspark.statistics.analyses.cohort import ValidatedCohort
from riskspark.statistics.calibration.counts import CountCalibration
from riskspark.statistics.calibration.observed_risk import CensoringByPopulation


def _count_events(cohort: ValidatedCohort, deciles: DecilesByModel, _: None) -> Computation[ResultRows]:
    by_population = CensoringByPopulation(cohort.summary.followed_from, cohort.censoring_models)
    counts = CountCalibration(
        cohort.job,
        cohort.methods,
        cohort.summary.columns,
        cohort.censoring,
        cohort.events,
        cohort.design,
        by_population,
    )
    return gathered(
        *(gathered(counts.of(model, deciles[model.name]), model=model.name) for model in cohort.models)
    )


ANALYSIS = Analysis(
    name="calibration",
    description=(
        "It gives the tables of O/E, the Poisson calibration regressions, and the heterogeneity between groups."
    ),
    keys=["methods", "calibration_covariates", "quintiles", "age_bands", "risk_groups"],
    holds_events=False,
    steps=[DecileStep(_count_events)],
)
