"""Poisson calibration in the large, and the calibration slope (Brentnall & Cuzick 4.7).

Each person's O is taken as Poisson with the mean E exp(a + b x). E is her cumulative hazard to her exit, and x
is the log of her cumulative hazard over the first horizon. The slope is 1 + b, so a calibrated model has the
intercept a = 0 and the slope 1. Taking log E itself for x, as the paper reads, fails: a case leaves early, so
her E is small.

The likelihood needs the sum of E exp(b x) for each b that the solver tries, so x is condensed in one pass.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import DISEASE, Floats, Mask
from riskspark.core.notes import Note, PeopleCount
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Total
from riskspark.kernels.hazards import integrate
from riskspark.kernels.nodes import LEAST_VARIANCE, STEEPEST, Condensed
from riskspark.statistics.batch import Batch
from riskspark.statistics.inference import NO_CASES, wald, why_not_estimated
from riskspark.statistics.regression.newton import Fit, Likelihood, case_term, maximise
from riskspark.statistics.regression.poisson import poisson_likelihood
from riskspark.statistics.sampling import SamplingDesign, VarianceSums

_IF_CALIBRATED = {"intercept": 0.0, "slope": 1.0}


def in_the_large(observed: float, expected: float, events: float) -> ResultRows:
    """Return the intercept with the slope fixed at 1: log(O / E), with the standard error 1 / √O.

    `observed` and `expected` are effective counts, and `events` is unweighted.
    """
    if observed > 0 and expected > 0:
        estimate = wald(math.log(observed / expected), 1 / math.sqrt(observed))
    else:
        estimate = {"note": NO_CASES}
    results = ResultRows()
    results.add("coefficients", fit="calibration_in_the_large", term="intercept", cells=(events,), **estimate)
    return results


class _People(NamedTuple):
    """The people of a batch whose x and log E exist."""

    in_batch: Mask
    x: Floats
    observed: Floats
    expected: Floats
    weight: Floats


def _people(model: str, batch: Batch) -> _People:
    follow_up, event = batch.followed(model)
    expected, _ = integrate(batch.hazards(model).factored, batch.entry_age, follow_up).cumulative_hazard
    over_horizon = batch.predictions[model].cumulative_hazard
    assert over_horizon is not None
    usable = (over_horizon > 0) & (expected > 0)
    observed = (event[usable] == DISEASE).astype(np.float64)
    return _People(usable, np.log(over_horizon[usable]), observed, expected[usable], batch.weight[usable])


def _design_matrix(x: Floats, centre: float) -> Floats:
    return np.column_stack([np.ones(len(x)), x - centre])


@dataclass(frozen=True)
class _SlopeSums:
    """All that the likelihood needs, at any b that is not too steep."""

    expected: Condensed
    """The weighted E, at each x."""
    observed: float
    observed_x: float
    """The weighted sums of O and of O x."""
    events: float
    left_out: int

    @classmethod
    def of(cls, model: str, batch: Batch) -> "_SlopeSums":
        people = _people(model, batch)
        return cls(
            expected=Condensed.of(people.x, people.weight * people.expected),
            observed=float(people.weight @ people.observed),
            observed_x=float(people.weight @ (people.observed * people.x)),
            events=float(people.observed.sum()),
            left_out=len(batch) - len(people.x),
        )

    def __add__(self, other: "_SlopeSums") -> "_SlopeSums":
        return _SlopeSums(
            self.expected + other.expected,
            self.observed + other.observed,
            self.observed_x + other.observed_x,
            self.events + other.events,
            self.left_out + other.left_out,
        )

    def likelihood(self, centre: float, beta: Floats) -> Likelihood:
        x, expected = self.expected.points()
        without_cases = poisson_likelihood(_design_matrix(x, centre), np.zeros(len(x)), expected, beta)
        case_sums = np.array([self.observed, self.observed_x - centre * self.observed])
        return without_cases + case_term(beta, case_sums)


def _exact_likelihood(model: str, centre: float, beta: Floats, batch: Batch) -> Likelihood:
    people = _people(model, batch)
    matrix = _design_matrix(people.x, centre)
    return poisson_likelihood(matrix, people.observed * people.weight, people.expected * people.weight, beta)


def _score_sums(model: str, design: SamplingDesign, centre: float, beta: Floats, batch: Batch) -> VarianceSums:
    """Return the sums for the variance of the score, to which each person adds (O - mean) (1, x)."""
    people = _people(model, batch)
    scores = _design_matrix(people.x, centre)
    residual = people.observed - people.expected * np.exp(scores @ beta)
    scores *= residual[:, None]
    return design.variance_sums(people.weight, design.unit_of(batch)[people.in_batch], scores)


def _fit(model: str, design: SamplingDesign, sums: _SlopeSums) -> Computation[Fit]:
    """Fit a and b. A weighted sample gets the sandwich covariance."""
    # The fit is about the cases' mean x, which keeps the digits when x varies little.
    centre = sums.observed_x / sums.observed

    def evaluate(beta: Floats) -> Computation[Likelihood]:
        _, b = beta
        if abs(b) <= STEEPEST:
            return sums.likelihood(centre, beta)
        return (yield Total(partial(_exact_likelihood, model, centre, beta)))

    # At a = b = 0 the information holds the sums of E, E x and E x².
    (expected, expected_x), (_, expected_x2) = sums.likelihood(centre, np.zeros(2)).information
    x_varies = expected_x2 / expected - (expected_x / expected) ** 2 > LEAST_VARIANCE
    start = np.array([math.log(sums.observed / expected), 0.0])
    fit = yield from maximise(evaluate, start, free=np.array([True, x_varies]))
    if design.weighted and not fit.diverging.any():
        score_sums = yield Total(partial(_score_sums, model, design, centre, fit.estimate))
        fit = fit.sandwich(design.variance(score_sums))
    return replace(fit.uncentred(np.array([0, centre])), collinear=fit.collinear | [False, not x_varies])


def calibration_slope(model: str, design: SamplingDesign) -> Computation[ResultRows]:
    """Compute the intercept and the slope, each with Wald's test against its value in a calibrated model."""
    sums: _SlopeSums = yield Total(partial(_SlopeSums.of, model))
    results = ResultRows()
    terms = list(_IF_CALIBRATED)
    if not sums.observed:
        for term in terms:
            results.add("coefficients", fit="calibration_slope", term=term, note=NO_CASES)
        return results

    fit = yield from _fit(model, design, sums)
    left_out = None
    if sums.left_out:
        template = "leaves out {people:,.0f} people with no hazard"
        left_out = Note("slope_leaves_out", template, people=PeopleCount(sums.left_out))
    for position, (term, ideal) in enumerate(_IF_CALIBRATED.items()):
        estimate = wald(fit.estimate[position] + ideal, fit.se[position], null=ideal)
        note = why_not_estimated(fit, terms, position) or left_out
        results.add(
            "coefficients", fit="calibration_slope", term=term, note=note, cells=(sums.events,), **estimate
        )
    return results
