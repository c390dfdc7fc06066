"""Treating those above a risk threshold: accuracy, net benefit and cost. Pfeiffer & Gail 6.4.2, 6.6.1."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from riskspark.core.arrays import Floats, Mask
from riskspark.core.horizons import Horizon
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows, Row
from riskspark.core.statistic import Computation
from riskspark.kernels.sums import from_the_end
from riskspark.statistics.estimates import Estimate
from riskspark.statistics.inference import proportion
from riskspark.statistics.outcomes import CASES_AND_NON_CASES, AtHorizon, Block, Means
from riskspark.statistics.samples import Sample
from riskspark.statistics.settings import Costs

CURVE_POINTS = 50

_TWO_BY_TWO = "the cases and the non-cases on each side of the threshold"


def _define_share(name: str, label: str, definition: str) -> MetricSpec:
    """Define a measure that is a share of some of the people in a threshold's two-by-two table."""
    return define_metric(
        MetricSpec(
            name=name,
            label=label,
            definition=definition,
            lowest=0.0,
            highest=1.0,
            reveals=_TWO_BY_TWO,
            as_percentage=True,
        )
    )


SENSITIVITY = _define_share("sensitivity", "sensitivity", "The share of cases with a risk above the threshold.")
SPECIFICITY = _define_share(
    "specificity", "specificity", "The share of non-cases with a risk at or below the threshold."
)
PPV = _define_share(
    "ppv", "PPV", "The positive predictive value: the share of those above the threshold who are cases."
)
NPV = _define_share(
    "npv", "NPV", "The negative predictive value: the share of those not above the threshold who are non-cases."
)
MISCLASSIFICATION = _define_share(
    "misclassification", "misclassification", "The share of people who are false positives or false negatives."
)
SHARE_ABOVE_THRESHOLD = _define_share(
    "share_above_threshold", "people above it", "The share of people with a risk above the threshold."
)
NET_BENEFIT = define_metric(
    MetricSpec(
        name="net_benefit",
        label="net benefit",
        definition=(
            "TP - FP t / (1 - t), where TP and FP are the shares of people who are true and false positives "
            "when those with a risk above t are treated."
        ),
        highest=1.0,
        reveals=_TWO_BY_TWO,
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
        reveals=_TWO_BY_TWO,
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


@dataclass(frozen=True)
class _Table:
    """The shares of the population that are true and false positives and negatives."""

    tp: Estimate
    fp: Estimate
    fn: Estimate
    tn: Estimate

    def net_benefit(self, threshold: float) -> Estimate:
        """Equation 6.36."""
        return self.tp - self.fp * (threshold / (1 - threshold))

    def cost(self, costs: Costs) -> Estimate:
        """Equation 6.28, without the cost of assessing risk."""
        treated = self.tp * costs.true_positive + self.fp * costs.false_positive
        return treated + self.fn * costs.false_negative + self.tn * costs.true_negative


_ACCURACY: dict[str, Callable[[_Table], Estimate]] = {
    "sensitivity": lambda t: t.tp / (t.tp + t.fn),
    "specificity": lambda t: t.tn / (t.tn + t.fp),
    "ppv": lambda t: t.tp / (t.tp + t.fp),
    "npv": lambda t: t.tn / (t.tn + t.fn),
    "misclassification": lambda t: t.fp + t.fn,
    "share_above_threshold": lambda t: t.tp + t.fp,
}


def curve_thresholds(case_risks: Floats, listed: Sequence[float]) -> list[float]:
    """Round numbers from 0 to past nearly all of the cases' risks, and past the `listed` thresholds."""
    top = max([*listed, np.quantile(case_risks, 0.99) if len(case_risks) else 0.0, 1e-9])
    power = 10.0 ** math.floor(math.log10(top / CURVE_POINTS))
    step = next(power * k for k in (1, 2, 2.5, 5, 10) if power * k * CURVE_POINTS >= top)
    points = (float(f"{k * step:.12g}") for k in range(math.ceil(top / step) + 1))
    return [point for point in points if point < 1]


def _blocks(models: list[str], horizon: Horizon, cuts: Floats, sample: Sample, case: Mask) -> dict[Any, Block]:
    below = {model: np.searchsorted(cuts, sample.values[model, horizon]) for model in models}
    return {model: Block(index=2 * below[model] + case, size=2 * len(cuts) + 2) for model in models}


class _Tables:
    def __init__(self, means: Means, models: list[str], cuts: list[float]) -> None:
        def sides(bins: Any) -> Any:
            """[cut, above or not, non-case or case]"""
            bins = bins.reshape(-1, 2)
            return np.stack([from_the_end(bins)[1:], np.cumsum(bins, axis=0)[:-1]], axis=1)

        self._cuts = cuts
        self._shares = {model: sides(means[model]) for model in models}
        self._people = np.stack([sides(means.people(model)) for model in models], axis=1)

    def at(self, threshold: float) -> tuple[dict[str, _Table], Row]:
        cut = self._cuts.index(threshold)
        tables = {}
        for model, shares in self._shares.items():
            (fp, tp), (tn, fn) = shares[cut]
            tables[model] = _Table(tp, fp, fn, tn)
        people = self._people[cut]
        return tables, {"cells": people.ravel().tolist(), "running": people[:, 1].ravel().tolist()}


def at_thresholds(
    at: AtHorizon, wanted: Sequence[str], listed: list[float], curve: list[float], costs: Costs | None
) -> Computation[ResultRows]:
    listed = sorted({*listed, *([costs.best_threshold] if costs else [])})
    curve = curve if at.population.with_curves and "decisions" in wanted else []
    cuts = sorted({*listed, *curve})
    means = yield from at.means(partial(_blocks, at.models, at.horizon, np.array(cuts)))
    tables, nobody = _Tables(means, at.models, cuts), means.cases * 0.0
    everyone = _Table(means.cases, means.non_cases, nobody, nobody)
    treat_none = _Table(nobody, nobody, means.cases, means.non_cases)

    def alike(estimate: Estimate) -> dict[str, Estimate]:
        return dict.fromkeys(at.models, estimate)

    for threshold in listed:
        by_model, cells = tables.at(threshold)
        about = {"threshold": threshold, **cells}
        if "accuracy" in wanted:
            for name, formula in _ACCURACY.items():
                means.metric(name, {model: formula(t) for model, t in by_model.items()}, proportion, **about)
        if "decisions" in wanted:
            means.metric(
                "net_benefit", {model: t.net_benefit(threshold) for model, t in by_model.items()}, **about
            )
            for name, table in (("net_benefit_treat_all", everyone), ("net_benefit_treat_none", treat_none)):
                means.metric(name, alike(table.net_benefit(threshold)), paired=False, threshold=threshold)
        if costs:
            cost = {model: t.cost(costs) + costs.assessment for model, t in by_model.items()}
            means.metric("expected_cost", cost, **about)
    if costs:
        for model in at.models:
            means.add("metrics", model=model, metric="best_threshold", estimate=costs.best_threshold)
        perfect = _Table(means.cases, nobody, nobody, means.non_cases).cost(costs) + costs.assessment
        benchmarks = {
            "treat_all": everyone.cost(costs),
            "treat_none": treat_none.cost(costs),
            "perfect": perfect,
        }
        for name, estimate in benchmarks.items():
            means.metric(f"expected_cost_{name}", alike(estimate), paired=False)
    for threshold in curve:
        by_model, cells = tables.at(threshold)
        benefit = {model: t.net_benefit(threshold) for model, t in by_model.items()}
        means.point("net_benefit", threshold, benefit, **cells)
        for model in at.models:
            for name, table in (("net_benefit_treat_all", everyone), ("net_benefit_treat_none", treat_none)):
                means.add("curves", model=model, curve=name, x=threshold, y=table.net_benefit(threshold).value)
    return means
