"""Observed against expected counts, by group. Brentnall & Cuzick 4.4 and 4.7; Pfeiffer & Gail 6.3.1."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from riskspark.core.arrays import CAUSES, OLDEST_AGE, TIE, Floats
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows, Row
from riskspark.core.statistic import Computation, Statistic
from riskspark.kernels import hazards as cell
from riskspark.kernels.sums import sum_by
from riskspark.statistics.batch import Batch
from riskspark.statistics.calibration.dispersion import Dispersions, Shares, own_cells
from riskspark.statistics.calibration.expected import (
    HAZARD_METHODS,
    by_cause,
    complete_follow_up,
    expected_counts,
)
from riskspark.statistics.censoring import Censoring
from riskspark.statistics.groups import Grouping, Groups, age_labels
from riskspark.statistics.inference import NO_VARIANCE, chi_square, poisson_ratio
from riskspark.statistics.sampling import SamplingDesign

OE = define_metric(
    MetricSpec(
        name="oe",
        label="O/E",
        definition="The number of events observed, O, divided by the number that the model expects, E.",
        table="calibration",
        lowest=0.0,
        scale="log",
        reveals="the group's people, its events, and its people without the event",
    )
)
CHI_SQUARE = define_metric(
    MetricSpec(
        name="chi_square",
        label="chi-square",
        definition="The sum of (O - E)² / E over the groups, on one degree of freedom for each group.",
        lowest=0.0,
        reveals="the events in all of the groups",
    )
)
CUT_PEOPLE = define_metric(
    MetricSpec(
        name="cut_people",
        label="people cut at the last age",
        definition="The number of people who were followed beyond the last age at which the model has hazards.",
        lowest=0.0,
        reveals="the people whose follow-up was cut",
    )
)
CUT_PERSON_YEARS = define_metric(
    MetricSpec(
        name="cut_person_years",
        label="person-years beyond the last age",
        definition="The years of follow-up beyond the model's last age, which add nothing to E.",
        lowest=0.0,
        reveals="the people whose follow-up was cut",
    )
)
CUT_EVENTS = define_metric(
    MetricSpec(
        name="cut_events",
        label="events beyond the last age",
        definition="The number of events of one cause beyond the model's last age, which are not in O.",
        lowest=0.0,
        reveals="the events beyond the last age",
    )
)

PEOPLE, PERSON_YEARS, OBSERVED, EXPECTED = range(4)


@dataclass(frozen=True)
class Counts:
    """One method's O and E over one grouping."""

    groups: Groups
    method: str
    sums: Floats
    """[group, measure, cause]; E is NaN for a cause that the model does not predict."""
    shown: Sequence[int]
    horizon: str | None = None
    weighted: tuple[Floats, Floats] | None = None
    """In a weighted sample, the dispersion and the unweighted number of events, as [group, cause]."""

    def worth(self, cause: int) -> tuple[Floats, Floats, Floats]:
        """O and E over their dispersion, and the unweighted events."""
        observed, expected = self.sums[:, OBSERVED, cause], self.sums[:, EXPECTED, cause]
        if self.weighted is None:
            return observed, expected, observed
        dispersion, events = (part[:, cause] for part in self.weighted)
        return observed / dispersion, expected / dispersion, events

    def findings(self) -> ResultRows:
        found = ResultRows()
        for index, cause in enumerate(CAUSES):
            observed, expected = self.sums[:, OBSERVED, index], self.sums[:, EXPECTED, index]
            unpredicted = np.isnan(expected).any()
            if unpredicted and not (self.method == "cumulative_hazard" and observed.any()):
                continue
            about: Row = {"cause": cause, "method": self.method, "horizon": self.horizon}
            *worth, events = self.worth(index)
            if unpredicted:
                about["note"] = "the model has no competing hazard"
            else:
                test = _group_test(*worth) | {"cells": (events.sum(),)}
                found.add(
                    "metrics", metric="chi_square", grouping=self.groups.name, group="all", **about | test
                )
            for group in self.shown:
                n, years, o, e = self.sums[group, :, index].tolist()
                counts: Row = {"n": round(n), "person_years": years, "observed": o, "expected": e}
                counts |= poisson_ratio(o, e, self.weighted[0][group, index] if self.weighted else 1.0)
                cells = {"cells": (n, events[group], n - events[group])}
                found.add("calibration", **about, **self.groups.columns(group), **counts, **cells)
        return found


