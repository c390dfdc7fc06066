"""Where a run's HTML page goes, and writing it there."""

from pathlib import Path

from riskspark.core.errors import JobError, SetupError
from riskspark.core.locations import located, write_whole
from riskspark.core.notes import Note
from riskspark.output.runs import on_disk, page_in
from riskspark.report.finished import FinishedRun
from riskspark.report.kind import KindReport


def page_path(
    setting: str | Path | bool | None, folder: Path, output: str | None, run_id: str, notes: list[Note]
) -> Path | None:
    """Return where a job's page goes, or None if it gets none.

    setting: The job's key `report`: a file or a folder, False for no page, or None for a page in the output.
    folder: The folder from which a relative path starts.
    output: The job's output, if it has one.
    run_id: The run's name.
    notes: The run's notes, which gain one if the output cannot hold a page.
    """
    if setting is False or setting == "":
        return None
    if isinstance(setting, str | Path):
        return chosen_page_path(setting, folder, run_id)
    path = page_in(output, run_id)
    if output and path is None:
        message = "No report was written, as the output is not a folder: set `report`, or run riskspark report."
        notes.append(Note("no_report", message))
    return path


def chosen_page_path(choice: str | Path, folder: Path, run_id: str) -> Path:
    """Return the page's path from the file or folder that a user chose, once it is known to be usable."""
    path = on_disk(located(str(choice), folder))
    if path is None:
        raise JobError(
            f"The report cannot go to {choice}: give a path on the driver, such as a mounted volume."
        )
    if path.suffix.lower() not in (".html", ".htm"):
        path /= f"{run_id}.html"
    nearest_existing = next(parent for parent in path.parents if parent.exists())
    if path.is_dir() or not nearest_existing.is_dir():
        raise SetupError(f"Cannot write the report to {path}: name a file that ends in .html, or a folder.")
    return path


def write_page(report: KindReport, run: FinishedRun, path: Path) -> None:
    """Make a run's page and write it, whole or not at all."""
    from riskspark.report.page import page  # A job without a page does not wait for Jinja.

    html = page(report, run)
    try:
        write_whole(path, html)
    except OSError as error:
        raise SetupError(f"Run {run.run_id} is complete, but its report cannot be written: {error}") from error
