"""Cox's partial likelihood, with the sums of the test of proportional hazards in its last evaluation."""

from dataclasses import replace
from functools import partial

import numpy as np

from riskspark.core.arrays import TIE, Floats
from riskspark.core.statistic import Computation, together
from riskspark.fitting.influence import by_person
from riskspark.fitting.partial_likelihood import Evaluation, PartialLikelihood, PartialLikelihoodFit, RowSums
from riskspark.fitting.proportionality import BinnedResiduals
from riskspark.fitting.risk_sets import EventTimeRiskSets
from riskspark.fitting.time_trends import TIME_BINS, CaseTimes, TimeTrend, TrendSums, case_sums
from riskspark.kernels.partial_likelihood import HAZARD, risk_set_sums
from riskspark.kernels.sums import accumulated, total_by
from riskspark.statistics.regression.newton import CONVERGED, Likelihood

NEARLY_CONVERGED = 10 * CONVERGED
"""The solver cannot stop while any term's score squared, over its information, is above this."""


class CoxLikelihood(PartialLikelihood):
    """A partial likelihood over event times, whose fit has the score for trends in its coefficients.

    An evaluation knows its score before it starts on the information. Where that score is all but zero, the
    evaluation will be the last, so the sums of the test join its pass and need none of their own.
    """

    _evaluation: Evaluation
    _likelihood: Likelihood | None = None
    _trend_sums: TrendSums | None = None

    def solve(self, with_influence: bool) -> Computation[PartialLikelihoodFit]:
        """Maximise the likelihood, and find the efficient score for the trends there."""
        solution = yield from super().solve(with_influence)
        if solution.fit.diverging.any() or solution.fit.collinear.any():
            return solution
        assert self._likelihood is not None
        sums = self._trend_sums
        if sums is None:  # The coefficients of zero, from which the solver starts, were the maximum.
            sums = yield from self._sum_trends(self._evaluation)
        trend = TimeTrend.of(self._case_times, self._likelihood, solution.fit.covariance, sums)
        return replace(solution, trend=trend)

    @property
    def _case_times(self) -> CaseTimes:
        risk_sets = self._source.risk_sets
        assert isinstance(risk_sets, EventTimeRiskSets)
        return CaseTimes(risk_sets.time_ticks.astype(np.float64) * TIE, self._counts.cases, self._case_weight)

    def _evaluate(self, beta: Floats) -> Computation[Likelihood]:
        self._trend_sums = None
        self._likelihood = yield from super()._evaluate(beta)
        return self._likelihood

    def _in_second_sum(self, evaluation: Evaluation, score: Floats) -> Computation[None]:
        self._evaluation = evaluation
        previous = self._likelihood
        if previous and (score**2 <= NEARLY_CONVERGED * np.diag(previous.information)).all():
            self._trend_sums = yield from self._sum_trends(evaluation)

    def _sum_trends(self, evaluation: Evaluation) -> Computation[TrendSums]:
        times = self._case_times
        g = times.g
        bins = times.bins()
        observed, cross_information, information = yield from together(
            self._source.total(partial(case_sums, g, bins, self._left_out, self._source.centre)),
            self._weighted_information(evaluation, g),
            self._weighted_information(evaluation, g**2),
        )
        expected = times.weight[:, None] * evaluation.mean_covariates
        binned = BinnedResiduals(
            cases=total_by(bins, times.cases, TIME_BINS),
            weight=total_by(bins, times.weight, TIME_BINS),
            weighted_years=total_by(bins, times.weight * times.years, TIME_BINS),
            residuals=observed[:-1] - by_person(expected, bins, TIME_BINS),
        )
        return TrendSums(observed[-1] - g @ expected, cross_information, information, binned)

    def _weighted_information(self, evaluation: Evaluation, factor: Floats) -> Computation[Floats]:
        """Return the cases' sum of V times a factor for each risk set, which must not be negative."""
        case_weight = factor * self._case_weight
        sums = risk_set_sums(evaluation.at_risk, evaluation.tracked_sums, case_weight, self._turns)
        row_sums = RowSums(self._left_out, evaluation.beta, self._source.centre, self._tracked_ending)
        cumulative_hazard = accumulated(sums.steps[:, HAZARD])
        extra_hazard = sums.tied_corrections[:, HAZARD].copy()
        s2_over_s0 = yield from self._source.total(partial(row_sums.products, cumulative_hazard, extra_hazard))
        return self._information(s2_over_s0, sums.mean_products)
