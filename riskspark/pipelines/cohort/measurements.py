"""Moving a batch on to a landmark: who is still at risk then, and what was known of them.

The method is that of Pfeiffer & Gail (2017), section 10.4.3.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskspark.core.arrays import DAYS_PER_YEAR, OLDEST_AGE, TIE, Floats, Ints, Mask
from riskspark.core.errors import JobError, listing
from riskspark.core.horizons import Horizon
from riskspark.core.notes import Note
from riskspark.engine.base import Related, Table
from riskspark.inputs import values
from riskspark.inputs.cohort import ID_ROUTES, STANDARD_COLUMNS, Times, date_in_days
from riskspark.inputs.column_map import ColumnMap, unpacked
from riskspark.inputs.failed_cells import failed_cells
from riskspark.inputs.header import Header, loosely
from riskspark.inputs.people import People, Rejections
from riskspark.inputs.settings import TableSource
from riskspark.inputs.spelling import level_key
from riskspark.inputs.value_labels import ValueLabels, labels_in, with_labels

T = TypeVar("T")

_TIME_COLUMNS = ("time", "age", "date")
"""The ways to say when a measurement was made. `time` is in years since entry."""


@dataclass(frozen=True)
class _MeasuredRows:
    """The measurements of one batch of people."""

    columns: Mapping[str, pa.Array]
    person: Ints
    """The position in the batch of the person whom each row is about."""
    years_since_entry: Floats


class Measurements:
    """Chooses its columns on the driver, and finds each person's latest values on the executors."""

    def __init__(self, source: TableSource, header: Header) -> None:
        self._column_map = ColumnMap(header, source, "measurements")
        self.exact_values = source.exact_values
        (self._id,) = self._column_map.choose("joining the measurements", *ID_ROUTES)
        (self._time_column,) = self._column_map.choose("a landmark", *((name,) for name in _TIME_COLUMNS))
        reserved = {loosely(name) for name in (*STANDARD_COLUMNS, *_TIME_COLUMNS)}
        self.offered = [name for name in map(loosely, self._column_map.names) if name not in reserved]
        """The risk factors that the table has, under their loose names."""
        self.risk_columns: set[str] = set()
        """The columns of precomputed risks. One that dates from entry cannot stand for a later landmark."""

    def choose_origin(self, cohort: ColumnMap) -> None:
        """Choose the cohort's date from which the dates of measurements are counted, if they have dates."""
        self._origin = ""
        if self._time_column == "date":
            (self._origin,) = cohort.choose("dated measurements", ("entry_date",), ("birth_date",))

    def choose_values(self, cohort: ColumnMap) -> list[Note]:
        """Choose the measured columns that the job reads, once it has chosen its own. Return notes."""
        column_map = self._column_map
        self._used = [name for name in cohort.chosen if loosely(name) in self.offered]
        if not self._used:
            raise JobError(
                f"Nothing reads a column of the measurements ({listing(self.offered)}): "
                "name yours with measurements.columns."
            )
        column_map.missing = self._of_used(cohort.missing) | column_map.missing
        column_map.values = self._of_used(cohort.values) | column_map.values
        column_map.units = self._of_used(cohort.units) | column_map.units
        for name in self._used:
            column_map.choose("a landmark", (name,))
        self._has_entry_values = not all(map(cohort.lacks, self._used))
        column_map.check_unused(_TIME_COLUMNS)

        notes: list[Note] = list(column_map.notes)
        chosen = {loosely(name) for name in column_map.chosen}
        unused = [name for name in column_map.names if loosely(name) not in chosen]
        if unused:
            template = "These columns of the measurements were not used: {columns}."
            notes.append(Note("measurement_columns_unused", template, columns=listing(unused)))
        return notes

    def _of_used(self, by_column: Mapping[str, T]) -> dict[str, T]:
        """Return what one of the cohort's keys says of the measured columns, which is the default here."""
        return {name: entry for name, entry in by_column.items() if name in self._used}

    def related(self, table: Table, id_in_cohort: int) -> Related:
        """Return how the measurements join the cohort, which is by person."""
        return Related.by(table, self._column_map, self._id, id_in_cohort)

    def value_labels(self, name: str) -> ValueLabels | None:
        """Return the labels that are read in place of a measured column's codes, if it has any."""
        return self._column_map.value_labels(name)

    def latest(self, lists: pa.Array, people: People, years_to_landmark: Floats) -> dict[str, pa.Array]:
        """Return each column's last value at or before the landmark. The cohort's own is as of entry."""
        columns, person, ragged = unpacked(self._column_map, lists)
        rows = _MeasuredRows(columns, person, self._years_since_entry(columns, person, people))

        reason = "a measurement has not as many fields as the header: quote any value with a comma"
        self._reject(people, rows, ragged, self._time_column, reason)
        if self._column_map.has_failed_cells:
            for name, has_failed, reason in failed_cells(columns):
                self._reject(people, rows, has_failed, name, reason)
        age = people.entry_age[person] + rows.years_since_entry
        is_possible = (age >= 0) & (age <= OLDEST_AGE)
        reason = f"a measurement has no usable {self._time_column}: fill it in, or set measurements.units"
        self._reject(people, rows, ~is_possible, self._time_column, reason)

        by_landmark = rows.years_since_entry <= years_to_landmark[person] + TIE
        latest_values = {name: self._latest_value(name, rows, by_landmark, people) for name in self._used}
        if not self._has_entry_values:
            measurements_by_landmark = np.bincount(person[by_landmark], minlength=len(people))
            people.set_aside(measurements_by_landmark == 0, "no measurement by the landmark")
        for name in sorted(self.risk_columns):
            is_later = (
                by_landmark & (rows.years_since_entry > TIE) & ~values.absent(values.texts(columns[name]))
            )
            dates_from_entry = np.bincount(person[is_later], minlength=len(people)) == 0
            reason = "this risk runs from entry: give that from the landmark in `measurements`"
            people.reject(dates_from_entry & (years_to_landmark > TIE), name, reason)
        return latest_values

    def _years_since_entry(self, columns: Mapping[str, pa.Array], person: Ints, people: People) -> Floats:
        if self._time_column == "date":
            origin = date_in_days(people, people.raw_column(self._origin), self._origin)
            years = values.years_between(origin[person], values.days(columns["date"])[0])
        else:
            years = values.numbers(columns[self._time_column])[0]
        is_an_age = self._time_column == "age" or self._origin == "birth_date"
        return years - people.entry_age[person] if is_an_age else years

    def _latest_value(self, name: str, rows: _MeasuredRows, by_landmark: Mask, people: People) -> pa.Array:
        """Return each person's latest value of one column, as text."""
        measured = values.texts(rows.columns[name])
        at_entry = values.texts(people.raw_column(name))
        newer_than_cohort = (rows.years_since_entry >= -TIE) | values.absent(at_entry)[rows.person]
        usable = np.flatnonzero(by_landmark & newer_than_cohort & ~values.absent(measured))
        usable = usable[np.lexsort((rows.years_since_entry[usable], rows.person[usable]))]

        latest_row = np.full(len(people), -1)
        latest_row[rows.person[usable]] = usable  # The last of a person's rows is the one that stays.
        conflicting = _conflicting_rows(measured, rows, usable, latest_row)
        if conflicting.any():
            self._reject(people, rows, conflicting, name, "two measurements at the same time differ: keep one")
        return pc.coalesce(measured.take(pa.array(latest_row, mask=latest_row < 0)), at_entry)

    def _reject(self, people: People, rows: _MeasuredRows, bad: Mask, name: str, reason: str) -> None:
        """Reject the people who have a bad measurement, and show its value."""
        column = f"measurements.{self._column_map.theirs(name)}"
        shown = values.texts(rows.columns[name]).filter(bad)
        people.rejections.add_related(rows.person[bad], column, reason, shown)