def _group_test(observed: Floats, expected: Floats) -> Row:
    """Pfeiffer & Gail 6.6, with one degree of freedom a group: the model was not fitted to this cohort."""
    if np.isnan(observed).any():
        return {"note": NO_VARIANCE}
    counted = expected > 0
    if observed[~counted].any():
        return {"p_value": 0.0, "note": "infinite: a group has events that the model gives no chance"}
    with np.errstate(over="ignore"):
        statistic = float(np.sum((observed - expected)[counted] ** 2 / expected[counted]))
    return chi_square(statistic, int(counted.sum()))


def _sums(people: Floats, years: Floats, observed: Floats, expected: Floats) -> Floats:
    return np.stack(np.broadcast_arrays(people[:, None], years[:, None], observed, expected), axis=1)


Sums = dict[str, Floats]


class _SummedByName(Statistic[Batch, Sums, list[Counts]]):
    def merge(self, left: Sums, right: Sums) -> Sums:
        return {name: left[name] + right[name] for name in left}

    @abstractmethod
    def shares(self, batch: Batch) -> Iterator[Shares]:
        """Each person's part in each of the tables that `finish` returns, in their order."""

    def plan(self, design: SamplingDesign) -> Computation[list[Counts]]:
        tables: list[Counts] = yield self
        if not design.weighted:
            return tables
        totals = [(counts.sums[:, OBSERVED], counts.sums[:, EXPECTED]) for counts in tables]
        weighted = yield Dispersions(design, self.shares, totals)
        return [replace(counts, weighted=each) for counts, each in zip(tables, weighted, strict=True)]


def _unpredicted(batch: Batch, model: str) -> Floats:
    """Add to E, to make it NaN for a cause that the model does not predict."""
    return np.array([0.0, 0.0 if batch.hazards(model).has_competing else np.nan])


@dataclass(frozen=True)
class ByPerson(_SummedByName):
    """The methods that need hazards, over groupings that hold a person for their whole follow-up."""

    model: str
    methods: Sequence[str]
    groupings: Sequence[Grouping]
    censoring: Censoring | None

    def summarise(self, batch: Batch) -> Sums:
        follow_up, event = batch.followed(self.model)
        expected = expected_counts(batch, self.model, self.methods, self.censoring)
        terms = np.vstack([np.ones(len(batch)), follow_up, by_cause(event), *expected.values()])
        terms[1:] *= batch.weight
        sums = {by.name: sum_by(by.codes(batch), len(by), terms) for by in self.groupings}
        for total in sums.values():
            total[:, 4:] += np.tile(_unpredicted(batch, self.model), len(expected))
        return sums

    def shares(self, batch: Batch) -> Iterator[Shares]:
        observed, codes = by_cause(batch.followed(self.model)[1]), [by.codes(batch) for by in self.groupings]
        for expected in expected_counts(batch, self.model, self.methods, self.censoring).values():
            yield from ((np.arange(len(batch)), group, observed, expected) for group in codes)

    def finish(self, summary: Sums) -> list[Counts]:
        methods = [name for name in HAZARD_METHODS if name in self.methods or name == "cumulative_hazard"]
        return [
            Counts(
                by,
                method,
                _sums(sums[:, 0], sums[:, 1], sums[:, 2:4], sums[:, 4 + 2 * index : 6 + 2 * index]),
                range(len(by)),
            )
            for index, method in enumerate(methods)
            for by in self.groupings
            for sums in [summary[by.name]]
        ]


@dataclass(frozen=True)
class CompleteFollowUp(_SummedByName):
    model: str
    horizon: str
    groupings: Sequence[Grouping]

    def summarise(self, batch: Batch) -> Sums:
        terms = complete_follow_up(batch, self.model).reshape(8, len(batch))
        terms[2:] *= batch.weight
        return {by.name: sum_by(by.codes(batch), len(by), terms).reshape(-1, 4, 2) for by in self.groupings}

    def shares(self, batch: Batch) -> Iterator[Shares]:
        terms = complete_follow_up(batch, self.model)
        return (
            (np.arange(len(batch)), by.codes(batch), terms[OBSERVED], terms[EXPECTED]) for by in self.groupings
        )

    def finish(self, summary: Sums) -> list[Counts]:
        return [
            Counts(by, "complete_follow_up", summary[by.name], range(len(by)), self.horizon)
            for by in self.groupings
        ]


