"""Intervals and tests, all at the 95% level."""

import math
from collections.abc import Callable

from scipy import special

from riskspark.core.errors import listing
from riskspark.core.result_rows import Row
from riskspark.statistics.regression.newton import Fit

NO_CASES = "not estimated: no cases were observed, or none expected"
NEEDS_BOTH = "it needs cases and non-cases"
NO_VARIANCE = "not estimated: the sample has too few events or clusters to show its variance"
TOO_LATE = "nobody was followed to the horizon: choose an earlier one"
TAIL = 0.025
Z = float(special.ndtri(1 - TAIL))


Interval = Callable[[float, float], Row]
"""An estimate and its standard error, to the columns that give them with an interval."""


def poisson_limits(count: float, dispersion: float = 1.0) -> tuple[float, float]:
    """The exact interval. A count with `dispersion` times its mean as variance is worth that much less."""
    worth = count / dispersion
    lower = special.gammaincinv(worth, TAIL) if count else 0.0
    return float(lower) * dispersion, float(special.gammaincinv(worth + 1, 1 - TAIL)) * dispersion


def poisson_ratio(observed: float, expected: float, dispersion: float = 1.0) -> Row:
    """O/E with the exact Poisson interval. Brentnall & Cuzick 4.4."""
    if not expected > 0:
        return {}
    if math.isnan(dispersion):  # a weighted sample without events says nothing of its variance
        return {"oe": observed / expected}
    lower, upper = poisson_limits(observed, dispersion)
    return {"oe": observed / expected, "oe_lower": lower / expected, "oe_upper": upper / expected}


def normal(estimate: float, se: float) -> Row:
    """An error of zero says only that nothing varied in this sample, so it gets no interval."""
    limits = {"lower": estimate - Z * se, "upper": estimate + Z * se} if se else {}
    return {"estimate": estimate, "se": se, **limits}


def wald(estimate: float, se: float, null: float = 0.0, df: float = math.inf) -> Row:
    if not math.isfinite(se):
        return {}
    if not se or df == math.inf:
        return normal(estimate, se) | ({"p_value": 2 * special.ndtr(-abs(estimate - null) / se)} if se else {})
    margin, p_value = special.stdtrit(df, 1 - TAIL) * se, 2 * special.stdtr(df, -abs(estimate - null) / se)
    return {
        "estimate": estimate,
        "se": se,
        "lower": estimate - margin,
        "upper": estimate + margin,
        "p_value": p_value,
    }


def probability(estimate: float, se: float) -> Row:
    """The normal interval, kept between 0 and 1."""
    return {name: min(max(value, 0.0), 1.0) for name, value in normal(estimate, se).items()}


def proportion(estimate: float, se: float) -> Row:
    """Clopper and Pearson's interval, for the sample size that would give this error (Korn & Graubard 1998)."""
    row = {"estimate": min(max(estimate, 0.0), 1.0), "se": se}
    if not (se and 0 < estimate < 1):
        return row
    people = estimate * (1 - estimate) / se**2
    yes, no = people * estimate, people * (1 - estimate)
    return row | {
        "lower": special.betaincinv(yes, no + 1, TAIL),
        "upper": special.betaincinv(yes + 1, no, 1 - TAIL),
    }


def positive(estimate: float, se: float, most: float = math.inf) -> Row:
    """The normal interval on the log scale, which needs an estimate above zero."""
    if not (estimate > 0 and se > 1e-14 * estimate):
        return {"estimate": estimate, "se": se}
    spread = math.exp(min(Z * se / estimate, 700))
    return {"estimate": estimate, "se": se, "lower": estimate / spread, "upper": min(estimate * spread, most)}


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
