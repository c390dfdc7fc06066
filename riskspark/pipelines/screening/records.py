"""From dated exams, diagnoses and deaths to one row for each round.

A batch has every exam of its women. Dates are day numbers, and an event that never comes is on an infinite day.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.formulas.variables import FLAGS, coded, is_blank
from riskspark.inputs import values
from riskspark.inputs.cohort import date_in_days
from riskspark.inputs.column_map import RelatedRows
from riskspark.inputs.people import People
from riskspark.inputs.spelling import TextCode, spellings_of
from riskspark.pipelines.cohort.merged_values import DIAGNOSIS_TYPE
from riskspark.pipelines.screening.record_checks import (
    DAYS_OF_ROUNDING,
    ExamKind,
    count_exams,
    count_rounds_by_month,
)
from riskspark.pipelines.screening.settings import Records

DERIVED_COLUMNS = ("year", "interval", "outcome", "competing", "false_positive")
SHORTEST_MONTHS = 11
"""An exam that comes sooner than this after the last is not a round of screening."""
MONTHS_OF_GRACE = 6
"""An interval of k years takes in the gaps of up to 12 k + 6 whole months."""
LOOK_BACK_YEARS = 5
"""The risk factor `false_positive` looks back this far."""

ANY_DIAGNOSIS_COUNTS = ("diagnoses", "wanted")
"""What a reading records in `RowCounts.seen` once it has met a diagnosis that counts as the outcome."""

_SCREEN_RESULTS = {word: int(flag) for word, flag in FLAGS.items()}
_SCREEN_RESULTS |= {"0": 0, "1": 1, "negative": 0, "positive": 1}
_FARTHEST_DAY = 1e7
"""What stands for an infinite day in the arithmetic of dates."""
_YEAR_OF_DAY_ZERO = 1970


def type_was_seen(diagnosis_type: object) -> tuple[str, str]:
    """Return what a reading records in `RowCounts.seen` once it has met this one of `records.types`."""
    return "type", values.spelling(diagnosis_type)


@dataclass(frozen=True)
class _Screens:
    """Each exam, with its place among those of its woman."""

    woman: Ints
    day: Floats
    positive: Mask
    order: Ints
    """The rows in order of woman, and then of date."""
    previous_day: Floats
    next_day: Floats

    @classmethod
    def of(cls, woman: Ints, day: Floats, positive: Mask) -> "_Screens":
        order = np.lexsort((day, woman))
        day = np.nan_to_num(day)
        is_same_woman = woman[order[:-1]] == woman[order[1:]]
        earlier = order[:-1][is_same_woman]
        later = order[1:][is_same_woman]
        previous_day = np.full(len(day), -np.inf)
        previous_day[later] = day[earlier]
        next_day = np.full(len(day), np.inf)
        next_day[earlier] = day[later]
        return cls(woman, day, positive, order, previous_day, next_day)

    def is_followed_by(self, event_day: Floats, years: Floats | float) -> Mask:
        """Mark the exams whose event comes no more than so many years later."""
        return _years_between(self.day, event_day) <= years

    def is_credited_with(self, diagnosis_day: Floats, years: Floats | float) -> Mask:
        """Mark the exams whose diagnosis comes within so many years, and before the day of the next screen."""
        return self.is_followed_by(diagnosis_day, years) & (diagnosis_day < self.next_day)


class _FirstDiagnoses(NamedTuple):
    """The day of the first diagnosis of each exam's woman."""

    of_any_type: Floats
    of_counted_type: Floats
    of_other_type: Floats


class _RoundEvents(NamedTuple):
    outcome: Mask
    competing_diagnosis_day: Floats
    """The day of the first diagnosis that would be a competing event."""


