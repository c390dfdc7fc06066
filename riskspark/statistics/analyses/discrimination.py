"""The analysis `discrimination`: whether the cases had the higher risks."""

from collections.abc import Callable
from functools import partial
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
from riskspark.statistics.censoring_model.outcomes import AtHorizonGivenCovariates
from riskspark.statistics.discrimination.competing_concordance import (
    competing_c_index,
    pair_with_lost,
)
from riskspark.statistics.discrimination.competing_given_covariates import (
    competing_c_given_covariates,
    pair_with_stayers,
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
    competing_c: Callable[[], Computation[ResultRows]]
    """It finishes Wolbers' C."""


def _rank(cohort: ValidatedCohort, outcomes: AtHorizon) -> Computation[_Ranked]:
    if isinstance(outcomes, AtHorizonGivenCovariates):
        survivors, paired = yield from together(count_survivors(outcomes), pair_with_stayers(outcomes))
        return _Ranked(survivors, partial(competing_c_given_covariates, outcomes, paired))
    survivors, lost = yield from together(count_survivors(outcomes), pair_with_lost(outcomes))
    return _Ranked(survivors, partial(competing_c_index, outcomes, survivors, lost))


def _at_horizon(cohort: ValidatedCohort, outcomes: AtHorizon, ranked: _Ranked) -> Computation[ResultRows]:
    return gathered(auc(outcomes, risk_distributions(outcomes, ranked.survivors)), ranked.competing_c())


ANALYSIS = Analysis(
    name="discrimination",
    description="It gives Harrell's C, and at each horizon in years Wolbers' C, the AUC and the ROC curve.",
    headline=AUC,
    steps=[PopulationStep(_harrells_c), HorizonStep(_at_horizon, prepare=_rank)],
)
