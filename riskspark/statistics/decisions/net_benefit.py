"""The net benefit and the expected cost of treating those above a risk threshold. Pfeiffer & Gail 6.6.1."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from riskspark.core.arrays import Floats
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.statistics.decisions.thresholds import TWO_BY_TWO_COUNTS, Classification, TwoByTwo
from riskspark.statistics.estimates import Estimate
from riskspark.statistics.outcomes import CASES_AND_NON_CASES
from riskspark.statistics.settings import Costs

MOST_CURVE_STEPS = 50
_SHARE_OF_CASES_COVERED = 0.99
"""A decision curve runs past the risks of at least this share of the cases."""
_SHORTEST_CURVE = 1e-9
_ROUND_STEPS = (1, 2, 2.5, 5, 10)
"""A decision curve's step is one of these times a power of ten."""

NET_BENEFIT = define_metric(
    MetricSpec(
        name="net_benefit",
        label="net benefit",
        definition=(
            "TP - FP t / (1 - t), where TP and FP are the shares of people who are true and false positives "
            "when those with a risk above t are treated. They are weighted by the whole population's "
            "censoring curve, and a competing event makes a non-case."
        ),
        highest=1.0,
        reveals=TWO_BY_TWO_COUNTS,
    )
)
NET_BENEFIT_TREAT_ALL = define_metric(
    MetricSpec(
        name="net_benefit_treat_all",
        label="net benefit, treat all",
        definition="The net benefit of treating everyone: p - (1 - p) t / (1 - t), for the observed risk p.",
        highest=1.0,
        reveals=CASES_AND_NON_CASES,
    )
)
NET_BENEFIT_TREAT_NONE = define_metric(
    MetricSpec(
        name="net_benefit_treat_none",
        label="net benefit, treat none",
        definition="The net benefit of treating nobody, which is 0.",
        highest=1.0,
        reveals=CASES_AND_NON_CASES,
    )
)
NET_BENEFIT_CURVE = define_metric(replace(NET_BENEFIT, table="curves"))
TREAT_ALL_CURVE = define_metric(replace(NET_BENEFIT_TREAT_ALL, table="curves"))
TREAT_NONE_CURVE = define_metric(replace(NET_BENEFIT_TREAT_NONE, table="curves"))
BEST_THRESHOLD = define_metric(
    MetricSpec(
        name="best_threshold",
        label="best threshold",
        definition="The threshold at which a calibrated model has the lowest expected cost, given the `costs`.",
        lowest=0.0,
        highest=1.0,
        reveals=CASES_AND_NON_CASES,
    )
)
EXPECTED_COST = define_metric(
    MetricSpec(
        name="expected_cost",
        label="expected cost",
        definition="The mean cost for a person, of assessing everyone and treating those above the threshold.",
        reveals=TWO_BY_TWO_COUNTS,
    )
)
EXPECTED_COST_TREAT_ALL = define_metric(
    MetricSpec(
        name="expected_cost_treat_all",
        label="expected cost, treat all",
        definition="The mean cost for a person, of treating everyone without an assessment.",
        reveals=CASES_AND_NON_CASES,
    )
)
EXPECTED_COST_TREAT_NONE = define_metric(
    MetricSpec(
        name="expected_cost_treat_none",
        label="expected cost, treat none",
        definition="The mean cost for a person, of assessing and treating nobody.",
        reveals=CASES_AND_NON_CASES,
    )
)
EXPECTED_COST_PERFECT = define_metric(
    MetricSpec(
        name="expected_cost_perfect",
        label="expected cost, perfect model",
        definition="The mean cost for a person, of assessing everyone and treating exactly the cases.",
        reveals=CASES_AND_NON_CASES,
    )
)


def net_benefit(table: TwoByTwo, threshold: float) -> Estimate:
    """Return the true positives, less the false positives at the threshold's odds (equation 6.36)."""
    return table.tp - table.fp * (threshold / (1 - threshold))


def cost_of_decisions(table: TwoByTwo, costs: Costs) -> Estimate:
    """Return the expected cost for a person (equation 6.28), without the cost of assessing her risk."""
    of_the_treated = table.tp * costs.true_positive + table.fp * costs.false_positive
    return of_the_treated + table.fn * costs.false_negative + table.tn * costs.true_negative


