"""How O/E varies between sites: O ~ Poisson(E exp(mu + tau z)), with z standard normal for each site.

Fitted by maximum likelihood with adaptive Gauss-Hermite quadrature. Pooling log(O/E) with weights O, the
usual shortcut, is biased upwards when sites are small and cannot take a site without cases.
"""

import math
from functools import cache

import numpy as np
import scipy  # its `optimize` loads on first use
from scipy import special

from riskspark.core.arrays import Floats
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows, Row
from riskspark.statistics.inference import NO_VARIANCE, TAIL, chi_square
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

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(41)
LARGEST_TAU = 8.0


class _Posterior:
    """Each site's z at (mu, tau), as [site, node]. The likelihood's derivatives are moments of it (Louis)."""

    def __init__(self, observed: Floats, expected: Floats, mu: float, tau: float) -> None:
        o, log_mean = observed[:, None], np.log(expected)[:, None] + mu
        # The posterior mode solves z = tau (O - exp(log_mean + tau z)), which is Lambert's equation.
        curvature = special.wrightomega(2 * math.log(tau) + log_mean + tau**2 * o) if tau else 0 * o
        mode, spread = tau * o - curvature / (tau or 1), 1 / np.sqrt(1 + curvature)
        self.z = mode + spread * _NODES
        # Everything is taken relative to the mode, which keeps the digits at a site with millions of cases.
        at_mode, shift = np.exp(log_mean + tau * mode), tau * spread * _NODES
        rise = at_mode * np.expm1(shift)
        log_terms = o * shift - rise + (_NODES**2 - self.z**2) / 2 + np.log(_WEIGHTS * spread)
        peak = log_terms.max(axis=1, keepdims=True)
        terms = np.exp(log_terms - peak)
        mass = terms.sum(axis=1, keepdims=True)
        self.shares, self.mean, self.residual = terms / mass, at_mode + rise, o - at_mode - rise
        self.log_likelihoods = o * (mu + tau * mode) - at_mode + peak + np.log(mass)

    def mu_score(self) -> float:
        return float((self.shares * self.residual).sum(axis=1).sum())

    def likelihood(self) -> Likelihood:
        design = np.stack([np.ones_like(self.z), self.z])
        score = design * self.residual
        site_score = (self.shares * score).sum(axis=2, keepdims=True)
        information = np.einsum("asn,bsn,sn->ab", design, design, self.shares * self.mean)
        information -= np.einsum("asn,bsn,sn->ab", score - site_score, score - site_score, self.shares)
        return Likelihood(self.log_likelihoods.sum(), site_score.sum(axis=(1, 2)), information)


def random_effects(observed: Floats, expected: Floats) -> tuple[float, float, float]:
    """mu, its standard error, and tau."""
    common = math.log(observed.sum() / expected.sum())

    @cache
    def best_mu(tau: float) -> float:
        @cache
        def score(mu: float) -> float:
            return _Posterior(observed, expected, mu, tau).mu_score()

        reach = tau
        while tau and score(common - reach) * score(common + reach) > 0:
            reach *= 4
        return scipy.optimize.brentq(score, common - reach, common + reach, xtol=1e-13) if tau else common

    @cache
    def profile(tau: float) -> Likelihood:
        return _Posterior(observed, expected, best_mu(tau), tau).likelihood()

    # The profile can have a peak at zero and another beyond it, so find every peak on a grid.
    grid = np.geomspace(1e-4, LARGEST_TAU, 18)
    slopes = [profile(tau).score[1] for tau in grid]
    peaks = [0.0] + [LARGEST_TAU] * int(slopes[-1] > 0)
    for k in range(len(grid) - 1):
        if slopes[k] > 0 >= slopes[k + 1]:
            peaks.append(
                scipy.optimize.brentq(lambda tau: profile(tau).score[1], grid[k], grid[k + 1], xtol=1e-13)
            )
    tau = max(peaks, key=lambda tau: profile(tau).value)
    if tau == 0:
        return common, 1 / math.sqrt(observed.sum()), 0.0
    if tau == LARGEST_TAU:
        return math.nan, math.nan, math.nan
    return best_mu(tau), math.sqrt(np.linalg.inv(profile(tau).information)[0, 0]), tau


def heterogeneity(column: str, observed: Floats, expected: Floats, events: float) -> ResultRows:
    """The intervals use t on k - 1 degrees of freedom, and k - 2 for a new site (Higgins et al. 2009)."""
    why = NO_VARIANCE if np.isnan(observed).any() else "not estimated: it needs two groups, and cases"
    observed, expected = observed[expected > 0], expected[expected > 0]
    sites = len(observed)
    names = ("pooled_oe", "pooled_oe_prediction", "between_group_sd", "heterogeneity_chi_square", "i_squared")
    rows: dict[str, Row] = {name: {"note": why} for name in names}
    if sites >= 2 and observed.any():
        mu, se, tau = random_effects(observed, expected)
        fitted = expected * observed.sum() / expected.sum()
        q = float(np.sum((observed - fitted) ** 2 / fitted))
        rows["heterogeneity_chi_square"] = chi_square(q, sites - 1)
        rows["i_squared"] = {"estimate": 1 - (sites - 1) / q if q > sites - 1 else 0.0}
        rows["between_group_sd"] = {"estimate": tau}
        p_value = 2 * special.stdtr(sites - 1, -abs(mu / se))
        rows["pooled_oe"] = _ratio(mu, se, sites - 1) | {"p_value": p_value}
        rows["pooled_oe_prediction"] = (
            _ratio(mu, math.hypot(se, tau), sites - 2)
            if sites > 2
            else {"note": "not estimated: it needs three groups"}
        )
        if math.isnan(mu):
            for name in names[:3]:
                rows[name] = {"note": "not estimated: the groups differ too much to pool"}
    found = ResultRows()
    about = {
        "cause": "disease",
        "method": "cumulative_hazard",
        "grouping": column,
        "group": "all",
        "cells": (events,),
    }
    for name, row in rows.items():
        found.add("metrics", metric=name, **about, **row)
    return found


def _ratio(mu: float, se: float, df: int) -> Row:
    reach = special.stdtrit(df, 1 - TAIL) * se
    estimate, lower, upper = np.exp([mu, mu - reach, min(mu + reach, 700)]).tolist()
    return {"estimate": estimate, "se": se, "lower": lower, "upper": upper, "df": df}
