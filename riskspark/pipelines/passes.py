"""The passes of a job over its input.

The first pass reads the input. A `RowReader` checks each batch of rows, and the engine keeps what the reader
makes of it in a stage. Later passes aggregate statistics over that stage, and parse nothing.

A job's steps are a generator, which asks for each pass and is sent the result:

    def execute(self, passes, run_id):
        passes.read_with(reader)
        rows = yield from passes.compute(validation(...), "Validating")
        return JobResults(rows)

So the steps of several jobs can share their passes, as those at several landmarks do.
"""

import logging
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

from riskspark.core.checks import CheckWarning
from riskspark.core.errors import InputError
from riskspark.core.notes import Note, PeopleCount
from riskspark.core.row_counts import RowCounts
from riskspark.core.row_warnings import RowWarning
from riskspark.core.statistic import Computation, Several, Statistic, merged, once
from riskspark.engine.base import InputRows, ProcessedBatch, Related, Stage, Table
from riskspark.inputs.cohort import IN_MONTHS, RAREST_AGE
from riskspark.inputs.joins import JoinCounts
from riskspark.output.tables import PERSON_SCHEMAS
from riskspark.pipelines.cohort.age_copies import age_copy_warnings
from riskspark.pipelines.cohort.event_checks import event_warnings
from riskspark.pipelines.cohort.ignored_sets import ignored_set_warnings
from riskspark.pipelines.cohort.late_entry import late_entry_notes, late_entry_problem, late_entry_warnings
from riskspark.pipelines.cohort.merged_values import merged_value_warnings
from riskspark.pipelines.cohort.weights import weight_warnings
from riskspark.pipelines.lost_rows import join_problem, join_warnings
from riskspark.report.summary import rejection_lines

progress = logging.getLogger("riskspark")

R = TypeVar("R")


class RowReader(Protocol):
    """The work of a pass over the input. It is built on the driver, and called on the executors."""

    @property
    def columns(self) -> list[int]:
        """The positions of the input's columns that it reads."""

    @property
    def key(self) -> int:
        """The position of the column that identifies a row."""

    @property
    def grouped(self) -> bool:
        """Whether several rows may share a key, and must then come in one batch."""

    @property
    def writes_scores(self) -> bool:
        """Whether it scores the rows, and does not just keep them for a fit."""

    @property
    def notes(self) -> Sequence[Note]:
        """What there is to say about the columns that it chose."""

    def related(self, tables: Mapping[str, Table]) -> list[Related]:
        """Return how each related table joins the input, given the run's open tables."""

    def unmatched_notes(self, counts: Sequence[int]) -> Sequence[Note]:
        """Return notes on the rows of each related table that joined no row of the input."""

    def __call__(self, rows: InputRows) -> ProcessedBatch:
        """Check a batch of rows, and return its scores, its rejections and what later passes see."""


@dataclass(frozen=True)
class Pass:
    """A request for one pass."""

    statistic: Statistic[Any, Any, Any]
    activity: str
    """What the progress line calls the work."""
    reader: RowReader | None = None
    """If given, the pass reads the input anew, and the statistic sees each `ProcessedBatch`."""
    keeps_tables: bool = False
    """Whether the rows for each person from the reading before this one are kept for the output."""


class PassResult(NamedTuple):
    """The answer to a `Pass`."""

    summary: Any
    """The statistic's merged summary, which is not yet finished."""
    joins: Sequence[JoinCounts] = ()
    """What the join of each related table left out."""


Steps = Generator[Pass, PassResult, R]


class TooManyRejections(InputError):
    """So many rows are bad that the job cannot go on."""


class CheckIsOver(Exception):
    """`riskspark check` has seen all that the first pass can show."""


