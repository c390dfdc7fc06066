"""How O/E varies between groups, such as sites: O ~ Poisson(E exp(mu + tau z)), with z standard normal.

The model is fitted by maximum likelihood, with adaptive Gauss-Hermite quadrature over each site's z. Pooling
log(O/E) with weights O, the usual shortcut, is biased upwards when sites are small, and cannot take a site
without cases.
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
from riskspark.statistics.inference import LARGEST_EXPONENT, NO_VARIANCE, TAIL, chi_square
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
        definition="Pearson's Q against one O/E for all k groups, on k - 1 degrees of freedom.",
        lowest=0.0,
        reveals=_ALL_CASES,
    )
)
I_SQUARED = define_metric(
    MetricSpec(
        name="i_squared",
        label="I²",
        definition="The share of the variation between k groups that is beyond chance: 1 - (k - 1) / Q, or 0.",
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


def heterogeneity(column: str, observed: Floats, expected: Floats, events: float) -> ResultRows:
    """Return the rows of `metrics` on how O/E varies between the groups of a column.

    `observed` and `expected` are each group's effective counts, and `events` is the unweighted total. A group
    that is expected to have no case is left out.
    """
    why_not = NO_VARIANCE if np.isnan(observed).any() else "not estimated: it needs two groups, and cases"
    expects_cases = expected > 0
    observed, expected = observed[expects_cases], expected[expects_cases]
    if len(observed) >= 2 and observed.any():
        rows = _random_effects_rows(observed, expected) | _test_rows(observed, expected)
    else:
        rows = {spec: {"note": why_not} for spec in _METRICS}

    results = ResultRows()
    about = {"cause": "disease", "method": "cumulative_hazard", "grouping": column, "group": "all"}
    for spec in _METRICS:
        results.add("metrics", metric=spec.name, **about, **rows[spec], cells=(events,))
    return results


def _test_rows(observed: Floats, expected: Floats) -> dict[MetricSpec, Row]:
    """Return Q = sum (O - R E)² / (R E), where R is the overall O/E, and I² = 1 - df / Q."""
    fitted = expected * observed.sum() / expected.sum()
    q = float(np.sum((observed - fitted) ** 2 / fitted))
    df = len(observed) - 1
    return {
        HETEROGENEITY_CHI_SQUARE: chi_square(q, df),
        I_SQUARED: {"estimate": 1 - df / q if q > df else 0.0},
    }


def _random_effects_rows(observed: Floats, expected: Floats) -> dict[MetricSpec, Row]:
    """Return the pooled O/E of k sites, that of a new site, and tau.

    The pooled interval is exp(mu ± t se) on k - 1 degrees of freedom. That for a new site is
    exp(mu ± t √(se² + tau²)) on k - 2 (Higgins et al. 2009).
    """
    fit = random_effects(observed, expected)
    if fit is None:
        return {
            spec: {"note": "not estimated: the groups differ too much to pool"}
            for spec in _RANDOM_EFFECTS_METRICS
        }
    k = len(observed)
    p_value = 2 * special.stdtr(k - 1, -abs(fit.mu / fit.se))
    if k > 2:
        new_site = _ratio_with_t_interval(fit.mu, math.hypot(fit.se, fit.tau), k - 2)
    else:
        new_site = {"note": "not estimated: it needs three groups"}
    return {
        POOLED_OE: _ratio_with_t_interval(fit.mu, fit.se, k - 1) | {"p_value": p_value},
        POOLED_OE_PREDICTION: new_site,
        BETWEEN_GROUP_SD: {"estimate": fit.tau},
    }


def _ratio_with_t_interval(mu: float, se: float, df: int) -> Row:
    """Return exp(mu) with its interval. The standard error stays that of mu."""
    margin = special.stdtrit(df, 1 - TAIL) * se
    estimate, lower, upper = np.exp([mu, mu - margin, min(mu + margin, LARGEST_EXPONENT)]).tolist()
    return {"estimate": estimate, "se": se, "lower": lower, "upper": upper, "df": df}
