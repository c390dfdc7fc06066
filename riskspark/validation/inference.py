"""Intervals and tests, all at the 95% level."""

import math

from scipy import special

from riskspark.errors import listing
from riskspark.fitting.newton import Fit
from riskspark.tables import Row

NO_CASES = "not estimated: no cases were observed, or none expected"
TAIL = 0.025
Z = float(special.ndtri(1 - TAIL))


def poisson_ratio(observed: float, expected: float) -> Row:
    """O/E with the exact Poisson interval, E fixed. Brentnall & Cuzick 4.4."""
    if not expected > 0:
        return {}
    lower = special.gammaincinv(observed, TAIL) if observed else 0.0
    upper = special.gammaincinv(observed + 1, 1 - TAIL)
    return {"oe": observed / expected, "oe_lower": float(lower) / expected, "oe_upper": float(upper) / expected}


def wald(estimate: float, se: float, null: float = 0.0) -> Row:
    if not math.isfinite(se):
        return {}
    p_value = 2 * special.ndtr(-abs(estimate - null) / se)
    return {
        "estimate": estimate,
        "se": se,
        "lower": estimate - Z * se,
        "upper": estimate + Z * se,
        "p_value": p_value,
    }


def chi_square(statistic: float, df: int) -> Row:
    if df < 1 or math.isnan(statistic):
        return {"df": df}
    statistic = max(statistic, 0.0)
    return {"estimate": statistic, "df": df, "p_value": special.chdtrc(df, statistic)}


def why_not_estimated(fit: Fit, terms: list[str], term: int) -> str | None:
    if fit.diverging.any():
        names = listing(name for name, runs in zip(terms, fit.diverging, strict=True) if runs)
        return f"not estimated: the fit does not converge, because {names} separates the cases from the rest"
    if fit.collinear[term]:
        return f"not estimated: {terms[term]} is constant, or a combination of the terms before it"
    return None
