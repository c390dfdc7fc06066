"""The checks that dated records give each screen its diagnosis.

An exam that is not eligible is set aside without a fault. These checks see whether the cases go with such
exams, or were never recorded. They look at counts of exams, which add up over batches.
"""

from collections import Counter
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betainc

from riskspark.core.arrays import Floats, Ints, Mask, over
from riskspark.core.checks import CheckSpec, CheckWarning, define_check
from riskspark.core.notes import PeopleCount
from riskspark.kernels.sums import patterns, total_by

LARGEST_P_VALUE = 0.001
SMALLEST_LOSS = 0.03
"""The exams in question must hold, or lack, this share of the number of events in the rounds."""
RATIO_IF_TOO_SOON = 3.0
RATIO_IF_CAPTURE_ENDS = 2.0
FEWEST_DATED_EARLY = 3
DAYS_OF_ROUNDING = 31
"""Two dates that are this close may be the same day, of which one was rounded to its month."""
LARGEST_RATIO_AT_AN_END = 0.5
LARGEST_P_VALUE_AT_AN_END = 1e-4
"""It is smaller than the others, because every month is tried as the end of the records."""
NEIGHBOURING_MONTHS = 36

DIAGNOSTIC_EXAMS_AMONG_SCREENS = define_check(
    CheckSpec(
        name="diagnostic_exams_among_screens",
        fires_when=(
            f"In dated records, the exams that come too soon to be a round lead to a diagnosis at least "
            f"{RATIO_IF_TOO_SOON:g} times as often as the rounds do, with a one-sided binomial p below "
            f"{LARGEST_P_VALUE:g}, and their excess is {SMALLEST_LOSS:.0%} or more of the rounds' diagnoses."
        ),
        puts_in_doubt="The risks of cancer are too low, and those of a false positive too high.",
        remedy="Keep only screening exams in the input, and leave out recalls and exams for symptoms.",
    )
)
DIAGNOSIS_BEFORE_ITS_SCREEN = define_check(
    CheckSpec(
        name="diagnosis_before_its_screen",
        fires_when=(
            f"In dated records, {FEWEST_DATED_EARLY} or more positive screens would be rounds but for a first "
            f"diagnosis in the {DAYS_OF_ROUNDING} days before them, and they are {SMALLEST_LOSS:.0%} or more "
            "of the rounds' diagnoses."
        ),
        puts_in_doubt="The risk of screen-detected cancer is too low, and that of interval cancer too high.",
        remedy="Where only the month of a diagnosis is known, give it the last day of that month.",
    )
)
CAPTURE_ENDS_WITH_EVENT = define_check(
    CheckSpec(
        name="capture_ends_with_event",
        fires_when=(
            "In dated records, the exams that are set aside because a woman's own capture ends too soon are "
            f"followed within a year by a diagnosis, or by death, at least {RATIO_IF_CAPTURE_ENDS:g} times as "
            f"often as the rounds, with a one-sided binomial p below {LARGEST_P_VALUE:g}, and their excess is "
            f"{SMALLEST_LOSS:.0%} or more of the rounds' events."
        ),
        puts_in_doubt="The risk of that event is too low, and every cumulative risk is in doubt.",
        remedy=(
            "Let `capture_end` be the day until which an event would have been recorded, not her last contact. "
            "Give `input.end_of_follow_up` too."
        ),
    )
)
DIAGNOSES_NOT_CAPTURED = define_check(
    CheckSpec(
        name="diagnoses_not_captured",
        fires_when=(
            "In dated records, the rounds before some month, or those after it, have the outcome at most "
            f"{LARGEST_RATIO_AT_AN_END:g} times as often as rounds of the same intervals in the "
            f"{NEIGHBOURING_MONTHS} months next to them, with a one-sided binomial p below "
            f"{LARGEST_P_VALUE_AT_AN_END:g}, and they lack {SMALLEST_LOSS:.0%} or more of the number of cases."
        ),
        puts_in_doubt="Every risk is too low, most of all that which is held at the latest `year`.",
        remedy=(
            "Set `input.end_of_follow_up` to the day until which the diagnoses are complete, "
            "and leave out exams from before they begin."
        ),
    )
)


