"""Placing a person's start-stop rows so that each starts exactly where the one before it is meant to stop.

Each row's times are written, and rounded, on their own. Rows that are meant to meet may therefore overlap,
which rejects the person, or leave a gap, which ends her follow-up in a validation. All of a person's rows are
in one batch, and nothing here depends on anyone else's.
"""

from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import CENSORED, DAYS_PER_YEAR, MOMENT, TIE, Floats, Ints, Mask
from riskspark.inputs import values
from riskspark.inputs.cohort import Times
from riskspark.inputs.people import People
from riskspark.inputs.single_precision import LARGEST_ERROR

_DAY = 1 / DAYS_PER_YEAR
_LAST_DIGITS = (1e-4, 1e-3, 1e-2, 1e-1)
"""The steps to which years may have been rounded. A whole year is too coarse to tell from a true overlap."""
_FINE_STEP = 2.0**-48
"""Shifts are added up as whole numbers of this many years, since a sum of floats would depend on the batch."""

_DAY_BEFORE = "A start-stop row that stops on the day before the next one starts was taken to reach it"
_ROUNDED = "A start-stop row that misses the next one only by rounding was taken to end where that one starts"


class Pairs(NamedTuple):
    """Each row that has a next row of the same person, and that next row, in order of person and time."""

    earlier: Ints
    later: Ints

    @classmethod
    def of(cls, person: Ints, start: Floats, length: Floats, accepted: Mask) -> "Pairs":
        """Return the pairs among the accepted rows."""
        rows = np.flatnonzero(accepted)
        order = rows[np.lexsort((length[rows], start[rows], person[rows]))]
        same_person = person[order[1:]] == person[order[:-1]]
        return cls(order[:-1][same_person], order[1:][same_person])


class DatedRows(NamedTuple):
    """Rows that are given by dates, on the time scale of each person's first entry."""

    first_day: Floats
    """The day number of the person's entry."""
    start: Floats
    """The years from then to the row's start."""


def place_by_dates(
    people: People, person: Ints, times: Times, entry_day: Floats, exit_day: Floats
) -> DatedRows:
    """Set each row's entry age and follow-up from the years since the person's first entry date.

    An anniversary is a whole number of years, so years that were counted from each row's own entry would not
    add up. Counted from her first, her rows together have the ages and follow-up that a single row would.
    """
    pairs = Pairs.of(person, entry_day, exit_day, people.rejections.accepted)
    stops_day_before = _marked(
        pairs.earlier, entry_day[pairs.later] == exit_day[pairs.earlier] + 1, len(people)
    )
    people.note(stops_day_before, _DAY_BEFORE)

    first_row = _first_rows(pairs, len(people))
    first_day = entry_day[first_row]
    first_age = times.entry_age[first_row]
    start = values.years_between(first_day, entry_day)
    # A column of ages may repeat her age at entry, or have each row's in completed years. Any other stands.
    follows_dates = (times.entry_age == first_age) | (np.abs(first_age + start - times.entry_age) < 1)
    times.entry_age = np.where(follows_dates, first_age + start, times.entry_age)
    times.follow_up = values.years_between(first_day, exit_day + stops_day_before) - start
    return DatedRows(first_day, start)


