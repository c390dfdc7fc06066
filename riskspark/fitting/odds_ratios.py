"""The log odds ratios of a case-control study, by logistic regression or its conditional form."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from riskspark.core.statistic import Computation
from riskspark.fitting.fitter import WHOLE
from riskspark.fitting.glm import Glm, case_on_all_columns
from riskspark.fitting.influence import Influence, SelectedInfluence, joint_covariance
from riskspark.fitting.partial_likelihood import PartialLikelihood, count_risk_sets
from riskspark.fitting.row_source import RowSource
from riskspark.statistics.regression.newton import Fit
from riskspark.statistics.sampling import SamplingDesign


class OddsRatios(NamedTuple):
    """A log odds ratio for each column of a source's rows. There is no intercept among them."""

    fit: Fit
    influence: Influence | None
    """Only a fit to everyone that converged has it."""


def fit_odds_ratios(source: RowSource, design: SamplingDesign, left_out: int) -> Computation[OddsRatios]:
    """Regress being a case on every column, without one fold.

    Without matching, logit P(case) = alpha + beta x. In matched sets of one case each, the coefficients
    maximise the product over the sets of exp(beta x of the case) / the set's sum of exp(beta x). That is Cox's
    partial likelihood, with no ties. In a weighted sample, the fit to everyone has sandwich errors.
    """
    if source.risk_sets.is_matched:
        fit, influence = yield from _conditional(source, left_out)
    else:
        fit, influence = yield from _unconditional(source, left_out)
    if influence and design.weighted:
        sandwich = yield from joint_covariance([influence], design)
        fit = replace(fit, covariance=sandwich.in_sample)
    return OddsRatios(fit, influence)


def _conditional(source: RowSource, left_out: int) -> Computation[OddsRatios]:
    counts = yield from count_risk_sets(source, left_out)
    solution = yield from PartialLikelihood(source, counts, left_out).solve(with_influence=left_out == WHOLE)
    return OddsRatios(solution.fit, solution.influence)


def _unconditional(source: RowSource, left_out: int) -> Computation[OddsRatios]:
    glm = Glm("logistic", partial(case_on_all_columns, source.centre), len(source.centre) + 1, left_out)
    fit, _ = yield from glm.fit(source, SamplingDesign(weighted=False))
    slopes = Fit(
        fit.estimate[1:], fit.covariance[1:, 1:], fit.log_likelihood, fit.collinear[1:], fit.diverging[1:]
    )
    if left_out != WHOLE or fit.diverging.any():
        return OddsRatios(slopes, None)
    on_all_terms = partial(glm.influence, source.risk_sets, fit)
    return OddsRatios(slopes, SelectedInfluence(on_all_terms, range(1, glm.terms)))
