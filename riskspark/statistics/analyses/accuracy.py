"""The analysis `accuracy`: how close the risks, and the classes made from them, are to the outcomes."""

from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation
from riskspark.statistics.analyses.base import (
    HORIZON_IN_YEARS,
    Analysis,
    HorizonStep,
)
from riskspark.statistics.analyses.cohort import ValidatedCohort
from riskspark.statistics.analyses.decisions import AT_THRESHOLDS
from riskspark.statistics.discrimination.scores import BRIER, proper_scores
from riskspark.statistics.outcomes import AtHorizon


def _scores(cohort: ValidatedCohort, outcomes: AtHorizon, _: None) -> Computation[ResultRows]:
    return proper_scores(outcomes)


ANALYSIS = Analysis(
    name="accuracy",
    description="It gives the Brier and log scores, and sensitivity and the like at each threshold.",
    keys=["risk_groups", "thresholds"],
    needs=[HORIZON_IN_YEARS],
    headline=BRIER,
    steps=[HorizonStep(_scores), AT_THRESHOLDS],
)
