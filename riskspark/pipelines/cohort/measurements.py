"""Moving a batch on to a landmark: who is still at risk, and what was known of them. Pfeiffer & Gail 10.4.3."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskspark.core.arrays import DAYS_PER_YEAR, OLDEST_AGE, TIE, Floats, Ints, Mask
from riskspark.core.errors import JobError, listing
from riskspark.core.horizons import Horizon
from riskspark.engine.base import Related, Table
from riskspark.inputs import values
from riskspark.inputs.cohort import ID_ROUTES, STANDARD_COLUMNS, Times, date_in_days
from riskspark.inputs.column_map import ColumnMap, unpacked
from riskspark.inputs.header import Header, loosely
from riskspark.inputs.people import People, Rejections
from riskspark.inputs.settings import TableSource

_WHEN = ("time", "age", "date")


class Measurements:
    """Chooses its columns on the driver, and finds each person's latest values on the executors."""

    def __init__(self, source: TableSource, header: Header) -> None:
        self._layout = layout = ColumnMap(header, source, "measurements")
        (self._id,) = layout.choose("joining the measurements", *ID_ROUTES)
        (self._when,) = layout.choose("a landmark", *((name,) for name in _WHEN))
        self.offered = [
            name for name in map(loosely, layout.names) if name not in map(loosely, (*STANDARD_COLUMNS, *_WHEN))
        ]

    def choose_origin(self, cohort: ColumnMap) -> None:
        dated = self._when == "date"
        self._origin = cohort.choose("dated measurements", ("entry_date",), ("birth_date",))[0] if dated else ""

    def choose_values(self, cohort: ColumnMap) -> list[str]:
        """Once the job has chosen its columns. Returns notes."""
        self._used = [name for name in cohort.chosen if loosely(name) in self.offered]
        self._layout.missing = {name: codes for name, codes in cohort.missing.items() if name in self._used}
        self._layout.units = {
            name: it for name, it in cohort.units.items() if name in self._used
        } | self._layout.units
        if not self._used:
            raise JobError(
                f"Nothing reads a column of the measurements ({listing(self.offered)}): name yours with "
                "measurements.columns."
            )
        for name in self._used:
            self._layout.choose("a landmark", (name,))
        self._has_entry_values = any(not cohort.lacks(name) for name in self._used)
        self._layout.check_unused(_WHEN)
        spare = [name for name in self._layout.names if loosely(name) not in map(loosely, self._layout.chosen)]
        return self._layout.notes + [
            f"These columns of the measurements were not used: {listing(spare)}."
        ] * bool(spare)

    def related(self, table: Table, own_key: int) -> Related:
        return Related(table, self._layout.positions, self._layout.position(self._id), own_key)

    def _years_from_entry(self, own: Mapping[str, pa.Array], person: Ints, people: People) -> Floats:
        if self._when != "date":
            return values.numbers(own[self._when])[0] - people.entry_age[person] * (self._when == "age")
        origin, day = (
            date_in_days(people, people.raw_column(self._origin), self._origin),
            values.days(own["date"])[0],
        )
        return values.years_between(origin[person], day) - people.entry_age[person] * (
            self._origin == "birth_date"
        )

    def latest(self, lists: pa.Array, people: People, landmark: Floats) -> dict[str, pa.Array]:
        """Each column's last value at or before the landmark; the cohort's own is as of entry."""
        own, person, ragged = unpacked(self._layout, lists)
        when, size = self._years_from_entry(own, person, people), len(people)

        def reject(rows: Mask, name: str, reason: str) -> None:
            column, shown = f"measurements.{self._layout.theirs(name)}", values.texts(own[name]).filter(rows)
            people.rejections.add_related(person[rows], column, reason, shown)

        reject(
            ragged,
            self._when,
            "a measurement has not as many fields as the header: quote any value with a comma",
        )
        age = people.entry_age[person] + when
        reject(
            ~((age >= 0) & (age <= OLDEST_AGE)),
            self._when,
            f"a measurement has no usable {self._when}: fill it in",
        )
        past, found = when <= landmark[person] + TIE, {}
        for name in self._used:
            text, at_entry = values.texts(own[name]), values.texts(people.raw_column(name))
            newer = (when >= -TIE) | values.absent(at_entry)[person]
            rows = np.flatnonzero(past & newer & ~values.absent(text))
            rows = rows[np.lexsort((when[rows], person[rows]))]
            last = np.full(size, -1)
            last[person[rows]] = rows
            rivals = np.zeros(len(person), dtype=bool)
            rivals[rows] = (when[rows] >= when[last[person[rows]]] - TIE) & (rows != last[person[rows]])
            if rivals.any():
                theirs, kept = (
                    text.take(at).to_pylist() for at in (np.flatnonzero(rivals), last[person[rivals]])
                )
                differ = [values.spelling(a) != values.spelling(b) for a, b in zip(theirs, kept, strict=True)]
                tied = np.isin(person, person[rivals][differ]) & (
                    rivals | (np.arange(len(person)) == last[person])
                )
                reject(tied, name, "two measurements at the same time differ: keep one")
            found[name] = pc.coalesce(text.take(pa.array(last, mask=last < 0)), at_entry)
        if not self._has_entry_values:
            people.set_aside(np.bincount(person[past], minlength=size) == 0, "no measurement by the landmark")
        return found


def at_landmark(
    landmark: Horizon,
    columns: Mapping[str, pa.Array],
    rejections: Rejections,
    times: Times,
    measured: tuple[Measurements, pa.Array] | None,
) -> tuple[dict[str, pa.Array], Times]:
    """The batch as if the landmark were everyone's entry."""
    people, years = People(columns, rejections, times.entry_age), landmark.years(times.entry_age, None)
    people.set_aside(years < -TIE, "entered after the landmark")
    if times.follow_up is not None:
        people.set_aside(times.follow_up <= years + TIE, "no longer at risk at the landmark")
    found = {**columns, **(measured[0].latest(measured[1], people, years) if measured else {})}
    if "entry_date" in columns:  # a family's history is read as of that day
        day = values.days(columns["entry_date"])[0] + np.rint(years * DAYS_PER_YEAR)
        moved = pa.array(
            np.nan_to_num(day).astype(np.int32), pa.date32(), mask=np.isnan(day) | ~rejections.accepted
        )
        found["entry_date"] = pc.coalesce(values.texts(moved), values.texts(columns["entry_date"]))
    left = (None if it is None else it - years for it in (times.follow_up, times.potential_follow_up))
    entry_age = times.entry_age + years if landmark.kind == "years" else 0 * years + landmark.value
    return found, replace(times, entry_age=entry_age, follow_up=next(left), potential_follow_up=next(left))
