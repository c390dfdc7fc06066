"""How O/E varies between groups, such as sites: O ~ Poisson(E exp(mu + tau z)), with z standard normal.

The model is fitted by maximum likelihood, with adaptive Gauss-Hermite quadrature over each site's z. Pooling
log(O/E) with weights O, the usual shortcut, is biased upwards when sites are small, and cannot take a site
without cases.

A weighted sample of large groups is fitted by its effective counts. In small groups those would be biased,
since a group with a heavily weighted case has a high O and also a high dispersion. There the model is fitted by
moments.
"""

import math
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy  # Its `optimize` loads on first use.
from scipy import special

from riskspark.core.arrays import Floats
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows, Row
from riskspark.statistics.calibration.dispersion import Dispersion
from riskspark.statistics.calibration.group_tests import (
    GroupTest,
    Hypothesis,
    SampleComparison,
    compare_in_cohort,
)
from riskspark.statistics.inference import LARGE_SAMPLE, LARGEST_EXPONENT, NO_VARIANCE, TAIL
from riskspark.statistics.regression.newton import Likelihood

_ALL_CASES = "the cases in all of the groups"
POOLED_OE = define_metric(
    MetricSpec(
        name="pooled_oe",
        label="random-effects O/E",
        definition="The O/E of the median group, exp(mu), where the groups' log O/E are normal about mu.",
        lowest=0.0,
        scale="log",
        reveals=_ALL_CASES,
    )
)
POOLED_OE_PREDICTION = define_metric(
    MetricSpec(
        name="pooled_oe_prediction",
        label="O/E of a new group",
        definition="The random-effects O/E, with the interval in which the true O/E of a new group should lie.",
        lowest=0.0,
        scale="log",
        reveals=_ALL_CASES,
    )
)
BETWEEN_GROUP_SD = define_metric(
    MetricSpec(
        name="between_group_sd",
        label="between-group SD",
        definition="The standard deviation, tau, of the groups' true log O/E.",
        lowest=0.0,
        reveals=_ALL_CASES,
    )
)
HETEROGENEITY_CHI_SQUARE = define_metric(
    MetricSpec(
        name="heterogeneity_chi_square",
        label="heterogeneity chi-square",
        definition=(
            "Pearson's Q against one O/E for all k groups, on k - 1 degrees of freedom. Where the groups are "
            "too small for Q to be a chi-square, the p-value is that of a score test, and the note says so."
        ),
        lowest=0.0,
        reveals=_ALL_CASES,
    )
)
I_SQUARED = define_metric(
    MetricSpec(
        name="i_squared",
        label="I²",
        definition=(
            "The share of the variation between k groups that is beyond chance: 1 - (k - 1) / Q, or 0. "
            "Where the test is a score test, it is that share of the score test's sum of squares."
        ),
        lowest=0.0,
        highest=1.0,
        reveals=_ALL_CASES,
    )
)
_RANDOM_EFFECTS_METRICS = (POOLED_OE, POOLED_OE_PREDICTION, BETWEEN_GROUP_SD)
_METRICS = (*_RANDOM_EFFECTS_METRICS, HETEROGENEITY_CHI_SQUARE, I_SQUARED)

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(41)
LARGEST_TAU = 8.0
"""If the likelihood is still highest at this tau, the groups differ too much to pool."""
_TAU_GRID = np.geomspace(1e-4, LARGEST_TAU, 18)
_ROOT_TOLERANCE = 1e-13