def derive_rounds(
    keys: Records,
    end_of_follow_up: date | None,
    people: People,
    columns: Mapping[str, pa.Array],
    woman: Ints,
    dated_tables: Mapping[str, RelatedRows],
) -> dict[str, Floats]:
    """Return the `DERIVED_COLUMNS`, and `age` if there are birth dates. Reject the exams that make no round.

    Each of the `dated_tables`, which are the diagnoses and any deaths, has its rows beside every exam of their
    woman. `competing` is NaN where her records end before the interval does, even if an event was seen.
    """
    exam_day = date_in_days(people, columns["exam_date"], "exam_date")
    positive = people.category("positive", _SCREEN_RESULTS) == 1
    study_end = np.inf if end_of_follow_up is None else float(values.day_number(end_of_follow_up))
    capture_end = _capture_end(people, columns, study_end)
    screens = _Screens.of(woman, exam_day, positive)
    _reject_unknown_histories(people, screens)
    diagnosed = _first_diagnoses(keys, people, dated_tables["diagnoses"])
    death_day = _death_day(people, dated_tables.get("deaths"))
    people.reject(death_day < screens.day, "exam_date", "it is after her death: check both dates")
    if end_of_follow_up is not None:
        capture_end = _beyond_events(capture_end, study_end, [diagnosed.of_any_type, death_day])

    months_since_last = np.floor(12 * _years_between(screens.previous_day, screens.day))
    interval = (months_since_last + 11 - MONTHS_OF_GRACE) // 12
    diagnosed_soon = screens.is_credited_with(diagnosed.of_any_type, years=1)
    events = _round_events(keys, screens, diagnosed, diagnosed_soon, interval)
    has_competing_event = screens.is_followed_by(
        np.minimum(events.competing_diagnosis_day, death_day), interval
    )
    years_captured = _years_between(screens.day, capture_end)

    years_to_know_outcome = interval if keys.outcome == "interval_cancer" else 1
    is_captured = years_captured >= years_to_know_outcome
    kinds = _set_aside(keys, people, screens, months_since_last, diagnosed.of_any_type, is_captured)
    kinds[ExamKind.CAPTURE_ENDS] &= capture_end < study_end
    is_round = kinds[ExamKind.ROUND]
    counts = count_exams(kinds, diagnosed_soon, screens.is_followed_by(death_day, years=1))
    counts += count_rounds_by_month(screens.day[is_round], interval[is_round], events.outcome[is_round])
    people.rejections.signs.dated_exams = counts

    derived = {
        "year": _calendar_year(screens.day),
        "interval": interval,
        "outcome": events.outcome.astype(np.float64),
        "competing": np.where(years_captured >= interval, has_competing_event, np.nan),
        "false_positive": _follows_false_positive(screens, positive & ~diagnosed_soon).astype(np.float64),
    }
    if "birth_date" in columns:
        birth_day = np.nan_to_num(date_in_days(people, columns["birth_date"], "birth_date"))
        derived["age"] = np.floor(values.years_between(birth_day, screens.day))
    return derived


def _set_aside(
    keys: Records,
    people: People,
    screens: _Screens,
    months_since_last: Floats,
    diagnosis_day: Floats,
    is_captured: Mask,
) -> dict[ExamKind, Mask]:
    """Set aside the exams that make no round, and mark the kinds of exam that the checks compare."""
    has_no_fault = people.rejections.accepted
    is_after_diagnosis = diagnosis_day < screens.day
    is_too_soon = months_since_last < SHORTEST_MONTHS
    longest_months = 12 * keys.longest_interval + MONTHS_OF_GRACE
    is_on_time = ~is_too_soon & (months_since_last <= longest_months)

    people.set_aside(is_after_diagnosis, "it is after her first diagnosis")
    people.set_aside(np.isinf(screens.previous_day), "her first exam has no interval")
    people.set_aside(
        ~is_on_time, f"her last screen was not {SHORTEST_MONTHS} to {longest_months} months before"
    )
    people.set_aside(~is_captured, "capture ends too soon after it to know the outcome")

    is_just_after = is_after_diagnosis & (screens.day - diagnosis_day <= DAYS_OF_ROUNDING)
    return {
        ExamKind.ROUND: people.rejections.accepted,
        ExamKind.TOO_SOON: has_no_fault & ~is_after_diagnosis & is_too_soon,
        ExamKind.CAPTURE_ENDS: has_no_fault & ~is_after_diagnosis & is_on_time & ~is_captured,
        ExamKind.JUST_AFTER_DIAGNOSIS: has_no_fault & is_just_after & is_on_time & screens.positive,
    }


def _years_between(start: Floats, end: Floats) -> Floats:
    return values.years_between(np.maximum(start, -_FARTHEST_DAY), np.minimum(end, _FARTHEST_DAY))


def _calendar_year(day: Floats) -> Floats:
    years_from_day_zero = day.astype("datetime64[D]").astype("datetime64[Y]").astype(np.int64)
    return (years_from_day_zero + _YEAR_OF_DAY_ZERO).astype(np.float64)


def _capture_end(people: People, columns: Mapping[str, pa.Array], study_end: float) -> Floats:
    """Return the day on which each exam's records end: the study's end or her own, whichever is earlier."""
    if "capture_end" not in columns:
        return np.full(len(people), study_end)
    her_end, unreadable = values.days(columns["capture_end"])
    has_no_end = np.isnan(her_end) & np.isinf(study_end)
    people.reject(unreadable | has_no_end, "capture_end", "not a date: write one, as in 2015-03-28")
    return np.fmin(study_end, her_end)


def _beyond_events(capture_end: Floats, study_end: float, event_days: Sequence[Floats]) -> Floats:
    """Return the study's end for each woman whose records end on the day of her diagnosis or her death.

    Her outcome is known. To take her as lost would set aside exams just because they had an event.
    """
    ends_with_event = np.logical_or.reduce([capture_end == day for day in event_days])
    return np.where(ends_with_event, study_end, capture_end)


