"""The rows that several of a validation's tables are made of."""

from collections.abc import Sequence

from riskspark.core.result_rows import Row
from riskspark.report import words
from riskspark.report.finished import FinishedRun

JOINT_TESTS = ("joint_likelihood_ratio", "joint_wald")
"""The tests that the risk groups add nothing to the joint Poisson regression."""


def count_cells(row: Row, inverted: bool = False) -> list[str]:
    """Return the people, the observed and expected events, and their ratio, from a row of `calibration`."""
    counts = [words.count(row[column]) for column in ("n", "observed", "expected")]
    return [*counts, words.ratio(row, inverted)]


def metric_rows(run: FinishedRun, metrics: Sequence[str], **wanted: object) -> list[list[str]]:
    """Return a row for each of these metrics that the run has: its label, and then each model's value."""
    rows = []
    for metric in metrics:
        each_model = [run.metric(metric, model, **wanted) for model in run.models]
        if any(each_model):
            rows.append([words.label(metric), *map(words.measure, each_model)])
    return rows


def under_heading(heading: str, rows: list[list[str]]) -> list[list[str]]:
    """Return rows under a heading, or nothing if there are no rows."""
    return [[heading], *rows] if rows else []