class _Posterior:
    """The distribution of each site's z given its O, at one (mu, tau). Arrays are [site, node].

    With lambda(z) = E exp(mu + tau z), a site's likelihood is the integral over z of
    exp(O (mu + tau z) - lambda(z) - z² / 2). The nodes are centred on the integrand's mode, and scaled by its
    curvature there.
    """

    def __init__(self, observed: Floats, expected: Floats, mu: float, tau: float) -> None:
        o = observed[:, None]
        log_lambda_at_zero = np.log(expected)[:, None] + mu
        if tau:
            # The mode solves z = tau (O - lambda(z)). That is Lambert's equation in tau² lambda(z).
            tau_squared_lambda = special.wrightomega(2 * math.log(tau) + log_lambda_at_zero + tau**2 * o)
            mode = tau * o - tau_squared_lambda / tau
        else:
            tau_squared_lambda = mode = np.zeros_like(o)
        sd = 1 / np.sqrt(1 + tau_squared_lambda)
        self._z = mode + sd * _NODES

        # Everything is taken relative to the mode, which keeps the digits at a site with millions of cases.
        lambda_at_mode = np.exp(log_lambda_at_zero + tau * mode)
        log_rise = tau * sd * _NODES
        rise = lambda_at_mode * np.expm1(log_rise)
        self._lambda = lambda_at_mode + rise
        self._residual = o - lambda_at_mode - rise

        log_terms = o * log_rise - rise + (_NODES**2 - self._z**2) / 2 + np.log(_WEIGHTS * sd)
        log_largest = log_terms.max(axis=1, keepdims=True)
        terms = np.exp(log_terms - log_largest)
        total = terms.sum(axis=1, keepdims=True)
        self._probability = terms / total
        self._log_likelihoods = o * (mu + tau * mode) - lambda_at_mode + log_largest + np.log(total)

    def mu_score(self) -> float:
        """Return the derivative of the log likelihood in mu: the sum of the posterior means of O - lambda."""
        return float((self._probability * self._residual).sum(axis=1).sum())

    def likelihood(self) -> Likelihood:
        """Return the log likelihood in (mu, tau), with its derivatives by Louis's identities.

        If z were known, with x = (1, z), a site's score would be x (O - lambda) and its information
        lambda x x'. Its score is the posterior mean of that score. Its information is the posterior mean of
        that information, less the posterior variance of that score.
        """
        x = np.stack([np.ones_like(self._z), self._z])
        score_given_z = x * self._residual
        site_score = (self._probability * score_given_z).sum(axis=2, keepdims=True)
        deviation = score_given_z - site_score
        mean_information = np.einsum("asn,bsn,sn->ab", x, x, self._probability * self._lambda)
        score_variance = np.einsum("asn,bsn,sn->ab", deviation, deviation, self._probability)
        return Likelihood(
            self._log_likelihoods.sum(), site_score.sum(axis=(1, 2)), mean_information - score_variance
        )


class RandomEffects(NamedTuple):
    """The mean mu of the sites' log O/E, its standard error, and their standard deviation tau."""

    mu: float
    se: float
    tau: float


def random_effects(observed: Floats, expected: Floats) -> RandomEffects | None:
    """Maximise the likelihood, with mu profiled out. Return None if tau would be `LARGEST_TAU` or more."""

    @cache
    def best_mu(tau: float) -> float:
        return _best_mu(observed, expected, tau)

    @cache
    def profile(tau: float) -> Likelihood:
        return _Posterior(observed, expected, best_mu(tau), tau).likelihood()

    def slope(tau: float) -> float:
        _, in_tau = profile(tau).score
        return float(in_tau)

    # The profile can have a peak at zero and another beyond it, so every peak on a grid is found.
    peaks = [0.0]
    if slope(_TAU_GRID[-1]) > 0:
        peaks.append(LARGEST_TAU)
    for low, high in pairwise(_TAU_GRID):
        if slope(low) > 0 >= slope(high):
            peaks.append(scipy.optimize.brentq(slope, low, high, xtol=_ROOT_TOLERANCE))
    tau = max(peaks, key=lambda tau: profile(tau).value)

    if tau == LARGEST_TAU:
        return None
    if tau == 0:
        return RandomEffects(best_mu(tau), 1 / math.sqrt(observed.sum()), tau)
    covariance = np.linalg.inv(profile(tau).information)
    return RandomEffects(best_mu(tau), math.sqrt(covariance[0, 0]), tau)


def _best_mu(observed: Floats, expected: Floats, tau: float) -> float:
    """Return the mu that maximises the likelihood at this tau. At zero it is the log of the overall O/E."""
    overall = math.log(observed.sum() / expected.sum())
    if not tau:
        return overall

    @cache
    def score(mu: float) -> float:
        return _Posterior(observed, expected, mu, tau).mu_score()

    reach = tau
    while score(overall - reach) * score(overall + reach) > 0:
        reach *= 4
    return scipy.optimize.brentq(score, overall - reach, overall + reach, xtol=_ROOT_TOLERANCE)


