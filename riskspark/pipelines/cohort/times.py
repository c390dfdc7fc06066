"""Reading each person's entry age, follow-up, event and sampling weight."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import CENSORED, MOMENT, OLDEST_AGE, TIE, Floats, Ints
from riskspark.core.errors import InputError, JobError
from riskspark.core.notes import Note
from riskspark.inputs import single_precision, values
from riskspark.inputs.cohort import (
    ENTRY_ROUTES,
    EXIT_ROUTES,
    ID_ROUTES,
    IN_MONTHS,
    RAREST_AGE,
    ROUNDING,
    STANDARD_EVENTS,
    EventCodes,
    Times,
    date_in_days,
    event_codes,
    read_events,
)
from riskspark.inputs.column_map import ColumnMap, Route
from riskspark.inputs.people import People, Rejections
from riskspark.pipelines.cohort.consecutive_rows import join_by_years, keep_rows_without_time, place_by_dates
from riskspark.pipelines.cohort.late_entry import UnreadStarts, unread_starts
from riskspark.pipelines.cohort.needs import CohortNeeds
from riskspark.pipelines.cohort.weights import WeightColumn

_START_STOP = ("stop", "start")
_NCI_EXIT = ("T2",)
"""In NCI's layout T2 is the age to project to, so any other column says better when follow-up ended."""
_BETWEEN_DATES = ("exit_date", "entry_date")
_OR_KEEP = "; to keep an exit on the day of entry, set input.keep_zero_follow_up: true"
_NOTES_IF_UNREAD = {
    "competing": "The column {columns} was not used. If it marks competing events, code them as 2 in `event`.",
    "count": "The column {columns} was not used: a row is one person. If it is more, give each her own row.",
}
"""A screening job reads these columns, and a cohort's numbers are wrong if they mean the same in it."""

Dates = Mapping[str, Floats]
"""Columns of dates as day numbers, by name."""


