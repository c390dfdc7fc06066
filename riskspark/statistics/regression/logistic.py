"""The likelihood of logistic regression (Pfeiffer & Gail 5.14 and 5.20)."""

from collections.abc import Iterable

import numpy as np

from riskspark.core.arrays import Floats, Mask
from riskspark.statistics.regression.newton import Likelihood

ROWS_IN_CACHE = 1024
"""The information is added up over slices of this many rows, which stay in the CPU's cache."""
SAME_AS_CENTRE = 1e-11
"""A value that differs from its column's centre by less than this share of it differs only by rounding."""


def with_intercept(columns: Iterable[Floats], centre: Floats, rows: int) -> Floats:
    """Return the design matrix [term, row]: ones for the intercept, and then each column less its centre.

    A constant column becomes exactly zero, so that the solver sees that it is collinear.
    """
    design = np.ones((len(centre) + 1, rows))
    for centred, column, column_centre in zip(design[1:], columns, centre, strict=True):
        np.subtract(column, column_centre, out=centred)
        rounding = SAME_AS_CENTRE * abs(column_centre)
        if rows and abs(centred[0]) <= rounding:
            centred[np.abs(centred) <= rounding] = 0
    return design


def logistic_likelihood(
    beta: Floats, design: Floats, case: Mask, weight: Floats, offset: Floats | float = 0.0
) -> Likelihood:
    """Return the weighted log likelihood at `beta`, for a design matrix [term, row].

    With x a row's terms, y whether it is a case, eta = beta' x + offset and the risk p = 1 / (1 + exp(-eta)):

        log likelihood = sum w (y eta - log(1 + exp(eta)))
        score          = sum w (y - p) x
        information    = sum w p (1 - p) x x'

    A weight may be negative, as those of condensed points are.
    """
    eta = beta @ design + offset
    # The odds of the less likely outcome cannot overflow, and NumPy's exp is far faster than SciPy's expit.
    odds = np.exp(-np.abs(eta))
    risk = np.where(eta > 0, 1, odds) / (1 + odds)
    value = float(weight @ (case * eta - np.maximum(eta, 0) - np.log1p(odds)))
    score = design @ (weight * (case - risk))
    return Likelihood(value, score, _information(design, weight, odds))


def _information(design: Floats, weight: Floats, odds: Floats) -> Floats:
    """Return sum w p (1 - p) x x', where p (1 - p) = odds / (1 + odds)²."""
    if weight.min(initial=0.0) < 0:
        return design * (weight * odds / (1 + odds) ** 2) @ design.T
    # A matrix times its own transpose takes half the work, so each factor gets the root of w p (1 - p).
    roots = np.sqrt(weight * odds) / (1 + odds)
    information = np.zeros((len(design), len(design)))
    for start in range(0, len(roots), ROWS_IN_CACHE):
        rows = slice(start, start + ROWS_IN_CACHE)
        scaled = design[:, rows] * roots[rows]
        information += scaled @ scaled.T
    return information
