"""From dated exams, diagnoses and deaths to one row for each round."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.formulas.expressions import FLAGS, coded, is_blank
from riskspark.inputs import values
from riskspark.inputs.cohort import date_in_days
from riskspark.inputs.people import People
from riskspark.pipelines.screening.settings import Records

DERIVED = ("year", "interval", "outcome", "competing", "false_positive")
SHORTEST_MONTHS, LOOK_BACK_YEARS = 11, 5
_RESULTS = {word: int(flag) for word, flag in FLAGS.items()} | {"0": 0, "1": 1, "negative": 0, "positive": 1}


@dataclass(frozen=True)
class Dated:
    """A related table's rows, each beside every exam of its woman."""

    exam: Ints
    columns: Mapping[str, pa.Array]
    ragged: Mask

    def days(self, people: People, table: str) -> Floats:
        days = values.days(self.columns["date"])[0]
        unusable = np.isnan(days) | self.ragged
        if "type" in self.columns:
            unusable |= is_blank(values.labels(self.columns["type"]))
        wanted = "a date such as 2015-03-28" + " and a type" * ("type" in self.columns)
        people.reject(
            np.isin(np.arange(len(people)), self.exam[unusable]),
            None,
            f"one of her {table} lacks {wanted}: mend it",
        )
        return days

    def first(self, days: Floats, exams: int, counted: Mask | bool = True) -> Floats:
        """For each exam; infinite if there is none."""
        found = np.full(exams, np.inf)
        np.fmin.at(found, self.exam, np.where(counted, days, np.nan))
        return found


def _within(start: Floats, end: Floats, years: Floats | float) -> Mask:
    return values.years_between(start, np.minimum(end, 1e7)) <= years


def derive(
    keys: Records,
    end: date | None,
    people: People,
    columns: Mapping[str, pa.Array],
    woman: Ints,
    diagnoses: Dated,
    deaths: Dated | None,
) -> dict[str, Floats]:
    """`DERIVED` and `age`. `people` has every exam of its women, and rejects those that make no round."""
    day, rows = date_in_days(people, columns["exam_date"], "exam_date"), len(people)
    positive = people.category("positive", _RESULTS) == 1
    captured = np.full(rows, np.inf if end is None else float(values.day_number(end)))
    if "capture_end" in columns:
        own, unreadable = values.days(columns["capture_end"])
        people.reject(
            unreadable | (np.isnan(own) & (end is None)),
            "capture_end",
            "not a date: write one, as in 2015-03-28",
        )
        captured = np.fmin(captured, own)
    day, order = np.nan_to_num(day), np.lexsort((day, woman))
    same, before, after = woman[order[1:]] == woman[order[:-1]], np.full(rows, -np.inf), np.full(rows, np.inf)
    before[order[1:][same]], after[order[:-1][same]] = day[order[:-1][same]], day[order[1:][same]]
    people.reject((before == day) | (after == day), "exam_date", "she has two exams on this day: keep one")
    broken = np.isin(woman, woman[~people.rejections.accepted])
    people.reject(broken, None, "another of her exams is rejected, so her history is not known: mend that one")

    dated = diagnoses.days(people, "diagnoses")
    wanted = (
        coded(values.labels(diagnoses.columns["type"]), dict.fromkeys(map(str, keys.types), 1), 0) == 1
        if keys.types
        else np.ones(len(dated), bool)
    )
    people.rejections.seen |= {("diagnoses", "wanted")} if wanted.any() else set()
    if keys.types:
        present = values.labels(diagnoses.columns["type"].filter(wanted)).present()
        people.rejections.seen |= {("type", values.spelling(kind)) for kind in present}
    diagnosed, of_type, of_other = (diagnoses.first(dated, rows, which) for which in (True, wanted, ~wanted))
    died = deaths.first(deaths.days(people, "deaths"), rows) if deaths else np.full(rows, np.inf)
    people.reject(died < day, "exam_date", "it is after her death: check both dates")

    months = np.floor(12 * values.years_between(np.maximum(before, -1e7), day))
    interval, last = (months + 5) // 12, np.minimum(diagnosed, 1e7)
    soon = _within(day, last, 1) & (diagnosed < after)
    # Where another type is found on the same day, as an invasive cancer beside DCIS, that one counts.
    ours = (of_type == diagnosed) & (of_other > diagnosed)
    outcome = {
        "screen_detected": positive & soon & ours,
        "false_positive": positive & ~soon,
        "interval_cancer": ~positive & ours & _within(day, last, interval) & (diagnosed < after),
    }[keys.outcome]
    other = {"screen_detected": of_other, "false_positive": diagnosed}.get(keys.outcome)
    if other is None:
        other = np.where(positive & soon, diagnosed, of_other)
    watched = values.years_between(day, np.minimum(captured, 1e7))
    competing = np.where(watched >= interval, _within(day, np.minimum(other, died), interval), np.nan)

    people.set_aside(diagnosed < day, "it is after her first diagnosis")
    people.set_aside(np.isinf(before), "her first exam has no interval")
    longest = 12 * keys.longest_interval + 6
    people.set_aside(
        (months < SHORTEST_MONTHS) | (months > longest),
        f"her last screen was not {SHORTEST_MONTHS} to {longest} months before",
    )
    people.set_aside(
        watched < (interval if keys.outcome == "interval_cancer" else 1),
        "capture ends too soon after it to know the outcome",
    )

    false = np.where(positive & ~soon, np.arange(rows)[np.argsort(order)], -1)[order]
    latest = np.append(-1, np.maximum.accumulate(false)[:-1])[np.argsort(order)]
    earlier = order[latest]
    alarmed = (latest >= 0) & (woman[earlier] == woman) & _within(day[earlier], day, LOOK_BACK_YEARS)
    year = day.astype("datetime64[D]").astype("datetime64[Y]").astype(np.int64) + 1970
    found: dict[str, Any] = dict(
        zip(DERIVED, (1.0 * each for each in (year, interval, outcome, competing, alarmed)), strict=True)
    )
    if "birth_date" in columns:
        born = np.nan_to_num(date_in_days(people, columns["birth_date"], "birth_date"))
        found["age"] = np.floor(values.years_between(born, day))
    return found
