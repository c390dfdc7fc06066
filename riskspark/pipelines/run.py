"""A score or validate job, on either engine."""

import json
import logging
import platform
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from riskspark import __version__
from riskspark.batch import Batch, Census
from riskspark.engine import open_engine
from riskspark.engine.base import Piece, Stage
from riskspark.errors import InputError, JobError, SetupError
from riskspark.job import VALIDATION_KEYS, Job, located, output_location
from riskspark.models.catalogue import build_models
from riskspark.pipelines.families import open_inputs
from riskspark.pipelines.first_pass import FirstPass
from riskspark.pipelines.output import Output, checked_run_id
from riskspark.pipelines.page import page_path, remove_page, write_page
from riskspark.pipelines.results import Check, Results
from riskspark.report.finished import FinishedRun
from riskspark.report.summary import fault_lines
from riskspark.statistic import Several, Statistic, carry_out, merged
from riskspark.tables import FORMAT_VERSION, JOB_TABLES, PER_PERSON, Findings, Row, to_arrow
from riskspark.validation.disclosure import hide_small_counts
from riskspark.validation.plan import choose_analyses, choose_methods, column_levels, validation

progress = logging.getLogger("riskspark")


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
    pedigrees: Any = None
    """A DataFrame to read in place of the job's pedigrees."""


@dataclass(frozen=True)
class _WithCensus(Statistic[Piece, tuple[Census, Any], None]):
    inner: Statistic[Batch, Any, Any]

    def summarise(self, batch: Piece) -> tuple[Census, Any]:
        return batch.census, None if batch.batch is None else self.inner.summarise(batch.batch)

    def merge(self, left: tuple[Census, Any], right: tuple[Census, Any]) -> tuple[Census, Any]:
        return left[0] + right[0], merged(self.inner, [left[1], right[1]])

    def finish(self, summary: tuple[Census, Any]) -> None:
        return None


class _Run:
    """Everything that can be checked without reading a row is checked as this is built."""

    def __init__(self, request: Request) -> None:
        self.started = datetime.now(UTC)
        self.request, self.job = request, request.job
        job, source = self.job, self.job.input
        if request.data is None and not (source.path or source.table):
            raise JobError("input: give the cohort's path, or its table.")
        self.output = job.output and output_location(job.output, request.folder)
        if self.output and Path(self.output).is_file():
            raise SetupError(f"The output {self.output} is a file: name a folder for the Delta tables.")
        self.models = build_models(job.models, request.folder)
        jars = [located(jar, request.folder) for jar in job.delta_jars]
        self.engine = open_engine(request.engine, request.data, jars)
        self.notes: list[str] = []
        frames = request.data, request.pedigrees
        self.table, self.pedigrees = open_inputs(
            self.engine, job, self.models, request.folder, *frames, self.notes
        )
        self.first_pass = FirstPass(
            job, self.models, self.table.header, self.pedigrees.header if self.pedigrees else None
        )
        families = self.first_pass.families
        self.related = families.related(self.pedigrees) if families and self.pedigrees else None
        self.notes += [*self.first_pass.scorer.notes, *(families.notes if families else ())]
        self.methods: list[str] = []
        self.analyses: list[str] = []
        cohort = self.first_pass.scorer.cohort
        self.weighted = cohort.weighted
        if job.job == "validate":
            self.analyses, notes = choose_analyses(job, self.models)
            self.notes += notes
        if "calibration" in self.analyses:
            self.methods, notes = choose_methods(job, self.models, cohort.has_potential or bool(cohort.end))
            self.notes += notes
        self.stage: Stage | None = None
        self.census = Census()

    def scan(self, statistic: Statistic[Batch, Any, Any]) -> Any:
        progress.info("Checking and scoring %s", Path(self.table.name).name)
        work = self.first_pass
        self.stage, summary = self.table.scan(
            work.columns, work.key, work, _WithCensus(statistic), self.related
        )
        if summary is None:
            raise InputError(f"{self.table.name} has no rows.")
        self.census = summary[0]
        if self.stage.unmatched:
            self.notes.append(
                f"In the pedigrees, {self.stage.unmatched:,} people have no family_id, or one that nobody in "
                "the cohort has."
            )
        self.notes += [
            f"{text}: {rows:,} of the scored rows." for text, rows in sorted(self.census.remarks.items())
        ]
        return summary[1]

    def problem(self) -> str | None:
        census, limit = self.census, self.job.input.max_rejected
        if census.rejected / census.rows > limit:
            return (
                f"{census.rejected:,} of {census.rows:,} rows ({census.rejected / census.rows:.2%}) were "
                f"rejected, and max_rejected allows {100 * limit:g}%."
            )
        if census.rejected == census.rows and self.job.job == "validate":
            return "Every row was rejected, so there is nothing to validate."
        return None

    def fold(self, statistic: Statistic[Batch, Any, Any]) -> Any:
        if self.stage is not None:
            progress.info("Validating: pass %d", self.stage.passes + 1)
            return self.stage.fold(statistic)
        summary = self.scan(statistic)
        if problem := self.problem():
            raise InputError(
                "\n".join([f"{problem} The commonest reasons:", *fault_lines(self.census, 5)])
                + "\nNothing was written. Mend the input, or raise max_rejected to get the rows in `rejected`."
            )
        return summary

    def record(self, notes: list[str]) -> Row:
        assert self.stage is not None
        unused = {"models"} | (set() if self.analyses else set(VALIDATION_KEYS))
        settings = self.job.model_dump(mode="json", exclude=unused, warnings=False)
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
                self.table.identity | ({"pedigrees": self.pedigrees.identity} if self.pedigrees else {})
            ),
            "rows_in": self.census.rows,
            "rows_scored": self.census.rows - self.census.rejected,
            "rows_rejected": self.census.rejected,
            "passes": self.stage.passes,
            "notes": "\n".join(notes) or None,
            "format_version": FORMAT_VERSION,
        }

    def release(self) -> None:
        if self.stage is not None:
            self.stage.release()


