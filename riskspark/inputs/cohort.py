"""The columns that every cohort has: who, from what age, for how long, and with what outcome."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import (
    CENSORED,
    COMPETING,
    DISEASE,
    OLDEST_AGE,
    TIE,
    UNKNOWN_CAUSE,
    Floats,
    Ints,
    Mask,
)
from riskspark.core.errors import InputError, JobError, listing
from riskspark.inputs import values
from riskspark.inputs.column_map import ColumnMap, Route
from riskspark.inputs.people import People, Rejections, look_up
from riskspark.inputs.settings import Events
from riskspark.pipelines.job import Job

ID_ROUTES = (("person_id",), ("ID",))
ENTRY_ROUTES = (("entry_age",), ("T1",), ("entry_date", "birth_date"))
EXIT_ROUTES = (("follow_up",), ("exit_age",), ("T2",), ("exit_date", "entry_date"), ("exit_date", "birth_date"))
STANDARD_COLUMNS = {name for route in ID_ROUTES + ENTRY_ROUTES + EXIT_ROUTES for name in route} | {
    "event",
    "weight",
    "potential_follow_up",
    "start",
    "stop",
}
Outcome = Literal["none", "weight", "event", "follow_up"]
"""How much a job must know of what happened to its people. Each includes the ones before it."""
STANDARD_EVENTS = Events(censored=[0, "censored"], disease=[1, "disease"], competing=[2, "competing"])
LARGEST_WEIGHT = 1e15
RAREST_AGE = 110.0
IN_MONTHS = f"Follow-up ran past age {RAREST_AGE:g}, as it does if it is in months (state that in input.units)"
ROUNDING = 0.01
"""How many years a follow-up may pass its stated potential before the row is rejected."""


@dataclass
class Times:
    """One batch's ages and outcomes. A part that the job does not need is None."""

    entry_age: Floats
    follow_up: Floats | None = None
    event: Ints | None = None
    potential_follow_up: Floats | None = None
    weight: Floats | None = None
    start: Floats | None = None
    """Where a row gives its `start` in years from entry. `entry_age` and `follow_up` are then the row's own."""

    def __getitem__(self, rows: Mask) -> "Times":
        return Times(**{name: part[rows] for name, part in vars(self).items() if part is not None})


def choose_id(layout: ColumnMap, job: Job) -> str:
    (name,) = layout.choose("every job", *ID_ROUTES)
    if name in job.input.constants:
        raise JobError(f"{name} cannot be a constant: each person needs their own.")
    return name


def read_ids(column: pa.Array, name: str, rejections: Rejections) -> pa.Array:
    """Ids as text, exactly as they came."""
    ids = values.texts(column)
    rejections.add(values.blank(ids), name, "missing: give every row an id")
    if pa.types.is_floating(column.type):
        exact_below = 2.0 ** {16: 11, 32: 24, 64: 53}[column.type.bit_width]
        too_long = np.abs(values.numbers(column)[0]) >= exact_below
        rejections.add(too_long, name, "too long for a float, so digits may be lost: store ids as text")
    return ids