@dataclass(frozen=True)
class _WithRowCounts(Statistic[ProcessedBatch, tuple[RowCounts, Any], None]):
    """A statistic of the accepted rows, together with the counts of what became of all rows."""

    inner: Statistic[Any, Any, Any]

    def summarise(self, batch: ProcessedBatch) -> tuple[RowCounts, Any]:
        accepted = batch.batch if batch.passing is None else batch.passing
        summary = None if accepted is None else self.inner.summarise(accepted)
        return batch.row_counts, summary

    def merge(self, left: tuple[RowCounts, Any], right: tuple[RowCounts, Any]) -> tuple[RowCounts, Any]:
        left_counts, left_summary = left
        right_counts, right_summary = right
        return left_counts + right_counts, merged(self.inner, [left_summary, right_summary])

    def finish(self, summary: tuple[RowCounts, Any]) -> None:
        """Do nothing: `Passes` looks at the counts before it finishes the inner statistic."""


class Passes:
    """What a job's steps make their passes with."""

    def __init__(
        self, table: Table, max_rejected: float, task: str | None, checking: bool = False, shared_by: int = 1
    ) -> None:
        self.row_counts = RowCounts()
        """What became of the rows in the latest reading."""
        self.warnings: list[CheckWarning] = []
        """The checks of the input that have fired, each as the first reading that saw its sign worded it."""
        self.shared_by = shared_by
        """How many jobs share these passes, and so share the driver's memory."""
        self._table = table
        self._max_rejected = max_rejected
        self._task = task
        self._checking = checking
        self._reader: RowReader | None = None
        self._after_reading: Callable[[RowCounts], None] | None = None
        self._must_read = False
        self._has_read = False
        self._joins: Sequence[JoinCounts] = ()

    def read_with(self, reader: RowReader, after_reading: Callable[[RowCounts], None] | None = None) -> None:
        """Have the next pass read the input with this reader.

        `after_reading` is given the counts of that pass before too many rejections can fail the job.
        """
        self.stop_if_checking()
        self._reader = reader
        self._after_reading = after_reading
        self._must_read = True

    def compute(self, computation: Computation[R], activity: str) -> Steps[R]:
        """Make a pass for each statistic that a computation asks for, and return its result."""
        reply = None
        while True:
            try:
                statistic = computation.send(reply)
            except StopIteration as finished:
                return finished.value
            summary = yield from self._one_pass(statistic, activity)
            reply = None if summary is None else statistic.finish(summary)

    def read_only(self) -> Steps[None]:
        """Make the pass that reads the input, for a job that needs no statistic from it."""
        yield from self.compute(once(Several([])), "Reading")

    def stop_if_checking(self) -> None:
        """End a check that has read the input. A job calls this before long work on the driver."""
        if self._checking and self._has_read:
            raise CheckIsOver

    def reading_notes(self) -> Sequence[Note]:
        """Return the notes on the columns that the latest reading chose."""
        return self._reader.notes if self._reader else ()

    def row_notes(self) -> list[Note]:
        """Return the notes on the rows that the latest reading met."""
        unmatched_rows = [join.unmatched_rows for join in self._joins]
        notes = list(self._reader.unmatched_notes(unmatched_rows)) if self._reader else []
        for remark, rows in sorted(self.row_counts.remarks.items()):
            if isinstance(remark, RowWarning):
                notes += remark.warnings(self.row_counts.remarks, self.row_counts.accepted)
                continue
            notes.append(
                Note(
                    "row_remark",
                    "{remark}: {rows:,} of the scored rows.",
                    remark=remark,
                    rows=PeopleCount(rows),
                )
            )
        return [*notes, *late_entry_notes(self.row_counts.signs), *self.warnings]

    def problem(self) -> str | None:
        """Return why the rows of the latest reading cannot support the job, or None if they can."""
        counts = self.row_counts
        late_entry = late_entry_problem(counts.signs)
        if late_entry:
            return late_entry
        for join in self._joins:
            lost_rows = join_problem(join, self._max_rejected)
            if lost_rows:
                return lost_rows
        bad = counts.rejected - counts.set_aside
        eligible = counts.rows - counts.set_aside
        if bad and bad / eligible > self._max_rejected:
            return (
                f"{bad:,} of {eligible:,} rows ({bad / eligible:.2%}) were rejected, "
                f"and max_rejected allows {100 * self._max_rejected:g}%."
            )
        very_old = counts.remarks[IN_MONTHS]
        if very_old >= max(0.1 * counts.rows, 10):
            return (
                f"{very_old:,} of {counts.rows:,} people were followed past age {RAREST_AGE:g}, so follow-up "
                "is surely not in years: say what it is in, as in input.units: {follow_up: months}."
            )
        if self._task and not counts.accepted:
            return f"Every row was rejected, so there is nothing to {self._task}."
        return None

    def _one_pass(self, statistic: Statistic[Any, Any, Any], activity: str) -> Steps[Any]:
        """Make one pass, and return the statistic's summary, which is None if no row was accepted."""
        self.stop_if_checking()
        if not self._must_read:
            result = yield Pass(statistic, activity)
            return result.summary
        result = yield Pass(_WithRowCounts(statistic), activity, self._reader)
        self.row_counts, summary = result.summary
        self._joins = result.joins
        self._must_read = False
        if self._after_reading:
            self._after_reading(self.row_counts)
        self._check_signs()
        self._refuse_bad_input()
        self._has_read = True
        return summary

    def _check_signs(self) -> None:
        signs = self.row_counts.signs
        fired_before = {warning.code for warning in self.warnings}
        fired = [*event_warnings(signs), *weight_warnings(signs), *merged_value_warnings(signs)]
        fired += [*ignored_set_warnings(signs), *age_copy_warnings(signs), *late_entry_warnings(signs)]
        for join in self._joins:
            if not join_problem(join, self._max_rejected):  # A problem has the same words.
                fired += join_warnings(join)
        self.warnings += [warning for warning in fired if warning.code not in fired_before]

    def _refuse_bad_input(self) -> None:
        problem = self.problem()
        if problem is None:
            return
        reasons = [] if late_entry_problem(self.row_counts.signs) else rejection_lines(self.row_counts, 5)
        closing = "Nothing was written."
        if reasons:
            problem += " The commonest reasons:"
            closing += " Mend the input, or raise max_rejected to get the rows in `rejected`."
        raise TooManyRejections("\n".join([problem, *reasons, *self._table.header.notes, closing]))


