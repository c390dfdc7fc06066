"""The columns that every cohort has: who, from what age, for how long, and with what outcome.

A route is one way in which an input can give a quantity: a column, or two dates whose difference it is.
"""

from collections import Counter
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskspark.core.arrays import CENSORED, COMPETING, DISEASE, UNKNOWN_CAUSE, Floats, Ints, Mask
from riskspark.core.errors import JobError, listing
from riskspark.core.row_counts import NOT_ELIGIBLE
from riskspark.inputs import values
from riskspark.inputs.event_labels import agree_with_standard_codes, outcomes_of_labels
from riskspark.inputs.people import MISSING, People, Rejections, look_up
from riskspark.inputs.settings import Events
from riskspark.inputs.spelling import ExactText, level_key
from riskspark.inputs.value_labels import labels_in, with_words_for_missing, without_labels

ID_ROUTES = (("person_id",), ("ID",))
ENTRY_ROUTES = (("entry_age",), ("T1",), ("entry_date", "birth_date"))
EXIT_ROUTES = (("follow_up",), ("exit_age",), ("T2",), ("exit_date", "entry_date"), ("exit_date", "birth_date"))
STANDARD_COLUMNS = {
    *(name for route in ID_ROUTES + ENTRY_ROUTES + EXIT_ROUTES for name in route),
    *("event", "weight", "potential_follow_up", "start", "stop"),
}
STANDARD_EVENTS = Events(censored=[0, "censored"], disease=[1, "disease"], competing=[2, "competing"])

Outcome = Literal["none", "weight", "event", "follow_up"]
"""How much a job must know of what happened to its people. Each includes the ones before it."""

RAREST_AGE = 110.0
"""So few people are followed past this age that it suggests follow-up in the wrong unit."""
IN_MONTHS = f"Follow-up ran past age {RAREST_AGE:g}, as it does if it is in months (state that in input.units)"
ROUNDING = 0.01
"""How many years a follow-up may pass its stated potential before the row is rejected."""

_SIGNIFICANT_BITS = {16: 11, 32: 24, 64: 53}
"""The bits of a whole number that a float of each width holds exactly."""


def _as_labels(*words: str) -> pa.Array:
    """Return the ways in which a spreadsheet's author may have typed these words."""
    spellings = [spell(word) for word in words for spell in (str.lower, str.upper, str.title, str.capitalize)]
    return pa.array([spelling + ending for spelling in spellings for ending in ("", ":", " ")])


_SUMMARY = _as_labels("total", "totals", "subtotal", "grand total", "sum", "mean", "average", "median", "stdev")
_SUMMARY_OR_NAME = pa.concat_arrays([_SUMMARY, _as_labels("min", "max", "sd")])

EventCodes = dict[object, int]
"""The outcome that each value of the column `event` stands for."""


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
    years_to_landmark: Floats | None = None
    """The years from entry to the landmark, if `entry_age` and `follow_up` have been moved on to one."""

    def __getitem__(self, rows: Mask) -> "Times":
        return Times(**{name: part[rows] for name, part in vars(self).items() if part is not None})


def read_ids(column: pa.Array, name: str, rejections: Rejections) -> pa.Array:
    """Return ids as text, exactly as they came, and reject the rows whose id is missing or may be corrupt."""
    ids = values.texts(column)
    rejections.add(values.blank(ids), name, "missing: give every row an id")
    if pa.types.is_floating(column.type):
        reason = "too long for a float, so digits may be lost: store ids as text"
        rejections.add(is_too_long_for_float(column), name, reason)
    elif not pa.types.is_integer(column.type):
        _set_summaries_aside(ids, rejections)
    return ids


def _set_summaries_aside(ids: pa.Array, rejections: Rejections) -> None:
    """Leave out a row such as a spreadsheet's total. Min and Max may be people's names, so they stay."""
    is_either = pc.is_in(ids, _SUMMARY_OR_NAME).to_numpy(zero_copy_only=False)
    if not is_either.any():
        return
    is_summary = pc.is_in(ids, _SUMMARY).to_numpy(zero_copy_only=False)
    reason = "its id is a word such as Total or Mean, so it is taken for a summary of the other rows"
    rejections.add(is_summary, None, NOT_ELIGIBLE + reason)
    rejections.remarks["An id of Min, Max or SD was taken for a person's, and not for a summary"] = is_either


def is_too_long_for_float(ids: pa.Array) -> Mask:
    """Return which of a column of floats are so large that the next whole number has no float of its own."""
    exact_below = 2.0 ** _SIGNIFICANT_BITS[ids.type.bit_width]
    return np.asarray(np.abs(ids.to_numpy(zero_copy_only=False).astype(np.float64)) >= exact_below)


def date_in_days(people: People, column: pa.Array, name: str) -> Floats:
    """Return a column of dates as day numbers, and reject the rows that have none."""
    days, unreadable = values.days(column)
    people.reject(unreadable, name, values.NOT_A_DATE)
    reason = MISSING
    if name == "exit_date":
        reason += "; for someone still followed, 9999-12-31 with input.end_of_follow_up"
    people.reject(np.isnan(days), name, reason)
    return days


def event_codes(events: Events, exact: bool = False) -> EventCodes:
    """Return the outcome of each value that `input.events` lists. With `exact`, letter case counts."""
    values_by_outcome: dict[int, list[Any]] = {
        CENSORED: events.censored,
        DISEASE: events.disease,
        COMPETING: events.competing,
        UNKNOWN_CAUSE: events.unknown,
    }
    codes: EventCodes = {}
    for outcome, listed in values_by_outcome.items():
        for value in listed:
            text = "" if value is None else value
            code = ExactText(text) if exact else level_key(text)
            if codes.setdefault(code, outcome) != outcome:
                raise JobError(f"input.events lists {value!r} under two outcomes: keep one.")
    return codes


def read_events(people: People, column: pa.Array, codes: EventCodes, are_stated: bool) -> Ints:
    """Return each row's outcome, or -1, and reject the rows whose value is not a code.

    `are_stated` says whether the codes are the job's own. With the standard codes, "no" and "yes" also stand
    for censoring and the disease.
    """
    meanings: list[tuple[object, int]] = list(codes.items())
    if codes == event_codes(STANDARD_EVENTS):
        meanings += [("no", CENSORED), ("yes", DISEASE)]
    if value_labels := labels_in(column):
        if are_stated:
            meanings += outcomes_of_labels(value_labels, codes).items()
            column = with_words_for_missing(column, codes, by_code=True)
        elif not agree_with_standard_codes(value_labels):
            column = without_labels(column)
    labels = values.labels(column)
    event = look_up(labels, meanings, -1).astype(np.int8)
    if are_stated:
        people.rejections.count_spellings("event", labels, list(codes))
    else:
        people.rejections.signs.default_codes = count_outcomes(event)
    known = listing(code or "a blank" for code in codes)
    people.reject(event < 0, "event", f"not an event code ({known}): map yours with input.events")
    return event


def count_outcomes(event: Ints, rows_of_each: Floats | None = None) -> Counter[int]:
    """Return the number of rows that have each outcome, without those whose outcome is unreadable."""
    _, *counts = np.bincount(event + 1, rows_of_each, minlength=1).tolist()
    return Counter({outcome: round(count) for outcome, count in enumerate(counts) if count})
