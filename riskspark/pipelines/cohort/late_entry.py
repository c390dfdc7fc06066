"""A column `start` in a job that counts everyone as at risk from entry.

If it holds late entry, the job would count years in which no event could have been seen, so the job fails. The
column may also be zero, the age or the date at entry, or something unrelated, and the job then goes on.
A column with a name like `tstart` is less sure to be late entry, so it gets a warning.
"""

import re
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import OLDEST_AGE, TIE, Floats
from riskspark.core.checks import CheckSpec, CheckWarning, define_check
from riskspark.core.horizons import Horizon
from riskspark.core.notes import Note, PeopleCount
from riskspark.core.signs import Signs, StartCounts
from riskspark.inputs import values
from riskspark.inputs.cohort import Times
from riskspark.inputs.column_map import ColumnMap, Route
from riskspark.inputs.settings import PER_UNIT

CALENDAR_YEARS = (1900, 2100)
"""Numbers between these are taken as calendar years, even where follow-up is in days."""
SHARE_WITHIN = 0.95
SHARE_OF_FOLLOW_UP = 0.01

LATE_ENTRY_IGNORED = define_check(
    CheckSpec(
        name="late_entry_ignored",
        fires_when="The job does not read a column with a name like `tstart`, `start_time`, `entry_time`, "
        f"`time1`, `t0` or `entry`. Of its times after entry, be they years, ages or dates, {SHARE_WITHIN:.0%} "
        f"are within follow-up, and {SHARE_OF_FOLLOW_UP:.0%} of all follow-up comes before them.",
        puts_in_doubt="People count as at risk before an event could be seen, so observed risks, O/E and a "
        "fitted baseline hazard are too low.",
        remedy="Give the age at that time as `entry_age`, with follow-up from then, or fit with `start_stop`.",
    )
)

_WORD_FOR_TIME = r"(t|time|age|date|dt|days?|months?|years?|yrs?|fu|followup|obs|study|risk)"
_WORD_FOR_START = r"(start|begin|enter|(late|delayed)?entry|(left|l)?trunc(ation)?)"
_NAME_FOR_START = re.compile(
    rf"{_WORD_FOR_TIME}?(at|of|to)?{_WORD_FOR_START}{_WORD_FOR_TIME}?|t0|time[01]|timein"
)
_READ_ELSEWHERE = ("entryage", "entrydate")
_MEND = (
    "If it is late entry, give each person's age at that time as entry_age, with follow-up and any "
    "precomputed risk from then. A fit can instead read `start` and `stop`, in years from entry_age, "
    "with start_stop: true. If it is something else, hide it with input.columns: {{{column}: null}}."
)


def unread_starts(column_map: ColumnMap) -> list[str]:
    """Return the columns that the job does not read, and whose names suggest late entry."""
    if "start" in column_map.chosen:
        return []
    names = ["start"]
    for name in column_map.names:
        letters = re.sub(r"[\W_]", "", name.casefold())
        is_start = column_map.theirs(name) == column_map.theirs("start")
        if _NAME_FOR_START.fullmatch(letters) and letters not in _READ_ELSEWHERE and not is_start:
            names.append(name)
    return list(filter(column_map.is_unread, names))


