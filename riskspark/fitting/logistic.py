"""Logistic regression, with an intercept first. Pfeiffer & Gail 5.14 and 5.20."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import expit

from riskspark.arrays import Floats, Ints, Mask
from riskspark.batch import Batch
from riskspark.fitting.influence import by_person
from riskspark.fitting.newton import Fit, Likelihood, maximise
from riskspark.fitting.slots import Slots
from riskspark.fitting.source import Source
from riskspark.kernels.partial_likelihood import CASE, Cells
from riskspark.statistic import Plan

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


def _likelihood(beta: Floats, centre: Floats, c: Cells) -> Likelihood:
    return logistic_likelihood(beta, with_intercept(c.x.T, centre, len(c.x)), c.event == CASE, c.weight)


def logistic_fit(source: Source) -> Plan[Fit]:
    """The intercept is at the source's centre."""
    size = len(source.centre) + 1
    return maximise(
        lambda beta: source.total(partial(_likelihood, beta, source.centre)),
        np.zeros(size),
        np.ones(size, bool),
    )


@dataclass(frozen=True)
class LogisticInfluence:
    """On the coefficients other than the intercept."""

    slots: Slots
    centre: Floats
    fit: Fit

    def __call__(self, batch: Batch, person: Ints, people: int) -> tuple[Floats, Floats]:
        c, row = self.slots.cells(batch, np.ones(len(batch)))
        x = with_intercept(c.x.T, self.centre, len(row)).T
        score = x * ((c.event == CASE) - expit(x @ self.fit.estimate))[:, None]
        return by_person(score, person[row], people) @ self.fit.covariance[:, 1:], np.zeros((people, 0))