def run_job(request: Request) -> Results:
    run_id = checked_run_id(request.run_id)
    run, job = _Run(request), request.job
    location = run.output
    page = page_path(job, request.folder, location, run_id, run.notes)
    output = Output(run.engine.store(location), run_id) if location else None
    try:
        if job.job == "validate":
            findings = carry_out(validation(job, run.models, run.analyses, run.methods, run.weighted), run.fold)
        else:
            findings = Findings()
            run.fold(Several([]))
        assert run.stage is not None
        findings.notes[:0] = run.notes
        if job.min_cell_count:
            hide_small_counts(findings, job.min_cell_count)
        names = [name for name in JOB_TABLES[job.job] if name not in (*PER_PERSON, "runs")]
        tables = {name: to_arrow(name, findings.rows[name]) for name in names}
        if output and location:
            progress.info("Writing Delta tables to %s", location)
            remove_page(location, run_id)
            output.write(
                dict.fromkeys(PER_PERSON, run.stage) | tables, may_have_remains=request.run_id is not None
            )
        record = run.record(findings.notes)
        if output:
            output.commit(record)
            run.release()
    except BaseException:
        run.release()
        raise
    per_person = partial((output.store if output else run.stage).frame, run_id=run_id)
    tables["runs"] = to_arrow("runs", [record])
    finished = FinishedRun(run_id, tables, run.census.faults)
    if page:
        progress.info("Writing the report")
        write_page(finished, page)
    return Results(finished, location, page, per_person, run.census)


def check_job(request: Request) -> Check:
    run = _Run(request)
    try:
        run.scan(Several(column_levels(request.job)))
        assert run.stage is not None
        examples = run.stage.head("rejected", 1000).to_pandas()
    finally:
        run.release()
    nowhere = ["The job has no `output`, so running it needs --output."] * (not run.output)
    return Check(run.problem(), run.census, examples, run.notes + nowhere)