def _conflicting_rows(measured: pa.Array, rows: _MeasuredRows, usable: Ints, latest_row: Ints) -> Mask:
    """Return the latest rows of each person who has two different values at that same time."""
    conflicting = np.zeros(len(rows.person), dtype=bool)
    chosen = latest_row[rows.person[usable]]
    is_tied = rows.years_since_entry[usable] >= rows.years_since_entry[chosen] - TIE
    is_rival = is_tied & (usable != chosen)
    if not is_rival.any():
        return conflicting
    rival_values = measured.take(usable[is_rival]).to_pylist()
    chosen_values = measured.take(chosen[is_rival]).to_pylist()
    pairs = zip(rival_values, chosen_values, strict=True)
    differs = [level_key(rival) != level_key(kept) for rival, kept in pairs]
    people_in_conflict = rows.person[usable[is_rival]][differs]
    conflicting[usable] = is_tied & np.isin(rows.person[usable], people_in_conflict)
    return conflicting


def at_landmark(
    landmark: Horizon,
    columns: Mapping[str, pa.Array],
    rejections: Rejections,
    times: Times,
    measured: tuple[Measurements, pa.Array] | None,
) -> tuple[dict[str, pa.Array], Times]:
    """Return a batch's columns and times as if the landmark were everyone's entry."""
    people = People(columns, rejections, times.entry_age)
    years = landmark.years(times.entry_age, None)
    people.set_aside(years < -TIE, "entered after the landmark")
    if times.follow_up is not None:
        people.set_aside(times.follow_up <= years + TIE, "no longer at risk at the landmark")
    if rejections.outcomes is not None and times.follow_up is not None and landmark.value:
        # A row that is rejected already has lost no event from this landmark, if it would not be eligible.
        is_eligible = ~((years < -TIE) | (times.follow_up <= years + TIE))
        rejections.outcomes = np.where(is_eligible, rejections.outcomes, -1)

    columns = dict(columns)
    if measured:
        measurements, lists = measured
        for name, latest in measurements.latest(lists, people, years).items():
            labels = labels_in(columns[name]) or measurements.value_labels(name)
            is_exact = values.is_exact(columns[name]) or name in measurements.exact_values
            columns[name] = values.as_exact(latest) if is_exact else with_labels(latest, labels)
    if "entry_date" in columns:  # A family's history is read as of that day.
        columns["entry_date"] = _moved_dates(columns["entry_date"], years, rejections.accepted)

    entry_age = times.entry_age + years if landmark.kind == "years" else 0 * years + landmark.value
    moved = replace(times, entry_age=entry_age, years_to_landmark=np.maximum(years, 0.0))
    if times.follow_up is not None:
        moved.follow_up = times.follow_up - years
    if times.potential_follow_up is not None:
        moved.potential_follow_up = times.potential_follow_up - years
    return columns, moved


def _moved_dates(dates: pa.Array, years: Floats, accepted: Mask) -> pa.Array:
    """Return dates that are so many years later, as text. A rejected row keeps what it had."""
    day = values.days(dates)[0] + np.rint(years * DAYS_PER_YEAR)
    moved = pa.array(np.nan_to_num(day).astype(np.int32), pa.date32(), mask=np.isnan(day) | ~accepted)
    return pc.coalesce(values.texts(moved), values.texts(dates))
