"""Rubin's rules, which make one estimate, variance and test from those of m imputed sets.

The estimate is the mean of the sets' estimates. Its variance is T = W + (1 + 1/m) B, where W is the mean of the
sets' variances and B is the sample variance of their estimates.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from riskspark.core.arrays import Floats

_TINY = 1e-300
"""What stands for a variance or a p-value of zero, where zero would give NaN."""
_LEAST_MISSING_SHARE = 1e-4
_LEAST_INCREASE = 1e-12
_MOST_DF = 1e9
"""These three keep the degrees of freedom finite when the sets agree."""


class PooledTest(NamedTuple):
    """A test that was pooled over imputed sets."""

    statistic: float
    p_value: float


@dataclass(frozen=True)
class Pooled:
    """A vector of estimates, pooled over imputed sets."""

    estimate: Floats
    within: Floats
    """W, the mean of the sets' covariance matrices."""
    between: Floats
    """(1 + 1/m) B, the covariance that the missing values add."""
    sets: int
    complete_df: float
    """The degrees of freedom that an estimate would have if nothing were missing."""

    @classmethod
    def of(cls, estimates: Floats, covariances: Floats, complete_df: float = np.inf) -> "Pooled":
        """Pool estimates [set, term] that have the covariances [set, term, term]."""
        sets = len(estimates)
        mean = estimates.mean(axis=0)
        deviations = estimates - mean
        between = deviations.T @ deviations * (1 + 1 / sets) / max(sets - 1, 1)
        return cls(mean, covariances.mean(axis=0), between, sets, complete_df)

    @classmethod
    def of_scalar(cls, estimates: Floats, variances: Floats) -> "Pooled":
        """Pool a single number, from its estimate and its variance in each set."""
        return cls.of(estimates[:, None], variances[:, None, None])

    @property
    def covariance(self) -> Floats:
        """T = W + (1 + 1/m) B, the covariance matrix of the pooled estimates."""
        return self.within + self.between

    @property
    def se(self) -> Floats:
        """The standard errors of the pooled estimates."""
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))

    @property
    def _missing_share(self) -> Floats:
        """The share of each variance that is due to the missing values: lambda = (1 + 1/m) B / T."""
        return np.diag(self.between) / np.maximum(np.diag(self.covariance), _TINY)

    @property
    def df(self) -> Floats:
        """The degrees of freedom of Barnard and Rubin (1999).

        1 / df = lambda² / (m - 1) + 1 / df_observed, where df_observed = n (1 - lambda) (n + 1) / (n + 3) and n
        is `complete_df`.
        """
        share = np.maximum(self._missing_share, _LEAST_MISSING_SHARE)
        n = self.complete_df
        observed_df = (1 - 2 / (n + 3)) * n * (1 - share)
        return 1 / (share**2 / (self.sets - 1) + 1 / observed_df)

    @property
    def missing_information(self) -> Floats:
        """The fraction of missing information: lambda + (1 - lambda) 2 / (df + 3)."""
        return self._missing_share + (1 - self._missing_share) * 2 / (self.df + 3)

    def wald(self, terms: list[int]) -> PooledTest:
        """Test that the k estimates b at these positions are all zero (Li, Raghunathan and Rubin 1991).

        D1 = b' W⁻¹ b / (k (1 + r)) is referred to an F distribution, where r = (1 + 1/m) trace(W⁻¹ B) / k is
        the mean relative increase in variance. The statistic returned is k D1, on the scale of a chi-square.
        """
        k = len(terms)
        estimate = self.estimate[terms]
        within = self.within[np.ix_(terms, terms)]
        between = self.between[np.ix_(terms, terms)]
        r = max(float(np.trace(np.linalg.solve(within, between))) / k, _LEAST_INCREASE)
        statistic = float(estimate @ np.linalg.solve(within, estimate)) / (1 + r)
        p_value = special.fdtrc(k, min(_df_of_d1(k, self.sets, r), _MOST_DF), statistic / k)
        return PooledTest(statistic, float(p_value))


def _df_of_d1(k: int, m: int, r: float) -> float:
    """Return the denominator's degrees of freedom for D1, with k terms, m sets and the relative increase r."""
    t = k * (m - 1)
    if t > 4:
        return 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
    return t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2


def pooled_p_value(p_values: Floats, df: int) -> float:
    """Pool the sets' chi-square tests on `df` degrees of freedom (Li, Meng, Raghunathan and Rubin 1991).

    With d the m statistics, r = (1 + 1/m) var(√d) estimates the relative increase in variance. Then
    D2 = (mean(d) / df - r (m + 1) / (m - 1)) / (1 + r) is F on df and df^(-3/m) (m - 1) (1 + 1/r)².
    """
    m = len(p_values)
    statistics = special.chdtri(df, np.maximum(p_values, _TINY))
    r = max((1 + 1 / m) * np.sqrt(statistics).var(ddof=1), _LEAST_INCREASE)
    d2 = (statistics.mean() / df - (m + 1) / (m - 1) * r) / (1 + r)
    denominator_df = df ** (-3 / m) * (m - 1) * (1 + 1 / r) ** 2
    return float(special.fdtrc(df, min(denominator_df, _MOST_DF), max(d2, 0)))


def scale_reduction(trace: Floats) -> float:
    """Return Gelman and Rubin's R-hat for a trace [chain, sweep]. It nears 1 as the chains forget their start.

    R-hat = √((n - 1) / n + B / W) over n sweeps, where B is the variance of the chains' means and W is the mean
    of their variances. It is NaN if no chain varies.
    """
    sweeps = trace.shape[1]
    if sweeps < 2:
        return np.nan
    within = trace.var(axis=1, ddof=1).mean()
    if not within > 0:
        return np.nan
    between = trace.mean(axis=1).var(ddof=1)
    return float(np.sqrt((sweeps - 1) / sweeps + between / within))
