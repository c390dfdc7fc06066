"""Start-stop rows: several for a person, each with the values that held over one span of her follow-up.

All of a person's rows come in one batch. A fit uses each of them. A prediction may use only what was known at
entry, so a person is scored from her first row, and is validated against what happened by the end of her last.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import CENSORED, TIE, Floats, Ints, Mask
from riskspark.inputs import values
from riskspark.inputs.cohort import Times
from riskspark.inputs.people import People, Rejections
from riskspark.pipelines.cohort.rejected import SCORED_WITH_ANOTHER_ROW
from riskspark.statistics.batch import Study


def years_since_entry(person: Ints, times: Times) -> Floats:
    """Return the years from each person's entry to the start of each of her rows.

    Without a column `start`, her entry is the start of her earliest row.
    """
    if times.start is not None:
        return times.start
    earliest_age = np.full(len(person), np.inf)
    np.fmin.at(earliest_age, person, np.where(times.entry_age >= 0, times.entry_age, np.nan))
    return times.entry_age - earliest_age[person]


def _in_order(person: Ints, times: Times, accepted: Mask) -> Ints:
    """Return the positions of the accepted rows, by person and then by time."""
    rows = np.flatnonzero(accepted)
    return rows[np.lexsort((times.entry_age[rows], person[rows]))]


def check_rows_of_each_person(
    people: People, person: Ints, times: Times, columns: Mapping[str, pa.Array], sampling_columns: Sequence[str]
) -> None:
    """Reject a person whose rows overlap, go on after an event, or differ in how she was sampled."""
    assert times.follow_up is not None and times.event is not None
    order = _in_order(person, times, people.rejections.accepted)
    same_person = person[order[1:]] == person[order[:-1]]
    earlier = order[:-1][same_person]
    later = order[1:][same_person]

    def reject(pairs: Mask, column: str | None, reason: str) -> None:
        people.reject(np.isin(person, person[earlier[pairs]]), column, reason)

    exit_age = times.entry_age + times.follow_up
    overlaps = exit_age[earlier] - times.entry_age[later] > TIE
    reject(overlaps, None, "two of this person's rows overlap in time: end each where the next starts")
    follows_an_event = times.event[earlier] != CENSORED
    reject(follows_an_event, "event", "this person has a row after an event: end with the first")

    design: dict[str, Ints | Floats] = {name: values.key_numbers(columns[name]) for name in sampling_columns}
    if times.weight is not None:
        design["weight"] = times.weight
    for name, column in design.items():
        reject(
            column[earlier] != column[later], name, "it differs between this person's rows: give each the same"
        )


def from_first_rows(
    study: Study, times: Times, columns: Mapping[str, pa.Array], rejections: Rejections
) -> Times:
    """Leave each person's first row to be scored, and return times in which it has her whole follow-up.

    That follow-up ends with her last row, or is censored where her rows first leave a gap. A person whose first
    row starts after her entry is not eligible, since her values at entry are not known.
    """
    assert times.follow_up is not None and times.event is not None
    people = People(columns, rejections, times.entry_age)
    order = _in_order(study.person, times, rejections.accepted)
    exit_age = times.entry_age + times.follow_up

    # A spell is a run of one person's rows in which each starts where the one before it stopped.
    starts_person = np.ones(len(order), dtype=bool)
    starts_person[1:] = study.person[order[1:]] != study.person[order[:-1]]
    starts_spell = starts_person.copy()
    starts_spell[1:] |= times.entry_age[order[1:]] > exit_age[order[:-1]] + TIE
    ends_spell = np.roll(starts_spell, -1)
    ends_person = np.roll(starts_person, -1)

    is_first_spell = starts_person[starts_spell]
    first_rows = order[starts_person]
    last_rows = order[ends_spell][is_first_spell]

    follow_up = times.follow_up.copy()
    follow_up[first_rows] = study.start[last_rows] - study.start[first_rows] + times.follow_up[last_rows]
    event = times.event.copy()
    event[first_rows] = times.event[last_rows]

    enters_late = np.isin(study.person, study.person[first_rows[study.start[first_rows] > TIE]])
    people.set_aside(
        enters_late, "the person's first row starts after entry, so there is nothing to predict from"
    )
    has_gap = np.zeros(len(follow_up), dtype=bool)
    has_gap[first_rows] = last_rows != order[ends_person]
    people.note(has_gap, "Follow-up was cut at the first gap between a person's start-stop rows")
    is_later_row = np.ones(len(follow_up), dtype=bool)
    is_later_row[first_rows] = False
    rejections.add(is_later_row, None, SCORED_WITH_ANOTHER_ROW)
    return replace(times, follow_up=follow_up, event=event)
