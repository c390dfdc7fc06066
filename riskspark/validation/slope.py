"""Poisson calibration in the large, and the calibration slope. Brentnall & Cuzick 4.7.

The slope is one plus the coefficient of x = log(cumulative hazard over the first horizon), with offset
log E. Regressing on log E itself, as the paper reads, fails: a case leaves early, so her E is small.

The likelihood needs the sum of E exp(b x) for each b that the solver tries. Within a narrow bin of x that
is a power series in b, so one pass that keeps each bin's moments serves every b, to rounding error.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from riskspark.arrays import DISEASE, Floats
from riskspark.batch import Batch
from riskspark.fitting.newton import Likelihood, maximise
from riskspark.fitting.poisson import poisson_likelihood
from riskspark.kernels.hazards import integrate
from riskspark.kernels.sums import Tally, sum_by
from riskspark.statistic import Plan, Total
from riskspark.tables import Findings
from riskspark.validation.inference import NO_CASES, wald, why_not_estimated

BIN, TERMS = 1 / 16, 15
STEEPEST = 16.0
"""Up to this |b| the series errs by less than 1e-16. Beyond it the solver makes passes over the data."""
LEAST_VARIANCE = 1e-12
"""With less variance than this x is constant but for rounding, and there is no slope."""
_ZERO_BIN, _ALL_BINS = 1 << 14, 1 << 15


def in_the_large(observed: float, expected: float) -> Findings:
    found = Findings()
    row = {"fit": "calibration_in_the_large", "term": "intercept"}
    if observed and expected:
        found.add("coefficients", **row, **wald(math.log(observed / expected), 1 / math.sqrt(observed)))
    else:
        found.add("coefficients", **row, note=NO_CASES)
    return found


def _people(model: str, batch: Batch) -> tuple[Floats, Floats, Floats]:
    """x, O and E of those for whom the logarithms exist."""
    follow_up, event = batch.followed(model)
    expected = integrate(batch.hazards(model).factored, batch.entry_age, follow_up)[0][0]
    hazard = batch.predictions[model].cumulative_hazard
    assert hazard is not None
    usable = (hazard > 0) & (expected > 0)
    return np.log(hazard[usable]), (event[usable] == DISEASE).astype(np.float64), expected[usable]


@dataclass(frozen=True)
class _Moments:
    bins: Tally
    """For each bin, the sums of E d^k, where d is x less the bin's middle."""
    cases: Floats
    """The sums of O and of O x."""
    left_out: int

    def __add__(self, other: "_Moments") -> "_Moments":
        return _Moments(self.bins + other.bins, self.cases + other.cases, self.left_out + other.left_out)

    def likelihood(self, centre: float, beta: Floats) -> Likelihood:
        middle = (self.bins.keys - _ZERO_BIN) * BIN - centre
        series = np.cumprod([1.0, *(beta[1] / np.arange(1, TERMS))])
        with np.errstate(over="ignore", invalid="ignore"):
            scale = np.exp(beta[0] + beta[1] * middle)
            m0, m1, m2 = (scale * (self.bins.sums[:, k : k + TERMS] @ series) for k in range(3))
            mean, first, second = (
                m0.sum(),
                (middle * m0 + m1).sum(),
                (middle * (middle * m0 + 2 * m1) + m2).sum(),
            )
        information = np.array([[mean, first], [first, second]])
        cases = np.array([self.cases[0], self.cases[1] - centre * self.cases[0]])
        return Likelihood(cases @ beta - mean, cases - information[0], information)


def _moments(model: str, batch: Batch) -> _Moments:
    x, observed, expected = _people(model, batch)
    nearest = np.rint(x / BIN)
    powers = np.empty((TERMS + 2, len(x)))
    powers[0] = expected
    for k in range(1, len(powers)):
        powers[k] = powers[k - 1] * (x - nearest * BIN)
    keys, bin_of = np.unique(nearest.astype(np.int64) + _ZERO_BIN, return_inverse=True)
    bins = Tally.of(keys, sum_by(bin_of, len(keys), powers), _ALL_BINS)
    return _Moments(bins, np.array([observed.sum(), observed @ x]), len(batch) - len(x))


def _likelihood(model: str, centre: float, beta: Floats, batch: Batch) -> Likelihood:
    x, observed, expected = _people(model, batch)
    return poisson_likelihood(np.column_stack([np.ones(len(x)), x - centre]), observed, expected, beta)


def calibration_slope(model: str) -> Plan[Findings]:
    moments: _Moments = yield Total(partial(_moments, model))
    found, terms = Findings(), ["intercept", "slope"]
    if not moments.cases[0]:
        for term in terms:
            found.add("coefficients", fit="calibration_slope", term=term, note=NO_CASES)
        return found

    # Fitted about the cases' mean x, which keeps the digits when x varies little.
    centre = moments.cases[1] / moments.cases[0]

    def evaluate(beta: Floats) -> Plan[Likelihood]:
        if abs(beta[1]) <= STEEPEST:
            return moments.likelihood(centre, beta)
        return (yield Total(partial(_likelihood, model, centre, beta)))

    (expected, first), (_, second) = moments.likelihood(centre, np.zeros(2)).information
    varies = second / expected - (first / expected) ** 2 > LEAST_VARIANCE
    start = np.array([math.log(moments.cases[0] / expected), 0.0])
    fit = yield from maximise(evaluate, start, np.array([True, varies]))
    fit = replace(fit.uncentred(np.array([0, centre])), collinear=fit.collinear | [False, not varies])
    left_out = f"leaves out {moments.left_out:,} people with no hazard" if moments.left_out else None
    for index, (term, ideal) in enumerate(zip(terms, (0.0, 1.0), strict=True)):
        estimate = wald(fit.estimate[index] + ideal, fit.se[index], null=ideal)
        note = why_not_estimated(fit, terms, index) or left_out
        found.add("coefficients", fit="calibration_slope", term=term, note=note, **estimate)
    return found
