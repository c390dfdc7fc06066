"""When an approximate interval rests on too little to cover, and what is then done with it.

The limits are those at which simulated coverage falls below about 90%; docs/methods/small-groups.md has the
figures. Just above them, Student's t replaces the normal quantile.
"""

import math
from dataclasses import dataclass
from enum import IntEnum

from scipy import special

from riskspark.core.metrics import MetricSpec
from riskspark.core.notes import Note
from riskspark.core.result_rows import Row
from riskspark.statistics.inference import (
    FEW_CASES,
    FEW_CLUSTERS,
    FEW_NON_CASES,
    LARGE_SAMPLE,
    LARGEST_EXPONENT,
    TAIL,
    UNEQUAL_WEIGHTS,
    Z,
)

FEWEST_CLUSTER_DF = 3.0
FEWEST_EFFECTIVE_CASES = 10
"""Where the cases' weights are unequal, an interval that depends on them needs this effective number."""
EQUAL_WEIGHTS = 0.8
"""The cases' weights are taken as equal while their effective number is at least this share of their number."""
CASES_FOR_NORMAL_RANKS = 15
"""With fewer cases or non-cases, a measure of the kind `Needs.RANKS` gets Student's t."""
_ROUNDING = 1e-9


class Needs(IntEnum):
    """The kinds of interval. The value is the fewest cases, and non-cases, with which one covers."""

    NO_CASES = -1
    """It is about the people or the non-cases, as a mean predicted risk is."""
    ANY_COUNT = 0
    """It is exact, or is that of a count on the log scale."""
    MEAN = 5
    """It is Wald's, for a regression coefficient or for a mean over everyone."""
    RANKS = 10
    """Its variance is that among the cases, as an AUC's is. This is the strictest kind."""


@dataclass(frozen=True)
class Support:
    """What an estimate rests on."""

    cases: float
    non_cases: float = math.inf
    """These two count rows."""
    efficiency: float = 1.0
    """The effective number of the cases, over their number."""
    has_unequal_weights: bool = False
    """Whether the cases of the whole sample have. A small group's own cases may not show it."""
    cluster_df: float = math.inf

    def why_no_interval(self, needs: Needs) -> str | None:
        """Return the note for an interval of this kind that would not cover, or else None."""
        if self.cluster_df < FEWEST_CLUSTER_DF - _ROUNDING:
            return FEW_CLUSTERS
        if self.cases < needs:
            return FEW_CASES
        if self.non_cases < needs:
            return FEW_NON_CASES
        if self._weights_matter(needs) and self.cases * self.efficiency < FEWEST_EFFECTIVE_CASES - _ROUNDING:
            return FEW_CASES if self.cases < FEWEST_EFFECTIVE_CASES else UNEQUAL_WEIGHTS
        return None

    def df(self, needs: Needs) -> float:
        """Return the degrees of freedom of an interval of this kind, or infinity if the normal one covers."""
        df = self.cluster_df if self.cluster_df < LARGE_SAMPLE else math.inf
        effective_cases = self.cases * self.efficiency
        if self._weights_matter(needs) and effective_cases < LARGE_SAMPLE:
            df = min(df, effective_cases - 1)
        rarer_outcome = min(self.cases, self.non_cases)
        if needs is Needs.RANKS and rarer_outcome < CASES_FOR_NORMAL_RANKS:
            df = min(df, rarer_outcome - 1)
        return df

    def _weights_matter(self, needs: Needs) -> bool:
        return self.has_unequal_weights and needs is not Needs.NO_CASES


def judge_interval(row: Row, support: Support, needs: Needs, measure: MetricSpec | None = None) -> None:
    """Take away a row's interval and p-value if they would mislead, or else widen them as Student's t asks.

    `measure` gives the scale and the range of the interval. A point of a curve has no column for the reason.
    """
    estimate, lower, upper = _columns_of(row)
    has_interval = row.get(lower) is not None and row.get(upper) is not None
    if not has_interval:
        return
    if why_not := support.why_no_interval(needs):
        for column in row.keys() & {lower, upper, "p_value"}:
            row[column] = None
        if "curve" not in row:
            other = row.get("note")
            row["note"] = Note("no_interval", "{why}; {other}", why=why_not, other=other) if other else why_not
        return

    df = support.df(needs)
    if df == math.inf:
        return
    stretch = float(special.stdtrit(df, 1 - TAIL)) / Z
    for limit in (lower, upper):
        row[limit] = _stretched(row[estimate], row[limit], stretch, measure)
    if row.get("p_value") is not None:
        row["p_value"] = float(2 * special.stdtr(df, special.ndtri(row["p_value"] / 2)))


def _columns_of(row: Row) -> tuple[str, str, str]:
    """Return the names of the row's estimate and of its two limits."""
    if "oe" in row:
        return "oe", "oe_lower", "oe_upper"
    return ("y" if "curve" in row else "estimate"), "lower", "upper"


def _stretched(estimate: float, limit: float, stretch: float, measure: MetricSpec | None) -> float:
    """Return a limit that lies so many times as far from the estimate, on the measure's scale."""
    if measure is not None and measure.scale == "log" and estimate > 0 and limit > 0:
        moved = estimate * math.exp(min(stretch * math.log(limit / estimate), LARGEST_EXPONENT))
    else:
        moved = estimate + stretch * (limit - estimate)
    return moved if measure is None else measure.within_range(moved)
