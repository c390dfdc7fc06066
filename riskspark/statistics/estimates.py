"""Estimates that carry their gradient, so that a formula written for numbers also gives its standard error."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from riskspark.core.arrays import Floats
from riskspark.core.result_rows import ResultRows, Row
from riskspark.statistics.inference import Interval, normal, wald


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
            return self.at(math.nan)
        value = self.value / other.value
        return Estimate(value, (self.gradient - value * other.gradient) / other.value)

    def __sub__(self, other: "Estimate | float") -> "Estimate":
        return self + other * -1.0

    def __rsub__(self, other: float) -> "Estimate":
        return self * -1.0 + other

    __radd__, __rmul__ = __add__, __mul__

    def at(self, value: float) -> "Estimate":
        """Another value with this gradient: for an estimate whose linear form is not how it is computed."""
        return Estimate(value, self.gradient)


def estimates(values: Floats) -> Any:
    """The sums themselves, in an array that NumPy can slice, add and multiply."""
    found = np.empty(len(values), dtype=object)
    found[:] = [Estimate(*pair) for pair in zip(values.tolist(), np.eye(len(values)), strict=True)]
    return found


def quadratic(covariance: Floats, gradient: Floats) -> float:
    """The variance of a combination. It is zero if the parts cancel, as for two models that are the same."""
    used = np.flatnonzero(gradient)
    covariance, gradient = covariance[np.ix_(used, used)], gradient[used]
    variance = float(gradient @ covariance @ gradient)
    return variance if variance > 1e-12 * (gradient**2 @ np.abs(np.diag(covariance))) else 0.0


class Sheet(ResultRows):
    """Findings from one set of sums. With `paired`, each later model gets its difference from the first."""

    def __init__(self, variance: Callable[[Floats], float], paired: bool) -> None:
        super().__init__()
        self._variance, self._paired = variance, paired

    def judged(self, estimate: Estimate, interval: Interval, why: str | None = None) -> Row:
        """The columns `estimate` to `p_value`; or if there is no estimate, `why` as the note."""
        if not math.isfinite(estimate.value):
            return {"note": f"not estimated: {why or 'nobody is in its denominator'}"}
        se = math.sqrt(max(self._variance(estimate.gradient), 0.0))
        only_rounding = se < 1e-14 * np.abs(estimate.gradient).max()
        return interval(float(estimate.value), 0.0 if only_rounding else se)

    def _each(
        self, name: str, by_model: Mapping[str, Estimate], paired: bool
    ) -> Iterator[tuple[str, Row, Estimate]]:
        (first, reference), *later = by_model.items()
        for model, estimate in by_model.items():
            yield name, {"model": model}, estimate
        for model, estimate in later if self._paired and paired else ():
            yield f"{name}_difference", {"model": model, "reference": first}, estimate - reference

    def metric(
        self,
        name: str,
        by_model: Mapping[str, Estimate],
        interval: Interval = normal,
        why: str | None = None,
        paired: bool = True,
        **about: Any,
    ) -> None:
        for metric, whose, estimate in self._each(name, by_model, paired):
            row = self.judged(estimate, interval if metric == name else wald, why)
            flat = (
                {"note": "no interval: it does not vary between these people or clusters"}
                if row.get("se") == 0
                else {}
            )
            self.add("metrics", metric=metric, **whose, **flat | about | row)

    def point(self, name: str, x: float, by_model: Mapping[str, Estimate], **about: Any) -> None:
        for curve, whose, estimate in self._each(name, by_model, paired=True):
            self.add("curves", curve=curve, x=x, **whose, **about, **as_point(self.judged(estimate, normal)))


def as_point(row: Row) -> Row:
    """An estimate with its interval, as the columns of `curves`."""
    return {"y": row.get("estimate"), "lower": row.get("lower"), "upper": row.get("upper")}
