"""The Brier and logarithmic scores, and the mean risk difference. Pfeiffer & Gail 6.4.1, 7.4.1 and 7.4.4."""

import math
from functools import partial

import numpy as np

from riskspark.core.arrays import Mask
from riskspark.core.horizons import Horizon
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation
from riskspark.statistics.estimates import Estimate
from riskspark.statistics.inference import NEEDS_BOTH
from riskspark.statistics.outcomes import CASES_AND_NON_CASES, AtHorizon, Block, Blocks, Means
from riskspark.statistics.samples import Sample

BRIER = define_metric(
    MetricSpec(
        name="brier",
        label="Brier score",
        definition="The mean of (Y - r)^2, where r is the risk and Y is 1 for a case by the horizon, else 0.",
        lowest=0.0,
        highest=1.0,
        reveals=CASES_AND_NON_CASES,
    )
)
SCALED_BRIER = define_metric(
    MetricSpec(
        name="scaled_brier",
        label="scaled Brier score",
        definition=(
            "1 - Brier / (p (1 - p)), where p is the observed risk. It is 0 for a model that gives "
            "everyone the observed risk, and 1 for a perfect one."
        ),
        highest=1.0,
        reveals=CASES_AND_NON_CASES,
    )
)
LOG_SCORE = define_metric(
    MetricSpec(
        name="log_score",
        label="log score",
        definition="The mean of -log(r) for a case and -log(1 - r) for a non-case, where r is the risk.",
        lowest=0.0,
        reveals=CASES_AND_NON_CASES,
    )
)
MEAN_RISK_DIFFERENCE = define_metric(
    MetricSpec(
        name="mean_risk_difference",
        label="mean risk, cases less non-cases",
        definition="The mean risk of the cases by the horizon, less the mean risk of the non-cases.",
        lowest=-1.0,
        highest=1.0,
        reveals=CASES_AND_NON_CASES,
    )
)


def _score_blocks(models: list[str], horizon: Horizon, sample: Sample, is_case: Mask) -> Blocks:
    """Return each person's squared error, logarithmic loss and risk, by each model."""
    blocks = {}
    for model in models:
        risk = sample.values[model, horizon]
        with np.errstate(divide="ignore"):
            loss = -np.log1p(-risk)
            loss[is_case] = -np.log(risk[is_case])
        # A case with the risk 0, or a non-case with the risk 1, has an infinite loss. She is counted apart.
        had_no_chance = risk == ~is_case
        blocks[model, "squared error"] = Block((is_case - risk) ** 2)
        blocks[model, "loss"] = Block(np.where(had_no_chance, 1.0, loss), index=had_no_chance, size=2)
        blocks[model, "risk"] = Block.by_outcome(is_case, risk)
    return blocks


def _brier(means: Means, model: str) -> Estimate:
    (mean_squared_error,) = means[model, "squared error"]
    return mean_squared_error


def _brier_per_person(means: Means, model: str) -> Estimate:
    """Divide by the number of people. Weights from a Cox model may add up to more, so the score stops at 1."""
    brier = _brier(means, model) * means.sum_of_weights
    return brier.with_value(1.0) if brier.value > 1 else brier


def _scaled_brier(means: Means, model: str) -> Estimate:
    brier_of_observed_risk = means.cases * means.non_cases
    return 1 - _brier(means, model) / brier_of_observed_risk


def _log_score(means: Means, model: str) -> Estimate:
    mean_loss, share_without_a_chance = means[model, "loss"]
    return mean_loss.with_value(math.nan) if share_without_a_chance.value else mean_loss


def _mean_risk_difference(means: Means, model: str) -> Estimate:
    risk_of_non_cases, risk_of_cases = means.given_outcome((model, "risk"))[0]
    return risk_of_cases - risk_of_non_cases


def proper_scores(outcomes: AtHorizon) -> Computation[ResultRows]:
    """Estimate the four measures above. Each mean in their definitions is weighted for censoring.

    The Brier and log scores divide by the number of people, as Score does, and not by the sum of the weights.
    """
    models = outcomes.models
    means = yield from outcomes.means(partial(_score_blocks, models, outcomes.horizon))
    means.add_metric(BRIER, {model: _brier_per_person(means, model) for model in models})
    means.add_metric(
        SCALED_BRIER, {model: _scaled_brier(means, model) for model in models}, why_missing=NEEDS_BOTH
    )
    means.add_metric(
        LOG_SCORE,
        {model: _log_score(means, model) * means.sum_of_weights for model in models},
        why_missing="it is infinite, because an outcome was given no chance",
    )
    # The paired difference of this measure is the IDI, which the comparison of models reports.
    means.add_metric(
        MEAN_RISK_DIFFERENCE,
        {model: _mean_risk_difference(means, model) for model in models},
        why_missing=NEEDS_BOTH,
        paired=False,
    )
    return means
