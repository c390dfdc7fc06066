"""Logistic regression on a source's cells, with an intercept first. Pfeiffer & Gail 5.14 and 5.20."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import expit

from riskspark.arrays import Floats, Ints
from riskspark.batch import Batch
from riskspark.fitting.influence import by_person
from riskspark.fitting.newton import Fit, Likelihood, maximise
from riskspark.fitting.slots import Slots
from riskspark.fitting.source import Source
from riskspark.kernels.partial_likelihood import CASE, Cells
from riskspark.statistic import Plan


def _design(c: Cells, centre: Floats) -> Floats:
    x = c.x - centre
    return np.column_stack([np.ones(len(x)), np.where(np.abs(x) > 1e-11 * np.abs(centre), x, 0.0)])


def _likelihood(beta: Floats, centre: Floats, c: Cells) -> Likelihood:
    x, case = _design(c, centre), c.event == CASE
    risk = expit(linear := x @ beta)
    value = float(c.weight @ (case * linear - np.logaddexp(0, linear)))
    return Likelihood(value, (c.weight * (case - risk)) @ x, (x.T * (c.weight * risk * (1 - risk))) @ x)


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
        x = _design(c, self.centre)
        score = x * ((c.event == CASE) - expit(x @ self.fit.estimate))[:, None]
        return by_person(score, person[row], people) @ self.fit.covariance[:, 1:], np.zeros((people, 0))
