"""What each reported measure is, said once.

A `MetricSpec` stands beside the code that estimates its measure, and `define_metric` enters it in the registry.
Intervals, pooling over imputed sets, a job's `limits`, the report and the manual's reference all read it there.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

Scale = Literal["natural", "log", "logit"]
ResultTable = Literal["metrics", "curves", "calibration", "runs"]

DIFFERENCE = "_difference"
"""The end of the name of a paired difference: `auc_difference` is a model's AUC less the first model's."""


@dataclass(frozen=True, kw_only=True)
class MetricSpec:
    """One measure: a value of `metrics.metric` or `curves.curve`, or a column of `calibration` or `runs`."""

    name: str
    label: str
    """What a table or a figure calls it."""
    definition: str
    """One or two whole sentences that define it, with its formula where that is short."""
    table: ResultTable = "metrics"
    lowest: float = -math.inf
    highest: float = math.inf
    """The range of the true value. No limit of an interval lies outside it."""
    scale: Scale = "natural"
    """The scale on which its interval is made, and on which imputed sets are pooled."""
    reveals: str | None = None
    """The counts of people that it would reveal, in words. Each of its rows then lists them under `cells`."""
    as_percentage: bool = False

    def within_range(self, value: float) -> float:
        """Return the value, or the nearer end of the range if it lies outside. NaN stays NaN."""
        if value < self.lowest:
            return self.lowest
        if value > self.highest:
            return self.highest
        return value

    def difference(self) -> "MetricSpec":
        """Return the measure that is this one for a model, less this one for the reference model."""
        width = self.highest - self.lowest
        return replace(
            self,
            name=self.name + DIFFERENCE,
            label=f"difference in {self.label}",
            definition=f"A model's {self.label} less that of the reference model, on the same people.",
            lowest=-width,
            highest=width,
            scale="natural",
        )


_REGISTRY: dict[tuple[ResultTable, str], MetricSpec] = {}


def define_metric(spec: MetricSpec) -> MetricSpec:
    """Enter a measure in the registry, and return it."""
    registered = _REGISTRY.setdefault((spec.table, spec.name), spec)
    assert registered == spec, f"The measure {spec.name} is defined twice."
    return spec


def find_metric(name: str, table: ResultTable = "metrics") -> MetricSpec | None:
    """Return the measure of this name, which may be a paired difference, or None if there is none."""
    if (table, name) in _REGISTRY:
        return _REGISTRY[table, name]
    compared = _REGISTRY.get((table, name.removesuffix(DIFFERENCE)))
    return compared.difference() if compared else None


def all_metrics() -> list[MetricSpec]:
    """Return every measure that is defined, without the paired differences."""
    return list(_REGISTRY.values())
