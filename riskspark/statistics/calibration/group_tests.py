"""Tests of O against R E in many groups at once, which hold their level however small the groups are.

Pearson's Q is chi-square only while each group expects several events and, in a weighted sample, shows its own
variance well. Otherwise the p-value is that of the score test for a random effect of the group:

    T = sum a (D² - V),  with D = O - R E  and  a = 1 / (R E + c φ).

V is the group's own estimate of the variance of D, which is O in a whole cohort. So D² - V is a sum of products
of the residuals of two different people or clusters. Under the null hypothesis its mean is zero, however badly
V is estimated, because V is subtracted and never divided by. φ is the dispersion of all groups together. A
large group counts as it does in Q, and one with fewer than c effective events counts less. If R was estimated,
D is first made orthogonal to E. T is referred to the chi-square, shifted and scaled, that has its first three
moments.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from riskspark.core.arrays import Floats, Mask, over
from riskspark.core.result_rows import Row
from riskspark.statistics.calibration.dispersion import Dispersion
from riskspark.statistics.effective_size import effective_clusters
from riskspark.statistics.inference import NO_VARIANCE, chi_square

HALF_WEIGHT_EVENTS = 10.0
"""This is c: a group that expects so many effective events has half the say of a large one."""
MOST_EXCESS_VARIANCE = 0.2
"""Q is taken as chi-square while its variance is at most this share too large."""
MOST_BIAS = 0.2
"""In a weighted sample, its mean may also be only this many standard deviations too large."""
MOST_SCATTER = 0.25
"""Groups' dispersions whose coefficient of variation is below this are taken as known."""
LEVEL_FOR_ONE_GROUP = 0.1
"""The share of a whole cohort's test's level that goes to the search for one outlying group."""
MOST_CORRELATED_GROUPS = 500
"""More groups than this are taken as uncorrelated, so that the driver holds no larger matrix."""
_LEAST_VARIANCE = 1e-60
_ROUNDING = 1e-9
_LEAST_P_VALUE = 1e-300

BY_SCORE_TEST = "the p-value is that of a score test, since some groups are too small for Pearson's"
AS_SCORE_TEST = "this is a score test on the scale of a chi-square, since the sample is too small for Pearson's"
ONE_CLUSTER_EACH = (
    "not estimated: no group has two clusters, so a difference between groups cannot be told from one between "
    "clusters"
)


class GroupTest(NamedTuple):
    """A test's columns of `metrics`, and I²."""

    columns: Row
    i_squared: float


class Score(NamedTuple):
    """T, with its variance and third central moment under the null hypothesis."""

    statistic: float
    variance: float
    third_moment: float
    share_beyond_chance: float
    """The share of sum a D² that is due to true differences between the groups: I² with the weights a."""

    def p_value(self) -> float:
        """Return the upper tail of the chi-square with these moments, on 8 / skewness² degrees of freedom."""
        if self.variance < _LEAST_VARIANCE or not self.third_moment > 0:
            return 1.0
        df = 8 * (self.variance**1.5 / self.third_moment) ** 2
        standardised = self.statistic / math.sqrt(self.variance)
        return float(special.chdtrc(df, max(df + standardised * math.sqrt(2 * df), 0.0)))


@dataclass(frozen=True)
class Hypothesis:
    """That O/E is one ratio R in all of the `tested` groups. Each of them expects events."""

    tested: Mask
    observed: Floats
    fitted: Floats
    """These two are O and R E in the tested groups."""
    ratio: float
    is_estimated: bool
    """Whether R is the overall O/E, and not 1."""

    @classmethod
    def of(cls, observed: Floats, expected: Floats, tested: Mask, common_ratio: bool) -> "Hypothesis":
        """Return the hypothesis of one common O/E, or else that every O/E is 1."""
        ratio = float(observed[tested].sum() / expected[tested].sum()) if common_ratio else 1.0
        return cls(tested, observed[tested], ratio * expected[tested], ratio, common_ratio)

    @property
    def df(self) -> int:
        """The degrees of freedom of Q."""
        return len(self.fitted) - self.is_estimated


