"""The observed risk of a group as a weighted mean: the sum of w / G(T- | x) over its cases, over the sum of w.

With one stratum and no formula, this is the Aalen-Johansen risk of the population that G was fitted to.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
from scipy import sparse

from riskspark.core.arrays import CAUSES, DISEASE, Floats, Ints, Mask, ticks
from riskspark.core.horizons import Horizon
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Total, once, together
from riskspark.kernels.sums import total_by
from riskspark.statistics.calibration.incidence import Incidence
from riskspark.statistics.calibration.time_curve_rows import (
    CURVE_PAIRS,
    EXPECTED_ABSOLUTE_RISK,
    OBSERVED_ABSOLUTE_RISK,
)
from riskspark.statistics.censoring_model.model import CensoringModel, HorizonCensoring, PopulationCensoring
from riskspark.statistics.censoring_model.steps import LATEST
from riskspark.statistics.censoring_model.totals import WeightedTotals, in_columns, weighted_totals
from riskspark.statistics.estimates import Estimate, as_point
from riskspark.statistics.events import GroupName
from riskspark.statistics.groups import Grouping
from riskspark.statistics.inference import positive
from riskspark.statistics.risk_sets import MOST_UNKNOWN_SHARE
from riskspark.statistics.samples import Sample
from riskspark.statistics.sampling import SamplingDesign, Terms

UNFOLLOWED_BELOW = 0.01
"""A curve stops when G is below this for more than `MOST_UNKNOWN_SHARE` of the people."""

Point = tuple[float, float] | None
"""A risk and its standard error, or None where too many people could not be followed for so long."""


def _group_of(grouping: Grouping | None, sample: Sample) -> Ints:
    return sample.values[grouping.key].astype(np.int64) if grouping else np.zeros(len(sample), dtype=np.int64)


def _size(grouping: Grouping | None) -> int:
    return len(grouping) if grouping else 1


def _event_terms(grouping: Grouping | None, ends: Ints, sample: Sample) -> Terms:
    """Return a term for each [group, cause, interval of time], of which an event by the last end has one."""
    interval = np.searchsorted(ends, sample.time)
    has_event = (interval < len(ends)) & (sample.event >= DISEASE)
    column = (_group_of(grouping, sample) * len(CAUSES) + sample.event - DISEASE) * len(ends) + interval
    terms = in_columns(
        has_event.astype(np.float64), column * has_event, _size(grouping) * len(CAUSES) * len(ends)
    )
    terms.eliminate_zeros()
    return terms


def _group_terms(grouping: Grouping | None, risk_keys: Sequence[Any], sample: Sample) -> Terms:
    """Return a term for each group that is 1 for its people, and then such terms for each of these risks."""
    group = _group_of(grouping, sample)
    values = [np.ones(len(sample)), *(np.nan_to_num(sample.values[key]) for key in risk_keys)]
    return sparse.hstack([in_columns(value, group, _size(grouping)) for value in values], "csr")


def _covariance(totals: WeightedTotals, observed: Estimate, predicted: Estimate) -> Floats:
    """Return the covariance matrix of two estimates, from their variances and that of their sum."""
    of_observed, of_predicted, of_sum = (
        totals.variance(estimate.gradient) for estimate in (observed, predicted, observed + predicted)
    )
    covariance = (of_sum - of_observed - of_predicted) / 2
    return np.array([[of_observed, covariance], [covariance, of_predicted]])


def reweighted(
    unadjusted: Computation[list[dict[Any, Incidence]]],
    censoring: PopulationCensoring | None,
    grouping: Grouping | None,
    horizon: Horizon,
    causes: Mapping[Any, int],
    design: SamplingDesign,
) -> Computation[list[dict[Any, Incidence]]]:
    """Put the weighted mean in the place of each group's Aalen-Johansen risk, if there is a `censoring` model.

    `unadjusted` gives `incidence` for each group of the population, or without a `grouping` for all of it.
    """
    if censoring is None:
        return (yield from unadjusted)
    event_terms = partial(_event_terms, grouping, np.array([horizon.ticks]))
    group_terms = partial(_group_terms, grouping, list(causes))
    groups, totals = yield from together(
        unadjusted, weighted_totals(censoring.at[horizon], design, event_terms, group_terms)
    )
    events = totals.weighted.reshape(len(groups), len(CAUSES))
    people, *total_risks = totals.plain.reshape(-1, len(groups))

    for group, by_key in enumerate(groups):
        for (key, cause), total_risk in zip(causes.items(), total_risks, strict=True):
            if not by_key[key].is_known:
                continue
            observed = events[group, cause - DISEASE] / people[group]
            if design.weighted:
                covariance = _covariance(totals, observed, total_risk[group] / people[group])
            else:
                covariance = np.diag([totals.variance(observed.gradient), 0.0])
            by_key[key] = replace(by_key[key], observed=min(observed.value, 1.0), covariance=covariance)
    return groups


def _sum_unfollowed(model: CensoringModel, grouping: Grouping | None, ends: Ints, sample: Sample) -> Floats:
    """Return the weight, as [group, time], of those with next to no chance of being followed to each time."""
    relative = model.relative_hazard(sample)
    stratum = model.stratum(sample)
    group = _group_of(grouping, sample)
    every_stratum = np.arange(len(model.steps.longest))
    by_time = []
    for end in ends:
        chance = model.survival_after(model.steps.last_before(every_stratum, end)[stratum], relative)
        by_time.append(total_by(group, sample.weight * (chance < UNFOLLOWED_BELOW), _size(grouping)))
    return np.column_stack(by_time)


def _sum_weights(grouping: Grouping | None, sample: Sample) -> Floats:
    return total_by(_group_of(grouping, sample), sample.weight, _size(grouping))


class RiskCurves:
    """The weighted risk of each cause in each group of a population, at the times of a grid."""

    def __init__(self, totals: WeightedTotals, ends: Ints, is_known: Mask) -> None:
        self._totals = totals
        self._ends = ends
        self._is_known = is_known
        self._events = totals.weighted.reshape(len(is_known), len(CAUSES), len(ends))
        self._points: dict[tuple[int, str, float], Point] = {}

    def at(self, group: int, cause: str, years: float) -> Point:
        """Return one group's risk of a cause by a time of the grid."""
        if (group, cause, years) not in self._points:
            self._points[group, cause, years] = self._estimate(group, cause, years)
        return self._points[group, cause, years]

    def _estimate(self, group: int, cause: str, years: float) -> Point:
        point = int(np.searchsorted(self._ends, ticks(np.array(years))))
        if not self._is_known[group, point]:
            return None
        risk = self._events[group, CAUSES.index(cause), : point + 1].sum() / self._totals.plain[group]
        return min(risk.value, 1.0), math.sqrt(self._totals.variance(risk.gradient))


