"""The one Newton solver. It is a plan, so a likelihood may be at hand or may cost a pass over the data."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from riskspark.core.arrays import Floats, Mask
from riskspark.core.statistic import Computation, compute, ready

MOST_EVALUATIONS = 100
CONVERGED = 1e-16
"""The squared length of the next step, in standard errors."""
COLLINEAR = 1e-10
"""A term is dropped when the terms before it leave less than this share of its information."""
DIVERGING = 1e6
"""A term whose variance has grown this many times since the start is on its way to infinity."""


@dataclass(frozen=True)
class Likelihood:
    """A log likelihood with its first derivative and minus its second. Those of separate rows add."""

    value: float
    score: Floats
    information: Floats

    def __add__(self, other: "Likelihood") -> "Likelihood":
        return Likelihood(
            self.value + other.value, self.score + other.score, self.information + other.information
        )


@dataclass(frozen=True)
class Fit:
    estimate: Floats
    covariance: Floats
    """Zero for a term that was not estimated."""
    log_likelihood: float
    collinear: Mask
    diverging: Mask
    """The terms without a finite estimate. If there is any, the other fields are NaN."""

    @property
    def se(self) -> Floats:
        """NaN for a term that was not estimated."""
        variance = np.diag(self.covariance)
        return np.sqrt(np.where(variance > 0, variance, np.nan))

    def sandwich(self, of_score: Floats) -> "Fit":
        """With the covariance that follows from this one of the score, where the likelihood is weighted."""
        return replace(self, covariance=self.covariance @ of_score @ self.covariance)

    def uncentred(self, centres: Floats) -> "Fit":
        """For a fit made with these subtracted from its covariates; the first term is the intercept."""
        back = np.eye(len(centres))
        back[0] -= centres
        return replace(self, estimate=back @ self.estimate, covariance=back @ self.covariance @ back.T)


def maximise(
    evaluate: Callable[[Floats], Computation[Likelihood]],
    start: Floats,
    free: Mask,
    tolerance: float = CONVERGED,
) -> Computation[Fit]:
    """Maximise a concave log likelihood over the `free` terms; the others stay at their `start`."""
    beta = start.copy()
    here = yield from evaluate(beta)
    fitted = _independent(here.information, free)
    collinear = free & ~fitted
    covariance = _inverse(here.information, fitted)
    first_variance, share = np.diag(covariance), 1.0
    diverging = fitted
    for _ in range(MOST_EVALUATIONS):
        step = covariance @ here.score
        if step @ here.score < tolerance:
            return Fit(beta + step, covariance, here.value, collinear, np.zeros_like(free))
        there = yield from evaluate(beta + share * step)
        if not there.value >= here.value - 1e-11 * (1 + abs(here.value)):
            share /= 4
            continue
        beta, here, share = beta + share * step, there, 1.0
        covariance = _inverse(here.information, fitted)
        variance = np.diag(covariance)
        runaway = fitted & ~((variance > 0) & (variance < DIVERGING * first_variance))
        if runaway.any():
            diverging = fitted & ~((variance > 0) & (variance < DIVERGING**0.5 * first_variance))
            break
    else:
        with np.errstate(all="ignore"):
            moving = np.where(fitted, np.nan_to_num(np.abs(step) / np.sqrt(np.diag(covariance)), nan=np.inf), 0)
        diverging = fitted & (moving >= moving.max() / 10)
    return Fit(beta * np.nan, covariance * np.nan, np.nan, collinear, diverging)


def maximise_at_hand(
    evaluate: Callable[[Floats], Likelihood], start: Floats, tolerance: float = CONVERGED
) -> Fit:
    """Over all terms, of a likelihood that needs no pass."""
    plan = maximise(lambda beta: ready(evaluate(beta)), start, np.ones(len(start), dtype=bool), tolerance)
    return compute(plan, lambda _: None)


def _independent(information: Floats, free: Mask) -> Mask:
    """The free terms that are not combinations of earlier free ones, by Cholesky's elimination."""
    with suppress(np.linalg.LinAlgError):  # most often all are
        block = information[np.ix_(free, free)]
        if (np.diag(np.linalg.cholesky(block)) ** 2 > COLLINEAR * np.diag(block)).all():
            return free.copy()
    kept = np.zeros_like(free)
    left = information.copy()
    for term in np.flatnonzero(free):
        if left[term, term] > COLLINEAR * information[term, term] and information[term, term] > 0:
            kept[term] = True
            left -= np.outer(left[term], left[term]) / left[term, term]
    return kept


def _inverse(information: Floats, terms: Mask) -> Floats:
    """The inverse of the block of these terms, and zero elsewhere."""
    block = np.ix_(terms, terms)
    inverse = np.zeros_like(information)
    with np.errstate(all="ignore"):
        scale = np.outer(*[np.sqrt(np.diag(information)[terms])] * 2)
        try:
            inverse[block] = np.linalg.inv(information[block] / scale) / scale
        except np.linalg.LinAlgError:
            inverse[block] = np.nan
    return inverse