class _Weighting:
    """The weights a, and the projection P = I - u u' that takes the estimated R out of √a D."""

    def __init__(self, null: Hypothesis, dispersion: float) -> None:
        self.a = 1 / (null.fitted + HALF_WEIGHT_EVENTS * dispersion)
        self.root = np.sqrt(self.a)
        along_ratio = self.root * (null.fitted / null.fitted.max())
        self.u = along_ratio / np.linalg.norm(along_ratio) * null.is_estimated
        self.kept = self.a * (1 - self.u**2)
        """What a group's own variance adds to the mean of |P √a D|²."""
        self._null = null

    def sum_of_squares(self) -> float:
        """Return |P √a D|²."""
        scaled = self.root * (self._null.observed - self._null.fitted)
        return float(scaled @ scaled - (self.u @ scaled) ** 2)

    def traces(self, covariance: Any) -> Floats:
        """Return the traces of the first three powers of P S, where S is the covariance matrix of √a D.

        `covariance` is that of D, dense or sparse.
        """
        root = sparse.diags_array(self.root)
        s = root @ covariance @ root
        su = s @ self.u
        usu = self.u @ su
        us2u = su @ su
        us3u = su @ (s @ su)
        first = s.trace() - usu
        second = (s * s).sum() - 2 * us2u + usu**2
        third = ((s @ s) * s).sum() - 3 * us3u + 3 * us2u * usu - usu**3
        return np.array([first, second, third])

    def poisson_moments(self, dispersion: float) -> tuple[float, float]:
        """Return T's variance and third moment if each O / φ is Poisson with a mean m.

        Then D² - V has the variance 2 m² and the third moment 8 m³ + 4 m², in units of φ².
        """
        fitted = self._null.fitted
        _, second, third = self.traces(sparse.diags_array(dispersion * fitted))
        return float(2 * second), float(8 * third + 4 * dispersion**4 * self.kept**3 @ fitted**2)


def _is_chi_square_in_cohort(null: Hypothesis) -> bool:
    """Return whether Q's variance is near 2 df. It is more by sum 1 / (R E), less k² / O if R is estimated."""
    with np.errstate(all="ignore"):
        excess = np.sum(1 / null.fitted) - null.is_estimated * len(null.fitted) ** 2 / null.fitted.sum()
    return bool(excess <= MOST_EXCESS_VARIANCE * 2 * null.df)


def _score_in_cohort(null: Hypothesis) -> Score:
    weighting = _Weighting(null, dispersion=1.0)
    sum_of_squares = weighting.sum_of_squares()
    statistic = float(sum_of_squares - weighting.kept @ null.observed)
    return Score(statistic, *weighting.poisson_moments(dispersion=1.0), _share(statistic, sum_of_squares))


def _share(part: float, whole: float) -> float:
    return min(part / whole, 1.0) if part > 0 and whole > 0 else 0.0


def _pearson(observed: Floats, fitted: Floats, df: int) -> GroupTest:
    """Return Q = sum (O - R E)² / (R E) as a chi-square, and I² = 1 - df / Q."""
    with np.errstate(over="ignore"):
        q = float(np.sum((observed - fitted) ** 2 / fitted))
    return GroupTest(chi_square(q, df), 1 - df / q if q > df else 0.0)


def compare_in_cohort(null: Hypothesis) -> GroupTest:
    """Return Q, with the p-value of T and of the most outlying group if Q is not chi-square.

    T is slow to see one small group with far too many events. The exact Poisson test of each group sees it, and
    Bonferroni's rule joins the tests.
    """
    pearson = _pearson(null.observed, null.fitted, null.df)
    if not null.df or _is_chi_square_in_cohort(null):
        return pearson
    score = _score_in_cohort(null)
    at_least_observed = special.gammainc(null.observed, null.fitted)[null.observed > 0]
    of_one_group = len(null.fitted) * float(at_least_observed.min(initial=1.0))
    p_value = min(score.p_value() / (1 - LEVEL_FOR_ONE_GROUP), of_one_group / LEVEL_FOR_ONE_GROUP, 1.0)
    return GroupTest(pearson.columns | {"p_value": p_value, "note": BY_SCORE_TEST}, score.share_beyond_chance)