def risk_curves(
    censoring: PopulationCensoring, grouping: Grouping | None, years: Floats, design: SamplingDesign
) -> Computation[RiskCurves]:
    """Find the curves at these times, in one pass."""
    fitted = censoring.through_time
    ends = ticks(years)
    without_horizon = HorizonCensoring(fitted, np.full(len(censoring.covariates.strata), LATEST))
    event_terms = partial(_event_terms, grouping, ends)
    totals, unfollowed, weight = yield from together(
        weighted_totals(without_horizon, design, event_terms, partial(_group_terms, grouping, [])),
        once(Total(partial(_sum_unfollowed, fitted.model, grouping, ends))),
        once(Total(partial(_sum_weights, grouping))),
    )
    return RiskCurves(totals, ends, is_known=unfollowed <= MOST_UNKNOWN_SHARE * weight[:, None])


def reweight_curves(
    results: ResultRows, curves: Mapping[GroupName, Callable[[str, float], Point]], with_ratio_bands: bool
) -> None:
    """Put weighted risks in one model's curves of observed absolute risk, and of its ratio to the expected.

    `curves` gives each group's risk by cause and time. The ratio's band takes the expected risk as fixed.
    """
    ratio = next(pair.ratio for pair in CURVE_PAIRS if pair.observed is OBSERVED_ABSOLUTE_RISK)
    place_of = itemgetter("grouping", "group", "cause", "x")
    rows = results.rows["curves"]
    expected = {place_of(row): row["y"] for row in rows if row["curve"] == EXPECTED_ABSOLUTE_RISK.name}
    kept = []
    for row in rows:
        if row["curve"] in (OBSERVED_ABSOLUTE_RISK.name, ratio.name):
            grouping, group, cause, years = place_of(row)
            risk = curves[grouping, group](cause, years)
            if risk is None:
                continue
            point = as_point(positive(*risk, 1.0))
            if row["curve"] == ratio.name:
                shown = [column for column in point if column == "y" or with_ratio_bands]
                point = {
                    column: point[column] / expected[place_of(row)]
                    for column in shown
                    if point[column] is not None
                }
            row.update({"lower": None, "upper": None} | point)
        kept.append(row)
    rows[:] = kept
