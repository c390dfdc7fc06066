"""What every kind of job shares: it is prepared, makes its passes, and is recorded and written."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache, partial
from pathlib import Path

import pyarrow as pa

from riskspark.core.errors import LimitError
from riskspark.core.locations import output_location
from riskspark.core.notes import Note
from riskspark.core.result_rows import Row
from riskspark.engine.base import Stage
from riskspark.engine.folders import check_folder
from riskspark.output.disclosure import hide_small_counts
from riskspark.output.runs import (
    Output,
    check_writable,
    checked_run_id,
    has_foreign_table,
    model_folder,
    runs_of_same_job,
)
from riskspark.output.tables import PER_PERSON, to_arrow
from riskspark.pipelines.alarms import Baseline, alarms, baseline, check_limits, has_failed
from riskspark.pipelines.cohort.settings import LandmarkSettings
from riskspark.pipelines.kind import Kind
from riskspark.pipelines.kinds import KINDS
from riskspark.pipelines.landmarks import prepare_at_landmarks
from riskspark.pipelines.outcome import Execution, JobOutcome
from riskspark.pipelines.passes import Scanner, Steps, progress
from riskspark.pipelines.record import run_record
from riskspark.pipelines.reporting.page_file import page_path, write_page
from riskspark.pipelines.reporting.stored import stored_run
from riskspark.pipelines.request import Inputs, Request
from riskspark.pipelines.results import Check, Results
from riskspark.pipelines.stored_models import write_models
from riskspark.pipelines.warnings import warn_in_python
from riskspark.report.finished import FinishedRun
from riskspark.report.warnings import warning_lines

CHECK_EXAMPLES = 1_000
"""How many rejected rows a check brings to the driver."""
ALARMS_IN_ERROR = 20


@dataclass(frozen=True)
class _Destination:
    """Where a run's results go. Each part is None if nothing is written there."""

    location: str | None
    output: Output | None
    page: Path | None
    model_folder: Path | None
    notes: list[Note]
    tables: list[str]
    """The tables that are written there."""


@dataclass(frozen=True)
class _PreparedRun:
    """A run that has passed every check that needs no rows."""

    request: Request
    run_id: str
    started_at: datetime
    kind: Kind
    inputs: Inputs
    steps: Steps[JobOutcome]
    destination: _Destination


def run_job(request: Request) -> Results:
    """Run a job, write its tables, models and page, and return its results.

    Raises:
        LimitError: if the run is complete, but outside the job's limits.
    """
    run = _prepare(request, checking=False)
    destination = run.destination
    scanner = Scanner(run.inputs.tables)
    try:
        outcome = scanner.run(run.steps)
        stage = scanner.final_stage()
        tables = _aggregate_tables(run, outcome)
        # The record is made last, so that `finished_at` comes after the other tables are written.
        # The baseline is read before the write, which may replace the run that it comes from.
        before = _drift_baseline(run, run_record(request, run.inputs, outcome, run.started_at, scanner.passes))
        record = cache(partial(_record, run, outcome, tables, scanner, before))
        if destination.output:
            _write_tables(run, destination.output, outcome, tables, stage, record)
            scanner.release()
    except BaseException:
        scanner.release()
        raise

    finished = _finished(run, outcome, tables, record())
    if destination.model_folder:
        write_models(outcome.saved_models, destination.model_folder)
    if destination.page:
        progress.info("Writing the report")
        write_page(run.kind.report, finished, destination.page)

    rows_for_each_person = destination.output.store if destination.output else stage
    results = Results(
        finished,
        destination.location,
        destination.page,
        partial(rows_for_each_person.frame, run_id=run.run_id),
        outcome.row_counts,
        outcome.saved_models,
        destination.model_folder,
    )
    warn_in_python(finished.warnings)
    if has_failed(record()):
        lines = [f"Run {run.run_id} is complete, but outside its limits.", *finished.alarms[:ALARMS_IN_ERROR]]
        raise LimitError("\n".join(lines), results)
    return results


def check_job(request: Request) -> Check:
    """Prepare a job and make its first pass, as a run would, and say what is wrong. Nothing is written."""
    run = _prepare(request, checking=True)
    scanner = Scanner(run.inputs.tables)
    try:
        outcome = scanner.run(run.steps)
        examples = scanner.final_stage().head("rejected", CHECK_EXAMPLES).to_pandas()
    finally:
        scanner.release()
    notes = [*outcome.rows.notes, *run.destination.notes]
    if not run.destination.location:
        notes.append(Note("no_output", "The job has no `output`, so running it needs --output."))
    landmarks = request.settings.recorded().get("landmarks") or ()
    warnings = warning_lines(outcome.rows.rows["warnings"], landmarks)
    return Check(outcome.problem, outcome.row_counts, examples, notes, warnings)


