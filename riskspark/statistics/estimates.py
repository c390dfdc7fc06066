"""Estimates that carry their gradient, so that a formula written for numbers also gives its standard error.

This is the delta method. If an estimate is a function g of sums with the covariance matrix V, its variance is
g' V g', for the gradient g' at those sums. `Estimate` applies the rules of differentiation as it computes.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from riskspark.core.arrays import Floats
from riskspark.core.metrics import MetricSpec
from riskspark.core.result_rows import ResultRows, Row
from riskspark.statistics.inference import Interval, normal, wald

_VARIANCE_ROUNDING = 1e-12
"""A variance below this share of its parts' variances is rounding error."""
_STANDARD_ERROR_ROUNDING = 1e-14
"""A standard error below this share of the largest derivative is rounding error."""
_DOES_NOT_VARY = "no interval: it does not vary between these people or clusters"


@dataclass(frozen=True, slots=True)
class Estimate:
    """A value, and its gradient in the sums that it was computed from. Division by zero gives NaN."""

    value: float
    gradient: Floats

    def __add__(self, other: "Estimate | float") -> "Estimate":
        if isinstance(other, Estimate):
            return Estimate(self.value + other.value, self.gradient + other.gradient)
        return Estimate(self.value + other, self.gradient)

    def __mul__(self, other: "Estimate | float") -> "Estimate":
        if isinstance(other, Estimate):
            return Estimate(self.value * other.value, self.gradient * other.value + other.gradient * self.value)
        return Estimate(self.value * other, self.gradient * other)

    def __truediv__(self, other: "Estimate") -> "Estimate":
        if not other.value:
            return self.with_value(math.nan)
        quotient = self.value / other.value
        return Estimate(quotient, (self.gradient - quotient * other.gradient) / other.value)

    def __neg__(self) -> "Estimate":
        return self * -1.0

    def __sub__(self, other: "Estimate | float") -> "Estimate":
        return self + -other

    def __rsub__(self, other: float) -> "Estimate":
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__

    def with_value(self, value: float) -> "Estimate":
        """Return another value with this gradient, for an estimate that is not computed by its linear form."""
        return Estimate(value, self.gradient)


EstimateArray = NDArray[Any]
"""An array of `Estimate` objects, which NumPy can slice, add and multiply."""


def as_estimates(sums: Floats) -> EstimateArray:
    """Return the sums themselves as estimates: each has the derivative 1 in itself, and 0 in the others."""
    gradients = np.eye(len(sums))
    estimates = np.empty(len(sums), dtype=object)
    estimates[:] = [Estimate(value, gradient) for value, gradient in zip(sums.tolist(), gradients, strict=True)]
    return estimates


def variance_of_combination(covariance: Floats, gradient: Floats) -> float:
    """Return g' V g. It is exactly zero if the parts cancel, as they do for two models that are the same."""
    used = np.flatnonzero(gradient)
    covariance = covariance[np.ix_(used, used)]
    gradient = gradient[used]
    variance = float(gradient @ covariance @ gradient)
    variance_of_parts = gradient**2 @ np.abs(np.diag(covariance))
    return variance if variance > _VARIANCE_ROUNDING * variance_of_parts else 0.0


def as_point(row: Row) -> Row:
    """Return an estimate with its interval as the columns of the table `curves`."""
    return {"y": row.get("estimate"), "lower": row.get("lower"), "upper": row.get("upper")}


def _kept_in_range(row: Row, spec: MetricSpec) -> Row:
    """Return the row with the limits of its interval moved into the measure's range."""
    return row | {limit: spec.within_range(row[limit]) for limit in ("lower", "upper") if limit in row}


class _Reported(NamedTuple):
    """An estimate, the measure that it is, and the columns that name its model or its pair of models."""

    spec: MetricSpec
    models: Row
    estimate: Estimate


class EstimateRows(ResultRows):
    """Result rows for estimates that all come from one set of sums.

    `variance` turns a gradient in those sums into a variance. With `paired`, each model after the first also
    gets its difference from the first, whose variance allows for their being measured on the same people.
    """

    def __init__(self, variance: Callable[[Floats], float], paired: bool) -> None:
        super().__init__()
        self._variance = variance
        self._paired = paired

    def with_interval(self, estimate: Estimate, interval: Interval, why_missing: str | None = None) -> Row:
        """Return the columns `estimate` to `p_value`, or a note that says why there is no estimate."""
        if not math.isfinite(estimate.value):
            return {"note": f"not estimated: {why_missing or 'nobody is in its denominator'}"}
        standard_error = math.sqrt(max(self._variance(estimate.gradient), 0.0))
        if standard_error < _STANDARD_ERROR_ROUNDING * np.abs(estimate.gradient).max():
            standard_error = 0.0
        return interval(float(estimate.value), standard_error)

    def covariance(self, estimates: EstimateArray) -> Floats:
        """Return the estimates' covariance matrix, by cov(a, b) = (var(a + b) - var(a) - var(b)) / 2."""
        variances = [self._variance(estimate.gradient) for estimate in estimates]
        matrix = np.diag(variances)
        for first, second in combinations(range(len(estimates)), 2):
            variance_of_sum = self._variance((estimates[first] + estimates[second]).gradient)
            matrix[first, second] = (variance_of_sum - variances[first] - variances[second]) / 2
            matrix[second, first] = matrix[first, second]
        return matrix

    def add_metric(
        self,
        spec: MetricSpec,
        by_model: Mapping[str, Estimate],
        interval: Interval = normal,
        why_missing: str | None = None,
        paired: bool = True,
        **columns: Any,
    ) -> None:
        """Add each model's row to `metrics`, and then the paired differences with their Wald tests."""
        for reported in self._to_report(spec, by_model, paired):
            is_difference = reported.spec is not spec
            numbers = self.with_interval(reported.estimate, wald if is_difference else interval, why_missing)
            row = columns | _kept_in_range(numbers, reported.spec)
            if numbers.get("se") == 0:
                row.setdefault("note", _DOES_NOT_VARY)
            self.add("metrics", metric=reported.spec.name, **reported.models, **row)

    def add_point(self, spec: MetricSpec, x: float, by_model: Mapping[str, Estimate], **columns: Any) -> None:
        """Add each model's point to `curves`, and then the paired differences."""
        for reported in self._to_report(spec, by_model, paired=True):
            point = as_point(_kept_in_range(self.with_interval(reported.estimate, normal), reported.spec))
            self.add("curves", curve=reported.spec.name, x=x, **reported.models, **columns, **point)

    def _to_report(
        self, spec: MetricSpec, by_model: Mapping[str, Estimate], paired: bool
    ) -> Iterator[_Reported]:
        """Yield each model's estimate, and then each later model's difference from the first."""
        for model, estimate in by_model.items():
            yield _Reported(spec, {"model": model}, estimate)
        if self._paired and paired:
            reference, *later_models = by_model
            for model in later_models:
                difference = by_model[model] - by_model[reference]
                yield _Reported(spec.difference(), {"model": model, "reference": reference}, difference)