class Scanner:
    """Makes on the engine the passes that a job's steps ask for, and holds their stage."""

    def __init__(self, tables: Mapping[str, Table]) -> None:
        self._tables = tables
        self._stages: list[Stage] = []
        """The stages whose rows for each person go to the output. Passes are made over the last."""
        self._passes_over_released_stages = 0

    @property
    def passes(self) -> int:
        """How many times the input has gone through Python."""
        return self._passes_over_released_stages + sum(stage.passes for stage in self._stages)

    def run(self, steps: Steps[R]) -> R:
        """Make every pass that the steps ask for, and return their result."""
        try:
            request = next(steps)
            while True:
                request = steps.send(self._make(request))
        except StopIteration as finished:
            return finished.value

    def final_stage(self) -> Stage:
        """Return one stage with all of the run's rows for each person. Call it once, when the steps end."""
        first, *later = self._stages
        for stage in later:
            first.absorb(stage)
        return first

    def release(self) -> None:
        """Free what the engine holds for this run."""
        for stage in self._stages:
            stage.release()

    def _make(self, request: Pass) -> PassResult:
        if request.reader is not None:
            return self._read(request, request.reader)
        progress.info("%s: pass %d", request.activity, self.passes + 1)
        return PassResult(self._stages[-1].aggregate(request.statistic))

    def _read(self, request: Pass, reader: RowReader) -> PassResult:
        if self._stages and not request.keeps_tables:
            replaced = self._stages.pop()
            self._passes_over_released_stages += replaced.passes
            replaced.release()
        table = self._tables["input"]
        verb = "scoring" if reader.writes_scores else "reading"
        progress.info("Checking and %s %s", verb, Path(table.name).name)
        related = reader.related(self._tables)
        stage, summary = table.scan(
            reader.columns, reader.key, reader, request.statistic, related, reader.grouped, PERSON_SCHEMAS
        )
        self._stages.append(stage)
        if summary is None:
            raise InputError(f"{table.name} has no rows.")
        return PassResult(summary, stage.joins)