class UnreadStarts:
    """Counts the rows in which each of the `unread_starts` is a time within follow-up."""

    def __init__(self, column_map: ColumnMap, exit_route: Route, landmark: Horizon | None) -> None:
        """Choose them, and the columns that show what they are, once the job has chosen all of its own."""
        self._names = unread_starts(column_map)
        for name in (*self._names, "stop", "entry_date"):
            if column_map.is_unread(name):
                column_map.choose("the check for late entry", (name,))
        self._landmark = landmark
        # Without a stated unit, `start` and `stop` are taken to be in the unit of the exit.
        per_exit_unit = PER_UNIT[column_map.units.get(exit_route[0], "years")]
        self._per_year = {
            name: 1.0 if name in column_map.units else per_exit_unit for name in (*self._names, "stop")
        }

    def count(self, columns: Mapping[str, pa.Array], times: Times, signs: Signs) -> None:
        """Put a batch's counts in `signs`."""
        assert times.follow_up is not None
        last_stop = times.follow_up
        if "stop" in columns:
            last_stop = np.fmax(last_stop, values.numbers(columns["stop"]).values / self._per_year["stop"])
        counted_from = self._landmark.years(times.entry_age, None) if self._landmark else 0.0
        days_followed = _whole_days(np.minimum(last_stop, OLDEST_AGE) - counted_from)

        for name in self._names:
            years = self._years_from_entry(name, columns, times)
            is_after_entry = years > TIE
            is_within = is_after_entry & (years < last_stop) & (times.entry_age + years < OLDEST_AGE)
            is_late = is_within & (years > counted_from + TIE)
            signs.starts[name] = StartCounts(
                within=int(is_within.sum()),
                outside=int((is_after_entry & ~is_within).sum()),
                late=int(is_late.sum()),
                days_before=_whole_days((years - counted_from)[is_late]),
                days_followed=days_followed,
            )

    def _years_from_entry(self, name: str, columns: Mapping[str, pa.Array], times: Times) -> Floats:
        """Return a column as years from entry, be it written as such, as an age or as a date; or else NaN."""
        assert times.follow_up is not None
        written, is_no_number = values.numbers(columns[name])
        start = written / self._per_year[name]
        years = np.where((written >= CALENDAR_YEARS[0]) & (written <= CALENDAR_YEARS[1]), np.nan, start)

        above_entry_age = start - times.entry_age
        is_age = (above_entry_age > 0) & (above_entry_age < times.follow_up) & (start >= times.follow_up)
        years[is_age] = above_entry_age[is_age]
        # Either age may be rounded. A baby's age at entry cannot be told from a time since entry.
        is_entry_age = (np.abs(written - times.entry_age) < 1) & (times.entry_age >= 1)
        years[is_entry_age] = 0.0

        if "entry_date" in columns and is_no_number.any():
            days = [values.days(columns[each]).values[is_no_number] for each in ("entry_date", name)]
            years[is_no_number] = values.years_between(*days)
        return years


def _whole_days(years: Floats) -> int:
    """Return the sum of the positive spans, in whole days so that it is the same however rows are batched."""
    return int(np.rint(years[years > 0] * PER_UNIT["days"]).sum())


def late_entry_problem(signs: Signs) -> str | None:
    """Return why the job cannot go on, if most of the times in `start` are within follow-up."""
    counts = signs.starts.get("start", StartCounts())
    if not counts.late or counts.within <= counts.outside:
        return None
    return (
        f"The column {signs.names['start']} looks like late entry: in {counts.late:,} rows it is a time "
        "within follow-up. The job would count those people as at risk before it, and expect too many events. "
        + _MEND.format(column="start")
    )


def late_entry_warnings(signs: Signs) -> list[CheckWarning]:
    """Warn of each column other than `start` that holds late entry, by its name and by its values."""
    template = (
        "The column {column} was not read, but looks like late entry: in {rows:,} rows it is a time within "
        "follow-up. Those people were counted as at risk before it, so observed risks, O/E and any fitted "
        "hazard may be too low. " + _MEND
    )
    warnings = []
    for name, counts in signs.starts.items():
        is_within = counts.within >= SHARE_WITHIN * (counts.within + counts.outside)
        matters = counts.days_before > SHARE_OF_FOLLOW_UP * counts.days_followed
        if name != "start" and is_within and matters:
            warnings.append(LATE_ENTRY_IGNORED.warning(template, column=name, rows=PeopleCount(counts.late)))
    return warnings


def late_entry_notes(signs: Signs) -> list[Note]:
    """Return a note if only some of the times in `start` could be late entry."""
    if not signs.starts.get("start", StartCounts()).late or late_entry_problem(signs):
        return []
    template = (
        "The column {column} was not taken as late entry, since most of its times are after exit. "
        "Everyone was counted as at risk from entry_age."
    )
    return [Note("start_not_used", template, column=signs.names["start"])]
