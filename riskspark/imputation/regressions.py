"""The regression of one incomplete variable on all the others, and a draw of its parameters.

The parameters `theta` are a matrix, in the form that `kernels.chained.draw` takes:

    binary, nominal   multinomial logistic: the coefficients, with a column for each level but the first
    ordinal           proportional odds: one column, of the coefficients and then the cut points
    continuous        linear in the normal score: one column, of the coefficients and then the residual SD
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logit, ndtri

from riskspark.core.arrays import Floats, Ints
from riskspark.core.errors import InputError
from riskspark.imputation.design import ImputationDesign
from riskspark.kernels import chained as kernel
from riskspark.statistics.regression.newton import Likelihood, maximise_at_hand

PRIOR = 0.1
"""The precision of a weak normal prior on every coefficient, which makes perfect prediction harmless."""
_CUT_POINT_PRIOR = PRIOR / 10
_STEPS_ON_OLD_INFORMATION = 3
"""So many of Newton's steps use the information of the sweep before, which is dear to compute."""
_TOLERANCE = 1.0
"""The solver may stop this early, because the draw then moves the estimate by more."""


class Estimate(NamedTuple):
    """Where a categorical regression ended, which is where that of the next sweep starts."""

    theta: Floats
    information: Floats | None


class Regression:
    """The regression of one target, among the training rows in which it is observed."""

    def __init__(
        self, design: ImputationDesign, target: int, table: Floats, rows: Ints, weight: Floats
    ) -> None:
        """`rows` are those of the `table` that have the target, and `weight` is that of every row."""
        self.variable = design.variables[target]
        self._target = target
        self._coding = design.coding
        self._rows = rows
        self._weight = weight
        self._response = table[rows, target]
        if self.variable.is_continuous:
            self._response = _normal_scores(self._response, design.scaled(target, design.observed[target]))

    def margin(self) -> Floats:
        """Return the parameters by which the target has its observed distribution, and depends on nothing."""
        coefficients = self._coding.size
        if self.variable.is_continuous:
            return np.append(np.zeros(coefficients), 1.0)[:, None]
        level = self._response.astype(np.int64)
        counts = np.bincount(level, self._weight[self._rows], len(self.variable.labels)) + 0.5
        if self.variable.kind == "ordinal":
            cut_points = logit(np.cumsum(counts)[:-1] / counts.sum())
            return np.append(np.zeros(coefficients), cut_points)[:, None]
        intercepts = np.log(counts[1:] / counts[0])
        return np.vstack([np.zeros((coefficients - 1, len(intercepts))), intercepts])

    def draw_linear(self, table: Floats, random: np.random.Generator) -> Floats:
        """Draw from the posterior of a linear regression of the normal score y (Rubin 1987, section 5.3).

            V = (X'X + PRIOR I)^-1,  beta = V X'y
            sd^2 ~ (y'y - beta'X'y) / chi-square(n - trace(V X'X))
            drawn beta ~ normal(beta, sd^2 V)

        Every sum is weighted.
        """
        y = self._response
        weight = self._weight[self._rows]
        xtx, xty = kernel.linear_sums(table, self._rows, self._weight, self._target, self._coding, y)
        v = np.linalg.inv(xtx + PRIOR * np.eye(self._coding.size))
        beta = v @ xty
        df = weight.sum() - np.trace(v @ xtx)
        residual_squares = max(float(weight @ y**2 - beta @ xty), 0)
        sd = np.sqrt(residual_squares / random.chisquare(max(df, 1)))
        drawn_beta = beta + sd * np.linalg.cholesky(v) @ random.normal(size=len(beta))
        return np.append(drawn_beta, sd)[:, None]

    def draw_categorical(
        self, table: Floats, start: Estimate, random: np.random.Generator
    ) -> tuple[Floats, Estimate]:
        """Return a draw from normal(the posterior's mode, its inverse information), and that mode."""
        if not start.theta.size:  # The variable has one level.
            return start.theta, start
        mode, information = self._posterior_mode(table, start)
        noise = np.linalg.solve(np.linalg.cholesky(information).T, random.normal(size=mode.size))
        drawn = mode + noise.reshape(mode.shape)
        cut_points = mode[self._coding.size :]
        cut_points.sort(axis=0)
        return drawn, Estimate(mode, information)

    def _posterior_mode(self, table: Floats, start: Estimate) -> tuple[Floats, Floats]:
        shape = start.theta.shape
        sums = kernel.ordinal_sums if self.variable.kind == "ordinal" else kernel.nominal_sums
        is_coefficient = np.arange(start.theta.size) < self._coding.size * shape[1]
        prior = np.where(is_coefficient, PRIOR, _CUT_POINT_PRIOR)
        information = start.information
        evaluations = 0

        def log_posterior(theta: Floats) -> Likelihood:
            nonlocal information, evaluations
            renews_information = information is None or evaluations >= _STEPS_ON_OLD_INFORMATION
            evaluations += 1
            log_likelihood, score, of_data = sums(
                table,
                self._rows,
                self._weight,
                self._target,
                self._coding,
                theta.reshape(shape),
                renews_information,
            )
            if renews_information:
                information = of_data + np.diag(prior)
            assert information is not None
            penalty = float(prior @ theta**2) / 2
            return Likelihood(log_likelihood - penalty, score.ravel() - prior * theta, information)

        fit = maximise_at_hand(log_posterior, start.theta.ravel(), tolerance=_TOLERANCE)
        if fit.diverging.any() or information is None:
            raise InputError(
                f"The regression that imputes {self.variable.name} does not converge: merge its rare levels."
            )
        return fit.estimate.reshape(shape), information


def _normal_scores(values: Floats, observed: Floats) -> Floats:
    """Return the normal quantile of each value's mid-rank among the sorted `observed` values."""
    below = np.searchsorted(observed, values)
    at_or_below = np.searchsorted(observed, values, "right")
    return ndtri((below + at_or_below) / (2 * len(observed)))
