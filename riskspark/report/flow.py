"""The page's account of the input's rows: how many were read, rejected and used."""

from riskspark.report import words
from riskspark.report.finished import WHOLE_COHORT, FinishedRun
from riskspark.report.parts import Part, table


def cohort_flow(
    run: FinishedRun, accepted_label: str = "Analysed", cases_label: str = "Cases of the disease"
) -> list[Part]:
    """Return the table of the cohort's flow, and the table of the reasons for rejection.

    The labels are those of the count of rows that were not rejected, and of the count of cases among them.
    """
    min_cell_count = run.settings.get("min_cell_count") or 0
    rows = _row_counts(run, min_cell_count, accepted_label) + _event_counts(run, cases_label)
    return [
        *table("The cohort's flow.", ["", "Count"], rows),
        *table("Why rows were rejected.", ["Column and reason", "Rows"], _reasons(run, min_cell_count)),
    ]


def _is_small(count: int, min_cell_count: int) -> bool:
    return 0 < count < min_cell_count


def _publishable(count: int, min_cell_count: int) -> str:
    return f"fewer than {min_cell_count}" if _is_small(count, min_cell_count) else f"{count:,}"


def _row_counts(run: FinishedRun, min_cell_count: int, accepted_label: str) -> list[list[str]]:
    """Return the counts of rows. Totals are hidden if subtraction would give a small count from them."""
    rejected = run.record["rows_rejected"]
    accepted = run.record["rows_scored"]
    read_text = _publishable(run.record["rows_in"], min_cell_count)
    rejected_text = _publishable(rejected, min_cell_count)
    if any(_is_small(count, min_cell_count) for count in (accepted, *run.rejections.values())):
        read_text = "hidden"
        if rejected >= min_cell_count:
            rejected_text = "hidden"
    return [
        ["Rows read", read_text],
        ["Rejected", rejected_text],
        [accepted_label, _publishable(accepted, min_cell_count)],
    ]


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


def _reasons(run: FinishedRun, min_cell_count: int) -> list[list[str]]:
    """Return the reasons for rejection, commonest first. Small counts tie, so their order reveals nothing."""

    def rank(rejection: tuple[str | None, str]) -> tuple[int, str]:
        return -max(run.rejections[rejection], min_cell_count - 1), str(rejection)

    return [
        [f"{column or 'the row'}: {reason}", _publishable(run.rejections[column, reason], min_cell_count)]
        for column, reason in sorted(run.rejections, key=rank)
    ]