class ExamKind(Enum):
    """What became of an exam that has no fault."""

    ROUND = "round"
    TOO_SOON = "too soon after her last"
    CAPTURE_ENDS = "would be a round, but her capture ends too soon, and before the study does"
    JUST_AFTER_DIAGNOSIS = "would be a round, and is positive, but comes just after her diagnosis"


class _OfKind(NamedTuple):
    """The key of a count of one kind of exam: of them all, or of those that an event follows within a year."""

    kind: ExamKind
    event: str | None


class _InMonth(NamedTuple):
    """The key of a count of rounds. Months are counted from January 1970."""

    month: int
    interval: int
    outcome: int


def count_exams(kinds: dict[ExamKind, Mask], diagnosed: Mask, died: Mask) -> Counter[Any]:
    """Count the exams of each kind, and those of them that a diagnosis or death follows within a year."""
    counts: Counter[Any] = Counter()
    for kind, is_of_kind in kinds.items():
        counts[_OfKind(kind, None)] = int(is_of_kind.sum())
        counts[_OfKind(kind, "a diagnosis")] = int(diagnosed[is_of_kind].sum())
        counts[_OfKind(kind, "death")] = int(died[is_of_kind].sum())
    return counts


def count_rounds_by_month(day: Floats, interval: Floats, outcome: Mask) -> Counter[Any]:
    """Count some rounds by their month, their interval and their outcome."""
    if not len(day):
        return Counter()
    month = day.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
    cells, cell = patterns(np.array([month, interval, outcome], dtype=np.float64))
    keys = (_InMonth(*key) for key in cells.T.astype(np.int64).tolist())
    return Counter(dict(zip(keys, np.bincount(cell).tolist(), strict=True)))


def record_warnings(counts: Counter[Any]) -> list[CheckWarning]:
    """Return the warnings about the dated records that gave these counts."""
    return [
        *_diagnostic_exams(counts),
        *_diagnoses_before_screens(counts),
        *_capture_ends_with(counts, "a diagnosis"),
        *_capture_ends_with(counts, "death"),
        *_diagnoses_not_captured(counts),
    ]


def _holds_excess(counts: Counter[Any], kind: ExamKind, event: str, smallest_ratio: float) -> bool:
    """Say whether the exams of one kind hold clearly more than their share of an event, beside the rounds.

    If the kind has the share q of the exams, the chance that it has k or more of d events is I_q(k, d - k + 1).
    """
    exams, events = counts[_OfKind(kind, None)], counts[_OfKind(kind, event)]
    rounds, events_in_rounds = counts[_OfKind(ExamKind.ROUND, None)], counts[_OfKind(ExamKind.ROUND, event)]
    if not (events and rounds):
        return False
    expected = exams * events_in_rounds / rounds
    p_value = betainc(events, events_in_rounds + 1, exams / (exams + rounds))
    matters = events >= smallest_ratio * expected and events - expected >= SMALLEST_LOSS * events_in_rounds
    return bool(matters and p_value < LARGEST_P_VALUE)


def _diagnostic_exams(counts: Counter[Any]) -> list[CheckWarning]:
    if not _holds_excess(counts, ExamKind.TOO_SOON, "a diagnosis", RATIO_IF_TOO_SOON):
        return []
    template = (
        "{lost:,} diagnoses follow an exam that came too soon to be a round, far more than such exams' "
        "share. If those are recalls or exams for symptoms, the screens before them have lost their diagnoses: "
        "the risks of cancer are too low, and those of a false positive too high. "
        "Keep only screening exams in the input."
    )
    lost = counts[_OfKind(ExamKind.TOO_SOON, "a diagnosis")]
    return [DIAGNOSTIC_EXAMS_AMONG_SCREENS.warning(template, lost=PeopleCount(lost))]


