"""The check that no one person decides the Cox model of censoring behind a Fine-Gray fit's weights.

Those weights are at most 1, so none can outweigh the rest. But one extreme value of a term pulls its
coefficient towards 0, and everyone's weights then ignore what censoring depends on.

Let U be a person's weighted score residual in a term, S the sum of U² over everyone else, and d the number of
censorings. Leaving her out moves the coefficient by about |U| / sqrt(S) standard errors. That is a change of
|U| / sqrt(S d) in the log hazard ratio per standard deviation of the term.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from riskspark.core.arrays import Floats, Mask
from riskspark.core.errors import listing
from riskspark.core.notes import Note
from riskspark.core.statistic import Computation, Total
from riskspark.fitting.partial_influence import PartialLikelihoodInfluence
from riskspark.kernels.partial_likelihood import CASE
from riskspark.statistics.batch import Batch
from riskspark.statistics.censoring_check import CENSORING_DEPENDS_ON_RISK

FEWEST_STANDARD_ERRORS = 3
SMALLEST_CHANGE = 0.05
"""These two are the evidence and the size that `CENSORING_DEPENDS_ON_RISK` states."""


@dataclass(frozen=True)
class _Residuals:
    """The largest U² and the sum of U², by term. Those of separate rows add."""

    largest: Floats
    total: Floats
    is_indicator: Mask
    """An indicator has no extreme values, though one person may be most of a rare level."""
    censorings: int

    @classmethod
    def of(cls, influence: PartialLikelihoodInfluence, batch: Batch) -> "_Residuals":
        scored = influence.scored_rows(batch)
        squares = (influence.score_residuals(scored) * batch.weight[scored.origin, None]) ** 2
        return cls(
            largest=squares.max(axis=0, initial=0.0),
            total=squares.sum(axis=0),
            is_indicator=((scored.rows.x == 0) | (scored.rows.x == 1)).all(axis=0),
            censorings=int((scored.rows.ending == CASE).sum()),
        )

    def __add__(self, other: "_Residuals") -> "_Residuals":
        return _Residuals(
            np.maximum(self.largest, other.largest),
            self.total + other.total,
            self.is_indicator & other.is_indicator,
            self.censorings + other.censorings,
        )


def check_censoring_outliers(influence: PartialLikelihoodInfluence) -> Computation[list[Note]]:
    """Warn, after one pass, of the columns in which one person decides this Cox model of censoring."""
    residuals = yield Total(partial(_Residuals.of, influence))
    of_others = residuals.total - residuals.largest
    least_ratio = max(FEWEST_STANDARD_ERRORS**2, SMALLEST_CHANGE**2 * residuals.censorings)
    is_decided = (residuals.largest > least_ratio * of_others) & ~residuals.is_indicator
    (formula,) = influence.risk_sets.formulas
    factors = [factor for term in np.flatnonzero(is_decided) for factor, _ in formula.columns[term]]
    columns = dict.fromkeys(name for factor in factors for name in formula.factors[factor].numbers)
    if not columns:
        return []
    template = (
        "One extreme value of {columns} decides the Cox model of censoring, so the Fine-Gray weights may not "
        "allow for what censoring depends on, and the coefficients and risks may be biased. Look for a "
        "mistake in that value, or put the column in bands with cut() in the formula of `censoring`."
    )
    return [CENSORING_DEPENDS_ON_RISK.warning(template, columns=listing(columns))]
