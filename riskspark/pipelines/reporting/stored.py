"""Where a run's HTML page goes, and reading a stored run back to rebuild it."""

from collections import Counter
from pathlib import Path

import pyarrow as pa

from riskspark.core.errors import InputError, JobError, SetupError
from riskspark.core.locations import located, output_location, write_whole
from riskspark.engine import open_store
from riskspark.engine.base import Store
from riskspark.output.runs import complete_runs, find_run, on_disk, page_in
from riskspark.output.tables import JOB_TABLES, PER_PERSON, SCHEMAS
from riskspark.pipelines.job import Job
from riskspark.pipelines.results import Results
from riskspark.report.finished import FinishedRun, RejectionCounts


def _chosen(given: str | Path, folder: Path, run_id: str) -> Path:
    path = on_disk(located(str(given), folder))
    if path is None:
        raise JobError(f"The report cannot go to {given}: give a path on the driver, such as a mounted volume.")
    path = path if path.suffix.lower() in (".html", ".htm") else path / f"{run_id}.html"
    if path.is_dir() or not next(parent for parent in path.parents if parent.exists()).is_dir():
        raise SetupError(f"Cannot write the report to {path}: name a file that ends in .html, or a folder.")
    return path


def page_path(job: Job, folder: Path, output: str | None, run_id: str, notes: list[str]) -> Path | None:
    if job.report is not None:
        return _chosen(job.report, folder, run_id) if job.report else None
    path = page_in(output, run_id)
    if output and not path:
        notes.append(
            "No report was written, as the output is not a folder: set `report`, or run riskspark report."
        )
    return path


def write_page(run: FinishedRun, path: Path) -> None:
    from riskspark.pipelines.reporting.page import page

    html = page(run)
    try:
        write_whole(path, html)
    except OSError as error:
        raise SetupError(f"Run {run.run_id} is complete, but its report cannot be written: {error}") from error


def finished_run(results: Results | str | Path, run_id: str | None, ratio: str | None) -> FinishedRun:
    if ratio not in (None, "O/E", "E/O"):
        raise JobError(f"The ratio is 'O/E' or 'E/O', not {ratio!r}.")
    if isinstance(results, Results):
        if run_id not in (None, results.run_id):
            raise JobError(f"These results are of run {results.run_id}: for {run_id}, pass the output instead.")
        return results._run.with_ratio(ratio)
    if not isinstance(results, str | Path):
        raise InputError(f"Pass what validate returned, or its output, not a {type(results).__name__}.")
    store = open_store(results, None)
    validated = run_id is None and any(run["job"] != "score" for run in complete_runs(store))
    run_id = find_run(store, "metrics" if validated else "runs", run_id)
    faults: RejectionCounts = Counter()
    for batch in store.batches("rejected", run_id):
        for row in batch.group_by(["column", "reason"]).aggregate([([], "count_all")]).to_pylist():
            faults[row["column"], row["reason"]] += row["count_all"]
    return stored_run(store, run_id, faults).with_ratio(ratio)


def stored_run(store: Store, run_id: str, faults: RejectionCounts) -> FinishedRun:
    def read(table: str) -> pa.Table:
        # An earlier release has fewer columns.
        parts = [SCHEMAS[table].empty_table(), *store.batches(table, run_id)]
        return pa.concat_tables(parts, promote_options="permissive").select(SCHEMAS[table].names)

    names = JOB_TABLES[read("runs")["job"][0].as_py()]
    return FinishedRun(run_id, {name: read(name) for name in names if name not in PER_PERSON}, faults)


def rebuild_page(
    results: Results | str | Path, given: str | Path | None, run_id: str | None, ratio: str | None
) -> Path:
    run = finished_run(results, run_id, ratio)
    output = results.output if isinstance(results, Results) else output_location(results, Path.cwd())
    path = _chosen(given, Path.cwd(), run.run_id) if given else page_in(output, run.run_id)
    if path is None:
        raise JobError("This run has no output folder for its report: give a path, or --to report.html.")
    write_page(run, path)
    return path
