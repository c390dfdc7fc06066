"""Rubin's rules."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from riskspark.core.arrays import Floats


@dataclass(frozen=True)
class Pooled:
    estimate: Floats
    within: Floats
    between: Floats
    """Covariance matrices; the second is already times 1 + 1 / sets."""
    sets: int
    complete_df: float

    @classmethod
    def of(cls, estimates: Floats, covariances: Floats, complete_df: float = np.inf) -> "Pooled":
        sets, mean = len(estimates), estimates.mean(axis=0)
        between = (estimates - mean).T @ (estimates - mean) * (1 + 1 / sets) / max(sets - 1, 1)
        return cls(mean, covariances.mean(axis=0), between, sets, complete_df)

    @property
    def covariance(self) -> Floats:
        return self.within + self.between

    @property
    def _share(self) -> Floats:
        """Of each variance, that which is due to the missing values."""
        return np.diag(self.between) / np.maximum(np.diag(self.covariance), 1e-300)

    @property
    def df(self) -> Floats:
        """Barnard and Rubin's (1999)."""
        share, n = np.maximum(self._share, 1e-4), self.complete_df
        observed = (1 - 2 / (n + 3)) * n * (1 - share)
        return 1 / (share**2 / (self.sets - 1) + 1 / observed)

    @property
    def missing_information(self) -> Floats:
        return self._share + (1 - self._share) * 2 / (self.df + 3)

    def wald(self, terms: list[int]) -> tuple[float, float]:
        """That these are all zero: D1 of Li, Raghunathan and Rubin (1991) times their number, and its p."""
        at, k, own = np.ix_(terms, terms), len(terms), self.estimate[terms]
        increase = max(float(np.trace(np.linalg.solve(self.within[at], self.between[at]))) / k, 1e-12)
        statistic, t = float(own @ np.linalg.solve(self.within[at], own)) / (1 + increase), k * (self.sets - 1)
        df = (
            4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
            if t > 4
            else t * (1 + 1 / k) * (1 + 1 / increase) ** 2 / 2
        )
        return statistic, float(special.fdtrc(k, min(df, 1e9), statistic / k))


def scale_reduction(trace: Floats) -> float:
    """Gelman and Rubin's R-hat of [chain, sweep]: near 1 once the chains have forgotten their start."""
    sweeps, within = trace.shape[1], trace.var(axis=1, ddof=1).mean() if trace.shape[1] > 1 else 0
    return (
        float(np.sqrt((sweeps - 1) / sweeps + trace.mean(axis=1).var(ddof=1) / within))
        if within > 0
        else np.nan
    )
