"""The page's account of the input's rows: how many were read, rejected and used."""

from riskspark.report import words
from riskspark.report.finished import WHOLE_COHORT, FinishedRun
from riskspark.report.parts import Part, table
from riskspark.report.small_counts import (
    HIDDEN,
    hides_people_at_landmarks,
    is_small,
    min_cell_count,
    publishable,
)


def cohort_flow(
    run: FinishedRun, accepted_label: str = "Analysed", cases_label: str = "Cases of the disease"
) -> list[Part]:
    """Return the table of the cohort's flow, and the table of the reasons for rejection.

    The labels are those of the count of rows that were not rejected, and of the count of cases among them.
    """
    rows = _row_counts(run, accepted_label)
    reasons = _reasons(run)
    if hides_people_at_landmarks(run):
        rows = [[label, HIDDEN] for label, _ in rows]
        reasons = sorted([reason, HIDDEN] for reason, _ in reasons)
    if not run.landmarks:
        rows += _event_counts(run, cases_label)
    return [
        *table("The cohort's flow.", ["", "Count"], rows),
        *table("Why rows were rejected.", ["Column and reason", "Rows"], reasons),
    ]


def _row_counts(run: FinishedRun, accepted_label: str) -> list[list[str]]:
    """Return the counts of rows. Totals are hidden if subtraction would give a small count from them."""
    rejected = run.record["rows_rejected"]
    accepted = run.record["rows_scored"]
    read_text = publishable(run, run.record["rows_in"])
    rejected_text = publishable(run, rejected)
    if any(is_small(run, count) for count in (accepted, *run.rejections.values())):
        read_text = HIDDEN
        if rejected >= min_cell_count(run):
            rejected_text = HIDDEN
    return [["Rows read", read_text], ["Rejected", rejected_text], [accepted_label, publishable(run, accepted)]]


def _event_counts(run: FinishedRun, cases_label: str) -> list[list[str]]:
    """Return the events and the person-years, if the first model's calibration counted all of follow-up."""
    model = run.models[0]
    overall = run.overall_ratio(model)
    if overall is None or overall["horizon"]:
        return []
    suffix = ", weighted" if run.settings.get("weighted") else ""
    rows = []
    for row in run.rows("calibration", model=model, grouping=WHOLE_COHORT, method=overall["method"]):
        label = cases_label if row["cause"] == "disease" else "Competing events"
        events = words.absent(row) if row["observed"] is None else f"{row['observed']:,.0f}"
        rows.append([label + suffix, events])
    if overall["person_years"] is not None:
        rows.append([f"Person-years{suffix}", f"{overall['person_years']:,.0f}"])
    return rows


def _reasons(run: FinishedRun) -> list[list[str]]:
    """Return the reasons for rejection, commonest first. Small counts tie, so their order reveals nothing."""

    def rank(rejection: tuple[str | None, str]) -> tuple[int, str]:
        return -max(run.rejections[rejection], min_cell_count(run) - 1), str(rejection)

    return [
        [f"{column or 'the row'}: {reason}", publishable(run, run.rejections[column, reason])]
        for column, reason in sorted(run.rejections, key=rank)
    ]
