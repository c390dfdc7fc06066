"""Reading a stored run back, to rebuild its page or to draw its figures."""

from collections import Counter
from pathlib import Path

import pyarrow as pa

from riskspark.core.errors import InputError, JobError
from riskspark.core.locations import output_location
from riskspark.engine import open_store
from riskspark.engine.base import Store
from riskspark.output.runs import find_run_to_report, has_our_table, page_in
from riskspark.output.tables import PER_PERSON, SCHEMAS
from riskspark.pipelines.kinds import KINDS
from riskspark.pipelines.reporting import page_file
from riskspark.pipelines.results import Results
from riskspark.report.finished import FinishedRun, RejectionCounts


def finished_run(results: Results | str | Path, run_id: str | None, ratio: str | None) -> FinishedRun:
    """Return the run that a user means, from what a job returned or from its output.

    In an output, the run is by default the latest validation, as `find_run_to_report` chooses it.
    """
    if ratio not in (None, "O/E", "E/O"):
        raise JobError(f"The ratio is 'O/E' or 'E/O', not {ratio!r}.")
    if isinstance(results, Results):
        if run_id not in (None, results.run_id):
            raise JobError(f"These results are of run {results.run_id}: for {run_id}, pass the output instead.")
        return results.finished_run.with_ratio(ratio)
    if not isinstance(results, str | Path):
        raise InputError(f"Pass what validate returned, or its output, not a {type(results).__name__}.")

    store = open_store(results, None)
    run_id = find_run_to_report(store, run_id)
    return stored_run(store, run_id, _count_rejections(store, run_id)).with_ratio(ratio)


def _count_rejections(store: Store, run_id: str) -> RejectionCounts:
    """Count a run's rejected rows by column and reason, one batch at a time."""
    rejections: RejectionCounts = Counter()
    for batch in store.batches("rejected", run_id):
        counts = batch.group_by(["column", "reason"]).aggregate([([], "count_all")])
        for row in counts.to_pylist():
            rejections[row["column"], row["reason"]] += row["count_all"]
    return rejections


def stored_run(store: Store, run_id: str, rejections: RejectionCounts) -> FinishedRun:
    """Read the aggregate tables of a complete run."""
    kind = _read_table(store, "runs", run_id)["job"][0].as_py()
    names = [name for name in KINDS[kind].tables if name not in PER_PERSON]
    if not has_our_table(store, "warnings"):  # The first release wrote no such table.
        names.remove("warnings")
    tables = {name: _read_table(store, name, run_id) for name in names}
    return FinishedRun(run_id, tables, rejections)


def _read_table(store: Store, name: str, run_id: str) -> pa.Table:
    """Read a run's rows of a table. A column that an earlier release did not write comes back as nulls."""
    schema = SCHEMAS[name]
    batches = [schema.empty_table(), *store.batches(name, run_id)]
    return pa.concat_tables(batches, promote_options="permissive").select(schema.names)


def rebuild_page(
    results: Results | str | Path, destination: str | Path | None, run_id: str | None, ratio: str | None
) -> Path:
    """Write a run's page again from its tables, by default in its output, and return the page's path."""
    run = finished_run(results, run_id, ratio)
    output = results.output if isinstance(results, Results) else output_location(results, Path.cwd())
    path = page_in(output, run.run_id)
    if destination:
        path = page_file.chosen_page_path(destination, Path.cwd(), run.run_id)
    if path is None:
        raise JobError("This run has no output folder for its report: give a path, or --to report.html.")
    page_file.write_page(KINDS[run.record["job"]].report, run, path)
    return path
