"""The summaries, of a run and of a check, that the command line prints and a notebook shows."""

import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path

from riskspark.core.result_rows import Row
from riskspark.core.row_counts import RowCounts
from riskspark.report.finished import FinishedRun
from riskspark.report.kind import KindReport
from riskspark.report.landmarks import landmark_name, landmark_overview
from riskspark.report.missing_values import missing_values_listing
from riskspark.report.parts import Listing
from riskspark.report.text import aligned, cell, printable

WIDTH = 100
"""Notes are wrapped to this many characters."""

_MOST_ALARMS = 25
_MOST_LISTING_ROWS = 50
_MOST_REASONS_IN_A_RUN = 5
_MOST_REASONS_IN_A_CHECK = 20
_LONGEST_CELL = 44


def run_summary(
    report: KindReport,
    run: FinishedRun,
    row_counts: RowCounts,
    output: str | None,
    page: Path | None,
    model_folder: Path | None,
) -> str:
    """Return the summary of a run: its rows, warnings, results and notes, and where it was written."""
    lines = [_title(run), _counts(row_counts, report.verb)]
    lines += rejection_lines(row_counts, _MOST_REASONS_IN_A_RUN)
    lines += report.opening_lines(run)
    lines += _bullets("Warnings", run.warnings)
    if run.landmarks:
        lines += listing_lines(landmark_overview(report, run))
        for landmark in run.landmarks:
            lines += _models(report, run.at_landmark(landmark))
    else:
        lines += _models(report, run)
    lines += _bullets("Notes", run.notes)
    lines += _bullets("Alarms", run.alarms[:_MOST_ALARMS])
    lines += _places(output, page, model_folder)
    return "\n".join(lines)


def check_summary(
    problem: str | None,
    row_counts: RowCounts,
    examples: list[Row],
    notes: Sequence[str],
    warnings: Sequence[str],
) -> str:
    """Return the summary of a check: what was rejected, some examples, and whether the job can run."""
    lines = [_counts(row_counts, "can be scored")]
    lines += rejection_lines(row_counts, _MOST_REASONS_IN_A_CHECK)
    if examples:
        columns = ["row", "column", "value", "reason"]
        rows = [columns]
        for example in examples:
            rows.append([cell(example[column]) for column in columns])
        lines += ["", "Some of the rejected rows", *aligned(rows)]
    lines += _bullets("Warnings", warnings)
    lines += _bullets("Notes", notes)
    lines += ["", f"The job would fail: {problem}" if problem else "The job can run."]
    return "\n".join(lines)


def rejection_lines(row_counts: RowCounts, most: int) -> list[str]:
    """Return a line for each of the `most` commonest reasons for rejection, and one line for all the others."""
    commonest_first = sorted(row_counts.faults.items(), key=lambda item: (-item[1], str(item[0])))
    rows = []
    for (column, reason), count in commonest_first[:most]:
        subject = column or "the row"
        if (column, reason) in row_counts.examples:
            subject += f" (such as {row_counts.examples[column, reason]!r})"
        rows.append([f"{count:,}", printable(f"{subject}: {reason}")])
    others = sum(count for _, count in commonest_first[most:])
    if others:
        rows.append([f"{others:,}", "for other reasons"])
    return aligned(rows, right=[0])


def listing_lines(listings: Iterable[Listing]) -> list[str]:
    """Return listings as plain-text tables, each after a blank line."""
    lines = []
    for listing in listings:
        rows = [listing.header]
        for row in listing.rows[:_MOST_LISTING_ROWS]:
            rows.append([printable(text)[:_LONGEST_CELL] for text in row])
        lines += ["", f"  {printable(listing.caption)}", *aligned(rows)]
        if len(listing.rows) > _MOST_LISTING_ROWS:
            lines.append(f"  and {len(listing.rows) - _MOST_LISTING_ROWS:,} more in the tables")
    return lines


def lines_under_heading(listings: Iterable[Listing]) -> list[str]:
    """Return listings that follow a model's heading directly, without a blank line before the first."""
    return listing_lines(listings)[1:]


def _title(run: FinishedRun) -> str:
    title = f"{run.record['job']} on the {run.record['engine']} engine, run {run.run_id}"
    return f"{printable(run.record['name'])}: {title}" if run.record["name"] else title


def _counts(row_counts: RowCounts, verb: str) -> str:
    accepted = row_counts.rows - row_counts.rejected
    return f"{row_counts.rows:,} rows in: {accepted:,} {verb}, {row_counts.rejected:,} rejected."


def _models(report: KindReport, run: FinishedRun) -> list[str]:
    lines = listing_lines(missing_values_listing(run))
    when = "" if run.landmark is None else f", from {landmark_name(run.landmark)}"
    for model in run.models:
        model_lines = report.model_lines(run, model)
        if model_lines is not None:
            lines += ["", f"Model {printable(model)}{when}", *model_lines]
    return lines


def _bullets(title: str, items: Sequence[str]) -> list[str]:
    if not items:
        return []
    lines = ["", title]
    for item in items:
        lines.append(textwrap.fill(printable(item), WIDTH, initial_indent="  - ", subsequent_indent="    "))
    return lines


def _places(output: str | None, page: Path | None, model_folder: Path | None) -> list[str]:
    lines = []
    if output:
        lines.append(f"Delta tables are in {output}")
    if model_folder:
        lines.append(f"The saved models are in {model_folder}")
    if page:
        lines.append(f"The report is {page}")
    return ["", *lines] if lines else []
