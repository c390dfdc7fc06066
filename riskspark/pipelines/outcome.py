"""Running or checking one prepared job, and gathering all that the runner needs to know of it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from riskspark.core.errors import InputError, JobError
from riskspark.core.notes import Note
from riskspark.core.result_rows import ResultRows
from riskspark.core.row_counts import RowCounts
from riskspark.engine.base import Table
from riskspark.models.fitted.saved import Saved
from riskspark.pipelines.kind import PreparedJob
from riskspark.pipelines.passes import CheckIsOver, Passes, Steps, TooManyRejections
from riskspark.pipelines.warnings import move_warnings_to_table


@dataclass
class JobOutcome:
    """What came of a job's passes."""

    rows: ResultRows
    """The rows of the aggregate tables, and all of the run's notes."""
    row_counts: RowCounts
    recorded_settings: dict[str, Any] = field(default_factory=dict)
    saved_models: Sequence[Saved] = ()
    problem: str | None = None
    """After a check, why the rows cannot support the job."""


@dataclass(frozen=True)
class Execution:
    """How the prepared jobs of one run are carried out: to their end, or only as far as a check goes."""

    table: Table
    max_rejected: float
    run_id: str
    checking: bool = False

    def steps(self, job: PreparedJob, shared_by: int = 1) -> Steps[JobOutcome]:
        """Return the steps of one job, which may share its passes with `shared_by - 1` others."""
        passes = Passes(self.table, self.max_rejected, job.task, self.checking, shared_by)
        return self._check(job, passes) if self.checking else self._run(job, passes)

    def _run(self, job: PreparedJob, passes: Passes) -> Steps[JobOutcome]:
        with _naming_likely_causes(passes):
            results = yield from job.execute(passes, self.run_id)
        results.rows.notes[:0] = _job_notes(job, passes)
        move_warnings_to_table(results.rows)
        return JobOutcome(results.rows, passes.row_counts, job.recorded_settings(), results.saved_models)

    def _check(self, job: PreparedJob, passes: Passes) -> Steps[JobOutcome]:
        with _naming_likely_causes(passes), suppress(CheckIsOver, TooManyRejections):
            yield from job.execute(passes, self.run_id)
        rows = ResultRows()
        rows.notes += _job_notes(job, passes)
        move_warnings_to_table(rows)
        return JobOutcome(rows, passes.row_counts, problem=passes.problem())


@contextmanager
def _naming_likely_causes(passes: Passes) -> Iterator[None]:
    """Add to an error the checks of the input that have fired, since a misread column often causes it."""
    try:
        yield
    except (InputError, JobError) as error:
        if passes.warnings:
            lines = [f"  {warning.code}: {warning}" for warning in passes.warnings]
            error.args = ("\n".join([str(error), "These checks fired, and may show the cause:", *lines]),)
        raise


def _job_notes(job: PreparedJob, passes: Passes) -> list[Note]:
    """Return the notes on a job's columns, settings and rows, each once."""
    notes = [*passes.reading_notes(), *job.notes, *passes.row_notes(), *job.closing_notes()]
    return list(dict.fromkeys(notes))
