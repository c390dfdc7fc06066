"""Fitting one population's G(t | x) in passes. Nobody's row comes to the driver.

The Cox model is fitted to all follow-up, as riskRegression's Score does, with two exceptions:

- A time at which more than half of those at risk are censored together is an end of follow-up, which takes
  people whatever their terms. It is a product-limit step, and says nothing about the coefficients.
- The coefficients are also fitted to the censoring before each horizon alone. If those clearly differ, as when
  a study closes after the horizon, they are used at that horizon.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from riskspark.core.arrays import Floats, Ints, Mask, over
from riskspark.core.horizons import Horizon
from riskspark.core.statistic import Computation, Total, once, ready, together
from riskspark.kernels.partial_likelihood import RiskSetSums, risk_set_sums
from riskspark.kernels.sums import sum_by
from riskspark.statistics.censoring_model.covariates import STRATUM, TERMS, CensoringCovariates
from riskspark.statistics.censoring_model.model import (
    CensoringModel,
    FittedCensoring,
    HorizonCensoring,
    PopulationCensoring,
    ScoreTables,
    StepDerivatives,
    least_chances,
    relative_hazard,
)
from riskspark.statistics.censoring_model.steps import CensoringSteps, FindSteps, StepCounts, count_at_steps
from riskspark.statistics.horizon_cuts import exits_near, followed_from
from riskspark.statistics.regression.newton import COLLINEAR, Likelihood, maximise
from riskspark.statistics.samples import Sample
from riskspark.statistics.sampling import SamplingDesign, VarianceSums

SHRINKAGE = 2e-6
"""The coefficients are shrunk by about this share, which keeps finite that of a level with no censoring."""
STEEPEST = 8.0
"""The fit stops when the linear predictor's standard deviation passes this: the terms then fix the time."""
DIFFERS_BELOW = 0.001
"""The coefficients before a horizon clearly differ from those of all follow-up below this p-value."""
_CONVERGED = 1e-13


class _TooSteep(Exception):
    """The likelihood goes on rising with the coefficients, as it does under nothing but an age limit."""


class _Evaluation(NamedTuple):
    """The partial likelihood at some coefficients, and the sums behind it."""

    coefficients: Floats
    likelihood: Likelihood
    products: Floats
    """The part of the information that is the sum of w r x x' times each person's baseline hazard."""
    at_risk: Floats
    censored: Floats
    """These two are the sums of w r (1, x) at each step."""


class _Solution(NamedTuple):
    """The best evaluation of a likelihood over the steps `in_fit`."""

    in_fit: Mask
    best: _Evaluation
    covariance: Floats


def _sum_relative_hazards(
    steps: CensoringSteps, coefficients: Floats, centre: Floats, sample: Sample
) -> Floats:
    """Return the sums of w r (1, x) by exit class."""
    terms = sample.values[TERMS]
    weighted = sample.weight * relative_hazard(coefficients, centre, terms)
    measures = np.vstack([weighted, weighted * (terms - centre[:, None])])
    return sum_by(steps.exit_class(sample), 2 * len(steps), np.ascontiguousarray(measures))


def _sum_products(
    steps: CensoringSteps, coefficients: Floats, centre: Floats, hazard: Floats, sample: Sample
) -> Floats:
    """Return the sum of w r x x' times the baseline `hazard` of each person's exit class."""
    terms = sample.values[TERMS]
    expected = sample.weight * relative_hazard(coefficients, centre, terms) * hazard[steps.exit_class(sample)]
    centred = terms - centre[:, None]
    return (centred * expected) @ centred.T


def _sum_influence_terms(model: CensoringModel, design: SamplingDesign, sample: Sample) -> VarianceSums:
    terms = model.influence_terms(sample)
    a, b = design.coefficients(sample.weight, sample.unit)
    squares = sparse.csr_array(terms.T @ (sparse.diags_array(a) @ terms))
    return VarianceSums(squares, design.by_unit(b, sample.unit, terms))


