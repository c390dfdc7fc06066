"""What the first pass fixes for a model: levels, knots, strata, the span of follow-up and the event times."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import COMPETING, DISEASE, TIE, UNKNOWN_CAUSE, Floats, Ints, ticks
from riskspark.core.errors import InputError, listing
from riskspark.core.limits import Limits
from riskspark.core.statistic import Statistic
from riskspark.fitting.episodes import start_and_stop
from riskspark.fitting.fitter import study_of
from riskspark.formulas.factor_values import FactorValues
from riskspark.formulas.formula import Formula
from riskspark.formulas.time_scale import VARIABLES, TimeScaleName
from riskspark.inputs.strata import Strata
from riskspark.inputs.values import Labels
from riskspark.kernels.sums import patterns, total_by
from riskspark.statistics.batch import Batch

BINS_PER_YEAR = 16
"""Person-years are counted in so many bins to a year."""


@dataclass(frozen=True)
class StratumFollowUp:
    """One stratum's follow-up on the model's time scale. An event of unknown cause counts for each cause."""

    rows: int
    first: float
    last: float
    events: Ints
    """The number of events of each cause."""
    event_times: Sequence[Ints]
    """The distinct event times of each cause, in ticks. It is empty unless the model needs them."""
    years_followed: set[int]
    """The whole years in which anyone is followed."""
    person_years: Floats
    """The unweighted person-years in each short bin of time from 0, as far as anyone is followed."""

    def __add__(self, other: "StratumFollowUp") -> "StratumFollowUp":
        both_times = zip(self.event_times, other.event_times, strict=True)
        shorter, longer = sorted([self.person_years, other.person_years], key=len)
        return StratumFollowUp(
            rows=self.rows + other.rows,
            first=min(self.first, other.first),
            last=max(self.last, other.last),
            events=self.events + other.events,
            event_times=[np.union1d(left, right) for left, right in both_times],
            years_followed=self.years_followed | other.years_followed,
            person_years=longer + np.pad(shorter, (0, len(longer) - len(shorter))),
        )


@dataclass(frozen=True)
class DataSummary:
    """What one pass shows of the data that a model is fitted to."""

    factor_values: FactorValues
    """The levels of each category, and the quantiles from which the knots of each spline are chosen."""
    strata: Strata
    follow_up: Sequence[StratumFollowUp]
    """That of each stratum, in their order."""
    limits: Limits

    @property
    def rows(self) -> int:
        """The number of rows."""
        return sum(stratum.rows for stratum in self.follow_up)

    @property
    def span(self) -> tuple[float, float]:
        """The earliest start and the latest stop."""
        first = min(stratum.first for stratum in self.follow_up)
        last = max(stratum.last for stratum in self.follow_up)
        return first, last

    @property
    def disease_events(self) -> int:
        """The number of cases, unweighted."""
        return int(sum(stratum.events[0] for stratum in self.follow_up))

    @property
    def competing_events(self) -> int:
        """The number of competing events, unweighted."""
        return int(sum(stratum.events[1] for stratum in self.follow_up))

    def fixed(self, formula: Formula, absorbed: Sequence[str] = ()) -> Formula:
        """Give a formula the data's levels and knots, and drop its terms of the `absorbed` columns alone."""
        return self.factor_values.fix(formula, absorbed)


class _PartialSummary(NamedTuple):
    factor_values: FactorValues
    by_label: dict[tuple[str, ...], StratumFollowUp]
    """By the values of the strata's columns, as they are spelt in the input."""


def _years_followed(start: Floats, stop: Floats) -> set[int]:
    """Return each whole year y for which some row's (start, stop] reaches into (y, y + 1]."""
    first_year = np.floor(start + TIE).astype(np.int64)
    end_year = np.ceil(stop).astype(np.int64)
    entering = np.bincount(first_year, minlength=end_year.max() + 1)
    followed = np.cumsum(entering - np.bincount(end_year))
    return set(np.flatnonzero(followed).tolist()) | {int(first_year.min())}


