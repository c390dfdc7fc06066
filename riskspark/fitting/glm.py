"""A linear, logistic or Poisson regression of something that is made from a source's cells."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import expit

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.core.statistic import Computation, ready
from riskspark.fitting.fitter import WHOLE
from riskspark.fitting.influence import Covariances, by_person
from riskspark.fitting.risk_sets import Slots
from riskspark.fitting.source import RegressionRows
from riskspark.kernels.partial_likelihood import Cells
from riskspark.statistics.batch import Batch
from riskspark.statistics.regression.logistic import logistic_likelihood
from riskspark.statistics.regression.newton import Fit, Likelihood, maximise
from riskspark.statistics.regression.poisson import poisson_likelihood
from riskspark.statistics.sampling import SamplingDesign


class GlmRows(NamedTuple):
    design: Floats
    """[term, cell]"""
    y: Floats
    counted: Mask
    offset: Floats | float = 0.0


@dataclass(frozen=True)
class Glm:
    family: Literal["normal", "logistic", "poisson"]
    rows: Callable[[Cells], GlmRows]
    terms: int
    left_out: int

    def _weighted(self, c: Cells) -> tuple[GlmRows, Floats]:
        rows = self.rows(c)
        return rows, c.weight * (rows.counted & (c.fold != self.left_out))

    def _likelihood(self, beta: Floats, c: Cells) -> Likelihood:
        (design, y, _, offset), weight = self._weighted(c)
        if self.family == "logistic":
            return logistic_likelihood(beta, design, y == 1, weight, offset)
        return poisson_likelihood(design.T, weight * y, weight * np.exp(offset), beta)

    def _moments(self, c: Cells) -> Floats:
        """Of the terms and y; in the last row, the number of people."""
        rows, weight = self._weighted(c)
        both = np.vstack([rows.design, rows.y])
        return np.vstack([(both * weight) @ both.T, np.full(len(both), c.rows[weight > 0].sum())])

    def influence(
        self, slots: Slots, fit: Fit, batch: Batch, person: Ints, people: int
    ) -> tuple[Floats, Floats]:
        c, row = slots.cells(batch, np.ones(len(batch)))
        (design, y, _, offset), counted = self._weighted(c)
        mean = {"normal": np.positive, "logistic": expit, "poisson": np.exp}[self.family](
            fit.estimate @ design + offset
        )
        return by_person((design * (counted * (y - mean))).T, person[row], people) @ fit.covariance, np.zeros(
            (people, 0)
        )

    def fit(self, source: RegressionRows, design: SamplingDesign) -> Computation[tuple[Fit, float]]:
        """With the residuals' standard deviation, if it is linear. The first term must be the intercept."""
        start, free, variance = np.zeros(self.terms), np.ones(self.terms, bool), 1.0
        if self.family == "normal":
            sums = yield from source.total(self._moments)
            squares, products, total, people = sums[:-2, :-1], sums[-2, :-1], sums[-2, -1], sums[-1, 0]

            def least_squares(beta: Floats) -> Computation[Likelihood]:
                return ready(
                    Likelihood(
                        float(beta @ (products - squares @ beta / 2)), products - squares @ beta, squares
                    )
                )

            fit = yield from maximise(least_squares, start, free, tolerance=np.inf)  # its first step is exact
            left = total - fit.estimate @ products
            variance = (
                left / squares[0, 0] * people / (people - self.terms)
                if people > self.terms and left > 1e-10 * total
                else 0.0
            )
        else:
            fit = yield from maximise(lambda beta: source.total(partial(self._likelihood, beta)), start, free)
        if design.weighted and self.left_out == WHOLE and not fit.diverging.any():
            covariance, _ = yield Covariances([partial(self.influence, source.slots, fit)], design)
        else:
            covariance = fit.covariance * variance
        return replace(fit, covariance=covariance), float(variance) ** 0.5
