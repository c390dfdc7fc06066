"""A run of a job on either engine: its models, its inputs, its passes and its record."""

import json
import logging
import platform
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from riskspark import __version__
from riskspark.core.errors import InputError, JobError, SetupError
from riskspark.core.locations import located, output_location
from riskspark.core.result_rows import ResultRows, Row
from riskspark.core.row_counts import RowCounts
from riskspark.core.statistic import Several, Statistic, compute, merged
from riskspark.engine import open_engine
from riskspark.engine.base import Engine, ProcessedBatch, Related, Stage, Table, Work
from riskspark.formulas.formula import Formula
from riskspark.imputation.causes import impute_causes
from riskspark.imputation.sets import in_each
from riskspark.inputs.cohort import IN_MONTHS, RAREST_AGE
from riskspark.models.base import AnyModel
from riskspark.models.catalogue import build_models
from riskspark.output.tables import FORMAT_VERSION
from riskspark.pipelines.cohort.families import open_inputs, source_from
from riskspark.pipelines.cohort.row_scorer import Headers, RowScorer
from riskspark.pipelines.cohort.study import StudyReader
from riskspark.pipelines.job import Job
from riskspark.pipelines.reporting.summary import fault_lines
from riskspark.pipelines.stored_models import resolved
from riskspark.statistics.imputed_results import pooled_results
from riskspark.statistics.validation import choose_analyses, choose_methods, column_levels, validation

progress = logging.getLogger("riskspark")
EVENTS_AT_ONCE = 2_000_000
"""Imputed sets share passes while their events on the driver are no more than this."""


@dataclass(frozen=True)
class Request:
    """A job, and what is said about it outside its own keys."""

    job: Job
    folder: Path
    """Where the job's relative paths start."""
    engine: str | None = None
    data: Any = None
    """A DataFrame to read in place of the job's input."""
    run_id: str | None = None
    job_file: str | None = None
    frames: Mapping[str, Any] = field(default_factory=dict)
    """DataFrames to read in place of the job's pedigrees, measurements, diagnoses or deaths."""
    opened: dict[str, Any] = field(default_factory=dict)
    """Its tables, which the runs at several landmarks share so as to read one version of each."""

    def open_engine(self) -> Engine:
        return open_engine(
            self.engine,
            self.data,
            [located(jar, self.folder) for jar in self.job.delta_jars],
            self.job.size_limits,
        )


@dataclass(frozen=True)
class _WithCensus(Statistic[ProcessedBatch, tuple[RowCounts, Any], None]):
    inner: Statistic[Any, Any, Any]

    def summarise(self, batch: ProcessedBatch) -> tuple[RowCounts, Any]:
        seen = batch.batch if batch.passing is None else batch.passing
        return batch.row_counts, None if seen is None else self.inner.summarise(seen)

    def merge(self, left: tuple[RowCounts, Any], right: tuple[RowCounts, Any]) -> tuple[RowCounts, Any]:
        return left[0] + right[0], merged(self.inner, [left[1], right[1]])

    def finish(self, summary: tuple[RowCounts, Any]) -> None:
        return None


