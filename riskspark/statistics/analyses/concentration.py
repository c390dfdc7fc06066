"""The analysis `concentration`: how far the risk, and the cases, are concentrated in a few people."""

from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, ready
from riskspark.statistics.analyses import gathered
from riskspark.statistics.analyses.base import (
    HORIZON_IN_YEARS,
    Analysis,
    HorizonStep,
    RiskStep,
)
from riskspark.statistics.analyses.cohort import ValidatedCohort
from riskspark.statistics.discrimination.concentration import INTEGRATED_PCF, concentration, predictiveness
from riskspark.statistics.discrimination.ranking import RankedSurvivors, count_survivors, risk_distributions
from riskspark.statistics.outcomes import AtHorizon


def _rank_survivors(cohort: ValidatedCohort, outcomes: AtHorizon) -> Computation[list[RankedSurvivors]]:
    return count_survivors(outcomes)


def _cases_followed(
    cohort: ValidatedCohort, outcomes: AtHorizon, survivors: list[RankedSurvivors]
) -> Computation[ResultRows]:
    return concentration(outcomes, risk_distributions(outcomes, survivors), cohort.job.proportions)


def _predictiveness(outcomes: AtHorizon) -> Computation[ResultRows]:
    if not outcomes.population.with_curves:
        return ready(ResultRows())
    return gathered(
        *(gathered(predictiveness((model, outcomes.horizon)), model=model) for model in outcomes.models)
    )


ANALYSIS = Analysis(
    name="concentration",
    description=(
        "It gives the predictiveness curve, the proportion of cases followed (PCF), and "
        "the proportion needed to follow (PNF)."
    ),
    by_default=False,
    keys=["proportions"],
    needs=[HORIZON_IN_YEARS],
    headline=INTEGRATED_PCF,
    steps=[HorizonStep(_cases_followed, prepare=_rank_survivors), RiskStep(_predictiveness)],
)