@dataclass(frozen=True)
class _CoxFitter:
    """Fits the coefficients, and builds the model from them. Without terms, neither takes any work."""

    steps: CensoringSteps
    counts: StepCounts
    design: SamplingDesign

    @property
    def is_cox_step(self) -> Mask:
        counts = self.counts
        takes_most = (counts.censored_rows > 1) & (counts.censored > counts.staying * (1 + COLLINEAR))
        has_terms = len(counts.mean_terms) > 0
        return has_terms & (counts.censored_rows > 0) & (counts.staying > 0) & ~takes_most

    def _over_steps(self, at_risk: Floats, censored: Floats, chosen: Mask) -> RiskSetSums:
        return risk_set_sums(at_risk, censored, self.counts.censored, self.counts.censored_rows * chosen)

    def _evaluate(self, coefficients: Floats, in_fit: Mask) -> Computation[_Evaluation]:
        """Evaluate the partial likelihood of the steps `in_fit`, in two passes."""
        steps = self.steps
        centre = self.counts.mean_terms
        by_class = yield Total(partial(_sum_relative_hazards, steps, coefficients, centre))
        censored = np.ascontiguousarray(by_class[1::2])
        at_risk = steps.from_here_on(by_class[0::2] + censored)
        sums = self._over_steps(at_risk, censored, in_fit)
        hazard = steps.by_exit_class(sums.steps[:, 0], sums.tied_corrections[:, 0])
        products = yield Total(partial(_sum_products, steps, coefficients, centre, hazard))

        weight = self.counts.censored * in_fit
        terms_of_censored = in_fit @ self.counts.censored_terms - weight.sum() * centre
        likelihood = Likelihood(
            value=float(terms_of_censored @ coefficients - sums.log_denominator),
            score=terms_of_censored - weight @ sums.mean_covariates,
            information=products - sums.mean_products,
        )
        return _Evaluation(coefficients, likelihood, products, at_risk, censored)

    def solve(self, in_fit: Mask) -> Computation[_Solution]:
        """Maximise the partial likelihood of the steps `in_fit`. A term that does not vary keeps 0."""
        centre = self.counts.mean_terms
        start = np.zeros(len(centre))
        covariance = np.zeros((len(centre), len(centre)))
        if not len(centre):
            sums = self.counts.at_risk[:, None], self.counts.censored[:, None]
            return _Solution(
                in_fit, _Evaluation(start, Likelihood(0, start, covariance), covariance, *sums), covariance
            )

        first = best = yield from self._evaluate(start, in_fit)
        censored_weight = self.counts.censored @ in_fit
        first_information = first.likelihood.information
        rounding = COLLINEAR * (np.diag(first.products) + COLLINEAR * censored_weight * centre**2)
        varies = np.diag(first_information) > rounding

        def penalised(coefficients: Floats) -> Computation[Likelihood]:
            nonlocal best
            evaluation = (yield from self._evaluate(coefficients, in_fit)) if coefficients.any() else first
            spread = float(coefficients @ first_information @ coefficients)
            likelihood = evaluation.likelihood + Likelihood(
                -SHRINKAGE * spread / 2,
                -SHRINKAGE * first_information @ coefficients,
                SHRINKAGE * first_information,
            )
            if likelihood.value >= best.likelihood.value - COLLINEAR * abs(best.likelihood.value):
                best = evaluation._replace(likelihood=likelihood)
                if spread > STEEPEST**2 * censored_weight:
                    raise _TooSteep
            return likelihood

        # Coefficients that have no maximum still give weights. They are then taken as known.
        with suppress(_TooSteep):
            fit = yield from maximise(penalised, start, varies, _CONVERGED)
            if not fit.diverging.any():
                covariance = fit.covariance
        return _Solution(in_fit, best, covariance)

    def clearly_differs(self, early: _Solution, of_all: _Solution) -> bool:
        """Return whether the early coefficients differ, by Wald's test with their own variance."""
        gap = early.best.coefficients - of_all.best.coefficients
        squared_weights = self.counts.censored_squared_weights @ early.in_fit
        if not squared_weights:
            return False
        per_weight = self.counts.censored @ early.in_fit / squared_weights
        chi_square = gap @ early.best.likelihood.information @ gap * per_weight
        return bool(chdtrc(len(gap), max(chi_square, 0.0)) < DIFFERS_BELOW)

    def fitted(self, solution: _Solution) -> Computation[FittedCensoring]:
        """Build the model, and add up everyone's influence terms in one pass."""
        counts = self.counts
        is_cox_step = self.is_cox_step
        best = solution.best
        cox = self._over_steps(best.at_risk, best.censored, is_cox_step)
        censored_outright = counts.censored * ~is_cox_step
        with np.errstate(divide="ignore"):
            kaplan_meier_steps = -np.log(np.where(counts.censored > 0, over(counts.staying, counts.at_risk), 1))
        product_limit_steps = np.where(is_cox_step, 0.0, kaplan_meier_steps)
        model = CensoringModel(
            steps=self.steps,
            coefficients=best.coefficients,
            centre=counts.mean_terms,
            product_limit_hazard=self.steps.so_far(product_limit_steps),
            cox_hazard=self.steps.so_far(cox.steps[:, 0]),
            scores=self._score_tables(cox, solution.in_fit),
            shares_censored=self.steps.so_far(over(censored_outright, counts.at_risk)),
            least_chance=least_chances(np.exp(-self.steps.so_far(kaplan_meier_steps)), counts.rows),
        )
        # k_j = log Y_j - log(Y_j - c_j), and a_j is c_j times the mean of 1 / S0 over Efron's turns.
        derivatives = StepDerivatives(
            at_risk=-over(censored_outright, counts.at_risk * counts.staying),
            if_censored=np.where(
                is_cox_step, over(cox.steps[:, 0], counts.censored), over(1.0, counts.staying)
            ),
            at_risk_per_r=-cox.steps[:, -1],
            if_censored_per_r=-cox.tied_corrections[:, -1],
            in_coefficients=-cox.steps[:, 1:-1],
        )
        variance_sums = yield Total(partial(_sum_influence_terms, model, self.design))
        return FittedCensoring(model, is_cox_step, derivatives, solution.covariance, variance_sums)

    def _score_tables(self, cox: RiskSetSums, in_fit: Mask) -> ScoreTables:
        counts = in_fit[:, None].astype(np.float64)
        accrued = self.steps.by_exit_class(cox.steps * counts, cox.tied_corrections * counts)
        at_censoring = np.hstack([counts, cox.mean_covariates * counts])
        if_censored = self.steps.by_exit_class(np.zeros_like(at_censoring), at_censoring)
        return ScoreTables(
            censored=if_censored[:, 0], hazard=accrued[:, 0], mean=if_censored[:, 1:], expected=accrued[:, 1:-1]
        )