def _reject_unknown_histories(people: People, screens: _Screens) -> None:
    """Reject two exams on one day, and then every exam of a woman who has a rejected one."""
    shares_its_day = (screens.previous_day == screens.day) | (screens.next_day == screens.day)
    people.reject(shares_its_day, "exam_date", "she has two exams on this day: keep one")
    women_with_a_bad_exam = screens.woman[~people.rejections.accepted]
    people.reject(
        np.isin(screens.woman, women_with_a_bad_exam),
        None,
        "another of her exams is rejected, so her history is not known: mend that one",
    )


def _read_days(people: People, events: RelatedRows, table: str) -> Floats:
    """Return the day of each diagnosis or death, and reject the exams of a woman who has an unusable one."""
    days = values.days(events.columns["date"]).values
    unusable = np.isnan(days) | events.ragged
    needed = "a date such as 2015-03-28"
    if "type" in events.columns:
        unusable |= is_blank(values.labels(events.columns["type"]))
        needed += " and a type"
    is_affected = np.isin(np.arange(len(people)), events.owner[unusable])
    people.reject(is_affected, None, f"one of her {table} lacks {needed}: mend it")
    return days


def _earliest_day(days: Floats, exam_of_event: Ints, exams: int) -> Floats:
    earliest = np.full(exams, np.inf)
    np.fmin.at(earliest, exam_of_event, days)
    return earliest


def _death_day(people: People, deaths: RelatedRows | None) -> Floats:
    if deaths is None:
        return np.full(len(people), np.inf)
    return _earliest_day(_read_days(people, deaths, "deaths"), deaths.owner, len(people))


def _first_diagnoses(keys: Records, people: People, diagnoses: RelatedRows) -> _FirstDiagnoses:
    """Find each woman's first diagnoses, and record which of the types that count are in this batch."""
    days = _read_days(people, diagnoses, "diagnoses")
    is_counted = np.ones(len(days), dtype=bool)
    if keys.types:
        types = values.labels(diagnoses.columns["type"])
        codes = [TextCode(code) if isinstance(code, str) else str(code) for code in keys.types]
        is_counted = coded(types, dict.fromkeys(codes, 1), otherwise=0) == 1
        people.rejections.count_spellings(DIAGNOSIS_TYPE, types, codes)
        people.rejections.seen.update(map(type_was_seen, spellings_of(types[is_counted].present())))
    if is_counted.any():
        people.rejections.seen.add(ANY_DIAGNOSIS_COUNTS)

    of_counted_type = _earliest_day(days[is_counted], diagnoses.owner[is_counted], len(people))
    of_other_type = _earliest_day(days[~is_counted], diagnoses.owner[~is_counted], len(people))
    return _FirstDiagnoses(np.minimum(of_counted_type, of_other_type), of_counted_type, of_other_type)


def _round_events(
    keys: Records, screens: _Screens, diagnosed: _FirstDiagnoses, diagnosed_soon: Mask, interval: Floats
) -> _RoundEvents:
    """Say which exams have the job's outcome, and which diagnosis competes with it."""
    if keys.outcome == "false_positive":
        return _RoundEvents(screens.positive & ~diagnosed_soon, diagnosed.of_any_type)

    # Where another type is found on the same day, as an invasive cancer beside DCIS, that other type counts.
    first_is_counted = diagnosed.of_counted_type < diagnosed.of_other_type
    screen_detected = screens.positive & diagnosed_soon
    if keys.outcome == "screen_detected":
        return _RoundEvents(screen_detected & first_is_counted, diagnosed.of_other_type)

    diagnosed_in_interval = screens.is_credited_with(diagnosed.of_any_type, interval)
    return _RoundEvents(
        outcome=~screens.positive & diagnosed_in_interval & first_is_counted,
        competing_diagnosis_day=np.where(screen_detected, diagnosed.of_any_type, diagnosed.of_other_type),
    )


def _follows_false_positive(screens: _Screens, is_false_positive: Mask) -> Mask:
    """Mark the exams whose woman had a false positive in the `LOOK_BACK_YEARS` before."""
    order = screens.order
    # In that order, find the position of the last false positive before each exam, or -1 if there is none.
    position_if_false = np.where(is_false_positive[order], np.arange(len(order)), -1)
    last_position = np.empty(len(order), dtype=np.int64)
    last_position[order] = np.append(-1, np.maximum.accumulate(position_if_false)[:-1])

    last_row = order[last_position]
    is_hers = (last_position >= 0) & (screens.woman[last_row] == screens.woman)
    return is_hers & (_years_between(screens.day[last_row], screens.day) <= LOOK_BACK_YEARS)
