"""The one Newton-Raphson solver.

It is a multi-pass computation, so a likelihood may be at hand, or may cost a pass over the data.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from riskspark.core.arrays import Floats, Mask
from riskspark.core.statistic import Computation, compute, ready

MOST_EVALUATIONS = 100
CONVERGED = 1e-16
"""The solver stops when the squared length of the next step, in standard errors, is below this."""
COLLINEAR = 1e-10
"""A term is dropped when the terms before it leave less than this share of its information."""
DIVERGING = 1e6
"""A term whose variance has grown this many times since the start is on its way to infinity."""
ROUNDING_FALL = 1e-11
"""A log likelihood that falls by less than this share of itself has not got worse."""
STEP_DIVISOR = 4
"""A step that makes the likelihood worse is tried again this many times shorter."""


@dataclass(frozen=True)
class Likelihood:
    """A log likelihood, its first derivative (the score) and minus its second (the information).

    The likelihoods of separate rows add.
    """

    value: float
    score: Floats
    information: Floats

    def __add__(self, other: "Likelihood") -> "Likelihood":
        return Likelihood(
            self.value + other.value, self.score + other.score, self.information + other.information
        )


def case_term(beta: Floats, case_sums: Floats) -> Likelihood:
    """Return beta' sum(w y x), the only part of a logistic or Poisson likelihood that involves the outcomes y.

    Add it to the likelihood of the same rows without any case. `case_sums` is sum(w y x).
    """
    return Likelihood(float(case_sums @ beta), case_sums, np.zeros((len(beta), len(beta))))


def normal_prior(beta: Floats, precision: float) -> Likelihood:
    """Return the log density of independent normal priors about zero, to add to a likelihood as a penalty."""
    return Likelihood(-precision * float(beta @ beta) / 2, -precision * beta, precision * np.eye(len(beta)))


@dataclass(frozen=True)
class Fit:
    """The maximum of a likelihood."""

    estimate: Floats
    covariance: Floats
    """The inverse of the information. It is zero for a term that was not estimated."""
    log_likelihood: float
    collinear: Mask
    """The terms that were left at their start, because they are combinations of earlier ones."""
    diverging: Mask
    """The terms without a finite estimate. If there is any, the numbers are all NaN."""

    @property
    def se(self) -> Floats:
        """The standard errors, with NaN for a term that was not estimated."""
        variance = np.diag(self.covariance)
        return np.sqrt(np.where(variance > 0, variance, np.nan))

    def sandwich(self, of_score: Floats) -> "Fit":
        """Return this fit with the covariance I⁻¹ V I⁻¹, where V is `of_score`, the covariance of the score."""
        return replace(self, covariance=self.covariance @ of_score @ self.covariance)

    def uncentred(self, centres: Floats) -> "Fit":
        """Return the fit to the covariates themselves, if this one is to the covariates less `centres`.

        Only the intercept, which is the first term, changes: it loses centres' beta.
        """
        transform = np.eye(len(centres))
        transform[0] -= centres
        covariance = transform @ self.covariance @ transform.T
        return replace(self, estimate=transform @ self.estimate, covariance=covariance)


def maximise(
    evaluate: Callable[[Floats], Computation[Likelihood]],
    start: Floats,
    free: Mask,
    tolerance: float = CONVERGED,
) -> Computation[Fit]:
    """Maximise a concave log likelihood over the `free` terms. The others stay at their `start`.

    Each step adds I⁻¹ U to the coefficients, where U is the score and I the information. The solver stops when
    U' I⁻¹ U is below `tolerance`, and takes that last step without evaluating it.
    """
    beta = start.copy()
    current = yield from evaluate(beta)
    fitted = independent_terms(current.information, free)
    collinear = free & ~fitted
    covariance = _inverse(current.information, fitted)
    first_variance = np.diag(covariance)
    step_length = 1.0
    for _ in range(MOST_EVALUATIONS):
        step = covariance @ current.score
        if step @ current.score < tolerance:
            return Fit(beta + step, covariance, current.value, collinear, np.zeros_like(free))
        proposal = beta + step_length * step
        proposed = yield from evaluate(proposal)
        if not _is_no_worse(proposed, current):
            step_length /= STEP_DIVISOR
            continue
        beta, current = proposal, proposed
        step_length = 1.0
        covariance = _inverse(current.information, fitted)
        if (fitted & _has_grown(covariance, first_variance, DIVERGING)).any():
            # The terms that diverge with it may not have got as far, so a lower bar names them too.
            diverging = fitted & _has_grown(covariance, first_variance, DIVERGING**0.5)
            return _failed_fit(collinear, diverging)
    return _failed_fit(collinear, _still_moving(step, covariance, fitted))


def maximise_at_hand(
    evaluate: Callable[[Floats], Likelihood], start: Floats, tolerance: float = CONVERGED
) -> Fit:
    """Maximise, over all of its terms, a likelihood that needs no pass over the data."""
    every_term = np.ones(len(start), dtype=bool)
    computation = maximise(lambda beta: ready(evaluate(beta)), start, every_term, tolerance)
    return compute(computation, lambda _: None)


def _is_no_worse(proposed: Likelihood, current: Likelihood) -> bool:
    """Say whether a step may be taken. One that gives NaN may not."""
    return proposed.value >= current.value - ROUNDING_FALL * (1 + abs(current.value))


def _has_grown(covariance: Floats, first_variance: Floats, factor: float) -> Mask:
    """Mark the terms whose variance is `factor` times its first value or more, or is no positive number."""
    variance = np.diag(covariance)
    return ~((variance > 0) & (variance < factor * first_variance))


def _still_moving(step: Floats, covariance: Floats, fitted: Mask) -> Mask:
    """Mark the terms whose last step, in standard errors, was at least a tenth of the longest."""
    with np.errstate(all="ignore"):
        length = np.nan_to_num(np.abs(step) / np.sqrt(np.diag(covariance)), nan=np.inf)
    length = np.where(fitted, length, 0)
    return fitted & (length >= length.max() / 10)


def _failed_fit(collinear: Mask, diverging: Mask) -> Fit:
    terms = len(diverging)
    return Fit(np.full(terms, np.nan), np.full((terms, terms), np.nan), np.nan, collinear, diverging)


def independent_terms(information: Floats, free: Mask) -> Mask:
    """Mark the free terms that are not combinations of earlier free ones, by Cholesky's elimination."""
    with suppress(np.linalg.LinAlgError):  # Most often all are, and one factorisation shows it.
        block = information[np.ix_(free, free)]
        pivots = np.diag(np.linalg.cholesky(block)) ** 2
        if (pivots > COLLINEAR * np.diag(block)).all():
            return free.copy()
    independent = np.zeros_like(free)
    remaining = information.copy()
    for term in np.flatnonzero(free):
        pivot = remaining[term, term]
        if pivot > COLLINEAR * information[term, term] and information[term, term] > 0:
            independent[term] = True
            remaining -= np.outer(remaining[term], remaining[term]) / pivot
    return independent


def _inverse(information: Floats, terms: Mask) -> Floats:
    """Return the inverse of the block of these terms, with zero elsewhere.

    The block is first scaled to have ones on its diagonal, so that the terms' units cost no digits.
    """
    block = np.ix_(terms, terms)
    inverse = np.zeros_like(information)
    with np.errstate(all="ignore"):
        roots = np.sqrt(np.diag(information)[terms])
        scale = np.outer(roots, roots)
        try:
            inverse[block] = np.linalg.inv(information[block] / scale) / scale
        except np.linalg.LinAlgError:
            inverse[block] = np.nan
    return inverse
