"""A column `start` in a job that counts everyone as at risk from entry.

If it holds late entry, the job would count years in which no event could have been seen, so the job fails. The
column may also be zero, the age or the date at entry, or something unrelated, and the job then goes on.
"""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import OLDEST_AGE, TIE, Floats
from riskspark.core.horizons import Horizon
from riskspark.core.notes import Note
from riskspark.core.signs import Signs
from riskspark.inputs import values
from riskspark.inputs.cohort import Times
from riskspark.inputs.column_map import ColumnMap, Route
from riskspark.inputs.settings import PER_UNIT

CALENDAR_YEARS = (1900, 2100)
"""Numbers between these are taken as calendar years, even where follow-up is in days."""


class UnreadStart:
    """Counts the rows in which `start` is a time within follow-up."""

    def __init__(self, column_map: ColumnMap, exit_route: Route, landmark: Horizon | None) -> None:
        """Choose `start`, and the columns that show what it is, once the job has chosen all of its own."""
        for name in ("start", "stop", "entry_date"):
            if column_map.is_unread(name):
                column_map.choose("the check for late entry", (name,))
        self._landmark = landmark
        # Without a stated unit, `start` and `stop` are taken to be in the unit of the exit.
        per_exit_unit = PER_UNIT[column_map.units.get(exit_route[0], "years")]
        self._per_year = {
            name: 1.0 if name in column_map.units else per_exit_unit for name in ("start", "stop")
        }

    def count(self, columns: Mapping[str, pa.Array], times: Times, signs: Signs) -> None:
        """Put a batch's counts in `signs`."""
        assert times.follow_up is not None
        years = self._years_from_entry(columns, times)
        last_stop = times.follow_up
        if "stop" in columns:
            last_stop = np.fmax(last_stop, values.numbers(columns["stop"]).values / self._per_year["stop"])
        is_after_entry = years > TIE
        is_within = is_after_entry & (years < last_stop) & (times.entry_age + years < OLDEST_AGE)
        counted_from = self._landmark.years(times.entry_age, None) if self._landmark else 0.0

        signs.starts_within = int(is_within.sum())
        signs.starts_outside = int((is_after_entry & ~is_within).sum())
        signs.late_starts = int((is_within & (years > counted_from + TIE)).sum())

    def _years_from_entry(self, columns: Mapping[str, pa.Array], times: Times) -> Floats:
        """Return `start` as years from entry, be it written as such, as an age or as a date; or else NaN."""
        assert times.follow_up is not None
        written, is_no_number = values.numbers(columns["start"])
        start = written / self._per_year["start"]
        years = np.where((written >= CALENDAR_YEARS[0]) & (written <= CALENDAR_YEARS[1]), np.nan, start)

        above_entry_age = start - times.entry_age
        is_age = (above_entry_age > 0) & (above_entry_age < times.follow_up) & (start >= times.follow_up)
        years[is_age] = above_entry_age[is_age]
        # Either age may be rounded. A baby's age at entry cannot be told from a time since entry.
        is_entry_age = (np.abs(written - times.entry_age) < 1) & (times.entry_age >= 1)
        years[is_entry_age] = 0.0

        if "entry_date" in columns and is_no_number.any():
            days = [values.days(columns[name]).values[is_no_number] for name in ("entry_date", "start")]
            years[is_no_number] = values.years_between(*days)
        return years


def late_entry_problem(signs: Signs) -> str | None:
    """Return why the job cannot go on, if most of the times in `start` are within follow-up."""
    if not signs.late_starts or signs.starts_within <= signs.starts_outside:
        return None
    return (
        f"The column {signs.names['start']} looks like late entry: in {signs.late_starts:,} rows it is a time "
        "within follow-up. The job would count those people as at risk before it, and expect too many events. "
        "If it is late entry, give each person's age at that time as entry_age, with follow-up and any "
        "precomputed risk from then. A fit can instead read `start` and `stop`, in years from entry_age, "
        "with start_stop: true. If it is something else, hide it with input.columns: {start: null}."
    )


def late_entry_notes(signs: Signs) -> list[Note]:
    """Return a note if only some of the times in `start` could be late entry."""
    if not signs.late_starts or late_entry_problem(signs):
        return []
    template = (
        "The column {column} was not taken as late entry, since most of its times are after exit. "
        "Everyone was counted as at risk from entry_age."
    )
    return [Note("start_not_used", template, column=signs.names["start"])]