class CohortReader:
    """Chooses the time and outcome columns on the driver, and reads them on the executors."""

    def __init__(self, layout: ColumnMap, job: Job, outcome: Outcome | None = None) -> None:
        outcome = outcome or ("follow_up" if job.job == "validate" else "none")
        followed, purpose = outcome == "follow_up", "validation" if job.job == "validate" else "the fit"
        self.followed = followed
        self.entry: Route = layout.choose("every job", *ENTRY_ROUTES)
        self.exit: Route | None = None
        self.event_codes: dict[object, int] | None = None
        self.end = job.input.end_of_follow_up
        self.has_potential = self.weighted = False
        self.sampling = job.sampling
        if job.start_stop and (layout.has("start") or layout.has("stop")):
            self.exit = layout.choose("start_stop", ("stop", "start"))
        elif followed or any(horizon.kind == "exit" for horizon in job.horizons):
            # In NCI's layout T2 is the age to project to, so any other column says better when follow-up ended.
            routes = sorted(EXIT_ROUTES, key=lambda route: followed and route == ("T2",))
            self.exit = layout.choose(purpose if followed else "the horizon exit", *routes)
        elif job.landmarks:
            routes = [it for it in EXIT_ROUTES if it != ("T2",) and all(map(layout.has, it))]
            self.exit = layout.choose("a landmark", *routes) if routes else None
            layout.notes += [
                "The input does not say who has left, so everyone was scored at each landmark."
            ] * (not routes)
        if self.end:
            layout.choose("input.end_of_follow_up", ("entry_date",))
        if outcome in ("event", "follow_up"):
            layout.choose(purpose, ("event",))
            self.event_codes = _event_codes(job.input.events or STANDARD_EVENTS)
        self._units_unstated = followed and self.exit in (("follow_up",), ("stop", "start"))
        self._units_unstated &= not {"follow_up", "stop"} & layout.units.keys()
        if followed and self.exit == ("T2",):
            layout.notes.append("T2 was taken as the age at which follow-up ended, not an age to project to.")
        wants_potential = job.validates and (job.methods is None or "potential_follow_up" in job.methods)
        if wants_potential and layout.has("potential_follow_up"):
            self.has_potential = bool(layout.choose(purpose, ("potential_follow_up",)))
        self.weighted = outcome != "none" and _choose_weight(layout, job)
        if self.weighted:
            layout.notes.append(
                f"The column {layout.theirs('weight')} was taken as a sampling weight. If it is "
                "something else, such as body weight, hide it with input.columns: {weight: null}."
                + " Variances take people as drawn independently: give `sampling` if not."
                * (not job.sampling)
            )

    def read(self, columns: Mapping[str, pa.Array], rejections: Rejections) -> Times:
        people = People(columns, rejections, np.empty(len(rejections.fault)))
        dates = {
            name: date_in_days(people, columns[name], name)
            for name in dict.fromkeys([*self.entry, *(self.exit or ()), *["entry_date"] * bool(self.end)])
            if name.endswith("_date")
        }

        def read_route(route: Route) -> Floats:
            if len(route) == 1:
                return people.number(route[0])
            return values.years_between(dates[route[1]], dates[route[0]])

        times = Times(read_route(self.entry))
        implausible = (times.entry_age < 0) | (times.entry_age > OLDEST_AGE)
        people.reject(
            implausible,
            self.entry[0],
            f"the entry age is not 0 to {OLDEST_AGE:g}: give ages in years, or set input.units",
        )
        follow_up = None
        if self.exit:
            column = self.exit[0]
            from_entry = column in ("follow_up", "stop") or self.exit[-1] == "entry_date"
            follow_up = read_route(self.exit[: 1 if column == "stop" else 2]) - (
                0 if from_entry else times.entry_age
            )
            people.reject(follow_up < -TIE, column, "exit is before entry: check both")
            people.reject(follow_up <= TIE, column, "no follow-up: exit must be after entry")
        if self.event_codes is not None:
            times.event = _read_events(people, columns["event"], self.event_codes)
        if follow_up is not None:
            times.follow_up = self._ended(people, times, follow_up, column, dates)
        if self.exit and self.exit[0] == "stop" and times.follow_up is not None:
            times.start = people.number("start", low=0)
            times.entry_age, times.follow_up = times.entry_age + times.start, times.follow_up - times.start
            people.reject(times.follow_up <= TIE, "stop", "no follow-up: stop must be after start")
        if self.weighted:
            times.weight = people.number("weight", high=LARGEST_WEIGHT)
            people.reject(
                times.weight < 1 / LARGEST_WEIGHT, "weight", "not above 0: give a weight, or drop the row"
            )
            if self.sampling and self.sampling.design != "survey":
                people.reject(
                    times.weight < 1 - 1e-9, "weight", "below 1: give 1 over the chance of being sampled"
                )
        if self.sampling and (cluster := self.sampling.cluster):
            people.reject(values.blank(values.texts(columns[cluster])), cluster, "missing: name the cluster")
        return times

    def _ended(
        self, people: People, times: Times, follow_up: Floats, column: str, dates: dict[str, Floats]
    ) -> Floats:
        """Follow-up, cut at the study's end. Sets the potential follow-up."""
        if self.end:
            end = np.full(len(follow_up), float(values.day_number(self.end)))
            potential = values.years_between(dates["entry_date"], end)
            people.reject(potential <= TIE, "entry_date", "no follow-up: entry must be before end_of_follow_up")
            past = follow_up > potential + TIE
            people.note(past, "Follow-up was cut at end_of_follow_up")
            if times.event is not None:
                lost = past & (times.event != CENSORED)
                undated = lost & (times.entry_age + follow_up > OLDEST_AGE)
                people.reject(undated, column, f"an event after age {OLDEST_AGE:g}: give its true time")
                people.note(lost, "An event after end_of_follow_up was left out")
                times.event[past] = CENSORED
            follow_up, times.potential_follow_up = np.minimum(follow_up, potential), potential
        people.reject(
            times.entry_age + follow_up > OLDEST_AGE,
            column,
            f"the exit age is above {OLDEST_AGE:g}: give times in years, or set input.units; if this value "
            "stands for 'still followed', set input.end_of_follow_up",
        )
        if self._units_unstated:
            people.note(times.entry_age + follow_up > RAREST_AGE, IN_MONTHS)
        if self.has_potential:
            given = people.number("potential_follow_up", high=OLDEST_AGE)
            people.reject(
                given < follow_up - ROUNDING, "potential_follow_up", "less than the follow-up: check both"
            )
            times.potential_follow_up = np.minimum(given, potential) if self.end else given
        return follow_up