def _prepare(request: Request, checking: bool) -> _PreparedRun:
    started_at = datetime.now(UTC)
    run_id = checked_run_id(request.run_id)
    settings = request.settings
    kind = KINDS[settings.job]
    check_limits(settings, kind.tables, checking)
    inputs = Inputs(request)

    steps_of: Callable[[Execution], Steps[JobOutcome]]
    if isinstance(settings, LandmarkSettings) and settings.landmarks:
        steps_of = prepare_at_landmarks(kind, settings, inputs).steps
    else:
        steps_of = partial(Execution.steps, job=kind.prepare(settings, inputs))
    execution = Execution(inputs.open("input"), settings.input.max_rejected, run_id, checking)
    destination = _open_destination(request, run_id, kind, inputs)
    return _PreparedRun(request, run_id, started_at, kind, inputs, steps_of(execution), destination)


def _open_destination(request: Request, run_id: str, kind: Kind, inputs: Inputs) -> _Destination:
    """Work out where the results go, and make sure before any pass that they can be written there."""
    settings = request.settings
    location = output_location(settings.output, request.folder) if settings.output else None
    notes: list[Note] = []
    page = page_path(settings.report, request.folder, location, run_id, notes)
    models = model_folder(location, run_id) if "saved_models" in kind.tables else None
    output = None
    tables = list(kind.tables)
    if location:
        store = inputs.engine.store(location)
        if has_foreign_table(store, "warnings"):  # The first release left this name to the user.
            tables.remove("warnings")
        check_writable(store, tables, [models] if models else [])
        output = Output(store, run_id, request.run_id is not None, tables)
    if page:
        check_folder(page.parent)
    return _Destination(location, output, page, models, notes, tables)


def _aggregate_tables(run: _PreparedRun, outcome: JobOutcome) -> dict[str, pa.Table]:
    """Return the run's small tables, after disclosure control."""
    rows = outcome.rows
    rows.notes += run.destination.notes
    for model in outcome.saved_models:
        rows.add("saved_models", model=model.name, definition=model.to_json())
    if run.request.settings.min_cell_count:
        hide_small_counts(rows, run.request.settings.min_cell_count)
    if "warnings" not in run.destination.tables:
        template = "The output's table `warnings` is not ours, so this warning is stored here. {warning}"
        for warning in warning_lines(rows.rows["warnings"]):
            rows.notes.append(Note("warning_not_stored", template, warning=warning))
    names = [name for name in run.kind.tables if name not in (*PER_PERSON, "runs")]
    return {name: to_arrow(name, rows.rows[name]) for name in names}


def _record(
    run: _PreparedRun, outcome: JobOutcome, tables: dict[str, pa.Table], scanner: Scanner, before: Baseline
) -> Row:
    """Return the run's row of `runs`, with its alarms."""
    record = run_record(run.request, run.inputs, outcome, run.started_at, scanner.passes)
    finished = _finished(run, outcome, tables, record)
    return record | alarms(run.request.settings.limits, finished, before)


def _finished(run: _PreparedRun, outcome: JobOutcome, tables: dict[str, pa.Table], record: Row) -> FinishedRun:
    return FinishedRun(run.run_id, tables | {"runs": to_arrow("runs", [record])}, outcome.row_counts.faults)


def _drift_baseline(run: _PreparedRun, record: Row) -> Baseline:
    """Return the earlier numbers of the same job, from which this run's drift is measured."""
    limits = run.request.settings.limits
    output = run.destination.output
    if output is None or not any(limit.watches_drift for limit in limits):
        return {}
    earlier = runs_of_same_job(output.earlier, record)
    return baseline(limits, earlier, run.run_id, lambda run_id: stored_run(output.store, run_id, Counter()))


def _write_tables(
    run: _PreparedRun,
    output: Output,
    outcome: JobOutcome,
    tables: dict[str, pa.Table],
    stage: Stage,
    record: Callable[[], Row],
) -> None:
    progress.info("Writing Delta tables to %s", run.destination.location)
    on_driver = dict(tables)
    if not outcome.row_counts.rejected:
        on_driver["rejected"] = to_arrow("rejected", [])  # This spares the engine a look at the whole stage.
    output.write(
        {name: on_driver.get(name, stage) for name in run.destination.tables if name != "runs"}, record
    )
