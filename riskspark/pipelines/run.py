"""A run of a job on either engine: its models, its inputs, its passes and its record."""

import json
import logging
import platform
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

from riskspark import __version__
from riskspark.batch import Census
from riskspark.engine import open_engine
from riskspark.engine.base import Engine, Piece, Related, Stage, Table, Work
from riskspark.errors import InputError, JobError, SetupError
from riskspark.job import Job, located, output_location
from riskspark.models.base import AnyModel
from riskspark.models.catalogue import build_models
from riskspark.pipelines.families import open_inputs
from riskspark.pipelines.first_pass import FirstPass
from riskspark.pipelines.stored_models import resolved
from riskspark.report.summary import fault_lines
from riskspark.statistic import Several, Statistic, carry_out, merged
from riskspark.tables import FORMAT_VERSION, Findings, Row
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
    frames: Mapping[str, Any] = field(default_factory=dict)
    """DataFrames to read in place of the job's pedigrees, diagnoses or deaths."""

    def open_engine(self) -> Engine:
        return open_engine(self.engine, self.data, [located(jar, self.folder) for jar in self.job.delta_jars])


@dataclass(frozen=True)
class _WithCensus(Statistic[Piece, tuple[Census, Any], None]):
    inner: Statistic[Any, Any, Any]

    def summarise(self, batch: Piece) -> tuple[Census, Any]:
        seen = batch.batch if batch.passing is None else batch.passing
        return batch.census, None if seen is None else self.inner.summarise(seen)

    def merge(self, left: tuple[Census, Any], right: tuple[Census, Any]) -> tuple[Census, Any]:
        return left[0] + right[0], merged(self.inner, [left[1], right[1]])

    def finish(self, summary: tuple[Census, Any]) -> None:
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
        self.table, self.pedigrees = open_inputs(
            self.engine, job, self.models, request.folder, *frames, self.notes
        )
        self.headers = self.table.header, self.pedigrees.header if self.pedigrees else None
        self.dated: dict[str, Table] = {}
        """The tables of diagnoses and deaths."""
        self.recorded: dict[str, Any] = {}
        """What `runs.settings` has beyond the job's keys."""
        self.stage: Stage | None = None
        self.census, self.activity, self._earlier_passes = Census(), "Validating", 0
        self.read_again(self._first_pass())
        self.weighted = self.first_pass.weighted
        self.saved: list[Any] = []
        """The models that it has made."""
        self.methods: list[str] = []
        self.analyses: list[str] = []
        if job.job == "validate":
            self.choose_analyses()

    def _build(self) -> list[AnyModel]:
        return build_models(self.entries, self.request.folder)

    def _first_pass(self) -> FirstPass:
        return FirstPass(self.job, self.models, *self.headers)

    def read_again(self, first_pass: FirstPass, work: Work | None = None) -> None:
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
            f"{text}: {rows:,} of the scored rows." for text, rows in sorted(self.census.remarks.items())
        ]
        return list(dict.fromkeys(notes + remarks))

    def _related(self) -> list[Related]:
        families = self.first_pass.families
        return [families.related(self.pedigrees)] if families and self.pedigrees else []

    def _unmatched(self, counts: Sequence[int]) -> list[str]:
        return [
            f"In the pedigrees, {count:,} people have no family_id, or one that nobody in the cohort has."
            for count in counts
            if count
        ]

    def scan(self, statistic: Statistic[Any, Any, Any]) -> Any:
        first, verb = self.first_pass, "reading" if self.first_pass.fitting else "scoring"
        progress.info("Checking and %s %s", verb, Path(self.table.name).name)
        self.stage, summary = self.table.scan(
            first.columns, first.key, self._work, _WithCensus(statistic), self._related(), first.grouped
        )
        if summary is None:
            raise InputError(f"{self.table.name} has no rows.")
        self.census = summary[0]
        return summary[1]

    def check(self) -> None:
        self.scan(Several(column_levels(self.job)))

    def validation(self) -> Findings:
        self.activity = "Validating"
        return carry_out(
            validation(self.job, self.models, self.analyses, self.methods, self.weighted), self.fold
        )

    def findings(self, run_id: str) -> Findings:
        if self.job.job == "validate":
            return self.validation()
        self.fold(Several([]))
        return Findings()

    def problem(self) -> str | None:
        census, limit = self.census, self.job.input.max_rejected
        if (bad := census.rejected - census.set_aside) / census.rows > limit:
            return (
                f"{bad:,} of {census.rows:,} rows ({bad / census.rows:.2%}) were rejected, and max_rejected "
                "allows "
                f"{100 * limit:g}%."
            )
        if census.rejected == census.rows and self.job.job != "score":
            return (
                "Every row was rejected, so there is nothing to "
                f"{'validate' if self.job.job == 'validate' else 'fit'}."
            )
        return None

    def fold(self, statistic: Statistic[Any, Any, Any]) -> Any:
        if self.stage is not None:
            progress.info("%s: pass %d", self.activity, self._earlier_passes + self.stage.passes + 1)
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
        unused = {"models", "standard_population", *Job.model_fields.keys() - self.job.usable_keys()}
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
            "rows_in": self.census.rows,
            "rows_scored": self.census.rows - self.census.rejected,
            "rows_rejected": self.census.rejected,
            "passes": self._earlier_passes + self.stage.passes,
            "notes": "\n".join(notes) or None,
            "format_version": FORMAT_VERSION,
        }

    def release(self) -> None:
        if self.stage is not None:
            self.stage.release()
