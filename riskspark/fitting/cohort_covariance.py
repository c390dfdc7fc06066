"""The covariance of a proportional hazards fit: of every cause's coefficients, and of its baseline."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from riskspark.core.arrays import Floats
from riskspark.core.statistic import Computation
from riskspark.fitting.baselines import BaselineGrid, CauseFit
from riskspark.fitting.influence import Influence, JointCovariance, joint_covariance
from riskspark.fitting.partial_influence import PartialLikelihoodInfluence
from riskspark.fitting.time_trends import TrendInfluence
from riskspark.models.fitted.registry import with_levels_following
from riskspark.statistics.sampling import SamplingDesign


class CohortCovariance(NamedTuple):
    """The covariances of the fits of all causes to the same people."""

    joint: Floats
    """That of each cause's coefficients, followed by the log baseline of each cause's blocks."""
    reported: list[Floats]
    """That of each cause's coefficients, as the table `coefficients` gives it."""
    of_trends: dict[str, Floats]
    """That of the score for the test of proportional hazards, by the name of each cause that has one."""


def cohort_covariance(
    causes: Sequence[CauseFit],
    grid: BaselineGrid | None,
    design: SamplingDesign,
    left_out: int,
    *,
    robust: bool,
    for_intervals: bool,
) -> Computation[CohortCovariance]:
    """Find the covariances, with one pass for the influence values unless the model's own will do.

    grid: the baseline's cells, if its blocks are wanted in the joint covariance.
    robust: whether to report sandwich errors whatever the design.
    for_intervals: whether intervals on risks will be made from the joint covariance.
    """
    influences = [_influence(cause, grid) for cause in causes]
    model_based = [cause.solution.fit.covariance for cause in causes]
    of_trends = {cause.name: cause.solution.trend.information for cause in causes if cause.solution.trend}
    if robust or design.weighted or for_intervals:
        # The trends come first, and only where the model's own variance will not do for them.
        robust_trends = [cause for cause in causes if cause.name in of_trends and (robust or design.weighted)]
        trends_by_model = [of_trends[cause.name] for cause in robust_trends]
        all_influences: list[Influence] = [*map(_trend_influence, robust_trends), *influences]
        sandwich = yield from joint_covariance(all_influences, design, left_out)
        after_trends = slice(sum(map(len, trends_by_model)), None)
        coefficients_fixed = sandwich.in_sample[after_trends, after_trends]
        reported = _reported(trends_by_model + model_based, sandwich, design, robust)
        for cause in robust_trends:
            of_trends[cause.name] = reported.pop(0)
    else:
        # With the coefficients fixed, the log baseline of a block has the Poisson variance 1 / cases.
        of_blocks = [np.diag(1 / _cases_in_blocks(cause, grid)) for cause in causes] if grid else []
        coefficients_fixed = block_diag(*model_based, *of_blocks)
        reported = model_based
    level_slopes = block_diag(*(influence.level_slopes() for influence in influences))
    return CohortCovariance(with_levels_following(coefficients_fixed, level_slopes), reported, of_trends)


def _influence(cause: CauseFit, grid: BaselineGrid | None) -> PartialLikelihoodInfluence:
    influence = cause.solution.influence
    assert influence is not None
    return influence.in_blocks(grid.block_edges(cause)) if grid else influence


def _trend_influence(cause: CauseFit) -> TrendInfluence:
    trend = cause.solution.trend
    assert trend is not None
    return TrendInfluence(_influence(cause, None), trend.times.g, trend.projection)


def _cases_in_blocks(cause: CauseFit, grid: BaselineGrid) -> Floats:
    return np.add.reduceat(cause.solution.cases, grid.block_edges(cause)[:-1])


def _reported(
    model_based: list[Floats], sandwich: JointCovariance, design: SamplingDesign, robust: bool
) -> list[Floats]:
    """Choose each cause's covariance to report: the model's own, as far as that holds."""
    reported = []
    start = 0
    for by_model in model_based:
        terms = slice(start, start + len(by_model))
        start = terms.stop
        if design.two_phase and not robust:
            # Lin and Ying's: the model's own for the whole cohort, plus that of drawing the sample from it.
            of_sampling = sandwich.in_sample[terms, terms] - sandwich.in_whole_cohort[terms, terms]
            reported.append(by_model + of_sampling)
        elif robust or design.weighted:
            reported.append(sandwich.in_sample[terms, terms])
        else:
            reported.append(by_model)
    return reported
