"""The p-values of the joint calibration regression, where its levels are too small for the chi-square."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse, special

from riskspark.core.arrays import Floats, over
from riskspark.core.result_rows import Row
from riskspark.statistics.calibration.group_tests import MOST_BIAS
from riskspark.statistics.calibration.joint_design import INTERCEPT, YEAR_1, JointDesign
from riskspark.statistics.effective_size import cluster_df, effective_number
from riskspark.statistics.inference import LARGE_SAMPLE
from riskspark.statistics.interval_limits import EQUAL_WEIGHTS, FEWEST_CLUSTER_DF, Needs, Support
from riskspark.statistics.sampling import SamplingDesign, UnitSums

TOO_MANY_TERMS = "not estimated: there are too few clusters or people for so many terms"
SMALL_LEVEL = (
    "not estimated: a level has too few clusters or effective cases to show its variance; "
    "chi_square and heterogeneity_chi_square do without it"
)
BY_EXACT_MOMENTS = "the p-value allows for levels that expect few cases"
BY_F = "the p-value is from an F distribution, since the variances rest on few cases or clusters"

_NESTED = 0.75
"""A level with less than this share of the sample's degrees of freedom has a variance of its own."""
_LARGE_MEAN = 20.0
"""A Poisson count with a greater mean has a deviance that is chi-square."""
_COUNTS = np.arange(80.0)[:, None]
"""The values that a Poisson count with a smaller mean takes."""


def for_small_levels(test: Row, fitted: Floats) -> Row:
    """Return a likelihood-ratio test of levels that expect these counts, with a p-value that holds its level.

    The deviance of a Poisson count whose mean is 1 to 3 has a mean near 1.15 and not 1, which adds up over many
    levels. The statistic is then referred to the scaled chi-square that has its exact mean and variance.
    """
    if "estimate" not in test:
        return test
    m = fitted[(fitted > 0) & (fitted < _LARGE_MEAN)]
    chance = np.exp(_COUNTS * np.log(m) - m - special.gammaln(_COUNTS + 1))
    deviance = 2 * (special.xlogy(_COUNTS, _COUNTS) - _COUNTS * np.log(m) - _COUNTS + m)
    means = (chance * deviance).sum(axis=0)
    variances = (chance * (deviance - means) ** 2).sum(axis=0)
    df = test["df"]
    bias = float(np.sum(means - 1))
    if bias <= MOST_BIAS * math.sqrt(2 * df):
        return test
    mean = df + bias
    scale = max(2 * df + float(np.sum(variances - 2)), df) / (2 * mean)
    return test | {"p_value": special.chdtrc(mean / scale, test["estimate"] / scale), "note": BY_EXACT_MOMENTS}


def term_supports(
    design: JointDesign,
    observed: Floats,
    cases: Floats,
    squared_weights: Floats,
    sampling: SamplingDesign,
    unit_scores: UnitSums | None,
) -> list[Support]:
    """Return what each term of a weighted sample rests on. One that is no level rests on the whole sample.

    The three arrays are each term's sums of w, 1 and w² over the cases. A cluster is in a level if it has a
    score for the level's term.
    """
    efficiency = over(effective_number(observed, squared_weights), cases)
    df = np.full(len(cases), np.inf)
    if sampling.clustered and unit_scores is not None:
        df = cluster_df(sampling, sparse.csr_array(unit_scores != 0, dtype=np.float64))
    has_unequal_weights = bool(efficiency[INTERCEPT] < EQUAL_WEIGHTS)

    levels = {YEAR_1, *(level for factor in design.terms_by_factor() for level in factor)}
    supports = []
    for term in range(len(cases)):
        source = term if term in levels else INTERCEPT
        supports.append(Support(cases[source], math.inf, efficiency[source], has_unequal_weights, df[source]))
    return supports


def for_small_sample(test: Row, supports: Sequence[Support], df_of_all: float) -> Row:
    """Return a Wald test W of q terms that rest on these `supports`, with a p-value that holds its level.

    W / q is referred to an F distribution, with one or both of these corrections:

    - The whole sample's clusters have d degrees of freedom. It is multiplied by (d - q + 1) / d, and its
      denominator has d - q + 1, as in Hotelling's T².
    - Levels show their own variances on only n degrees of freedom, as in Welch's analysis of variance. With
      L = sum 1 / n, it is divided by 1 + 2 L (q - 1) / (q (q + 2)), and its denominator has q (q + 2) / (3 L).
      It is also divided by the mean of 1 + 1 / n, since a sandwich variance is too low by that factor.

    The p-value stays that of the chi-square while W's mean is near q.
    """
    if "estimate" not in test:
        return test
    statistic, q = test["estimate"], test["df"]
    if df_of_all < q:
        return {"note": TOO_MANY_TERMS}
    own_df = []
    for support in supports:
        of_cases = support.cases * support.efficiency if support.has_unequal_weights else math.inf
        if of_cases < Needs.MEAN or support.cluster_df < FEWEST_CLUSTER_DF:
            return {"note": SMALL_LEVEL}
        own_df.append(min(of_cases - 1, support.cluster_df))

    most_bias = MOST_BIAS * math.sqrt(2 * q)
    total = sum(1 / df for df in own_df if df < _NESTED * df_of_all)
    is_welch_needed = 2 * total > most_bias
    if not (is_welch_needed or df_of_all < LARGE_SAMPLE or q * (q + 1) / df_of_all > most_bias):
        return test
    f = statistic / q * (1 - (q - 1) / df_of_all)
    denominator_df = df_of_all - q + 1
    if is_welch_needed:
        f /= (1 + 2 * total * (q - 1) / (q * (q + 2))) * (1 + total / len(own_df))
        denominator_df = min(denominator_df, q * (q + 2) / (3 * total))
    return test | {"p_value": float(special.fdtrc(q, denominator_df, f)), "note": BY_F}
