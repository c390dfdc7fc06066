"""Poisson calibration in the large, and the calibration slope. Brentnall & Cuzick 4.7.

The slope is one plus the coefficient of x = log(cumulative hazard over the first horizon), with offset
log E. Regressing on log E itself, as the paper reads, fails: a case leaves early, so her E is small.

The likelihood needs the sum of E exp(b x) for each b that the solver tries, so x is condensed in one pass.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from riskspark.core.arrays import DISEASE, Floats, Mask
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Total
from riskspark.kernels.hazards import integrate
from riskspark.kernels.nodes import LEAST_VARIANCE, STEEPEST, Condensed
from riskspark.statistics.batch import Batch
from riskspark.statistics.inference import NO_CASES, wald, why_not_estimated
from riskspark.statistics.regression.newton import Likelihood, maximise
from riskspark.statistics.regression.poisson import poisson_likelihood
from riskspark.statistics.sampling import SamplingDesign, Spread


def in_the_large(observed: float, expected: float, events: float) -> ResultRows:
    found = ResultRows()
    row = {"fit": "calibration_in_the_large", "term": "intercept", "cells": (events,)}
    if observed > 0 and expected > 0:
        found.add("coefficients", **row, **wald(math.log(observed / expected), 1 / math.sqrt(observed)))
    else:
        found.add("coefficients", **row, note=NO_CASES)
    return found


def _people(model: str, batch: Batch) -> tuple[Mask, Floats, Floats, Floats]:
    """Those for whom the logarithms exist, and their x, O and E."""
    follow_up, event = batch.followed(model)
    expected = integrate(batch.hazards(model).factored, batch.entry_age, follow_up)[0][0]
    hazard = batch.predictions[model].cumulative_hazard
    assert hazard is not None
    usable = (hazard > 0) & (expected > 0)
    return usable, np.log(hazard[usable]), (event[usable] == DISEASE).astype(np.float64), expected[usable]


@dataclass(frozen=True)
class _Sums:
    expected: Condensed
    cases: Floats
    """The weighted sums of O and of O x, the number of cases, and the number of people left out."""

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(self.expected + other.expected, self.cases + other.cases)

    def likelihood(self, centre: float, beta: Floats) -> Likelihood:
        x, expected = self.expected.points()
        without_cases = poisson_likelihood(_design(x, centre), 0 * x, expected, beta)
        cases = np.array([self.cases[0], self.cases[1] - centre * self.cases[0]])
        return without_cases + Likelihood(cases @ beta, cases, np.zeros((2, 2)))


def _design(x: Floats, centre: float) -> Floats:
    return np.column_stack([np.ones(len(x)), x - centre])


def _sums(model: str, batch: Batch) -> _Sums:
    usable, x, observed, expected = _people(model, batch)
    weight = batch.weight[usable]
    cases = [weight @ observed, weight @ (observed * x), observed.sum(), len(batch) - len(x)]
    return _Sums(Condensed.of(x, weight * expected), np.array(cases))


def _likelihood(model: str, centre: float, beta: Floats, batch: Batch) -> Likelihood:
    usable, x, *counts = _people(model, batch)
    observed, expected = (count * batch.weight[usable] for count in counts)
    return poisson_likelihood(_design(x, centre), observed, expected, beta)


def _scores(model: str, design: SamplingDesign, centre: float, beta: Floats, batch: Batch) -> Spread:
    usable, x, observed, expected = _people(model, batch)
    terms = _design(x, centre)
    terms *= (observed - expected * np.exp(terms @ beta))[:, None]
    return design.spread(batch.weight[usable], design.unit_of(batch)[usable], terms)


def calibration_slope(model: str, design: SamplingDesign) -> Computation[ResultRows]:
    sums: _Sums = yield Total(partial(_sums, model))
    observed, moment, events, left_out = sums.cases.tolist()
    found, terms = ResultRows(), ["intercept", "slope"]
    if not observed:
        for term in terms:
            found.add("coefficients", fit="calibration_slope", term=term, note=NO_CASES)
        return found

    # Fitted about the cases' mean x, which keeps the digits when x varies little.
    centre = moment / observed

    def evaluate(beta: Floats) -> Computation[Likelihood]:
        if abs(beta[1]) <= STEEPEST:
            return sums.likelihood(centre, beta)
        return (yield Total(partial(_likelihood, model, centre, beta)))

    (expected, first), (_, second) = sums.likelihood(centre, np.zeros(2)).information
    varies = second / expected - (first / expected) ** 2 > LEAST_VARIANCE
    fit = yield from maximise(
        evaluate, np.array([math.log(observed / expected), 0.0]), np.array([True, varies])
    )
    if design.weighted and not fit.diverging.any():
        fit = fit.sandwich(
            design.variance((yield Total(partial(_scores, model, design, centre, fit.estimate))))
        )
    fit = replace(fit.uncentred(np.array([0, centre])), collinear=fit.collinear | [False, not varies])
    without = f"leaves out {left_out:,.0f} people with no hazard" if left_out else None
    for index, (term, ideal) in enumerate(zip(terms, (0.0, 1.0), strict=True)):
        estimate = wald(fit.estimate[index] + ideal, fit.se[index], null=ideal) | {"cells": (events,)}
        note = why_not_estimated(fit, terms, index) or without
        found.add("coefficients", fit="calibration_slope", term=term, note=note, **estimate)
    return found
