"""Linear, logistic and Poisson regression of a response that is made from a regression's rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.core.statistic import Computation, ready
from riskspark.fitting.fitter import WHOLE
from riskspark.fitting.influence import InfluenceValues, by_person, joint_covariance, no_estimates
from riskspark.fitting.risk_sets import RiskSets
from riskspark.fitting.row_source import RowSource
from riskspark.kernels.partial_likelihood import CASE, RegressionRows
from riskspark.statistics.batch import Batch
from riskspark.statistics.regression.logistic import logistic_likelihood, with_intercept
from riskspark.statistics.regression.newton import Fit, Likelihood, maximise
from riskspark.statistics.regression.poisson import poisson_likelihood
from riskspark.statistics.sampling import SamplingDesign

Family = Literal["normal", "logistic", "poisson"]

_INVERSE_LINK: dict[Family, Callable[[Floats], Floats]] = {
    "normal": np.positive,
    "logistic": expit,
    "poisson": np.exp,
}
EXACT_FIT = 1e-10
"""A residual sum of squares below this share of the total is only rounding."""


class StackedRows(NamedTuple):
    """How observations are made from the regression's rows, where a row may give several, or has a weight."""

    row: Ints
    """The row that each observation comes from."""
    weight: Floats
    """What each observation's sampling weight is multiplied by."""


class GlmData(NamedTuple):
    """The terms and the response of each regression row."""

    design: Floats
    """[term, row], with the intercept first."""
    y: Floats
    is_counted: Mask
    offset: Floats | float = 0.0
    stacked: StackedRows | None = None

    def of_observations(self, by_row: NDArray[Any]) -> NDArray[Any]:
        """Return each observation's value, from a value for each regression row."""
        return by_row if self.stacked is None else by_row[self.stacked.row]


def case_on_all_columns(centre: Floats, rows: RegressionRows) -> GlmData:
    """Return the data for a regression of being a case on an intercept and every column, about its centre."""
    design = with_intercept(rows.x.T, centre, len(rows.x))
    is_case = rows.ending == CASE
    return GlmData(design, is_case.astype(np.float64), np.ones(len(is_case), dtype=bool))


class GlmFit(NamedTuple):
    """A fitted regression."""

    fit: Fit
    residual_sd: float
    """It is 1 unless the regression is linear, and 0 where a linear one fits exactly."""


@dataclass(frozen=True)
class _CrossProducts:
    """The weighted sums that least squares needs."""

    products: Floats
    """Z' W Z, where Z is the design with y as one more column."""
    people: float

    def __add__(self, other: "_CrossProducts") -> "_CrossProducts":
        return _CrossProducts(self.products + other.products, self.people + other.people)


@dataclass(frozen=True)
class Glm:
    """A generalised linear model with its canonical link, fitted by weighted maximum likelihood.

    The estimate solves sum of w x (y - mu) = 0, where mu is the inverse link of beta x + offset. Its covariance
    is the inverse of the information, or in a weighted sample the sandwich of the sampling design.
    """

    family: Family
    data_of: Callable[[RegressionRows], GlmData]
    terms: int
    """The number of coefficients, with the intercept."""
    left_out: int
    needs_sandwich: bool = False
    """Whether its stacked rows make the information a wrong guide to the covariance, even in a whole cohort."""

    def fit(self, source: RowSource, design: SamplingDesign) -> Computation[GlmFit]:
        """Fit the model. Only the fit to everyone takes the pass for a sandwich, as only it is reported."""
        if self.family == "normal":
            fit, dispersion = yield from self._least_squares(source)
        else:
            fit = yield from self._maximise_likelihood(source)
            dispersion = 1.0

        if design.weighted and self.left_out == WHOLE and not fit.diverging.any():
            sandwich = yield from joint_covariance([partial(self.influence, source.risk_sets, fit)], design)
            covariance = sandwich.in_sample
        elif self.needs_sandwich and self.left_out == WHOLE and not fit.diverging.any():
            squared_scores = yield from source.total(partial(self._squared_scores, fit))
            covariance = fit.covariance @ squared_scores @ fit.covariance
        else:
            covariance = fit.covariance * dispersion
        return GlmFit(replace(fit, covariance=covariance), math.sqrt(dispersion))

    def influence(
        self, risk_sets: RiskSets, fit: Fit, batch: Batch, person: Ints, people: int
    ) -> InfluenceValues:
        """Return each person's influence: her x (y - mu) times the inverse of the information."""
        rows, origin = risk_sets.unweighted_rows(batch)
        on_coefficients = by_person(self._scores(fit, rows), person[origin], people) @ fit.covariance
        return InfluenceValues(on_coefficients, no_estimates(people))

    def _scores(self, fit: Fit, rows: RegressionRows) -> Floats:
        """Return w x (y - mu) as [row, term], summed over each row's observations."""
        data = self.data_of(rows)
        mu = _INVERSE_LINK[self.family](fit.estimate @ data.design + data.offset)
        scores = (data.design * (self._weight(rows, data) * (data.y - mu))).T
        return scores if data.stacked is None else by_person(scores, data.stacked.row, len(rows.x))

    def _squared_scores(self, fit: Fit, rows: RegressionRows) -> Floats:
        """Return the sum of the people's scores' outer products. A merged row holds the sum of equal scores."""
        scores = self._scores(fit, rows)
        return (scores.T / rows.multiplicity) @ scores

    def _weight(self, rows: RegressionRows, data: GlmData) -> Floats:
        weight = data.of_observations(rows.weight * (rows.fold != self.left_out)) * data.is_counted
        return weight if data.stacked is None else weight * data.stacked.weight

    def _likelihood(self, beta: Floats, rows: RegressionRows) -> Likelihood:
        data = self.data_of(rows)
        weight = self._weight(rows, data)
        if self.family == "logistic":
            return logistic_likelihood(beta, data.design, data.y == 1, weight, data.offset)
        return poisson_likelihood(data.design.T, weight * data.y, weight * np.exp(data.offset), beta)

    def _maximise_likelihood(self, source: RowSource) -> Computation[Fit]:
        def evaluate(beta: Floats) -> Computation[Likelihood]:
            return source.total(partial(self._likelihood, beta))

        return maximise(evaluate, np.zeros(self.terms), np.ones(self.terms, bool))

    def _cross_products(self, rows: RegressionRows) -> _CrossProducts:
        data = self.data_of(rows)
        weight = self._weight(rows, data)
        columns = np.vstack([data.design, data.y])
        people = data.of_observations(rows.multiplicity)[weight > 0].sum()
        return _CrossProducts((columns * weight) @ columns.T, float(people))

    def _least_squares(self, source: RowSource) -> Computation[tuple[Fit, float]]:
        """Solve X'WX beta = X'Wy. Return the fit, whose covariance is unscaled, and the residual variance."""
        sums = yield from source.total(self._cross_products)
        xwx = sums.products[:-1, :-1]
        xwy = sums.products[-1, :-1]
        ywy = sums.products[-1, -1]

        def evaluate(beta: Floats) -> Computation[Likelihood]:
            return ready(Likelihood(float(beta @ (xwy - xwx @ beta / 2)), xwy - xwx @ beta, xwx))

        # The first Newton step is exact, so no tolerance is needed.
        fit = yield from maximise(evaluate, np.zeros(self.terms), np.ones(self.terms, bool), tolerance=np.inf)
        residual_squares = ywy - fit.estimate @ xwy
        if sums.people > self.terms and residual_squares > EXACT_FIT * ywy:
            total_weight = xwx[0, 0]
            return fit, residual_squares / total_weight * sums.people / (sums.people - self.terms)
        return fit, 0.0