def date_in_days(people: People, column: pa.Array, name: str) -> Floats:
    days, unreadable = values.days(column)
    people.reject(unreadable, name, values.NOT_A_DATE)
    still_followed = "; for someone still followed, 9999-12-31 with input.end_of_follow_up" * (
        name == "exit_date"
    )
    people.reject(np.isnan(days), name, f"missing: fill it in{still_followed}")
    return days


def _event_codes(events: Events) -> dict[object, int]:
    codes: dict[object, int] = {}
    listed: list[list[Any]] = [events.censored, events.disease, events.competing, events.unknown]
    for code, given in zip((CENSORED, DISEASE, COMPETING, UNKNOWN_CAUSE), listed, strict=True):
        for value in given:
            if codes.setdefault(values.spelling("" if value is None else value), code) != code:
                raise JobError(f"input.events lists {value!r} under two outcomes: keep one.")
    return codes


def _read_events(people: People, column: pa.Array, codes: dict[object, int]) -> Ints:
    flags = {"no": CENSORED, "yes": DISEASE} if codes == _event_codes(STANDARD_EVENTS) else {}
    event = look_up(values.labels(column), [*codes.items(), *flags.items()], -1).astype(np.int8)
    known = listing(code or "a blank" for code in codes)
    people.reject(event < 0, "event", f"not an event code ({known}): map yours with input.events")
    return event


def _choose_weight(layout: ColumnMap, job: Job) -> bool:
    """A column `weight` that the job maps to another name is not a sampling weight.

    Nor is one in another letter case. If the ids' column shows that to be the file's habit, the job must say.
    """
    ids = [name for (name,) in ID_ROUTES if name in layout.chosen]
    renamed = "weight" in job.input.columns.values() and not job.input.columns.get("weight")
    if job.sampling and job.sampling.design != "survey":
        return bool(layout.choose(f"a {job.sampling.design} design", ("weight",)))
    if layout.has("weight") and not (layout.is_exact("weight") or job.sampling):
        mend = f"If it is one, map it with input.columns: {{weight: {layout.theirs('weight')}}}"
        if not any(map(layout.is_exact, ids)):
            raise InputError(
                f"Is {layout.theirs('weight')} a sampling weight? {mend}; if not, with {{weight: null}}."
            )
        layout.notes.append(f"The column {layout.theirs('weight')} was not taken as a sampling weight. {mend}.")
        return False
    return layout.has("weight") and not renamed and bool(layout.choose("validation", ("weight",)))