def join_by_years(people: People, person: Ints, times: Times, has_lengths: bool, has_dates: bool) -> None:
    """Join the rows that miss each other by the rounding of their years, or by one day.

    `has_lengths` says that a row gives its length, and not the time at which it stops. Its start and its length
    are then rounded apart. `has_dates` says that one end of it is a date, which makes an age a day uncertain.
    """
    assert times.follow_up is not None and times.event is not None
    earlier, later = pairs = Pairs.of(person, times.entry_age, times.follow_up, people.rejections.accepted)
    length = times.follow_up[earlier]
    to_next = times.entry_age[later] - times.entry_age[earlier]
    gap = to_next - length
    misses = np.abs(gap) > TIE
    if not misses.any():
        return

    step_of_ages = np.minimum(_last_digit(times.entry_age[earlier]), _last_digit(times.entry_age[later]))
    step_of_length = _last_digit(length)
    tolerance = np.full(len(gap), LARGEST_ERROR + _DAY * has_dates)
    if has_lengths or has_dates:
        tolerance += step_of_ages + np.minimum(step_of_length, np.maximum(step_of_ages, 0.01)) / 2
    is_day_before = misses & (np.abs(gap - _DAY) <= LARGEST_ERROR)
    # Two rows may start at the same rounded age. Their order is known if the longer one cannot be the first.
    starts_together = to_next <= TIE
    is_in_order = ~starts_together | (times.follow_up[later] >= tolerance) | (times.event[later] != CENSORED)
    is_rounded = misses & ~is_day_before & is_in_order & (np.abs(gap) < tolerance)
    people.note(_marked(earlier, is_day_before, len(people)), _DAY_BEFORE)
    people.note(_marked(earlier, is_rounded & (np.abs(gap) > LARGEST_ERROR), len(people)), _ROUNDED)

    # The more exact of the two stands: the row's length, or the start of the next.
    is_length_exact = has_lengths & ((step_of_length < step_of_ages) | (length == np.rint(length)))
    length_stands = is_length_exact | starts_together | (np.abs(gap) <= LARGEST_ERROR)
    keeps_length = is_rounded & length_stands & (times.start is None)
    moves_stop = is_day_before | (is_rounded & ~keeps_length)
    times.follow_up = times.follow_up.copy()
    times.follow_up[earlier[moves_stop]] = to_next[moves_stop]
    times.entry_age = times.entry_age - _carried_on(pairs, np.where(keeps_length, gap, 0.0), len(people))


def keep_rows_without_time(people: People, person: Ints, times: Times) -> None:
    """Make room for the rows that stop when they start, for `keep_zero_follow_up`.

    One without an event is left out if the next row starts at once. One that follows another row takes that
    row's last moment, so that its event ties with the others at that time.
    """
    assert times.follow_up is not None and times.event is not None
    has_no_time = np.abs(times.follow_up) <= TIE
    if not has_no_time.any():
        return
    is_empty = has_no_time & (times.event == CENSORED)

    def meeting_rows() -> Pairs:
        assert times.follow_up is not None
        length = times.follow_up - is_empty * MOMENT  # Of two rows without time, that with the event is last.
        earlier, later = Pairs.of(person, times.entry_age, length, people.rejections.accepted)
        meets = np.abs(times.entry_age[later] - times.entry_age[earlier] - times.follow_up[earlier]) <= TIE
        return Pairs(earlier[meets], later[meets])

    earlier, later = meeting_rows()
    is_superseded = _marked(earlier, is_empty[earlier], len(people))
    people.set_aside(is_superseded, "the row has no time, and the person's next row starts at once")

    earlier, later = meeting_rows()
    can_give = has_no_time[later] & (times.follow_up[earlier] > 2 * MOMENT)
    takes = _marked(later, can_give, len(people))
    gives = _marked(earlier, can_give, len(people))
    times.entry_age = times.entry_age - takes * MOMENT
    if times.start is not None:
        times.start = times.start - takes * MOMENT
    times.follow_up = times.follow_up - gives * MOMENT


def _marked(rows: Ints, chosen: Mask, size: int) -> Mask:
    marked = np.zeros(size, dtype=bool)
    marked[rows[chosen]] = True
    return marked


def _first_pair(pairs: Pairs) -> Ints:
    """Return, for each pair, the position of the same person's first pair."""
    is_first = np.ones(len(pairs.earlier), dtype=bool)
    is_first[1:] = pairs.earlier[1:] != pairs.later[:-1]
    return np.flatnonzero(is_first)[np.cumsum(is_first) - 1]


def _first_rows(pairs: Pairs, size: int) -> Ints:
    """Return the first row of each row's person."""
    first_row = np.arange(size)
    first_row[pairs.later] = pairs.earlier[_first_pair(pairs)]
    return first_row


def _carried_on(pairs: Pairs, shift: Floats, size: int) -> Floats:
    """Return, for each row, the sum of the shifts of the person's pairs up to it."""
    steps = np.rint(shift / _FINE_STEP).astype(np.int64)
    running = np.cumsum(steps)
    before_person = (running - steps)[_first_pair(pairs)]
    carried = np.zeros(size)
    carried[pairs.later] = (running - before_person) * _FINE_STEP
    return carried


def _last_digit(years: Floats) -> Floats:
    """Return the coarsest of `_LAST_DIGITS` of which each value is a multiple, or else 0."""
    last_digit = np.zeros(len(years))
    for step in _LAST_DIGITS:
        last_digit[np.abs(years - np.rint(years / step) * step) < TIE] = step
    return last_digit
