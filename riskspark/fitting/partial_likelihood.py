"""One likelihood for Cox's and Fine and Gray's models, matched sets and piecewise-constant hazards.

In the notation of `kernels.partial_likelihood`, with sums over the cases and w their weights,

    log likelihood = sum of w (beta x - log S0)
    score          = sum of w (x - E)
    information    = sum of w (S2 / S0 - E E')
    baseline step  = (weight of the cases) / S0, in each risk set

(Pfeiffer & Gail 4.6). Ties follow Breslow's rule, as here, or Efron's. The models differ only in their risk
sets. Profiling the bands' rates out of a Poisson likelihood leaves Breslow's form, with years at risk in the
exposure. Fine and Gray's model keeps those with a competing event in later risk sets, with weights.

An evaluation takes two sums over the rows: one for S0 and S1, and then one for S2 / S0 given the baseline.
"""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from riskspark.core.arrays import Floats, Mask, over
from riskspark.core.statistic import Computation, ready, together
from riskspark.fitting.partial_influence import PartialLikelihoodInfluence
from riskspark.fitting.row_source import RowSource
from riskspark.fitting.subdistribution import SubdistributionWeights
from riskspark.fitting.time_trends import TimeTrend
from riskspark.kernels.partial_likelihood import (
    CASE,
    ENDINGS,
    HAZARD,
    NO_EVENT,
    OTHER_EVENT,
    TIMES_MEAN,
    RegressionRows,
    RiskSetSums,
    expected_products,
    risk_set_changes,
    risk_set_sums,
    running_sums,
    sums_before,
)
from riskspark.kernels.sums import accumulated, total_by
from riskspark.statistics.regression.newton import Fit, Likelihood, maximise

Ties = Literal["efron", "breslow"]

ROUNDING = 1e-11
"""A difference below this share of what it was taken from is only rounding."""


@dataclass(frozen=True)
class RiskSetCounts:
    """The sums that do not depend on the coefficients. Those of separate rows add."""

    ending: Floats
    """[ending, risk set]: the weight of the rows that end there in that way."""
    entering: Floats
    """The weight of the rows that start in each risk set."""
    cases: Floats
    """The number of cases in each risk set, unweighted."""
    case_covariates: Floats
    """The sum over the cases of w x, with x about its centre."""

    def __add__(self, other: "RiskSetCounts") -> "RiskSetCounts":
        return RiskSetCounts(
            self.ending + other.ending,
            self.entering + other.entering,
            self.cases + other.cases,
            self.case_covariates + other.case_covariates,
        )

    def at_risk(self, restarts: Mask) -> Floats:
        """Return the weight of the rows in each risk set."""
        entering_next = np.append(self.entering[1:] * ~restarts[1:], 0)
        changes = self.ending.sum(axis=0) - entering_next
        return running_sums(changes[:, None], restarts, True)[:, 0]


def _counts(risk_sets: int, left_out: int, centre: Floats, rows: RegressionRows) -> RiskSetCounts:
    is_counted = rows.fold != left_out
    weight = rows.weight * is_counted
    is_case = (rows.ending == CASE) & is_counted
    ending_and_set = rows.ending.astype(np.int64) * risk_sets + rows.end_set - 1
    return RiskSetCounts(
        ending=total_by(ending_and_set, weight, ENDINGS * risk_sets).reshape(ENDINGS, risk_sets),
        entering=total_by(rows.first_set, weight, risk_sets),
        cases=total_by(rows.end_set[is_case] - 1, rows.multiplicity[is_case].astype(np.float64), risk_sets),
        case_covariates=weight[is_case] @ (rows.x[is_case, : len(centre)] - centre),
    )


def count_risk_sets(source: RowSource, left_out: int) -> Computation[RiskSetCounts]:
    """Count who enters and leaves each risk set, without one fold."""
    return source.total(partial(_counts, source.risk_sets.size, left_out, source.centre))


@dataclass(frozen=True)
class RowSums:
    """The two sums over the rows at one value of the coefficients. It travels to the executors."""

    left_out: int
    beta: Floats
    centre: Floats
    tracked_ending: int

    def changes(self, restarts: Mask, rows: RegressionRows) -> Floats:
        """Return the rows' part of the changes in S0 and S1."""
        return risk_set_changes(rows, self.left_out, self.beta, self.centre, restarts, self.tracked_ending)

    def products(self, cumulative_hazard: Floats, extra_hazard: Floats, rows: RegressionRows) -> Floats:
        """Return the rows' part of the cases' sum of S2 / S0."""
        return expected_products(
            rows, self.left_out, self.beta, self.centre, cumulative_hazard, extra_hazard, self.tracked_ending
        )


@dataclass(frozen=True)
class Evaluation:
    """The risk sets at the coefficients that were tried last. See `RiskSetSums` for the arrays' shapes."""

    beta: Floats
    at_risk: Floats
    """(S0, S1) of each risk set."""
    mean_covariates: Floats
    steps: Floats
    extra_steps: Floats
    """By last risk set, what a row with the tracked ending has beyond the steps of its own risk sets."""
    tracked_sums: Floats
    """The sums of r (1, x) over the rows that have the tracked ending in each risk set."""


@dataclass(frozen=True)
class PartialLikelihoodFit:
    """The coefficients that maximise a partial likelihood, and the baseline that goes with them."""

    fit: Fit
    baseline: Floats
    """The baseline hazard at the centre, in each risk set: a step at an event time, or the rate in a band."""
    cases: Floats
    """The number of cases in each risk set, unweighted."""
    is_entered: Mask
    """Whether any row starts in each risk set. For a band, that is whether anyone is followed in it."""
    influence: PartialLikelihoodInfluence | None
    counts: RiskSetCounts
    trend: TimeTrend | None = None
    """The score for the test of proportional hazards, which Cox's fit to everyone has."""


