"""The score for a trend in time of each log hazard ratio of a Cox fit. Pfeiffer & Gail 4.3.1.

The alternative to proportional hazards is beta(t) = beta + slope g(t), where g is the time in years. Let s be a
case's Schoenfeld residual x - E, and V the covariance of x in her risk set. With weighted sums over the cases,
at the fitted coefficients and under the fit's own rule for ties,

    U = sum of s        U_g = sum of g s
    I = sum of V        I_g = sum of g V        I_gg = sum of g² V

The efficient score for the slopes is U_g - I_g I⁻¹ U, and its information is I_gg - I_g I⁻¹ I_g. Neither
depends on the origin of g, which is put at the first event time so that g is never negative.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.fitting.influence import InfluenceValues, by_person, no_estimates
from riskspark.fitting.partial_influence import PartialLikelihoodInfluence
from riskspark.fitting.proportionality import BinnedResiduals
from riskspark.kernels.partial_likelihood import CASE, NO_EVENT, RegressionRows, sums_before
from riskspark.kernels.sums import total_by
from riskspark.statistics.batch import Batch
from riskspark.statistics.regression.newton import Likelihood, independent_terms

TIME_BINS = 10
"""The residuals are averaged in this many bins of time, with about as many cases in each."""


class CaseTimes(NamedTuple):
    """When a regression's cases occur. Each array has a value for each risk set."""

    years: Floats
    cases: Floats
    """The number of cases, unweighted."""
    weight: Floats
    """The weight of the cases together."""

    @property
    def g(self) -> Floats:
        """The years since the first risk set of any stratum."""
        return self.years - self.years.min()

    @property
    def variance(self) -> float:
        """The variance of the cases' times."""
        mean = np.average(self.years, weights=self.weight)
        return float(np.average((self.years - mean) ** 2, weights=self.weight))

    def bins(self) -> Ints:
        """Return each risk set's bin. The cases of one time share a bin, so some bins may be empty."""
        _, time_of_set = np.unique(self.years, return_inverse=True)
        cases = total_by(time_of_set, self.cases)
        middle_rank = np.cumsum(cases) - cases / 2
        bin_of_time = np.minimum(TIME_BINS * middle_rank // cases.sum(), TIME_BINS - 1)
        return bin_of_time.astype(np.int64)[time_of_set]


class TrendSums(NamedTuple):
    """The sums that the module's docstring defines, apart from U and I."""

    score: Floats
    """U_g."""
    cross_information: Floats
    """I_g."""
    information: Floats
    """I_gg."""
    binned: BinnedResiduals


def case_sums(g: Floats, bins: Ints, left_out: int, centre: Floats, rows: RegressionRows) -> Floats:
    """Return the cases' sum of w x in each bin, and in a last row their sum of w g x."""
    cases = np.flatnonzero((rows.ending == CASE) & (rows.fold != left_out))
    risk_set = rows.end_set[cases] - 1
    weighted_x = rows.weight[cases, None] * (rows.x[cases] - centre)
    return np.vstack([by_person(weighted_x, bins[risk_set], TIME_BINS), g[risk_set] @ weighted_x])


@dataclass(frozen=True)
class TimeTrend:
    """The efficient score for the slopes, at a fit's coefficients."""

    times: CaseTimes
    score: Floats
    information: Floats
    projection: Floats
    """I⁻¹ I_g: the regression of U_g on U."""
    is_testable: Mask
    """Whether each column times g is more than a combination of the model's columns and earlier such ones."""
    information_of_fit: Floats
    """I."""
    binned: BinnedResiduals

    @classmethod
    def of(cls, times: CaseTimes, at_fit: Likelihood, covariance: Floats, sums: TrendSums) -> "TimeTrend":
        """Take from the score for the slopes what the coefficients account for. `covariance` is I⁻¹."""
        terms = len(covariance)
        projection = covariance @ sums.cross_information
        joint_information = np.block(
            [[at_fit.information, sums.cross_information], [sums.cross_information, sums.information]]
        )
        is_independent = independent_terms(joint_information, np.ones(2 * terms, dtype=bool))
        return cls(
            times=times,
            score=sums.score - at_fit.score @ projection,
            information=sums.information - sums.cross_information @ projection,
            projection=projection,
            is_testable=is_independent[terms:],
            information_of_fit=at_fit.information,
            binned=sums.binned,
        )


@dataclass(frozen=True)
class TrendInfluence:
    """The derivative of the efficient score in one person's weight, for its sandwich variance.

    It is her sum of g (x - E) (dN - r dH), less the projection of that on her score residual.
    """

    on_fit: PartialLikelihoodInfluence
    g: Floats
    projection: Floats

    @cached_property
    def _weighted_by_time(self) -> PartialLikelihoodInfluence:
        """The fit's influence with each step of the baseline multiplied by g."""
        on_fit = self.on_fit
        steps = self.g[:, None] * np.diff(on_fit.cumulative_steps, axis=0)
        has_ties = on_fit.tracked_ending != NO_EVENT
        extra_steps = self.g[:, None] * on_fit.extra_steps if has_ties else on_fit.extra_steps
        return replace(on_fit, cumulative_steps=sums_before(steps), extra_steps=extra_steps)

    def __call__(self, batch: Batch, person: Ints, people: int) -> InfluenceValues:
        """Return the influence values of a batch's people."""
        scored = self.on_fit.scored_rows(batch)
        on_trend = self._weighted_by_time.score_residuals(scored, case_factor=self.g)
        efficient = on_trend - self.on_fit.score_residuals(scored) @ self.projection
        return InfluenceValues(by_person(efficient, person[scored.origin], people), no_estimates(people))
