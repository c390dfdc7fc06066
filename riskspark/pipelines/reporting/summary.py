"""Other names for what riskspark.report.summary holds."""  # ALIAS

from pathlib import Path

from riskspark.core.row_counts import RowCounts
from riskspark.pipelines.reporting.reports import REPORTS
from riskspark.report import summary
from riskspark.report.finished import FinishedRun

WIDTH = summary.WIDTH  # ALIAS
check_summary = summary.check_summary  # ALIAS
fault_lines = summary.rejection_lines  # ALIAS


def run_summary(
    run: FinishedRun, counts: RowCounts, output: str | None, page: Path | None, models: Path | None
) -> str:  # ALIAS
    """Return the summary of a run, by the report of its kind."""
    return summary.run_summary(REPORTS[run.record["job"]], run, counts, output, page, models)
