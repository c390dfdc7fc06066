"""How far the smooth calibration curve lies from the diagonal: the ICI, E50 and E90 (Austin & Steyerberg 2019).

Let f(r) be the smooth curve's observed risk at the predicted risk r. A person's distance is |f(r) - r|. The
three measures are its mean, its median and its 90th percentile over all people, censored or not, with their
sampling weights.

The curve has sampling error, so even a true model lies some way from it. To show how far, the curve's
coefficients are drawn from their normal distribution, and each draw moves logit f by some d(r):

    by chance    the measure of |expit(logit r + d(r)) - r|, which is a true model's distance, averaged over
    draws; the margin   the 95th percentile, over draws, of the mean of |expit(logit f(r) + d(r)) - f(r)|.

By the triangle inequality, the ICI is within that mean of its true value. The ICI plus or minus the margin is
therefore an interval that covers at least 95% of the time, also for a true model, whose ICI is 0.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from riskspark.core.arrays import Floats
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows
from riskspark.kernels.sums import Tally, total_by
from riskspark.statistics.outcomes import CASES_AND_NON_CASES
from riskspark.statistics.samples import RiskKey, Sample

_DROPPED_BITS = 42
"""A risk keeps 10 of its 52 binary places, so the risks in one bin differ by less than 1 part in 1,000."""
_FURTHER_BITS_FOR_DRAWS = 6
"""The draws need less precision, and use bins that are 64 times as wide."""
_DRAWS = 500
_SHARE_TOLERANCE = 1e-9
"""Shares of the weight that differ by less than this are equal, whatever the order of adding."""


def _distance_metric(name: str, label: str, summary: str) -> MetricSpec:
    definition = (
        f"The {summary}, over people, of the distance between the predicted risk and the observed risk on "
        "the curve `calibration_smooth`. It is 0 for a calibrated model in an endless cohort."
    )
    return define_metric(
        MetricSpec(
            name=name,
            label=label,
            definition=definition,
            lowest=0.0,
            highest=1.0,
            reveals=CASES_AND_NON_CASES,
            as_percentage=True,
        )
    )


def _by_chance(spec: MetricSpec) -> MetricSpec:
    definition = f"The `{spec.name}` that a true model would get on average, in a cohort like this one."
    return define_metric(
        replace(
            spec, name=f"{spec.name}_by_chance", label=f"{spec.label} by chance alone", definition=definition
        )
    )


ICI = _distance_metric("ici", "ICI", "mean")
E50 = _distance_metric("e50", "E50", "median")
E90 = _distance_metric("e90", "E90", "90th percentile")
BY_CHANCE = {spec: _by_chance(spec) for spec in (ICI, E50, E90)}


def bin_risks(risk_key: RiskKey, sample: Sample) -> Tally:
    """Add up the weight w, and w r, in narrow bins of the risk r. Risks of 0 and 1 are left out."""
    risk = sample.values[risk_key]
    is_usable = (risk > 0) & (risk < 1)
    risk = risk[is_usable]
    weight = sample.weight[is_usable]

    bins = risk.view(np.int64) >> _DROPPED_BITS  # The bits of positive floats are in the order of the floats.
    first_bin = bins.min() if len(bins) else 0
    bins -= first_bin
    weight_in_bin = total_by(bins, weight)
    risk_in_bin = total_by(bins, weight * risk)
    occupied = np.flatnonzero(risk_in_bin)
    return Tally.of(occupied + first_bin, np.column_stack([weight_in_bin[occupied], risk_in_bin[occupied]]))


@dataclass(frozen=True)
class SmoothCurve:
    """A fitted calibration curve: logit f = offset(x) + terms(x) @ coefficients, where x = logit(r)."""

    smoother: str
    """Its name, in words."""
    observed_logit: Callable[[Floats], Floats]
    terms: Callable[[Floats], list[Floats]]
    covariance: Floats
    """That of the coefficients."""


def _risks_and_shares(bins: Tally) -> tuple[Floats, Floats]:
    """Return each bin's mean risk, and its share of the people."""
    weight, total_risk = bins.sums.T
    return np.minimum(total_risk / weight, np.nextafter(1.0, 0.0)), weight / weight.sum()


def _measures(distance: Floats, share: Floats) -> dict[MetricSpec, Floats]:
    """Return the three measures for each curve, given the distances as [curve, bin].

    A percentile is the smallest distance that has at least that share of the people at or below it.
    """
    order = np.argsort(distance, axis=1)
    share_at_or_below = np.cumsum(share[order], axis=1)
    curves = np.arange(len(distance))

    def percentile(level: float) -> Floats:
        position = (share_at_or_below < level - _SHARE_TOLERANCE).sum(axis=1)
        return distance[curves, order[curves, position]]

    return {ICI: distance @ share, E50: percentile(0.5), E90: percentile(0.9)}


def _draw_errors(curve: SmoothCurve, x: Floats) -> Floats:
    """Return draws of the curve's sampling error d, as [draw, point]. They are the same in every run."""
    variances, axes = np.linalg.eigh(curve.covariance)
    square_root = axes * np.sqrt(np.maximum(variances, 0.0)) @ axes.T
    standard_normal = np.random.default_rng(0).standard_normal((_DRAWS, len(variances)))
    return standard_normal @ square_root @ np.array(curve.terms(x))


def distance_from_diagonal(curve: SmoothCurve, bins: Tally) -> ResultRows:
    """Return the rows of the three measures, and of what chance alone gives. `bins` are from `bin_risks`."""
    risk, share = _risks_and_shares(bins)
    distance = np.abs(expit(curve.observed_logit(logit(risk))) - risk)
    estimates = _measures(distance[None], share)

    risk, share = _risks_and_shares(Tally.of(bins.keys >> _FURTHER_BITS_FOR_DRAWS, bins.sums))
    x = logit(risk)
    errors = _draw_errors(curve, x)
    by_chance = _measures(np.abs(expit(x + errors) - risk), share)
    observed_logit = curve.observed_logit(x)
    margin = float(np.quantile(np.abs(expit(observed_logit + errors) - expit(observed_logit)) @ share, 0.95))

    rows = ResultRows()
    for spec, (estimate,) in estimates.items():
        row = {"metric": spec.name, "estimate": float(estimate), "note": f"the smoother is {curve.smoother}"}
        if spec is ICI and margin:
            row["lower"] = ICI.within_range(float(estimate) - margin)
            row["upper"] = ICI.within_range(float(estimate) + margin)
        rows.add("metrics", **row)
        rows.add("metrics", metric=BY_CHANCE[spec].name, estimate=float(by_chance[spec].mean()))
    return rows
