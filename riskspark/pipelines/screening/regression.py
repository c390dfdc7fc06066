"""The logistic regressions of one round: of the outcome, and of a competing event before the next exam.

The likelihood and the solver are those of `statistics.regression`. Each row's weight in the likelihood is its
count of exams, times its sampling weight if it has one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from riskspark.core.arrays import Floats, Mask
from riskspark.core.statistic import Computation, Total, once
from riskspark.fitting.influence import by_person
from riskspark.formulas.formula import Formula
from riskspark.imputation.sample import Units
from riskspark.pipelines.screening.exams import COMPETING, OUTCOME, UNKNOWN, weight_of
from riskspark.pipelines.screening.sampling import Draws
from riskspark.statistics.regression.logistic import logistic_likelihood, with_intercept
from riskspark.statistics.regression.newton import Fit, Likelihood, maximise, maximise_at_hand, normal_prior
from riskspark.statistics.sampling import SamplingDesign, VarianceSums

PRIOR_OF_START = 1e-2
"""The precision of the normal prior under which starting values are found. The fit itself has no prior."""


class RegressionRows(NamedTuple):
    """Some exams as the arguments of `logistic_likelihood`."""

    design: Floats
    """The design matrix, as [term, row]."""
    case: Mask
    weight: Floats
    offset: Floats


@dataclass(frozen=True)
class Regression:
    """One logistic regression. Its coefficients are those of centred columns until `reported` is called."""

    formula: Formula
    response: str
    """`OUTCOME` or `COMPETING`."""
    centre: Floats
    weight_unit: float
    """The mean sampling weight of the cases, by which every weight is divided. The solver's tolerance is in
    standard errors, which the information then gives roughly, whatever the scale of the weights."""

    @property
    def cause(self) -> str:
        """What the result tables call the response."""
        return "disease" if self.response == OUTCOME else "competing"

    @property
    def terms(self) -> list[str]:
        """The names of the coefficients."""
        return ["intercept", *self.formula.names]

    def rows(self, exams: Units) -> RegressionRows:
        """Return these exams' rows. An exam whose competing event is unknown weighs nothing in that fit."""
        key = id(self.formula)
        if key not in exams.memo:
            design = with_intercept(self.formula.values(exams.variables), self.centre, len(exams))
            exams.memo[key] = design, self.formula.offset(exams.variables)
        design, offset = exams.memo[key]
        response = exams.variables.numbers[self.response]
        weight = weight_of(exams) * ((response != UNKNOWN) / self.weight_unit)
        return RegressionRows(design, response == 1, weight, offset)

    def _likelihood(self, beta: Floats, exams: Units) -> Likelihood:
        return logistic_likelihood(beta, *self.rows(exams))

    def starting_values(self, sample: Units) -> Floats:
        """Fit a sample of the exams under a weak prior. If even that fails, return the overall log odds."""
        rows = self.rows(sample)
        intercept_only = np.zeros(len(self.centre) + 1)
        intercept_only[0] = logit((rows.weight @ rows.case + 0.5) / (rows.weight.sum() + 1))

        def posterior(beta: Floats) -> Likelihood:
            return logistic_likelihood(beta, *rows) + normal_prior(beta, PRIOR_OF_START)

        fit = maximise_at_hand(posterior, intercept_only)
        return intercept_only if fit.diverging.any() else fit.estimate

    def fit(self, start: Floats, tolerance: float) -> Computation[Fit]:
        """Maximise the likelihood, in a pass for each step. The covariance is the inverse information."""
        every_term = np.ones(len(start), dtype=bool)
        return maximise(lambda beta: once(Total(partial(self._likelihood, beta))), start, every_term, tolerance)

    def _scores(self, beta: Floats, exams: Units) -> Floats:
        """Return each single exam's score for a sampling weight of 1, u = x (y - p), as [exam, term]."""
        rows = self.rows(exams)
        is_known = exams.variables.numbers[self.response] != UNKNOWN
        residual = is_known * (rows.case - expit(beta @ rows.design + rows.offset))
        return (rows.design * (residual / self.weight_unit)).T

    def _score_products_by_woman(self, beta: Floats, exams: Units) -> Floats:
        women, woman = np.unique(exams.person, return_inverse=True)
        score_of_woman = by_person(self._scores(beta, exams), woman, len(women))
        return score_of_woman.T @ score_of_woman

    def clustered_by_woman(self, fit: Fit) -> Computation[Fit]:
        """Give a fit without weights the covariance I⁻¹ (sum s s') I⁻¹, where s is a woman's summed score."""
        covariance_of_score = yield Total(partial(self._score_products_by_woman, fit.estimate))
        return fit.sandwich(covariance_of_score)

    def _score_variance_sums(self, design: SamplingDesign, beta: Floats, exams: Units) -> VarianceSums:
        return design.variance_sums(*Draws.of(exams, design), self._scores(beta, exams))

    def under_design(self, fit: Fit, design: SamplingDesign) -> Computation[Fit]:
        """Give a fit the covariance I⁻¹ V I⁻¹, where V is the design's covariance of the total score, sum w u.

        For a survey this is the covariance that R's `survey::svyglm` gives.
        """
        sums = yield Total(partial(self._score_variance_sums, design, fit.estimate))
        return fit.sandwich(design.variance(sums))

    def reported(self, fit: Fit) -> Fit:
        """Return the fit in terms of the formula's own columns, and of the weights as they were given."""
        uncentred = fit.uncentred(np.append(0, self.centre))
        return replace(uncentred, log_likelihood=fit.log_likelihood * self.weight_unit)


def round_regressions(formulas: Sequence[Formula], sample: Units, weight_unit: float) -> list[Regression]:
    """Return the regression of the outcome and, given a second formula, that of the competing event.

    Their columns are centred on the sample's means. With equal formulas they share one design matrix.
    """

    def centred(formula: Formula, response: str) -> Regression:
        centre = np.array([column.mean() for column in formula.values(sample.variables)])
        return Regression(formula, response, centre, weight_unit)

    of_outcome = centred(formulas[0], OUTCOME)
    if len(formulas) == 1:
        return [of_outcome]
    if formulas[1].text == formulas[0].text:
        return [of_outcome, replace(of_outcome, response=COMPETING)]
    return [of_outcome, centred(formulas[1], COMPETING)]
