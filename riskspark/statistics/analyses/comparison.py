"""The analysis `comparison`: each later model against the first, on the same people."""

from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation
from riskspark.statistics.analyses.base import (
    TWO_MODELS,
    Analysis,
    HorizonStep,
)
from riskspark.statistics.analyses.cohort import ValidatedCohort
from riskspark.statistics.decisions.reclassification import reclassification
from riskspark.statistics.outcomes import AtHorizon


def _reclassify(cohort: ValidatedCohort, outcomes: AtHorizon, _: None) -> Computation[ResultRows]:
    return reclassification(outcomes, cohort.job.risk_groups)


ANALYSIS = Analysis(
    name="comparison",
    description="It gives the paired differences of whatever else is run, and the reclassification.",
    keys=["risk_groups"],
    needs=[TWO_MODELS],
    pairs_models=True,
    steps=[HorizonStep(_reclassify)],
)
