"""Scaling an update's factor, so that the model expects as many cases as it did before."""

from dataclasses import replace
from functools import partial

import numpy as np

from riskspark.core.arrays import Floats
from riskspark.core.statistic import Computation
from riskspark.fitting.glm import Glm, GlmData, StackedRows
from riskspark.fitting.marker_ratios import LOG_HAZARD, Comparison, UpdateRegressions
from riskspark.kernels.partial_likelihood import CASE, RegressionRows
from riskspark.models.fitted.updated import Effect
from riskspark.statistics.regression.logistic import with_intercept
from riskspark.statistics.sampling import SamplingDesign


def _hazard_sums(left_out: int, rows: RegressionRows) -> Floats:
    weight = rows.weight * (rows.fold != left_out)
    return np.array([weight @ np.exp(rows.x[:, LOG_HAZARD]), weight.sum()])


def find_comparison(regressions: UpdateRegressions, is_cohort: bool) -> Computation[Comparison]:
    """Return the group that a likelihood ratio compares the cases with."""
    if not is_cohort:
        return Comparison(mean_hazard=None)
    hazard, people = yield from regressions.source.total(partial(_hazard_sums, regressions.left_out))
    return Comparison(mean_hazard=float(hazard / people))


def _level_sums(effect: Effect, is_cohort: bool, left_out: int, rows: RegressionRows) -> Floats:
    factor = np.exp(effect(rows.x))
    weight = rows.weight * (rows.fold != left_out)
    if is_cohort:
        hazard = np.exp(rows.x[:, LOG_HAZARD])
        return np.array([weight @ hazard, weight @ (hazard * factor)])
    is_case = rows.ending == CASE
    return np.array([weight @ (is_case / factor), weight @ is_case])


def log_scale(regressions: UpdateRegressions, effect: Effect, is_cohort: bool) -> Computation[float]:
    """Return the log of the number by which the factor must be multiplied to keep the expected cases.

    In a cohort that is the old cumulative hazard over the new. Otherwise it is the cases' mean of 1 / factor
    (Pfeiffer & Gail 5.4).
    """
    sums = partial(_level_sums, effect, is_cohort, regressions.left_out)
    numerator, denominator = yield from regressions.source.total(sums)
    return float(np.log(numerator / denominator))


def _factor_data(
    effect: Effect, given_columns: list[int], centre: Floats, comparison: Comparison, rows: RegressionRows
) -> GlmData:
    design = with_intercept(rows.x[:, given_columns].T, centre[given_columns], len(rows.x))
    everyone = np.ones(len(rows.x), dtype=bool)
    if not comparison.is_cohort:
        return GlmData(design, np.exp(-effect(rows.x)), rows.ending == CASE)
    weighted = StackedRows(np.flatnonzero(everyone), comparison.weight(rows))
    return GlmData(design, np.exp(effect(rows.x)), everyone, stacked=weighted)


def levelled_across(
    regressions: UpdateRegressions, comparison: Comparison, given_columns: list[int], effect: Effect
) -> Computation[Effect]:
    """Take out of a likelihood ratio any trend of its mean in the given columns, which follow the markers.

    A tilted ratio has such a trend if the marker's spread depends on them, and it would change the old model's
    own relative risks. The mean is that of `log_scale`, and its log is fitted as linear in the columns.
    """
    centre = regressions.source.centre
    data_of = partial(_factor_data, effect, given_columns, centre, comparison)
    glm = Glm("poisson", data_of, 1 + len(given_columns), regressions.left_out)
    fit, _ = yield from glm.fit(regressions.source, SamplingDesign(weighted=False))
    slopes = -fit.estimate[1:] if comparison.is_cohort else fit.estimate[1:]
    of_markers = [0.0] * given_columns[0]
    return replace(effect, beta=of_markers + slopes.tolist(), level=-float(slopes @ centre[given_columns]))
