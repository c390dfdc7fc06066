"""The statistics that add up people, person-years, O and E by group (Brentnall & Cuzick 4.4 and 4.7)."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import CAUSES, OLDEST_AGE, Floats
from riskspark.core.statistic import Computation, Statistic
from riskspark.kernels.hazards import (
    ABSOLUTE_RISK,
    HAZARD,
    NET_RISK,
    OBSERVED,
    PEOPLE,
    PERSON_YEARS,
    person_time,
)
from riskspark.kernels.sums import sum_by
from riskspark.statistics.batch import Batch
from riskspark.statistics.calibration.dispersion import (
    Contributions,
    Dispersions,
    WeightedTotals,
    person_intervals,
)
from riskspark.statistics.calibration.expected import (
    HAZARD_METHODS,
    by_cause,
    complete_follow_up,
    expected_counts,
)
from riskspark.statistics.calibration.observed_expected import CountTable, GroupTotals
from riskspark.statistics.censoring import Censoring
from riskspark.statistics.groups import Grouping, Groups, age_labels
from riskspark.statistics.sampling import SamplingDesign

Sums = dict[str, Floats]
"""An array [group, measure] for each grouping, by its name."""


class CountSums(Statistic[Batch, Sums, list[CountTable]]):
    """A statistic that gives tables of O and E."""

    def merge(self, left: Sums, right: Sums) -> Sums:
        """Add the sums, grouping by grouping."""
        return {name: left[name] + right[name] for name in left}

    @abstractmethod
    def contributions(self, batch: Batch) -> Iterator[Contributions]:
        """Yield each person's part in each of the tables that `finish` returns, in their order."""

    def tables(self, design: SamplingDesign) -> Computation[list[CountTable]]:
        """Compute the tables. In a weighted sample, a second pass finds their dispersions."""
        tables: list[CountTable] = yield self
        if not design.weighted:
            return tables
        totals = [WeightedTotals(table.totals.observed, table.totals.expected) for table in tables]
        dispersions = yield Dispersions(design, self.contributions, totals)
        return [replace(table, dispersion=each) for table, each in zip(tables, dispersions, strict=True)]


def _both_causes(first: int) -> slice:
    """Return the places of a measure that has one for each cause, from the place of the disease's."""
    return slice(first, first + len(CAUSES))


def _totals(people: Floats, person_years: Floats, observed: Floats, expected: Floats) -> GroupTotals:
    """Return the totals of groups whose people and person-years are the same for both causes."""
    return GroupTotals(*np.broadcast_arrays(people[:, None], person_years[:, None], observed, expected))


@dataclass(frozen=True)
class ByPerson(CountSums):
    """The methods that need hazards, over groupings that hold a person for the whole of her follow-up.

    Its measures are the people, the person-years, O for each cause, and then each method's E for each cause.
    """

    model: str
    methods: Sequence[str]
    groupings: Sequence[Grouping]
    censoring: Censoring | None

    _OBSERVED = 2
    _FIRST_EXPECTED = _OBSERVED + len(CAUSES)

    def summarise(self, batch: Batch) -> Sums:
        """Add up the measures in each group."""
        follow_up, event = batch.followed(self.model)
        expected = expected_counts(batch, self.model, self.methods, self.censoring)
        measures = np.vstack([np.ones(len(batch)), follow_up, by_cause(event), *expected.values()])
        measures[1:] *= batch.weight  # All but the number of people.
        sums = {by.name: sum_by(by.codes(batch), len(by), measures) for by in self.groupings}
        for by_group in sums.values():
            _blank_unpredicted_cause(by_group[:, self._FIRST_EXPECTED :], batch, self.model)
        return sums

    def contributions(self, batch: Batch) -> Iterator[Contributions]:
        """Yield each person's O and E, for each method and then each grouping."""
        _, event = batch.followed(self.model)
        observed = by_cause(event)
        codes = [by.codes(batch) for by in self.groupings]
        for expected in expected_counts(batch, self.model, self.methods, self.censoring).values():
            for group in codes:
                yield Contributions(np.arange(len(batch)), group, observed, expected)

    def finish(self, summary: Sums) -> list[CountTable]:
        """Return a table for each method and grouping. `cumulative_hazard` is always among the methods."""
        methods = [name for name in HAZARD_METHODS if name in self.methods or name == "cumulative_hazard"]
        tables = []
        for position, method in enumerate(methods):
            of_method = _both_causes(self._FIRST_EXPECTED + position * len(CAUSES))
            for by in self.groupings:
                sums = summary[by.name]
                people, person_years = sums.T[: self._OBSERVED]
                totals = _totals(
                    people, person_years, sums[:, _both_causes(self._OBSERVED)], sums[:, of_method]
                )
                tables.append(CountTable(by, method, totals, range(len(by))))
        return tables


def _blank_unpredicted_cause(expected: Floats, batch: Batch, model: str) -> None:
    """Set the competing cause's E to NaN if the model has no hazard for it. The causes' columns alternate."""
    if not batch.hazards(model).has_competing:
        expected[:, 1 :: len(CAUSES)] = np.nan