class TimesReader:
    """Chooses the columns of times and outcomes on the driver, and reads them on the executors."""

    def __init__(self, column_map: ColumnMap, needs: CohortNeeds) -> None:
        self.followed = needs.outcome == "follow_up"
        """Whether the job needs each person's follow-up and event."""
        self.entry: Route = column_map.choose("every job", *ENTRY_ROUTES)
        self.exit = _choose_exit(column_map, needs)
        self._sampling = needs.sampling
        self._landmark = needs.landmark
        self._unread_start: UnreadStarts | None = None
        self._has_several_rows = needs.start_stop and self.exit is not None
        self._keeps_zero = needs.source.keep_zero_follow_up
        if self._keeps_zero and self.exit is None:
            raise JobError(
                "This job reads no follow-up, so it cannot use input.keep_zero_follow_up: remove it."
            )

        self._end = needs.source.end_of_follow_up
        if self._end:
            column_map.choose("input.end_of_follow_up", ("entry_date",))

        self._event_codes: EventCodes | None = None
        if needs.outcome in ("event", "follow_up"):
            column_map.choose(needs.purpose, ("event",))
            is_exact = "event" in column_map.exact_values
            self._event_codes = event_codes(needs.source.events or STANDARD_EVENTS, is_exact)
        self._codes_are_stated = needs.source.events is not None

        is_duration = self.exit in (("follow_up",), _START_STOP)
        has_units = bool({"follow_up", "stop"} & column_map.units.keys())
        self._may_be_in_months = self.followed and is_duration and not has_units
        if self.followed and self.exit == _NCI_EXIT:
            column_map.notes.append(
                Note(
                    "t2_as_exit", "T2 was taken as the age at which follow-up ended, not an age to project to."
                )
            )

        self._has_potential_column = needs.reads_potential_follow_up and column_map.has("potential_follow_up")
        if self._has_potential_column:
            column_map.choose(needs.purpose, ("potential_follow_up",))

        self._weight = (
            None if needs.outcome == "none" else WeightColumn(column_map, needs.source, needs.sampling)
        )
        self.weighted = self._weight is not None and self._weight.is_used

    def watch_unread_columns(self, column_map: ColumnMap) -> None:
        """Look at the columns that have a meaning for follow-up, once the job has chosen all that it reads."""
        unread = [name for name in _NOTES_IF_UNREAD if column_map.is_unread(name)]
        if self.exit and unread_starts(column_map):
            self._unread_start = UnreadStarts(column_map, self.exit, self._landmark)
        for name, template in _NOTES_IF_UNREAD.items():
            if name in unread and self._event_codes is not None:
                column_map.notes.append(Note("column_not_used", template, columns=column_map.theirs(name)))

    @property
    def knows_potential_follow_up(self) -> bool:
        """Whether it is known how long each person would have been followed without an event."""
        return self._has_potential_column or self._end is not None

    def read(self, columns: Mapping[str, pa.Array], rejections: Rejections) -> Times:
        """Return the times of all of a batch's rows, and reject the rows whose times are impossible."""
        people = People(columns, rejections, np.empty(len(rejections.accepted)))
        dates = {name: date_in_days(people, columns[name], name) for name in self._date_columns()}

        times = Times(self._read_route(self.entry, people, dates))
        people.reject(
            (times.entry_age < 0) | (times.entry_age > OLDEST_AGE),
            self.entry[0],
            f"the entry age is not 0 to {OLDEST_AGE:g}: give ages in years, or set input.units",
        )
        if self.exit:
            times.follow_up = self._read_follow_up(self.exit, people, dates, times.entry_age)
        if self._event_codes is not None:
            times.event = read_events(people, columns["event"], self._event_codes, self._codes_are_stated)
        if self._unread_start:
            self._unread_start.count(columns, times, rejections.signs)
        if self.exit:
            self._place_follow_up(people, times, self.exit, dates)
        if self._weight and self.weighted:
            times.weight = self._weight.read(people)
        cluster = self._sampling.cluster if self._sampling else None
        if cluster:
            people.reject(values.blank(values.texts(columns[cluster])), cluster, "missing: name the cluster")
        rejections.outcomes = times.event
        return times

    def _date_columns(self) -> list[str]:
        names = [*self.entry, *(self.exit or ())]
        if self._end:
            names.append("entry_date")
        return [name for name in dict.fromkeys(names) if name.endswith("_date")]

    def _read_route(self, route: Route, people: People, dates: Dates) -> Floats:
        """Return a column of years, or the years from the route's second date to its first."""
        if route[0] in dates:
            later, earlier = route
            return values.years_between(dates[earlier], dates[later])
        years = people.number(route[0])
        if self.exit is None:  # No times are compared, so none need tie.
            return years
        return single_precision.as_meant(years, people.raw_column(route[0]))

    def _read_follow_up(self, route: Route, people: People, dates: Dates, entry_age: Floats) -> Floats:
        """Return the years from entry to exit."""
        column = route[0]
        follow_up = self._read_route(route, people, dates)
        counts_from_entry = column in ("follow_up", "stop") or route == _BETWEEN_DATES
        if not counts_from_entry:
            follow_up = follow_up - entry_age
        if column not in (*dates, "stop"):
            written = people.raw_column(column)
            follow_up = single_precision.follow_up_as_meant(
                follow_up, entry_age, written, not counts_from_entry
            )
        people.reject(follow_up < -TIE, column, "exit is before entry: check both")
        if not self._has_several_rows:
            self._reject_if_zero(people, follow_up, column, "exit must be after entry")
        return follow_up

    def _reject_if_zero(self, people: People, years: Floats, column: str, rule: str) -> None:
        """Reject the rows with negative years, and those with none unless the job keeps them."""
        people.reject(years < -TIE, column, f"no follow-up: {rule}")
        if not self._keeps_zero:
            people.reject(years <= TIE, column, f"no follow-up: {rule}{_OR_KEEP}")

    def _place_follow_up(self, people: People, times: Times, route: Route, dates: Dates) -> None:
        """Give each row the span of time in which it is at risk."""
        person = _person_of_rows(people) if self._has_several_rows else None
        first_day = dates.get("entry_date")
        start: Floats | float = 0.0
        if person is not None and route[0] == "exit_date" and "entry_date" in (*self.entry, *route):
            first_day, start = place_by_dates(people, person, times, dates["entry_date"], dates["exit_date"])

        if self._end:
            assert first_day is not None
            end = np.full(len(people), float(values.day_number(self._end)))
            years_to_end = values.years_between(first_day, end) - start
            if person is not None:
                _set_aside_after_end(people, route, start, years_to_end)
            self._reject_if_zero(people, years_to_end, "entry_date", "entry must be before end_of_follow_up")
            _censor_at(people, times, route[0], years_to_end)
        self._check_length(people, times, route[0])
        if route == _START_STOP:
            _begin_at_start(people, times)
        if person is not None:
            self._join_rows(people, person, times, route)
        if self._keeps_zero:
            _give_a_moment(people, times)

    def _join_rows(self, people: People, person: Ints, times: Times, route: Route) -> None:
        """Make a person's start-stop rows meet where they are meant to, and reject those that have no time."""
        assert times.follow_up is not None
        rule = "exit must be after entry"
        if route == _START_STOP:
            rule = "stop must be after start, and in the same unit"
        people.reject(times.follow_up < -TIE, route[0], f"no follow-up: {rule}")

        has_dates = route != _START_STOP and ("entry_date" in self.entry) != (route[0] == "exit_date")
        if route != _BETWEEN_DATES:
            join_by_years(people, person, times, has_lengths=route == ("follow_up",), has_dates=has_dates)
        if self._keeps_zero:
            keep_rows_without_time(people, person, times)
        self._reject_if_zero(people, times.follow_up, route[0], rule)

    def _check_length(self, people: People, times: Times, column: str) -> None:
        """Check the length of follow-up, and set the potential follow-up."""
        assert times.follow_up is not None
        exit_age = times.entry_age + times.follow_up
        people.reject(
            exit_age > OLDEST_AGE,
            column,
            f"the exit age is above {OLDEST_AGE:g}: give times in years, or set input.units; "
            "if this value stands for 'still followed', set input.end_of_follow_up",
        )
        if self._may_be_in_months:
            people.note(exit_age > RAREST_AGE, IN_MONTHS)
        if self._has_potential_column:
            potential = people.number("potential_follow_up", high=OLDEST_AGE)
            too_short = potential < times.follow_up - ROUNDING
            people.reject(too_short, "potential_follow_up", "less than the follow-up: check both")
            if times.potential_follow_up is not None:
                potential = np.minimum(potential, times.potential_follow_up)
            times.potential_follow_up = potential