class PartialLikelihood:
    """The partial likelihood of a source's rows, without the fold `left_out`."""

    def __init__(
        self,
        source: RowSource,
        counts: RiskSetCounts,
        left_out: int,
        ties: Ties = "breslow",
        subdistribution: SubdistributionWeights | None = None,
    ) -> None:
        """The weights `subdistribution` make the risk sets Fine and Gray's, whose ties are Breslow's."""
        self._source = source
        self._counts = counts
        self._left_out = left_out
        self._subdistribution = subdistribution
        self._case_weight = counts.ending[CASE]
        self._latest: Evaluation | None = None
        if ties == "efron" and counts.cases.max() > 1:
            assert subdistribution is None
            self._turns = counts.cases.astype(np.int64)
            self._tracked_ending = CASE
        else:
            self._turns = (counts.cases > 0).astype(np.int64)
            self._tracked_ending = OTHER_EVENT if subdistribution else NO_EVENT

    def solve(self, with_influence: bool) -> Computation[PartialLikelihoodFit]:
        """Maximise the likelihood by Newton's method, from coefficients of zero."""
        terms = len(self._source.centre)
        fit = yield from maximise(self._evaluate, np.zeros(terms), np.ones(terms, dtype=bool))
        latest = self._latest
        assert latest is not None
        self._latest = None

        # The solver takes a last, tiny step without evaluating it. The baseline follows that to first order.
        last_step = fit.estimate - latest.beta
        with np.errstate(invalid="ignore"):
            baseline = latest.steps[:, HAZARD] - latest.steps[:, TIMES_MEAN] @ last_step
        influence = self._influence(fit, latest) if with_influence and not fit.diverging.any() else None
        counts = self._counts
        return PartialLikelihoodFit(fit, baseline, counts.cases, counts.entering > 0, influence, counts)

    def _evaluate(self, beta: Floats) -> Computation[Likelihood]:
        """Find the log likelihood, the score and the information at these coefficients."""
        self._latest = None  # its arrays are as large as the new ones
        restarts = self._source.risk_sets.restarts
        row_sums = RowSums(self._left_out, beta, self._source.centre, self._tracked_ending)
        layers = yield from self._source.total(partial(row_sums.changes, restarts))
        changes, tracked_sums = layers[0], layers[-1]

        with np.errstate(all="ignore"):  # a step too far is shortened by the solver
            at_risk = running_sums(changes, restarts, True)
            if self._subdistribution:
                at_risk += self._subdistribution.still_at_risk(tracked_sums)
            sums = self._risk_set_sums(at_risk, tracked_sums)
            extra_steps = sums.tied_corrections
            if self._subdistribution:
                extra_steps = self._subdistribution.later_steps(sums.steps)
            cumulative_hazard = accumulated(sums.steps[:, HAZARD])
            log_likelihood = float(beta @ self._counts.case_covariates - sums.log_denominator)
        self._latest = Evaluation(beta, at_risk, sums.mean_covariates, sums.steps, extra_steps, tracked_sums)

        if not np.isfinite(log_likelihood):
            return Likelihood(-np.inf, np.zeros_like(beta), np.zeros_like(sums.mean_products))
        if not len(beta):
            return Likelihood(log_likelihood, np.zeros(0), np.zeros((0, 0)))

        score = self._counts.case_covariates - self._case_weight @ sums.mean_covariates
        extra_hazard = extra_steps[:, HAZARD].copy()
        s2_over_s0, _ = yield from together(
            self._source.total(partial(row_sums.products, cumulative_hazard, extra_hazard)),
            self._in_second_sum(self._latest, score),
        )
        return Likelihood(log_likelihood, score, self._information(s2_over_s0, sums.mean_products))

    def _risk_set_sums(self, at_risk: Floats, tied: Floats) -> RiskSetSums:
        return risk_set_sums(at_risk, tied, self._case_weight, self._turns)

    def _in_second_sum(self, evaluation: Evaluation, score: Floats) -> Computation[None]:
        """Find what else a subclass needs of these coefficients, in the pass that finds the information."""
        return ready(None)

    def _information(self, s2_over_s0: Floats, mean_products: Floats) -> Floats:
        """Subtract the two sums. A column that is constant in every risk set gets zeros, not rounding."""
        information = s2_over_s0 - mean_products
        rounding_of_centring = ROUNDING**2 * self._source.centre**2 * self._case_weight.sum()
        varies = np.diag(information) > ROUNDING * np.diag(s2_over_s0) + rounding_of_centring
        return information * np.outer(varies, varies)

    def _influence(self, fit: Fit, latest: Evaluation) -> PartialLikelihoodInfluence:
        through_weights = None
        if self._subdistribution:
            through_weights = self._subdistribution.influence(
                latest.tracked_sums, latest.steps[:, :-1], latest.extra_steps[:, :-1]
            )
        return PartialLikelihoodInfluence(
            risk_sets=self._source.risk_sets,
            centre=self._source.centre,
            fit=fit,
            mean_covariates=latest.mean_covariates,
            cumulative_steps=sums_before(latest.steps),
            step_per_case=over(latest.steps[:, HAZARD], self._case_weight),
            tracked_ending=self._tracked_ending,
            extra_steps=np.zeros((0, 0)) if self._tracked_ending == NO_EVENT else latest.extra_steps,
            through_weights=through_weights,
        )