_CELL_METHODS = {
    "cumulative_hazard": cell.HAZARD,
    "absolute_risk_to_exit": cell.ABSOLUTE_RISK,  # by age band, this is Pastor-Barriuso's E
    "net_risk_to_exit": cell.NET_RISK,
}


@dataclass(frozen=True)
class ByTime(_SummedByName):
    """Follow-up years and age bands, which a person passes through. `n` counts all who enter one."""

    model: str
    methods: Sequence[str]
    age_bands: Sequence[float]

    def _groups(self) -> tuple[Groups, Groups]:
        years = [float(year) for year in range(int(OLDEST_AGE) + 1)]
        return (
            Groups("follow_up_year", [str(int(year)) for year in years[1:]], years),
            Groups("age_band", age_labels(self.age_bands), [0.0, *self.age_bands, np.inf]),
        )

    def _clocks(self, batch: Batch) -> Iterator[tuple[Groups, Floats, bool]]:
        """Each grouping, what its clock reads at entry, and whether it needs risks as well as hazards."""
        years, ages = self._groups()
        yield years, np.zeros(len(batch)), False
        yield ages, batch.entry_age, any(method in self.methods for method in list(_CELL_METHODS)[1:])

    def _columns(self, measures: int) -> dict[str, int]:
        return {method: at for method, at in _CELL_METHODS.items() if method in self.methods and at < measures}

    def summarise(self, batch: Batch) -> Sums:
        people = (
            batch.hazards(self.model).factored,
            batch.entry_age,
            *batch.followed(self.model),
            batch.weight,
        )
        everyone = np.zeros(len(batch), dtype=np.int64)
        sums = {}
        for groups, origin, risks in self._clocks(batch):
            cells = cell.person_time(*people, origin, np.array(groups.edges), everyone, 1, risks)[0]
            cells[:, cell.HAZARD + 1 :: 2] += _unpredicted(batch, self.model)[1]
            sums[groups.name] = cells
        return sums

    def shares(self, batch: Batch) -> Iterator[Shares]:
        for groups, origin, risks in self._clocks(batch):
            person, interval, cells = own_cells(batch, self.model, origin, np.array(groups.edges), risks)
            for at in self._columns(len(cells)).values():
                yield person, interval, cells[cell.OBSERVED : cell.OBSERVED + 2], cells[at : at + 2]

    def finish(self, summary: Sums) -> list[Counts]:
        counts = []
        for groups in self._groups():
            cells = summary[groups.name]
            observed = cells[:, cell.OBSERVED : cell.OBSERVED + 2]
            for method, at in self._columns(cells.shape[1]).items():
                sums = _sums(
                    cells[:, cell.PEOPLE], cells[:, cell.PERSON_YEARS], observed, cells[:, at : at + 2]
                )
                counts.append(Counts(groups, method, sums, np.flatnonzero(cells[:, cell.PEOPLE]).tolist()))
        return counts


@dataclass(frozen=True)
class FollowUpCut(Statistic[Batch, Floats, ResultRows]):
    """What lies beyond the model's last age, and so is in neither O nor E. These counts are not weighted."""

    model: str

    def summarise(self, batch: Batch) -> Floats:
        beyond = batch.follow_up - batch.followed(self.model)[0]
        cut = beyond > TIE
        return np.array([cut.sum(), beyond[cut].sum(), *by_cause(batch.event[cut]).sum(axis=1)])

    def finish(self, summary: Floats) -> ResultRows:
        people, years, cases, competing = summary.tolist()
        found = ResultRows()
        overall = {"grouping": "overall", "group": "all", "cells": (people,)}
        found.add("metrics", metric="cut_people", estimate=people, **overall)
        found.add("metrics", metric="cut_person_years", estimate=years, **overall)
        for cause, events in zip(CAUSES, (cases, competing), strict=True):
            found.add(
                "metrics", metric="cut_events", cause=cause, estimate=events, **overall | {"cells": (events,)}
            )
        if people:
            found.notes.append(
                f"{self.model}: the follow-up of {people:,.0f} people was cut at the model's last age, leaving "
                f"out {years:,.1f} person-years, {cases:,.0f} cases and {competing:,.0f} competing events."
            )
        return found