def p_value_from_variances(null: Hypothesis, variances: Floats, variance_of_total: float) -> float | None:
    """Return T's p-value for estimates O that are no counts, or None where Q holds its level.

    Each group has its own estimate of the variance of D. What the variance of their total has beyond the sum of
    those is taken as one correlation between all groups, as clusters would give.
    """
    if not (variances.sum() > 0 and null.observed.sum() > 0):
        return None
    k = len(variances)
    dispersion = float(variances.sum() / null.observed.sum())
    se = np.sqrt(variances)
    correlation = min(float(over(max(variance_of_total - variances.sum(), 0.0), se.sum() ** 2 - se @ se)), 1.0)
    are_correlated = (k - 1) * correlation**2 > MOST_EXCESS_VARIANCE
    # In a simple cohort a group's variance is that of its count. Weights and heavy censoring make it scatter.
    has_events = null.observed > 0
    scatter = np.std(variances[has_events] / null.observed[has_events]) / dispersion
    bias = np.sum(2 * dispersion / null.fitted) if scatter > MOST_SCATTER else 0.0
    is_biased = bias > MOST_BIAS * math.sqrt(2 * k)
    if not (are_correlated or is_biased) and _is_chi_square_in_cohort(
        replace(null, fitted=null.fitted / dispersion)
    ):
        return None

    weighting = _Weighting(null, dispersion)
    # A variance from n events has a square that is too large by 1 / n of itself.
    shown = variances * np.sqrt(np.maximum(1 - over(variances, null.observed**2), 0.0))
    null_se = np.sqrt(np.maximum(shown, dispersion * null.fitted))
    covariance = correlation * np.outer(null_se, null_se) + (1 - correlation) * np.diag(null_se**2)
    _, second, third = weighting.traces(covariance)
    third_moment = 8 * third + 4 * dispersion**4 * weighting.a**3 @ null.fitted**2
    statistic = float(weighting.sum_of_squares() - weighting.a @ variances)
    return Score(statistic, 2 * second, third_moment, share_beyond_chance=0.0).p_value()


