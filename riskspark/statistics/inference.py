"""Confidence intervals and tests, all at the 95% level.

Most functions return the columns of a result row. A column that cannot be estimated is left out of the row.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from riskspark.core.arrays import Floats
from riskspark.core.errors import listing
from riskspark.core.result_rows import Row
from riskspark.statistics.pooling import Pooled
from riskspark.statistics.regression.newton import Fit

NO_CASES = "not estimated: no cases were observed, or none expected"
NEEDS_BOTH = "it needs cases and non-cases"
NO_VARIANCE = "not estimated: the sample has too few events or clusters to show its variance"
FEW_CASES = "no interval: there are too few cases for it to cover"
FEW_NON_CASES = "no interval: there are too few non-cases for it to cover"
FEW_CLUSTERS = "no interval: there are too few clusters for it to cover"
UNEQUAL_WEIGHTS = "no interval: the weights leave too small an effective number of cases for it to cover"
TOO_LATE = "nobody was followed to the horizon: choose an earlier one"

TAIL = 0.025
"""The probability beyond each limit of an interval."""
Z = float(special.ndtri(1 - TAIL))
"""The normal quantile that leaves `TAIL` above it: 1.96."""
LARGEST_EXPONENT = 700
"""The exponential of much more than this overflows."""
ROUNDING_ERROR = 1e-14
"""A standard error below this share of its estimate is only rounding."""
LARGE_SAMPLE = 30
"""With this many effective cases, and degrees of freedom among clusters, a variance is taken as known."""

Interval = Callable[[float, float], Row]
"""A function from an estimate and its standard error to the columns that give them with an interval."""


def poisson_limits(count: float, dispersion: float = 1.0) -> tuple[float, float]:
    """Return the exact limits for the mean of a Poisson count.

    They are the 2.5% point of Gamma(count) and the 97.5% point of Gamma(count + 1). A weighted count whose
    variance is `dispersion` times its mean is worth count / dispersion events. Its limits are those of that
    effective count, times the dispersion.
    """
    effective_count = count / dispersion
    lower = special.gammaincinv(effective_count, TAIL) if count else 0.0
    upper = special.gammaincinv(effective_count + 1, 1 - TAIL)
    return float(lower) * dispersion, float(upper) * dispersion


def poisson_ratio(observed: float, expected: float, dispersion: float = 1.0) -> Row:
    """Return O/E, with the exact Poisson limits of O divided by E (Brentnall & Cuzick 4.4)."""
    if not expected > 0:
        return {}
    if math.isnan(dispersion):  # A weighted sample without events says nothing of its variance.
        return {"oe": observed / expected}
    lower, upper = poisson_limits(observed, dispersion)
    return {"oe": observed / expected, "oe_lower": lower / expected, "oe_upper": upper / expected}


def normal(estimate: float, se: float) -> Row:
    """Return the interval estimate ± 1.96 se.

    A standard error of zero says only that nothing varied in this sample, so it gets no interval.
    """
    if not se:
        return {"estimate": estimate, "se": se}
    return {"estimate": estimate, "se": se, "lower": estimate - Z * se, "upper": estimate + Z * se}


def wald(estimate: float, se: float, null: float = 0.0, df: float = math.inf) -> Row:
    """Return Wald's interval, and the two-sided p-value for the true value being `null`.

    Both take (estimate - null) / se as normal, or as Student's t if `df` is finite.
    """
    if not math.isfinite(se):
        return {}
    if not se:
        return normal(estimate, se)
    distance = abs(estimate - null) / se
    if df == math.inf:
        return normal(estimate, se) | {"p_value": 2 * special.ndtr(-distance)}
    margin = special.stdtrit(df, 1 - TAIL) * se
    return {
        "estimate": estimate,
        "se": se,
        "lower": estimate - margin,
        "upper": estimate + margin,
        "p_value": 2 * special.stdtr(df, -distance),
    }


def probability(estimate: float, se: float) -> Row:
    """Return the normal interval, kept between 0 and 1."""
    return {column: _within_0_and_1(value) for column, value in normal(estimate, se).items()}


def proportion(estimate: float, se: float) -> Row:
    """Return Clopper and Pearson's interval for the effective sample size (Korn & Graubard 1998).

    That is the size n = p (1 - p) / se² of a simple sample whose proportion p would have this standard error.
    The limits are the 2.5% point of Beta(n p, n (1 - p) + 1) and the 97.5% point of Beta(n p + 1, n (1 - p)).
    """
    row = {"estimate": _within_0_and_1(estimate), "se": se}
    if not (se and 0 < estimate < 1):
        return row
    effective_size = estimate * (1 - estimate) / se**2
    successes = effective_size * estimate
    failures = effective_size * (1 - estimate)
    return row | {
        "lower": special.betaincinv(successes, failures + 1, TAIL),
        "upper": special.betaincinv(successes + 1, failures, 1 - TAIL),
    }


def positive(estimate: float, se: float, most: float = math.inf) -> Row:
    """Return the interval estimate * exp(± 1.96 se / estimate), which is normal on the log scale.

    It needs an estimate above zero. The upper limit is no more than `most`.
    """
    if not (estimate > 0 and se > ROUNDING_ERROR * estimate):
        return {"estimate": estimate, "se": se}
    factor = math.exp(min(Z * se / estimate, LARGEST_EXPONENT))
    return {"estimate": estimate, "se": se, "lower": estimate / factor, "upper": min(estimate * factor, most)}


def _within_0_and_1(value: float) -> float:
    return min(max(value, 0.0), 1.0)


def chi_square(statistic: float, df: int) -> Row:
    """Return a chi-square statistic with its degrees of freedom and its p-value."""
    if df < 1 or math.isnan(statistic):
        return {"df": df}
    statistic = max(statistic, 0.0)
    return {"estimate": statistic, "df": df, "p_value": special.chdtrc(df, statistic)}


def joint_wald_test(
    estimate: Floats,
    covariance: Floats,
    terms: Sequence[int],
    *,
    pooled: Pooled | None = None,
    least_eigenvalue: float = 1e-12,
    note_if_singular: str = NO_VARIANCE,
) -> Row:
    """Test that the coefficients at the positions `terms` are all zero.

    With b those coefficients and V their covariance, the statistic b' V⁻¹ b is chi-square on as many degrees of
    freedom as there are terms. It is computed as z' R⁻¹ z, from the z-scores and their correlation matrix R, so
    that the terms' units do not matter. If R has an eigenvalue below `least_eigenvalue`, the row has only the
    note. Coefficients that were `pooled` over imputed sets get the test D1 in its place.
    """
    terms = list(terms)
    if not terms:
        return chi_square(0.0, 0)
    block = covariance[np.ix_(terms, terms)]
    with np.errstate(all="ignore"):
        se = np.sqrt(np.diag(block))
        z = estimate[terms] / se
        correlation = block / np.outer(se, se)
    if not (np.isfinite(correlation).all() and np.linalg.eigvalsh(correlation)[0] > least_eigenvalue):
        return {"note": note_if_singular}
    if pooled is not None:
        test = pooled.wald(terms)
        return {"estimate": test.statistic, "p_value": test.p_value, "df": len(terms)}
    return chi_square(float(z @ np.linalg.solve(correlation, z)), len(terms))


def why_not_estimated(fit: Fit, terms: list[str], term: int) -> str | None:
    """Return the note for the term at this position if the fit has no estimate of it, or else None."""
    if fit.diverging.any():
        names = listing(name for name, diverges in zip(terms, fit.diverging, strict=True) if diverges)
        return f"not estimated: the fit does not converge, because {names} separates the cases from the rest"
    if fit.collinear[term]:
        return f"not estimated: {terms[term]} is constant, or a combination of the terms before it"
    return None