def _add_benchmark(
    classification: Classification, spec: MetricSpec, estimate: Estimate, **columns: Any
) -> None:
    """Add a measure that does not depend on the model. It stands in the rows of every model."""
    by_model = dict.fromkeys(classification.models, estimate)
    classification.means.add_metric(spec, by_model, paired=False, **columns)


def add_net_benefit(classification: Classification, threshold: float) -> None:
    """Add each model's net benefit at a threshold, and those of treating everyone and nobody."""
    tables, counts = classification.at(threshold)
    by_model = {model: net_benefit(table, threshold) for model, table in tables.items()}
    classification.means.add_metric(NET_BENEFIT, by_model, threshold=threshold, **counts)
    of_treating_all = net_benefit(classification.treat_all, threshold)
    of_treating_none = net_benefit(classification.treat_none, threshold)
    _add_benchmark(classification, NET_BENEFIT_TREAT_ALL, of_treating_all, threshold=threshold)
    _add_benchmark(classification, NET_BENEFIT_TREAT_NONE, of_treating_none, threshold=threshold)


def add_expected_cost(classification: Classification, threshold: float, costs: Costs) -> None:
    """Add each model's expected cost at a threshold, with the cost of assessing everyone."""
    tables, counts = classification.at(threshold)
    by_model = {model: cost_of_decisions(table, costs) + costs.assessment for model, table in tables.items()}
    classification.means.add_metric(EXPECTED_COST, by_model, threshold=threshold, **counts)


def add_cost_benchmarks(classification: Classification, costs: Costs) -> None:
    """Add the best threshold, and the costs of treating everyone, nobody and exactly the cases.

    These are equations 6.31 to 6.33. Unlike the book's, the first two do not pay for an assessment.
    """
    for model in classification.models:
        classification.means.add(
            "metrics", model=model, metric=BEST_THRESHOLD.name, estimate=costs.best_threshold
        )
    of_perfect_model = cost_of_decisions(classification.treat_only_cases, costs) + costs.assessment
    _add_benchmark(classification, EXPECTED_COST_TREAT_ALL, cost_of_decisions(classification.treat_all, costs))
    _add_benchmark(
        classification, EXPECTED_COST_TREAT_NONE, cost_of_decisions(classification.treat_none, costs)
    )
    _add_benchmark(classification, EXPECTED_COST_PERFECT, of_perfect_model)


def add_decision_curves(classification: Classification, thresholds: Sequence[float]) -> None:
    """Add the curves of net benefit against the threshold. Only the models' own curves have a band."""
    means = classification.means
    benchmarks = {TREAT_ALL_CURVE: classification.treat_all, TREAT_NONE_CURVE: classification.treat_none}
    for threshold in thresholds:
        tables, counts = classification.at(threshold)
        by_model = {model: net_benefit(table, threshold) for model, table in tables.items()}
        means.add_point(NET_BENEFIT_CURVE, threshold, by_model, **counts)
        for model in classification.models:
            for spec, table in benchmarks.items():
                means.add(
                    "curves", model=model, curve=spec.name, x=threshold, y=net_benefit(table, threshold).value
                )


def curve_thresholds(case_risks: Floats, listed: Sequence[float]) -> list[float]:
    """Return round, even steps from 0 to past nearly all the cases' risks, and past the `listed` thresholds."""
    high_case_risk = np.quantile(case_risks, _SHARE_OF_CASES_COVERED) if len(case_risks) else 0.0
    top = max([*listed, high_case_risk, _SHORTEST_CURVE])
    power = 10.0 ** math.floor(math.log10(top / MOST_CURVE_STEPS))
    step = next(power * factor for factor in _ROUND_STEPS if power * factor * MOST_CURVE_STEPS >= top)
    # Going through text makes 3 times 0.1 the same number as the 0.3 that a user lists.
    thresholds = [float(f"{k * step:.12g}") for k in range(math.ceil(top / step) + 1)]
    return [threshold for threshold in thresholds if threshold < 1]
