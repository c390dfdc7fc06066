"""The Brier and logarithmic scores, and the mean risk difference. Pfeiffer & Gail 6.4.1, 7.4.1 and 7.4.4."""

import math
from functools import partial
from typing import Any

import numpy as np

from riskspark.core.arrays import Mask
from riskspark.core.horizons import Horizon
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation
from riskspark.statistics.inference import NEEDS_BOTH
from riskspark.statistics.outcomes import CASES_AND_NON_CASES, AtHorizon, Block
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


def _blocks(models: list[str], horizon: Horizon, sample: Sample, case: Mask) -> dict[Any, Block]:
    blocks = {}
    for model in models:
        risk = sample.values[model, horizon]
        impossible = risk == ~case
        with np.errstate(divide="ignore"):
            loss = -np.log1p(-risk)
            loss[case] = -np.log(risk[case])
        blocks[model, "brier"] = Block((case - risk) ** 2)
        blocks[model, "log"] = Block(np.where(impossible, 1.0, loss), impossible, 2)
        blocks[model, "risk"] = Block(risk, case, 2)
    return blocks


def proper_scores(at: AtHorizon) -> Computation[ResultRows]:
    means = yield from at.means(partial(_blocks, at.models, at.horizon))
    brier, scaled, log, gap = {}, {}, {}, {}
    for model in at.models:
        (brier[model],) = means[model, "brier"]
        scaled[model] = 1 - brier[model] / (means.cases * means.non_cases)
        loss, impossible = means[model, "log"]
        log[model] = loss.at(math.nan) if impossible.value else loss
        in_non_cases, in_cases = means[model, "risk"]
        gap[model] = in_cases / means.cases - in_non_cases / means.non_cases
    means.metric("brier", brier)
    means.metric("scaled_brier", scaled, why=NEEDS_BOTH)
    means.metric("log_score", log, why="it is infinite, because an outcome was given no chance")
    means.metric("mean_risk_difference", gap, why=NEEDS_BOTH, paired=False)  # its difference is the IDI
    return means