def _exits_by_stratum(horizon: Horizon, strata: int, sample: Sample) -> Floats:
    return exits_near(horizon, sample.time, sample.event, sample.weight, sample.values[STRATUM], strata)


def _followed_from_by_stratum(horizon: Horizon, strata: int) -> Computation[Ints]:
    """Apply the rule of `horizon_cuts`. A stratum counts as cut if it is, or if the whole population is."""
    exits = yield Total(partial(_exits_by_stratum, horizon, strata))
    of_strata = [followed_from(horizon, of_stratum) for of_stratum in exits]
    return np.minimum(of_strata, followed_from(horizon, exits.sum(axis=0)))


def fit_censoring(
    covariates: CensoringCovariates, horizons: list[Horizon], design: SamplingDesign, most_steps: int
) -> Computation[PopulationCensoring]:
    """Fit the models of one population, whose samples must hold the values of the `covariates`."""
    strata = len(covariates.strata)
    steps, cuts = yield from together(
        once(FindSteps(strata, horizons, most_steps)),
        together(*(_followed_from_by_stratum(horizon, strata) for horizon in horizons)),
    )
    fitter = _CoxFitter(steps, (yield from count_at_steps(steps)), design)

    is_cox_step = fitter.is_cox_step
    before_horizon = {
        horizon: is_cox_step & (steps.time < cut[steps.stratum])
        for horizon, cut in zip(horizons, cuts, strict=True)
    }
    shorter = {horizon: in_fit for horizon, in_fit in before_horizon.items() if (in_fit != is_cox_step).any()}
    of_all, *early = yield from together(*map(fitter.solve, [is_cox_step, *shorter.values()]))

    fitted, *early_fits = yield from together(
        fitter.fitted(of_all),
        *(fitter.fitted(each) if fitter.clearly_differs(each, of_all) else ready(None) for each in early),
    )
    own_fits: Mapping[Horizon, FittedCensoring | None] = dict(zip(shorter, early_fits, strict=True))
    at = {
        horizon: HorizonCensoring(own_fits.get(horizon) or fitted, cut)
        for horizon, cut in zip(horizons, cuts, strict=True)
    }
    return PopulationCensoring(covariates, fitted, at)
