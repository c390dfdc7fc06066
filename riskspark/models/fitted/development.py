"""What a fitted model remembers of its development data, which are those that it was fitted to.

No risk depends on it. The checks in `extrapolation` do.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np

from riskspark.core.arrays import TIE, Floats, Ints, Mask

MARGIN = 0.5
"""A value is far outside if it is beyond a bound by this share of that bound's distance from the mean."""


@dataclass(frozen=True)
class ValueRange:
    """Where a variable's values lay. Each bound is a round number that only a few people were beyond."""

    low: float
    mean: float
    high: float
    share_beyond: float
    """The largest share of the people that can have been beyond either bound."""

    def is_far_outside(self, values: Floats) -> Mask:
        """Return which values are beyond a bound by the margin, or below half of a positive lower bound."""
        lowest = self.low - MARGIN * (self.mean - self.low)
        if self.low > 0:
            lowest = max(lowest, self.low / 2)
        highest = self.high + MARGIN * (self.high - self.mean)
        return (values < lowest) | (values > highest)


@dataclass(frozen=True)
class ThinFollowUp:
    """The spans (start, end] of a model's time scale in which very few people were at risk."""

    stratum: Ints
    start: Floats
    end: Floats
    share_of_people: float
    """Roughly the largest share of the people that can have been at risk in one span of each stratum."""

    def years_within(self, stratum: Ints, start: Floats, stop: Floats) -> Floats:
        """Return how much of each person's (start, stop] lies in the thin spans of her stratum."""
        years = np.zeros(len(start))
        for each in np.unique(self.stratum):
            rows = stratum == each
            years[rows] = self._years_before(each, stop[rows]) - self._years_before(each, start[rows])
        return years

    def touches(self, strata: int, starts: Floats, ends: Floats) -> Mask:
        """Return which [stratum, cell] of a baseline reaches into a thin span. A step starts where it ends."""
        is_thin = np.zeros((strata, len(ends)), dtype=bool)
        for stratum, start, end in zip(self.stratum, self.start, self.end, strict=True):
            starts_in_time = np.where(starts == ends, starts <= end + TIE, starts < end - TIE)
            is_thin[stratum] |= starts_in_time & (ends > start + TIE)
        return is_thin

    def _years_before(self, stratum: int, time: Floats) -> Floats:
        start = self.start[self.stratum == stratum]
        end = self.end[self.stratum == stratum]
        at_ends = np.cumsum(end - start)
        at_starts = at_ends - (end - start)
        return np.interp(
            time, np.column_stack([start, end]).ravel(), np.column_stack([at_starts, at_ends]).ravel()
        )

    @classmethod
    def from_document(cls, document: Mapping[str, Any]) -> Self:
        """Make the spans that a saved model wrote down."""
        stratum, start, end = np.array([document[key] for key in ("stratum", "start", "end")], dtype=np.float64)
        return cls(stratum.astype(np.int64), start, end, float(document["share_of_people"]))


@dataclass(frozen=True)
class Development:
    """The facts about a model's development data."""

    ranges: Mapping[str, ValueRange] = field(default_factory=dict)
    """The range of each variable that its formulas read as a number."""
    thin: ThinFollowUp | None = None
    """It is None for a model that estimates no baseline, or whose follow-up is nowhere thin."""
    had_competing_events: bool = True

    def document(self) -> dict[str, Any]:
        """Return its part of a saved model."""
        return asdict(self)

    @classmethod
    def from_document(cls, document: Mapping[str, Any]) -> Self:
        """Make what `document` wrote down."""
        ranges = {}
        for name, numbers in document["ranges"].items():
            ranges[name] = ValueRange(**{key: float(number) for key, number in numbers.items()})
        thin = ThinFollowUp.from_document(document["thin"]) if document["thin"] else None
        return cls(ranges, thin, bool(document["had_competing_events"]))
