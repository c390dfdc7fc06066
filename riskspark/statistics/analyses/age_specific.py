"""The analysis `age_specific`: discrimination among people of the same age."""

from functools import partial

from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation
from riskspark.statistics.analyses.base import (
    Analysis,
    CohortStep,
    HorizonStep,
)
from riskspark.statistics.analyses.cohort import ValidatedCohort
from riskspark.statistics.discrimination.concordance import AgeBandView, age_specific_c_index
from riskspark.statistics.discrimination.ranking import RankedSurvivors, count_survivors, risk_distributions
from riskspark.statistics.discrimination.roc import AGE_STRATIFIED_AUC, age_stratified_auc
from riskspark.statistics.outcomes import AtHorizon
from riskspark.statistics.samples import viewed


def _c_by_attained_age(cohort: ValidatedCohort) -> Computation[ResultRows]:
    view = AgeBandView(
        cohort.design, cohort.groupings, cohort.first_horizon, cohort.model_names, cohort.job.age_bands
    )
    everywhere = cohort.rows_of_each_population(cohort.event_sample, partial(age_specific_c_index, view))
    return viewed(view, everywhere, cohort.chunk_rows)


def _rank_within_bands(cohort: ValidatedCohort, outcomes: AtHorizon) -> Computation[list[RankedSurvivors]]:
    return count_survivors(outcomes, cohort.job.age_bands)


def _auc_by_entry_age(
    cohort: ValidatedCohort, outcomes: AtHorizon, survivors: list[RankedSurvivors]
) -> Computation[ResultRows]:
    return age_stratified_auc(outcomes, risk_distributions(outcomes, survivors))


ANALYSIS = Analysis(
    name="age_specific",
    description="It gives the C index within bands of attained age, and the AUC within bands of entry age.",
    by_default=False,
    keys=["age_bands"],
    headline=AGE_STRATIFIED_AUC,
    steps=[CohortStep(_c_by_attained_age), HorizonStep(_auc_by_entry_age, prepare=_rank_within_bands)],
)