class SampleComparison:
    """A hypothesis in a weighted sample, with the covariance of the groups' D under it."""

    def __init__(self, null: Hypothesis, dispersion: Dispersion) -> None:
        residuals = dispersion.residuals
        self.null = null
        self._own_dispersion = dispersion.factor[null.tested]
        self._residuals = residuals
        self._of_clusters = None
        if residuals.design.clustered:
            self._of_clusters = residuals.of_clusters(null.ratio)[:, null.tested]
        self.covariance = self._covariance()
        # People vary by the events that they had. Clusters vary also by those that they lack.
        events = null.fitted if residuals.design.clustered else null.observed
        self.dispersion = float(over(self.covariance.trace(), events.sum()))
        """φ, the dispersion of all the groups together."""
        self._weighting = _Weighting(null, self.dispersion)

    def _covariance(self) -> Any:
        """Return the covariance matrix of D. Under the hypothesis, clusters vary about zero in any stratum."""
        null, residuals = self.null, self._residuals
        is_too_large = len(null.tested) > MOST_CORRELATED_GROUPS
        if self._of_clusters is not None:
            if is_too_large:
                return sparse.diags_array(self._of_clusters.power(2).sum(axis=0))
            return (self._of_clusters.T @ self._of_clusters).toarray()
        if is_too_large:
            return sparse.diags_array(residuals.variance(null.ratio)[null.tested])
        return residuals.covariance(null.ratio)[np.ix_(null.tested, null.tested)]

    def why_no_test(self) -> str | None:
        """Return the note for a sample that cannot show how its groups vary by chance, or else None."""
        if self._of_clusters is not None and self.share_between_clusters().max() < _ROUNDING:
            return ONE_CLUSTER_EACH
        shows_variance = self.dispersion > 0 and not np.isnan(self._own_dispersion).any()
        return None if shows_variance and self.score.variance > 0 else NO_VARIANCE

    def effective_counts(self) -> tuple[Floats, Floats]:
        """Return O and R E, each divided by the group's own dispersion."""
        return self.null.observed / self._own_dispersion, self.null.fitted / self._own_dispersion

    def test(self) -> GroupTest:
        """Return Q of the effective counts if that is chi-square, or else the chi-square with T's p-value."""
        null = self.null
        if self.is_chi_square():
            observed, fitted = self.effective_counts()
            if null.is_estimated:
                fitted = fitted * observed.sum() / fitted.sum()
            return _pearson(observed, fitted, null.df)
        p_value = self.score.p_value()
        statistic = float(special.chdtri(null.df, max(p_value, _LEAST_P_VALUE)))
        columns = {"estimate": statistic, "df": null.df, "p_value": p_value, "note": AS_SCORE_TEST}
        return GroupTest(columns, self.score.share_beyond_chance)

    def is_chi_square(self) -> bool:
        """Return whether Q of the effective counts is near enough to chi-square.

        A variance that rests on n events or degrees of freedom makes the mean of the group's term 1 + 2 / n.
        Groups that share clusters or people are correlated, which adds to Q's variance.
        """
        residuals = self._residuals
        n = np.minimum(residuals.effective_events(), residuals.cluster_df)[self.null.tested]
        if not (n > 0).all() or np.sum(2 / n) > MOST_BIAS * math.sqrt(2 * self.null.df):
            return False
        per_variance = over(1.0, self.covariance.diagonal())
        squared_correlations = per_variance @ ((self.covariance * self.covariance) @ per_variance)
        return bool(squared_correlations <= (1 + MOST_EXCESS_VARIANCE) * len(n))

    def _own_products(self, by_cluster: Any) -> Floats:
        """Return |P √a x|² for each row x of an array [cluster, group]: a cluster's product with itself."""
        weighting = self._weighting
        return by_cluster.power(2) @ weighting.a - (by_cluster @ (weighting.root * weighting.u)) ** 2

    def share_between_clusters(self) -> Floats:
        """Return the share of each group's (R E)² from pairs of different clusters, or else of people."""
        residuals = self._residuals
        if self._of_clusters is None:
            return 1 - over(1.0, residuals.effective_non_cases[self.null.tested])
        return 1 - over(1.0, effective_clusters(residuals.expected_of_clusters)[self.null.tested])

    @cached_property
    def score(self) -> Score:
        """T. Its variance is that which the residuals show, or that of Poisson counts if that is more.

        With few events, the residuals' own estimate is often near zero.
        """
        weighting = self._weighting
        mean, second, third = weighting.traces(self.covariance)
        if not second > _ROUNDING * (weighting.a @ self.covariance.diagonal()) ** 2:
            return Score(0.0, 0.0, 0.0, 0.0)
        if self._of_clusters is None:
            with_themselves = (
                weighting.kept**2 @ self._residuals.fourth_power(self.null.ratio)[self.null.tested]
            )
        else:
            with_themselves = np.sum(self._own_products(self._of_clusters) ** 2)
        shown = 2 * (second - with_themselves)

        # What the groups' clusters have in common cancels when the groups are compared, and leaves less than φ.
        dispersion = self.dispersion * mean / (weighting.kept @ self.covariance.diagonal())
        of_poisson, third_of_poisson = weighting.poisson_moments(dispersion)
        if not of_poisson > _LEAST_VARIANCE:
            return Score(0.0, 0.0, 0.0, 0.0)
        say = (weighting.kept * self.null.fitted) ** 2
        variance = max(shown, of_poisson * (say @ self.share_between_clusters()) / say.sum())
        skewness = max(8 * third / (2 * second) ** 1.5, third_of_poisson / of_poisson**1.5)

        sum_of_squares = weighting.sum_of_squares()
        statistic = sum_of_squares - mean
        beyond_chance = self._squared_variation(statistic) * (weighting.kept @ self.null.fitted**2)
        return Score(statistic, variance, skewness * variance**1.5, _share(beyond_chance, sum_of_squares))

    def _squared_variation(self, statistic: float) -> float:
        mean_at_one = (self._weighting.kept * self.null.fitted**2) @ self.share_between_clusters()
        return float(over(max(statistic, 0.0), mean_at_one))

    @property
    def squared_variation(self) -> float:
        """The moment estimate of the variance of the groups' true O/E, over R²."""
        return self._squared_variation(self.score.statistic)
