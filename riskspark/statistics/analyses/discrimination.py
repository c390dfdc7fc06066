"""The analysis `discrimination`: whether the cases had the higher risks."""

from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation
from riskspark.statistics.analyses.base import (
    Analysis,
    HorizonStep,
    PopulationStep,
)
from riskspark.statistics.analyses.cohort import ValidatedCohort
from riskspark.statistics.discrimination.concordance import c_index
from riskspark.statistics.discrimination.ranking import RankedSurvivors, count_survivors, risk_distributions
from riskspark.statistics.discrimination.roc import AUC, auc
from riskspark.statistics.outcomes import AtHorizon
from riskspark.statistics.population import Population


def _harrells_c(cohort: ValidatedCohort, population: Population) -> Computation[ResultRows]:
    return c_index(population, cohort.model_names, cohort.first_horizon)


def rank_survivors(cohort: ValidatedCohort, outcomes: AtHorizon) -> Computation[list[RankedSurvivors]]:
    """Place the survivors among the cases' risks. Every step that prepares with this shares the work."""
    return count_survivors(outcomes)


def _auc(
    cohort: ValidatedCohort, outcomes: AtHorizon, survivors: list[RankedSurvivors]
) -> Computation[ResultRows]:
    return auc(outcomes, risk_distributions(outcomes, survivors))


ANALYSIS = Analysis(
    name="discrimination",
    description="It gives Harrell's C, and at each horizon in years the AUC and the ROC curve.",
    headline=AUC,
    steps=[PopulationStep(_harrells_c), HorizonStep(_auc, prepare=rank_survivors)],
)
