"""The analysis `decisions`: what comes of treating those above a risk threshold."""

import numpy as np

from riskspark.core.arrays import DISEASE
from riskspark.core.horizons import Horizon
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation
from riskspark.statistics.analyses.base import (
    HORIZON_IN_YEARS,
    Analysis,
    HorizonStep,
)
from riskspark.statistics.analyses.cohort import ValidatedCohort
from riskspark.statistics.decisions.net_benefit import (
    NET_BENEFIT,
    add_cost_benchmarks,
    add_decision_curves,
    add_expected_cost,
    add_net_benefit,
    curve_thresholds,
)
from riskspark.statistics.decisions.thresholds import add_accuracy, classify
from riskspark.statistics.outcomes import AtHorizon
from riskspark.statistics.settings import ValidationSettings


def _with_best_threshold(job: ValidationSettings, thresholds: list[float]) -> list[float]:
    """Return these thresholds in order, with the best one for the job's costs if it has any."""
    return sorted({*thresholds, job.costs.best_threshold}) if job.costs else thresholds


def _thresholds_of_curves(cohort: ValidatedCohort, horizon: Horizon) -> list[float]:
    """Return the thresholds of the decision curves, which the whole cohort's cases set for every subgroup."""
    key = ("thresholds of curves", horizon)
    if key not in cohort.memo:
        events = cohort.event_sample
        is_case = (events.event == DISEASE) & (events.time <= horizon.ticks)
        case_risks = np.concatenate(
            [events.values[model, horizon][is_case] for model in cohort.horizons[horizon]]
        )
        cohort.memo[key] = curve_thresholds(
            case_risks, _with_best_threshold(cohort.job, cohort.job.thresholds or [])
        )
    return cohort.memo[key]


def _at_thresholds(cohort: ValidatedCohort, outcomes: AtHorizon, _: None) -> Computation[ResultRows]:
    """Give the accuracy, or the decisions, or both, from one set of two-by-two tables."""
    job = cohort.job
    with_decisions = "decisions" in cohort.analyses
    listed = _with_best_threshold(job, job.thresholds or job.risk_groups)
    on_curves = []
    if with_decisions and outcomes.population.with_curves:
        on_curves = _thresholds_of_curves(cohort, outcomes.horizon)

    classification = yield from classify(outcomes, [*listed, *on_curves])
    for threshold in listed:
        if "accuracy" in cohort.analyses:
            add_accuracy(classification, threshold)
        if with_decisions:
            add_net_benefit(classification, threshold)
        if job.costs:
            add_expected_cost(classification, threshold, job.costs)
    if job.costs:
        add_cost_benchmarks(classification, job.costs)
    add_decision_curves(classification, on_curves)
    return classification.means


AT_THRESHOLDS = HorizonStep(_at_thresholds)
"""The analysis `accuracy` lists this step too."""

ANALYSIS = Analysis(
    name="decisions",
    description=(
        "It gives the net benefit at each threshold and as a curve, and with `costs` the expected cost."
    ),
    keys=["risk_groups", "thresholds", "costs"],
    needs=[HORIZON_IN_YEARS],
    headline=NET_BENEFIT,
    steps=[AT_THRESHOLDS],
)