def random_effects_by_moments(sample: SampleComparison) -> RandomEffects:
    """Estimate mu and tau in a weighted sample, from the squared coefficient of variation v of the true ratios.

    For log-normal ratios tau² = log(1 + v), and their median is their mean times exp(-tau² / 2). The mean is
    sum h O / sum h E, where h = 1 / (φ + v R E) weighs each group's O/E by the inverse of its variance. A small
    group's E is itself an estimate, which would bias the mean through h. So v counts there as at most 1 / 30.
    """
    null = sample.null
    v = sample.squared_variation
    h = 1 / (sample.dispersion + min(v, 1 / LARGE_SAMPLE) * null.fitted)
    mean_ratio = null.ratio * (h @ null.observed) / (h @ null.fitted)
    variance = h @ (sample.covariance @ h) + v * (h * null.fitted) ** 2 @ sample.share_between_clusters()
    tau_squared = math.log1p(v)
    se = math.sqrt(variance) / (h @ null.fitted)
    return RandomEffects(math.log(mean_ratio) - tau_squared / 2, float(se), math.sqrt(tau_squared))


def heterogeneity(
    column: str, observed: Floats, expected: Floats, events: float, dispersion: Dispersion | None = None
) -> ResultRows:
    """Return the rows of `metrics` on how O/E varies between the groups of a column.

    `observed` and `expected` are each group's weighted counts, and `events` is the unweighted total. Only a
    weighted sample has a `dispersion`. A group that is expected to have no case is left out.
    """
    rows = _rows_by_metric(observed, expected, dispersion)
    results = ResultRows()
    about = {"cause": "disease", "method": "cumulative_hazard", "grouping": column, "group": "all"}
    for spec in _METRICS:
        results.add("metrics", metric=spec.name, **about, **rows[spec], cells=(events,))
    return results


def _rows_by_metric(observed: Floats, expected: Floats, dispersion: Dispersion | None) -> dict[MetricSpec, Row]:
    if dispersion is not None and not observed.any():
        return _not_estimated(NO_VARIANCE)
    expects_cases = expected > 0
    k = int(expects_cases.sum())
    if k < 2 or not observed[expects_cases].any():
        return _not_estimated("not estimated: it needs two groups, and cases")
    null = Hypothesis.of(observed, expected, expects_cases, common_ratio=True)
    if dispersion is None:
        fit = random_effects(null.observed, expected[expects_cases])
        return _random_effects_rows(fit, k, k - 1) | _test_rows(compare_in_cohort(null))

    sample = SampleComparison(null, dispersion)
    if why_not := sample.why_no_test():
        return _not_estimated(why_not)
    df = k - 1
    if sample.is_chi_square():
        effective_observed, effective_fitted = sample.effective_counts()
        fit = random_effects(effective_observed, effective_fitted / null.ratio)
    else:
        fit = random_effects_by_moments(sample)
        if dispersion.residuals.design.clustered:
            df = min(df, max(round(dispersion.residuals.cluster_df_of_all), 1))
    return _random_effects_rows(fit, k, df) | _test_rows(sample.test())


def _not_estimated(why_not: str) -> dict[MetricSpec, Row]:
    return {spec: {"note": why_not} for spec in _METRICS}


def _test_rows(test: GroupTest) -> dict[MetricSpec, Row]:
    return {HETEROGENEITY_CHI_SQUARE: test.columns, I_SQUARED: {"estimate": test.i_squared}}


def _random_effects_rows(fit: RandomEffects | None, k: int, df: int) -> dict[MetricSpec, Row]:
    """Return the pooled O/E of k sites, that of a new site, and tau.

    The pooled interval is exp(mu ± t se) on `df` degrees of freedom, which are k - 1 unless the clusters have
    fewer. That for a new site is exp(mu ± t √(se² + tau²)) on at most k - 2 (Higgins et al. 2009).
    """
    if fit is None:
        return {
            spec: {"note": "not estimated: the groups differ too much to pool"}
            for spec in _RANDOM_EFFECTS_METRICS
        }
    p_value = 2 * special.stdtr(df, -abs(fit.mu / fit.se))
    if k > 2:
        new_site = _ratio_with_t_interval(fit.mu, math.hypot(fit.se, fit.tau), min(df, k - 2))
    else:
        new_site = {"note": "not estimated: it needs three groups"}
    return {
        POOLED_OE: _ratio_with_t_interval(fit.mu, fit.se, df) | {"p_value": p_value},
        POOLED_OE_PREDICTION: new_site,
        BETWEEN_GROUP_SD: {"estimate": fit.tau},
    }


def _ratio_with_t_interval(mu: float, se: float, df: int) -> Row:
    """Return exp(mu) with its interval. The standard error stays that of mu."""
    margin = special.stdtrit(df, 1 - TAIL) * se
    estimate, lower, upper = np.exp([mu, mu - margin, min(mu + margin, LARGEST_EXPONENT)]).tolist()
    return {"estimate": estimate, "se": se, "lower": lower, "upper": upper, "df": df}