def _choose_exit(column_map: ColumnMap, needs: CohortNeeds) -> Route | None:
    """Return the columns that say when follow-up ended, or None if the job reads none."""
    if needs.start_stop and (column_map.has("start") or column_map.has("stop")):
        return column_map.choose("start_stop", _START_STOP)
    if needs.could_be_start_stop and needs.outcome == "follow_up" and _has_only_start_stop(column_map):
        raise InputError("The input has start and stop, but no follow_up: set start_stop: true to read them.")
    other_routes = [route for route in EXIT_ROUTES if route != _NCI_EXIT]
    if needs.outcome == "follow_up":
        return column_map.choose(needs.purpose, *other_routes, _NCI_EXIT)
    if any(horizon.kind == "exit" for horizon in needs.horizons):
        return column_map.choose("the horizon exit", *EXIT_ROUTES)
    if needs.landmark is None:
        return None
    present = [route for route in other_routes if all(map(column_map.has, route))]
    if present:
        return column_map.choose("a landmark", *present)
    column_map.notes.append(
        Note("no_exit", "The input does not say who has left, so everyone was scored at each landmark.")
    )
    return None


def _has_only_start_stop(column_map: ColumnMap) -> bool:
    """Say whether the input gives its times as `start` and `stop`, and in no other way."""
    present = [route for route in (_START_STOP, *EXIT_ROUTES) if all(map(column_map.has, route))]
    return present == [_START_STOP]


def _person_of_rows(people: People) -> Ints:
    """Return a number for each row's person."""
    id_column = next(name for (name,) in ID_ROUTES if people.has(name))
    return values.key_numbers(people.raw_column(id_column))


def _set_aside_after_end(people: People, route: Route, start: Floats | float, years_to_end: Floats) -> None:
    """Leave out a person's later start-stop rows that begin once the study has ended. They are no fault."""
    if route == _START_STOP:
        start = people.number("start", low=0)
        years_to_end = years_to_end - start
    people.set_aside((years_to_end <= TIE) & (start > TIE), "the row starts after end_of_follow_up")


def _censor_at(people: People, times: Times, column: str, years_to_end: Floats) -> None:
    """Censor everyone who was followed past the study's end."""
    assert times.follow_up is not None
    past_end = times.follow_up > years_to_end + TIE
    people.note(past_end, "Follow-up was cut at end_of_follow_up")
    if times.event is not None:
        late_event = past_end & (times.event != CENSORED)
        undated = late_event & (times.entry_age + times.follow_up > OLDEST_AGE)
        people.reject(undated, column, f"an event after age {OLDEST_AGE:g}: give its true time")
        people.note(late_event, "An event after end_of_follow_up was left out")
        times.event[past_end] = CENSORED
    times.follow_up = np.minimum(times.follow_up, years_to_end)
    times.potential_follow_up = years_to_end


def _begin_at_start(people: People, times: Times) -> None:
    """Make each start-stop row's entry age and follow-up those of its own span."""
    assert times.follow_up is not None
    times.start = single_precision.as_meant(people.number("start", low=0), people.raw_column("start"))
    times.entry_age = times.entry_age + times.start
    times.follow_up = times.follow_up - times.start


def _give_a_moment(people: People, times: Times) -> None:
    """Give those who leave on the day of entry a moment at risk, which is before any other exit."""
    assert times.follow_up is not None
    has_no_time = np.abs(times.follow_up) <= TIE
    people.note(has_no_time, "An exit on the day of entry was kept, as if it came a moment later")
    times.follow_up = np.where(has_no_time, MOMENT, times.follow_up)
    if times.potential_follow_up is not None:
        times.potential_follow_up = np.maximum(times.potential_follow_up, MOMENT)