class Run:
    """A score or validate job.

    Everything that can be checked without reading a row is checked as this is built.
    """

    def __init__(self, request: Request) -> None:
        self.started = datetime.now(UTC)
        self.request, self.job = request, request.job
        job, source = self.job, self.job.input
        if request.data is None and not (source.path or source.table):
            raise JobError("input: give the cohort's path, or its table.")
        self.output = job.output and output_location(job.output, request.folder)
        if self.output and Path(self.output).is_file():
            raise SetupError(f"The output {self.output} is a file: name a folder for the Delta tables.")
        self.entries = [resolved(entry, request.folder, request.open_engine) for entry in job.models]
        self.models = self._build()
        self.engine = request.open_engine()
        self.notes: list[str] = []
        frames = request.data, request.frames.get("pedigrees")
        if "input" not in request.opened:
            request.opened["input"] = open_inputs(
                self.engine, job, self.models, request.folder, *frames, self.notes
            )
        self.table, self.pedigrees = request.opened["input"]
        self.dated: dict[str, Table] = {
            name: self._opened(name) for name in ("measurements", "diagnoses", "deaths") if getattr(job, name)
        }
        measured = self.dated["measurements"].header if job.measurements else None
        self.headers = Headers(self.table.header, self.pedigrees and self.pedigrees.header, measured)
        self.recorded: dict[str, Any] = {}
        """What `runs.settings` has beyond the job's keys."""
        self.stage: Stage | None = None
        self.row_counts, self.activity, self._earlier_passes = RowCounts(), "Validating", 0
        self.read_again(self._first_pass())
        self.weighted = self.first_pass.weighted
        self.saved: list[Any] = []
        """The models that it has made."""
        self.methods: list[str] = []
        self.analyses: list[str] = []
        if job.job == "validate":
            self.choose_analyses()

    def _opened(self, name: str) -> Table:
        request, source = self.request, getattr(self.job, name)
        if request.frames.get(name) is None and not (source.path or source.table):
            raise JobError(f"{name}: give their path, or their table.")
        if name not in request.opened:
            request.opened[name] = self.engine.read(
                source_from(request.folder, source), request.frames.get(name)
            )
        return request.opened[name]

    def _build(self) -> list[AnyModel]:
        return build_models(self.entries, self.request.folder)

    def _first_pass(self) -> RowScorer:
        reader = StudyReader(self.job, [], self._of_causes()) if self.job.imputes_causes else None
        return RowScorer(self.job, self.models, self.headers, reader)

    def _of_causes(self) -> list[Formula]:
        return [Formula.parse(self.job.unknown_cause.auxiliary)]

    def read_again(self, first_pass: RowScorer, work: Work | None = None) -> None:
        """The next pass will be over the input, with this `work`; by default `first_pass` itself."""
        self._earlier_passes += self.stage.passes if self.stage else 0
        self.release()
        self.stage, self.first_pass, self._work = None, first_pass, work or first_pass

    def choose_analyses(self) -> None:
        job, cohort = self.job, self.first_pass.scorer.cohort
        self.analyses, notes = choose_analyses(job, self.models)
        self.notes += notes
        if "calibration" in self.analyses:
            self.methods, notes = choose_methods(job, self.models, cohort.has_potential or bool(cohort.end))
            self.notes += notes

    def all_notes(self) -> list[str]:
        assert self.stage is not None
        notes = [*self.first_pass.notes, *self.notes, *self._unmatched(self.stage.unmatched)]
        remarks = [
            f"{text}: {rows:,} of the scored rows." for text, rows in sorted(self.row_counts.remarks.items())
        ]
        return list(dict.fromkeys(notes + remarks))

    def _related(self) -> list[Related]:
        first = self.first_pass
        found = [first.families.related(self.pedigrees)] if first.families and self.pedigrees else []
        return found + (
            [first.measurements.related(self.dated["measurements"], first.key)] if first.measurements else []
        )

    def _unmatched(self, counts: Sequence[int]) -> list[str]:
        texts = ["In the pedigrees, {:,} people have no family_id"] * bool(self.first_pass.families)
        texts += ["In the measurements, {:,} rows have no person_id"]
        each = zip(texts, counts, strict=False)
        return [f"{text.format(count)}, or one that nobody in the cohort has." for text, count in each if count]

    def scan(self, statistic: Statistic[Any, Any, Any]) -> Any:
        first, verb = self.first_pass, "reading" if self.first_pass.fitting else "scoring"
        progress.info("Checking and %s %s", verb, Path(self.table.name).name)
        self.stage, summary = self.table.scan(
            first.columns, first.key, self._work, _WithCensus(statistic), self._related(), first.grouped
        )
        if summary is None:
            raise InputError(f"{self.table.name} has no rows.")
        self.row_counts = summary[0]
        return summary[1]

    def check(self) -> None:
        self.scan(Several(column_levels(self.job)))

    def validation(self) -> ResultRows:
        self.activity = "Validating"
        job = self.job
        plan = partial(validation, job, self.models, self.analyses, self.methods, self.weighted)
        if not job.imputes_causes:
            return compute(plan(), self.aggregate)
        causes = compute(impute_causes(self._of_causes(), job.unknown_cause.sets, job.seed), self.aggregate)
        self.notes += causes.notes
        if not causes.sets:
            return compute(plan(), self.aggregate)
        size = max(int(EVENTS_AT_ONCE // causes.counts[1:].sum()), 1)
        waves = (causes.sets[start : start + size] for start in range(0, len(causes.sets), size))
        return pooled_results([it for wave in waves for it in compute(in_each(wave, plan), self.aggregate)])

    def findings(self, run_id: str) -> ResultRows:
        if self.job.job == "validate":
            return self.validation()
        self.aggregate(Several([]))
        return ResultRows()

    def problem(self) -> str | None:
        row_counts, limit = self.row_counts, self.job.input.max_rejected
        bad, rows = row_counts.rejected - row_counts.set_aside, row_counts.rows - row_counts.set_aside
        if bad and bad / rows > limit:
            return (
                f"{bad:,} of {rows:,} rows ({bad / rows:.2%}) were rejected, and max_rejected "
                "allows "
                f"{100 * limit:g}%."
            )
        if (old := row_counts.remarks[IN_MONTHS]) >= max(0.1 * row_counts.rows, 10):
            return (
                f"{old:,} of {row_counts.rows:,} people were followed past age {RAREST_AGE:g}, so follow-up is "
                "surely not "
                "in years: say what it is in, as in input.units: {follow_up: months}."
            )
        if row_counts.rejected == row_counts.rows and self.job.job != "score":
            return f"Every row was rejected, so there is nothing to {self.job.job.replace('screening', 'fit')}."
        return None

    def aggregate(self, statistic: Statistic[Any, Any, Any]) -> Any:
        if self.stage is not None:
            progress.info("%s: pass %d", self.activity, self._earlier_passes + self.stage.passes + 1)
            return self.stage.aggregate(statistic)
        summary = self.scan(statistic)
        if problem := self.problem():
            lines = fault_lines(self.row_counts, 5)
            raise InputError(
                "\n".join([problem + " The commonest reasons:" * bool(lines), *lines, *self.table.header.notes])
                + "\nNothing was written."
                + " Mend the input, or raise max_rejected to get the rows in `rejected`." * bool(lines)
            )
        return summary

    def record(self, notes: list[str]) -> Row:
        assert self.stage is not None
        unused = {
            "models",
            "standard_population",
            "treatments",
            *Job.model_fields.keys() - self.job.usable_keys(),
        }
        settings = self.job.model_dump(mode="json", exclude=unused, warnings=False) | self.recorded
        settings["models"] = [{"name": model.name, **model.describe()} for model in self.models]
        if self.analyses:
            settings |= {"methods": self.methods, "analyses": self.analyses, "weighted": self.weighted}
        versions = {"riskspark": __version__, "python": platform.python_version(), **self.engine.versions()}
        versions |= {name: version(name) for name in ("numpy", "scipy", "numba", "pyarrow")}
        return {
            "name": self.job.name,
            "job": self.job.job,
            "status": "complete",
            "started_at": self.started,
            "finished_at": datetime.now(UTC),
            "engine": self.engine.name,
            "job_file": self.request.job_file,
            "settings": json.dumps(settings, default=str),
            "versions": json.dumps(versions),
            "input": self.table.name,
            "input_identity": json.dumps(
                self.table.identity
                | {name: it.identity for name, it in {"pedigrees": self.pedigrees, **self.dated}.items() if it}
            ),
            "rows_in": self.row_counts.rows,
            "rows_scored": self.row_counts.rows - self.row_counts.rejected,
            "rows_rejected": self.row_counts.rejected,
            "passes": self._earlier_passes + self.stage.passes,
            "notes": "\n".join(notes) or None,
            "format_version": FORMAT_VERSION,
        }

    def release(self) -> None:
        if self.stage is not None:
            self.stage.release()
