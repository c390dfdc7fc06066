"""Logistic regression, with an intercept first. Pfeiffer & Gail 5.14 and 5.20."""

from collections.abc import Iterable

import numpy as np

from riskspark.core.arrays import Floats, Mask
from riskspark.statistics.regression.newton import Likelihood

IN_CACHE = 1024


def with_intercept(columns: Iterable[Floats], centre: Floats, rows: int) -> Floats:
    """[term, row], about the centre. Of a constant column, not even rounding is left."""
    design = np.ones((len(centre) + 1, rows))
    for own, column, middle in zip(design[1:], columns, centre, strict=True):
        np.subtract(column, middle, out=own)
        if rows and abs(own[0]) <= 1e-11 * abs(middle):
            own[np.abs(own) <= 1e-11 * abs(middle)] = 0
    return design


def logistic_likelihood(
    beta: Floats, design: Floats, case: Mask, weight: Floats, offset: Floats | float = 0.0
) -> Likelihood:
    linear, information = beta @ design + offset, np.zeros((len(beta), len(beta)))
    odds = np.exp(-np.abs(linear))  # of the less likely answer; NumPy's exp is far faster than SciPy's expit
    risk, roots = np.where(linear > 0, 1, odds) / (1 + odds), np.sqrt(weight * odds) / (1 + odds)
    for start in range(0, len(linear), IN_CACHE):
        rooted = design[:, start : start + IN_CACHE] * roots[start : start + IN_CACHE]
        information += rooted @ rooted.T
    value = float(weight @ (case * linear - np.maximum(linear, 0) - np.log1p(odds)))
    return Likelihood(value, design @ (weight * (case - risk)), information)
