"""The Aalen-Johansen risk of a group of people by a horizon, beside their mean predicted risk.

In a whole cohort the predicted risk is taken as fixed, and the observed one has the infinitesimal-jackknife
variance. In a weighted sample both are estimates, and a further pass finds their covariance.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from riskspark.core.arrays import TIE, Floats, Ints
from riskspark.core.horizons import Horizon
from riskspark.core.limits import Limits
from riskspark.core.result_rows import Row
from riskspark.core.statistic import Computation, Total, once, together
from riskspark.statistics.estimates import variance_of_combination
from riskspark.statistics.inference import TAIL, TOO_LATE, positive
from riskspark.statistics.risk_sets import ANY_EVENT, CENSORED_AT_END, FindRiskSets, RiskSets, exits_of
from riskspark.statistics.samples import Sample
from riskspark.statistics.sampling import SamplingDesign, VarianceSums
from riskspark.statistics.survival_curves import StepCurve, aalen_johansen, pointwise_variances

NO_RISK = 1e-100
"""A mean risk below this is taken as zero."""
_STANDARD_ERROR_ROUNDING = 1e-13
"""A standard error below this share of the risks that it is of is rounding error."""
_LEAST_BINOMIAL_VARIANCE = 1e-14


@dataclass(frozen=True, kw_only=True)
class Incidence:
    """One cause in one group of people by the horizon, and what one model predicted of it."""

    people: int
    cases: int
    """These two count rows. The rest are weighted."""
    weight: float
    person_years: float
    predicted: float
    """The mean predicted risk."""
    bernoulli_variance: float
    """The mean of r (1 - r) over the predicted risks r."""
    observed: float
    """The Aalen-Johansen risk, or NaN if nobody was followed to the horizon."""
    covariance: Floats
    """The covariance matrix of the observed and the predicted risk."""
    upper_limit_if_no_case: float | None
    """The exact binomial limit for those followed to the horizon. A weighted sample has none."""

    @property
    def is_known(self) -> bool:
        """Whether the observed risk could be estimated."""
        return not math.isnan(self.observed)

    @property
    def counts(self) -> Row:
        """The numbers of people, cases and non-cases, as the column that disclosure control reads."""
        return {"cells": (self.people, self.cases, self.people - self.cases)}

    def _standard_error(self, of_observed: float, of_predicted: float) -> float:
        """Return the standard error of a linear combination of the two risks."""
        gradient = np.array([of_observed, of_predicted])
        standard_error = math.sqrt(variance_of_combination(self.covariance, gradient))
        rounding = _STANDARD_ERROR_ROUNDING * abs(gradient) @ np.nan_to_num([self.observed, self.predicted])
        return standard_error if standard_error > rounding else 0.0

    def _exact_limits(self, divided_by: float) -> Row:
        """Return limits for a group without a case, where the log scale gives none."""
        if self.cases or not self.upper_limit_if_no_case:
            return {}
        return {"lower": 0.0, "upper": self.upper_limit_if_no_case / divided_by}

    def observed_risk(self) -> Row:
        """Return the observed risk, with its interval on the log scale."""
        if not self.is_known:
            return {"note": TOO_LATE}
        return positive(self.observed, self._standard_error(1, 0), 1.0) | self._exact_limits(divided_by=1.0)

    def predicted_risk(self) -> Row:
        """Return the mean predicted risk. It has an interval only in a weighted sample."""
        standard_error = self._standard_error(0, 1)
        return positive(self.predicted, standard_error, 1.0) if standard_error else {"estimate": self.predicted}

    def ratio(self) -> Row:
        """Return O / E, whose standard error is that of O - (O / E) E, divided by E."""
        if not self.is_known:
            return {"note": TOO_LATE}
        if self.predicted < NO_RISK:
            return {"note": "no case was expected"}
        ratio = self.observed / self.predicted
        standard_error = self._standard_error(1, -ratio) / self.predicted
        return positive(ratio, standard_error) | self._exact_limits(divided_by=self.predicted)

    def variance_of_excess(self) -> float:
        """Return the variance of O - E, as numbers of cases."""
        return (self.weight * self._standard_error(1, -1)) ** 2

    def design_effect(self) -> float:
        """Return the variance of O - E over the binomial O (1 - O) / n, or 0 where that is unknown."""
        binomial = self.observed * (1 - self.observed)
        if not binomial > _LEAST_BINOMIAL_VARIANCE:
            return 0.0
        return self._standard_error(1, -1) ** 2 * self.weight / binomial


def _weighted_totals(end: int, risk_keys: Sequence[Hashable], sample: Sample) -> Floats:
    """Return the person-years to the end, then the sum of each risk r, then the sum of each r (1 - r)."""
    risks = [sample.values[key] for key in risk_keys]
    years = np.minimum(sample.time, end) * TIE
    bernoulli_variances = [risk * (1 - risk) for risk in risks]
    return np.array([sample.weight @ term for term in (years, *risks, *bernoulli_variances)])


@dataclass(frozen=True)
class _SumInfluences:
    """Adds up the products of the influences on each observed risk, and on each total of predicted risks."""

    design: SamplingDesign
    event_times: Ints
    end: int
    followed_from: int
    curves: list[StepCurve]
    mean_risks: Mapping[Any, float]

    def __call__(self, sample: Sample) -> VarianceSums:
        exits = exits_of(sample, self.event_times, self.end, self.followed_from)
        after_every_event = np.array([len(self.event_times)])
        on_observed = [curve.influence(exits, after_every_event) for curve in self.curves]
        on_predicted = [sample.values[key] - mean for key, mean in self.mean_risks.items()]
        return self.design.variance_sums(
            sample.weight, sample.unit, np.column_stack(on_observed + on_predicted)
        )


def _sample_covariances(
    sets: RiskSets,
    end: int,
    followed_from: int,
    curves: Mapping[int, StepCurve],
    mean_risks: Mapping[Any, float],
    causes: Mapping[Any, int],
) -> Computation[dict[Any, Floats]]:
    """Find the covariance matrix of each predicted risk and its observed one, in a weighted sample."""
    variance_sums = yield Total(
        _SumInfluences(sets.design, sets.event_times, end, followed_from, list(curves.values()), mean_risks)
    )
    to_means = np.array([1.0] * len(curves) + [1 / float(sets.weight.sum())] * len(mean_risks))
    joint = sets.design.variance(variance_sums) * np.outer(to_means, to_means)
    covariances = {}
    for position, key in enumerate(mean_risks):
        observed_and_predicted = [list(curves).index(causes[key]), len(curves) + position]
        covariances[key] = joint[np.ix_(observed_and_predicted, observed_and_predicted)]
    return covariances


def _cohort_covariances(
    sets: RiskSets, curves: Mapping[int, StepCurve], causes: Mapping[Any, int]
) -> dict[Any, Floats]:
    """Return those matrices where the predicted risks are fixed."""
    after_every_event = np.array([len(sets.event_times)])
    variances = {
        cause: pointwise_variances(sets, curve, after_every_event)[0] for cause, curve in curves.items()
    }
    return {key: np.diag([variances[cause], 0.0]) for key, cause in causes.items()}


def incidence(
    events: Sample,
    design: SamplingDesign,
    horizon: Horizon,
    causes: Mapping[Any, int],
    limits: Limits,
    followed_from: int,
) -> Computation[dict[Any, Incidence]]:
    """Set predicted risks against what happened. `causes` maps each risk's key to the event that it is of.

    Someone censored at or after `followed_from` counts as followed to the horizon.
    """
    end = horizon.ticks
    risk_keys = list(causes)
    sets: RiskSets
    sets, totals = yield from together(
        once(FindRiskSets(events, design, limits, end, followed_from)),
        once(Total(partial(_weighted_totals, end, risk_keys))),
    )
    weight = float(sets.weight.sum())
    predicted, bernoulli_variance = totals[1:].reshape(2, -1) / (weight or 1)
    curves = {cause: aalen_johansen(sets, cause, ANY_EVENT) for cause in sorted(set(causes.values()))}
    is_known = sets.reaches_end()

    if design.weighted and is_known:
        mean_risks = dict(zip(risk_keys, predicted, strict=True))
        covariances = yield from _sample_covariances(sets, end, followed_from, curves, mean_risks, causes)
    else:
        covariances = _cohort_covariances(sets, curves, causes)

    followed_to_end = float(sets.people[sets.state >= CENSORED_AT_END].sum())
    upper_limit_if_no_case = None
    if followed_to_end and not design.weighted:
        upper_limit_if_no_case = 1 - TAIL ** (1 / followed_to_end)

    incidences = {}
    for position, (key, cause) in enumerate(causes.items()):
        incidences[key] = Incidence(
            people=round(sets.people.sum()),
            cases=round(sets.people[sets.state == cause].sum()),
            weight=weight,
            person_years=float(totals[0]),
            predicted=float(predicted[position]),
            bernoulli_variance=float(bernoulli_variance[position]),
            observed=float(curves[cause].value[-1]) if is_known else math.nan,
            covariance=covariances[key],
            upper_limit_if_no_case=upper_limit_if_no_case,
        )
    return incidences
