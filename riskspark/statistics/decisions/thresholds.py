"""The two-by-two table of treating those above a risk threshold, and its accuracy. Pfeiffer & Gail 6.4.2.

A person is positive, and is treated, if her risk is strictly above the threshold (equation 6.10). The table
holds shares of the population, weighted for censoring.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from riskspark.core.arrays import Floats, Mask
from riskspark.core.horizons import Horizon
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import Row
from riskspark.core.statistic import Computation
from riskspark.kernels.sums import from_the_end
from riskspark.statistics.estimates import Estimate
from riskspark.statistics.inference import proportion
from riskspark.statistics.outcomes import AtHorizon, Block, Blocks, Means
from riskspark.statistics.samples import Sample

_NOT_ABOVE = 1
"""On an axis of sides, those above the threshold come first and the rest second."""
TWO_BY_TWO_COUNTS = "the cases and the non-cases on each side of the threshold"


def _define_share(name: str, label: str, definition: str) -> MetricSpec:
    """Define a measure that is a share of some of the people in a threshold's two-by-two table."""
    return define_metric(
        MetricSpec(
            name=name,
            label=label,
            definition=definition,
            lowest=0.0,
            highest=1.0,
            reveals=TWO_BY_TWO_COUNTS,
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


@dataclass(frozen=True)
class TwoByTwo:
    """The shares of the population that are true and false positives and negatives. They add up to 1."""

    tp: Estimate
    fp: Estimate
    fn: Estimate
    tn: Estimate


_ACCURACY: dict[MetricSpec, Callable[[TwoByTwo], Estimate]] = {
    SENSITIVITY: lambda table: table.tp / (table.tp + table.fn),
    SPECIFICITY: lambda table: table.tn / (table.tn + table.fp),
    PPV: lambda table: table.tp / (table.tp + table.fp),
    NPV: lambda table: table.tn / (table.tn + table.fn),
    MISCLASSIFICATION: lambda table: table.fp + table.fn,
    SHARE_ABOVE_THRESHOLD: lambda table: table.tp + table.fp,
}


class AtThreshold(NamedTuple):
    """Each model's table at one threshold."""

    tables: dict[str, TwoByTwo]
    counts: Row
    """The numbers of rows behind the tables, as the columns that disclosure control reads."""


def _bin_blocks(
    models: list[str], horizon: Horizon, thresholds: Floats, sample: Sample, is_case: Mask
) -> Blocks:
    """Return each person's bin by each model: the number of thresholds that her risk is above."""
    blocks = {}
    for model in models:
        bins = np.searchsorted(thresholds, sample.values[model, horizon])
        blocks[model, "bin"] = Block.by_outcome(is_case, group=bins, groups=len(thresholds) + 1)
    return blocks


def _on_each_side(by_bin: NDArray[Any]) -> NDArray[Any]:
    """Turn [bin, outcome] into [threshold, side, outcome]."""
    above = from_the_end(by_bin)[1:]
    not_above = np.cumsum(by_bin, axis=0)[:-1]
    return np.stack([above, not_above], axis=1)


class Classification:
    """The models' tables at some thresholds. What is computed from them is added to `means`."""

    def __init__(self, means: Means, models: list[str], thresholds: list[float]) -> None:
        self.means = means
        self.models = models
        self._thresholds = thresholds
        self._shares = {model: _on_each_side(means.by_outcome((model, "bin"))) for model in models}
        people_by_model = [_on_each_side(means.people_by_outcome((model, "bin"))) for model in models]
        self._people = np.stack(people_by_model, axis=1)

        nobody = means.cases * 0.0
        self.treat_all = TwoByTwo(tp=means.cases, fp=means.non_cases, fn=nobody, tn=nobody)
        self.treat_none = TwoByTwo(tp=nobody, fp=nobody, fn=means.cases, tn=means.non_cases)
        self.treat_only_cases = TwoByTwo(tp=means.cases, fp=nobody, fn=nobody, tn=means.non_cases)

    def at(self, threshold: float) -> AtThreshold:
        """Return the tables at one of the thresholds."""
        position = self._thresholds.index(threshold)
        tables = {}
        for model, shares in self._shares.items():
            (fp, tp), (tn, fn) = shares[position]
            tables[model] = TwoByTwo(tp, fp, fn, tn)
        people = self._people[position]
        counts = {"cells": people.ravel().tolist(), "running": people[:, _NOT_ABOVE].ravel().tolist()}
        return AtThreshold(tables, counts)


def classify(outcomes: AtHorizon, thresholds: Sequence[float]) -> Computation[Classification]:
    """Find each model's table at each of these thresholds, in one pass."""
    in_order = sorted(set(thresholds))
    means = yield from outcomes.means(
        partial(_bin_blocks, outcomes.models, outcomes.horizon, np.array(in_order))
    )
    return Classification(means, outcomes.models, in_order)


def add_accuracy(classification: Classification, threshold: float) -> None:
    """Add the measures of accuracy, with Clopper-Pearson intervals for the effective sample size."""
    at_threshold = classification.at(threshold)
    for spec, formula in _ACCURACY.items():
        by_model = {model: formula(table) for model, table in at_threshold.tables.items()}
        classification.means.add_metric(spec, by_model, proportion, threshold=threshold, **at_threshold.counts)
