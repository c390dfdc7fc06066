"""What the first pass fixes for a model: levels, knots, strata, the span of follow-up and the event times."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from riskspark.core.arrays import COMPETING, DISEASE, TIE, UNKNOWN_CAUSE, Floats, Ints, ticks
from riskspark.core.errors import InputError, listing
from riskspark.core.statistic import Statistic
from riskspark.fitting.fitter import study_of
from riskspark.formulas.formula import Formula
from riskspark.formulas.reading import Seen
from riskspark.formulas.time_scale import VARIABLES, TimeScaleName
from riskspark.inputs.strata import Strata
from riskspark.inputs.values import Labels
from riskspark.kernels.sums import patterns
from riskspark.statistics.batch import Batch

MOST_STRATA, MOST_TIMES = 1_000, 5_000_000


def on_clock(batch: Batch, scale: TimeScaleName) -> tuple[Floats, Floats]:
    """When each row starts and stops."""
    start = batch.entry_age if scale == "age" else study_of(batch).start
    return start, start + batch.follow_up


@dataclass(frozen=True)
class Followed:
    """One stratum's follow-up."""

    first: float
    last: float
    events: Ints
    """By cause."""
    times: Sequence[Ints]
    """By cause, in ticks; empty unless the model needs them."""
    years: set[int]
    """The whole years in which anyone is followed."""

    def __add__(self, other: "Followed") -> "Followed":
        times = [np.union1d(a, b) for a, b in zip(self.times, other.times, strict=True)]
        return Followed(
            min(self.first, other.first),
            max(self.last, other.last),
            self.events + other.events,
            times,
            self.years | other.years,
        )


@dataclass(frozen=True)
class DataSummary:
    seen: Seen
    strata: Strata
    followed: Sequence[Followed]

    @property
    def span(self) -> tuple[float, float]:
        return min(it.first for it in self.followed), max(it.last for it in self.followed)

    @property
    def events(self) -> Ints:
        return np.sum([it.events for it in self.followed], axis=0)


_Summary = tuple[Seen, dict[tuple[str, ...], Followed]]


@dataclass(frozen=True)
class SummariseData(Statistic[Batch, _Summary, DataSummary]):
    formulas: Sequence[Formula]
    scale: TimeScaleName
    strata: Sequence[str] = ()
    with_times: bool = False

    def summarise(self, batch: Batch) -> _Summary:
        (start, stop), variables = on_clock(batch, self.scale), study_of(batch).variables
        columns = [variables.labels[name] for name in self.strata]
        codes = np.array([it.coded_as(it.levels) for it in columns], dtype=np.float64).reshape(-1, len(batch))
        keys, stratum = patterns(codes)
        self._check(keys.shape[1], 0)
        followed = {}
        for k, key in enumerate(keys.T):
            rows = stratum == k
            either = batch.event == UNKNOWN_CAUSE
            times = [ticks(stop[rows & (either | (batch.event == event))]) for event in (DISEASE, COMPETING)]
            label = tuple(str(it.levels[int(code)]) for it, code in zip(columns, key, strict=True))
            distinct = [np.unique(each) for each in times if self.with_times]
            first, after = (it.astype(np.int64) for it in (np.floor(start[rows] + TIE), np.ceil(stop[rows])))
            present = np.cumsum(np.bincount(first, minlength=after.max() + 1) - np.bincount(after))
            years = set(np.flatnonzero(present).tolist()) | {int(first.min())}
            followed[label] = Followed(
                start[rows].min(), stop[rows].max(), np.array(list(map(len, times))), distinct, years
            )
        return Seen.of(self.formulas, variables.setting(VARIABLES[self.scale], stop)), followed

    def _check(self, strata: int, times: int) -> None:
        if strata > MOST_STRATA:
            raise InputError(
                f"The strata {listing(self.strata)} have more than {MOST_STRATA:,} values: merge some."
            )
        if times > MOST_TIMES:
            raise InputError(
                f"There are more than {MOST_TIMES:,} distinct event times: round them to whole days."
            )

    def merge(self, left: _Summary, right: _Summary) -> _Summary:
        followed = left[1] | {key: left[1][key] + it if key in left[1] else it for key, it in right[1].items()}
        self._check(len(followed), sum(len(each) for it in followed.values() for each in it.times))
        return left[0] + right[0], followed

    def finish(self, summary: _Summary) -> DataSummary:
        seen, by_label = summary
        strata, each = Strata.among(self.strata, by_label), np.arange(len(by_label))
        labels = {name: Labels(each, [key[k] for key in by_label]) for k, name in enumerate(self.strata)}
        followed: dict[int, Followed] = {}
        for stratum, it in zip(strata.of(labels, len(each)).tolist(), by_label.values(), strict=True):
            followed[stratum] = followed[stratum] + it if stratum in followed else it
        return DataSummary(seen, strata, [followed[stratum] for stratum in range(len(strata))])