def _person_years(start: Floats, stop: Floats) -> Floats:
    """Return the person-years in each bin: those from each start on, less those from each stop on."""
    bins = int(stop.max() * BINS_PER_YEAR) + 1

    def from_then_on(times: Floats) -> Floats:
        part_before, first_bin = np.modf(times * BINS_PER_YEAR)
        first = first_bin.astype(np.int64)
        return np.cumsum(total_by(first, None, bins)) - total_by(first, part_before, bins)

    return (from_then_on(start) - from_then_on(stop)) / BINS_PER_YEAR


@dataclass(frozen=True)
class SummariseData(Statistic[Batch, _PartialSummary, DataSummary]):
    """The first pass of a fit. It stops as soon as the strata or the event times are past their limit."""

    formulas: Sequence[Formula]
    scale: TimeScaleName
    limits: Limits
    strata: Sequence[str] = ()
    keeps_event_times: bool = False

    def summarise(self, batch: Batch) -> _PartialSummary:
        """Describe each stratum that has rows in this batch."""
        start, stop = start_and_stop(batch, self.scale)
        variables = study_of(batch).variables
        columns = [variables.labels[name] for name in self.strata]
        codes = np.array([column.coded_as(column.levels) for column in columns], dtype=np.float64)
        codes_of_stratum, stratum_of_row = patterns(codes.reshape(-1, len(batch)))
        self._check_strata(codes_of_stratum.shape[1])

        by_label = {}
        for stratum, stratum_codes in enumerate(codes_of_stratum.T):
            coded = zip(columns, stratum_codes, strict=True)
            label = tuple(str(column.levels[int(code)]) for column, code in coded)
            inside = stratum_of_row == stratum
            by_label[label] = self._follow_up(start[inside], stop[inside], batch.event[inside])
        factor_values = FactorValues.of(self.formulas, variables.setting(VARIABLES[self.scale], stop))
        return _PartialSummary(factor_values, by_label)

    def _follow_up(self, start: Floats, stop: Floats, event: Ints) -> StratumFollowUp:
        of_unknown_cause = event == UNKNOWN_CAUSE
        times_by_cause = [ticks(stop[of_unknown_cause | (event == cause)]) for cause in (DISEASE, COMPETING)]
        return StratumFollowUp(
            rows=len(event),
            first=start.min(),
            last=stop.max(),
            events=np.array([len(times) for times in times_by_cause]),
            event_times=[np.unique(times) for times in times_by_cause] if self.keeps_event_times else [],
            years_followed=_years_followed(start, stop),
            person_years=_person_years(start, stop),
        )

    def merge(self, left: _PartialSummary, right: _PartialSummary) -> _PartialSummary:
        """Add the strata that have the same label."""
        by_label = dict(left.by_label)
        for label, follow_up in right.by_label.items():
            by_label[label] = by_label[label] + follow_up if label in by_label else follow_up
        self._check_strata(len(by_label))
        self._check_event_times(list(by_label.values()))
        return _PartialSummary(left.factor_values + right.factor_values, by_label)

    def finish(self, summary: _PartialSummary) -> DataSummary:
        """Put the strata in order, and join those whose labels differ only in spelling."""
        strata = Strata.among(self.strata, summary.by_label)
        labels = list(summary.by_label)
        label_columns = {
            name: Labels(np.arange(len(labels)), [label[position] for label in labels])
            for position, name in enumerate(self.strata)
        }
        stratum_of_label = strata.of(label_columns, len(labels)).tolist()

        by_stratum: dict[int, StratumFollowUp] = {}
        for stratum, follow_up in zip(stratum_of_label, summary.by_label.values(), strict=True):
            by_stratum[stratum] = by_stratum[stratum] + follow_up if stratum in by_stratum else follow_up
        in_order = [by_stratum[stratum] for stratum in range(len(strata))]
        self._check_event_times(in_order)
        return DataSummary(summary.factor_values, strata, in_order, self.limits)

    def _check_strata(self, strata: int) -> None:
        most = self.limits.fit_strata
        if strata > most:
            raise InputError(f"The strata {listing(self.strata)} have more than {most:,} values: merge some.")

    def _check_event_times(self, strata: Sequence[StratumFollowUp]) -> None:
        most = self.limits.fit_event_times
        if sum(len(times) for stratum in strata for times in stratum.event_times) > most:
            raise InputError(f"There are more than {most:,} distinct event times: round them to whole days.")