def _diagnoses_before_screens(counts: Counter[Any]) -> list[CheckWarning]:
    lost = counts[_OfKind(ExamKind.JUST_AFTER_DIAGNOSIS, None)]
    if lost < max(FEWEST_DATED_EARLY, SMALLEST_LOSS * counts[_OfKind(ExamKind.ROUND, "a diagnosis")]):
        return []
    template = (
        "{lost:,} positive screens were set aside because the woman's diagnosis is dated just before them. If "
        "the dates are rounded to a month, those screens found the cancers: the risk of a screen-detected "
        "cancer is too low, and that of an interval cancer too high. Date such a diagnosis at its month's end."
    )
    return [DIAGNOSIS_BEFORE_ITS_SCREEN.warning(template, lost=PeopleCount(lost))]


def _capture_ends_with(counts: Counter[Any], event: str) -> list[CheckWarning]:
    if not _holds_excess(counts, ExamKind.CAPTURE_ENDS, event, RATIO_IF_CAPTURE_ENDS):
        return []
    template = (
        "{lost:,} of the exams that were set aside because capture ends too soon were followed by {event}, "
        "which is more than their share. Its risk is therefore too low, and the cumulative risks are in doubt. "
        "Let capture_end be the day until which an event would have been recorded, not her last contact, "
        "and give input.end_of_follow_up."
    )
    lost = counts[_OfKind(ExamKind.CAPTURE_ENDS, event)]
    return [CAPTURE_ENDS_WITH_EVENT.warning(template, lost=PeopleCount(lost), event=event)]


def _diagnoses_not_captured(counts: Counter[Any]) -> list[CheckWarning]:
    by_cell = {key: count for key, count in counts.items() if isinstance(key, _InMonth)}
    if not by_cell:
        return []
    month, interval, outcome = np.array(list(by_cell)).T
    exams = np.array(list(by_cell.values()), dtype=np.float64)
    template = (
        "The rounds {side} about {month} have the outcome far less often than those next to them. If the "
        "diagnoses are not complete for that time, every risk is too low: {mend}."
    )
    sides = {
        "after": (1, "set input.end_of_follow_up to the day until which they are complete"),
        "before": (-1, "leave out the exams from before they begin"),
    }
    warnings = []
    for side, (direction, mend) in sides.items():
        edge = _month_of_drop(direction * month, interval, exams, exams * outcome)
        if edge is not None:
            when = str(np.datetime64(direction * edge, "M"))
            warnings.append(DIAGNOSES_NOT_CAPTURED.warning(template, side=side, month=when, mend=mend))
    return warnings


def _month_of_drop(month: Ints, interval: Ints, exams: Floats, cases: Floats) -> int | None:
    """Return the month after which the cases most clearly fall short, or None if they never do so by enough.

    Each exam weighs as much as the risk of its interval in the neighbouring months and the later ones together.
    If the later exams have the share q of that weight, the chance that they have k or fewer of the d cases is
    I_(1 - q)(d - k, k + 1).
    """
    p_values = {}
    for edge in np.unique(month)[:-1].tolist():
        is_compared = month > edge - NEIGHBOURING_MONTHS
        is_later = month > edge
        risk = over(total_by(interval, cases * is_compared), total_by(interval, exams * is_compared))
        weight = np.nan_to_num(risk[interval]) * exams * is_compared
        observed = cases[is_later].sum()
        neighbouring = cases[is_compared & ~is_later].sum()
        if not neighbouring:
            continue
        q = weight[is_later].sum() / weight.sum()
        expected = neighbouring * q / (1 - q)
        if (
            observed <= LARGEST_RATIO_AT_AN_END * expected
            and expected - observed >= SMALLEST_LOSS * cases.sum()
        ):
            p_values[edge] = betainc(neighbouring, observed + 1, 1 - q)
    clearest = min(p_values, key=lambda edge: p_values[edge], default=None)
    return clearest if clearest is not None and p_values[clearest] < LARGEST_P_VALUE_AT_AN_END else None