@dataclass(frozen=True)
class CompleteFollowUp(CountSums):
    """The method `complete_follow_up`, which needs only the risks at the first horizon."""

    model: str
    horizon: str
    groupings: Sequence[Grouping]
    cut: float
    """The years from which a censored person counts as followed to the horizon."""

    def summarise(self, batch: Batch) -> Sums:
        """Add up the people, person-years, O and E of each cause in each group."""
        measures = np.vstack(complete_follow_up(batch, self.model, self.cut))
        measures[len(CAUSES) :] *= batch.weight  # All but the numbers of people.
        return {by.name: sum_by(by.codes(batch), len(by), measures) for by in self.groupings}

    def contributions(self, batch: Batch) -> Iterator[Contributions]:
        """Yield each person's O and E, for each grouping."""
        counts = complete_follow_up(batch, self.model, self.cut)
        for by in self.groupings:
            yield Contributions(np.arange(len(batch)), by.codes(batch), counts.observed, counts.expected)

    def finish(self, summary: Sums) -> list[CountTable]:
        """Return a table for each grouping."""
        tables = []
        for by in self.groupings:
            by_measure = summary[by.name].reshape(len(by), -1, len(CAUSES)).swapaxes(0, 1)
            totals = GroupTotals(*by_measure)
            tables.append(CountTable(by, "complete_follow_up", totals, range(len(by)), self.horizon))
        return tables


_EXPECTED_IN_AN_INTERVAL = {
    "cumulative_hazard": HAZARD,
    "absolute_risk_to_exit": ABSOLUTE_RISK,  # By age band, this is Pastor-Barriuso's E.
    "net_risk_to_exit": NET_RISK,
}
"""The measure of `person_time` that is each method's E. Risks start afresh in each interval."""


class _TimeScale(NamedTuple):
    """Intervals that a person passes through, and the methods that are computed in them."""

    intervals: Groups
    is_age: bool
    methods: list[str]

    @property
    def edges(self) -> Floats:
        return np.array(self.intervals.edges)

    @property
    def needs_risks(self) -> bool:
        return any(method != "cumulative_hazard" for method in self.methods)

    def at_entry(self, batch: Batch) -> Floats:
        return batch.entry_age if self.is_age else np.zeros(len(batch))


@dataclass(frozen=True)
class ByTime(CountSums):
    """O and E by year of follow-up, and by band of attained age. `n` counts all who enter an interval.

    Intervals are closed on the right, so an event on an edge is in the interval that ends there.
    """

    model: str
    methods: Sequence[str]
    age_bands: Sequence[float]

    def _time_scales(self) -> list[_TimeScale]:
        year_edges = [float(year) for year in range(int(OLDEST_AGE) + 1)]
        years = Groups("follow_up_year", [str(int(year)) for year in year_edges[1:]], year_edges)
        ages = Groups("age_band", age_labels(self.age_bands), [0.0, *self.age_bands, np.inf])
        methods = [method for method in _EXPECTED_IN_AN_INTERVAL if method in self.methods]
        return [
            _TimeScale(years, is_age=False, methods=[name for name in methods if name == "cumulative_hazard"]),
            _TimeScale(ages, is_age=True, methods=methods),
        ]

    def summarise(self, batch: Batch) -> Sums:
        """Add up the measures of `person_time` in each interval."""
        hazards = batch.hazards(self.model).factored
        follow_up, event = batch.followed(self.model)
        outcomes = (batch.entry_age, follow_up, event, batch.weight)
        one_group = np.zeros(len(batch), dtype=np.int64)
        sums = {}
        for scale in self._time_scales():
            origin = scale.at_entry(batch)
            (by_interval,) = person_time(
                hazards, *outcomes, origin, scale.edges, one_group, 1, scale.needs_risks
            )
            _blank_unpredicted_cause(by_interval[:, HAZARD:], batch, self.model)
            sums[scale.intervals.name] = by_interval
        return sums

    def contributions(self, batch: Batch) -> Iterator[Contributions]:
        """Yield each person's O and E in each interval, for each time scale and then each method."""
        for scale in self._time_scales():
            split = person_intervals(batch, self.model, scale.at_entry(batch), scale.edges, scale.needs_risks)
            observed = split.measures[_both_causes(OBSERVED)]
            for method in scale.methods:
                expected = split.measures[_both_causes(_EXPECTED_IN_AN_INTERVAL[method])]
                yield Contributions(split.person, split.interval, observed, expected)

    def finish(self, summary: Sums) -> list[CountTable]:
        """Return a table for each time scale and method, which shows the intervals that anyone entered."""
        tables = []
        for scale in self._time_scales():
            sums = summary[scale.intervals.name]
            entered = np.flatnonzero(sums[:, PEOPLE]).tolist()
            observed = sums[:, _both_causes(OBSERVED)]
            for method in scale.methods:
                expected = sums[:, _both_causes(_EXPECTED_IN_AN_INTERVAL[method])]
                totals = _totals(sums[:, PEOPLE], sums[:, PERSON_YEARS], observed, expected)
                tables.append(CountTable(scale.intervals, method, totals, entered))
        return tables
