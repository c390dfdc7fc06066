"""The analysis `discrimination`: whether the cases had the higher risks."""

from typing import NamedTuple

from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, together
from riskspark.statistics.analyses import gathered
from riskspark.statistics.analyses.base import (
    Analysis,
    HorizonStep,
    PopulationStep,
)
from riskspark.statistics.analyses.cohort import ValidatedCohort
from riskspark.statistics.discrimination.competing_concordance import (
    LostSums,
    competing_c_index,
    pair_with_lost,
)
from riskspark.statistics.discrimination.concordance import c_index
from riskspark.statistics.discrimination.ranking import RankedSurvivors, count_survivors, risk_distributions
from riskspark.statistics.discrimination.roc import AUC, auc
from riskspark.statistics.outcomes import AtHorizon
from riskspark.statistics.population import Population


def _harrells_c(cohort: ValidatedCohort, population: Population) -> Computation[ResultRows]:
    return c_index(population, cohort.model_names, cohort.first_horizon)


class _Ranked(NamedTuple):
    """What the AUC and Wolbers' C take from the pass that finds the censoring weights."""

    survivors: list[RankedSurvivors]
    lost: LostSums


def _rank(cohort: ValidatedCohort, outcomes: AtHorizon) -> Computation[_Ranked]:
    return _Ranked(*(yield from together(count_survivors(outcomes), pair_with_lost(outcomes))))


def _at_horizon(cohort: ValidatedCohort, outcomes: AtHorizon, ranked: _Ranked) -> Computation[ResultRows]:
    return gathered(
        auc(outcomes, risk_distributions(outcomes, ranked.survivors)),
        competing_c_index(outcomes, ranked.survivors, ranked.lost),
    )


ANALYSIS = Analysis(
    name="discrimination",
    description="It gives Harrell's C, and at each horizon in years Wolbers' C, the AUC and the ROC curve.",
    headline=AUC,
    steps=[PopulationStep(_harrells_c), HorizonStep(_at_horizon, prepare=_rank)],
)
