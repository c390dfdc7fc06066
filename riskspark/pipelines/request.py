"""A request to run a job, and the tables that it opens."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from riskspark.core.errors import InputError, JobError
from riskspark.core.locations import format_of, is_uri, located
from riskspark.core.notes import Note
from riskspark.engine import open_engine
from riskspark.engine.base import Engine, Table
from riskspark.inputs.canrisk import is_canrisk, read_canrisk
from riskspark.inputs.files import check_options, no_such_file
from riskspark.inputs.settings import Input, TableSource
from riskspark.pipelines.settings import JobSettings
from riskspark.pipelines.stored_models import with_stored_definition


@dataclass(frozen=True)
class Request:
    """A job's settings, and what is said about the job outside its own keys."""

    settings: JobSettings
    folder: Path
    """Where the job's relative paths start."""
    engine: str | None = None
    data: Any = None
    """A DataFrame to read as the job's input."""
    run_id: str | None = None
    job_file: str | None = None
    """The text of the job file, if there is one."""
    frames: Mapping[str, Any] = field(default_factory=dict)
    """DataFrames to read as the job's related tables, such as its pedigrees, by their keys."""


class Inputs:
    """The tables of one run. Each is opened once, so that every pass reads the same version of it."""

    def __init__(self, request: Request) -> None:
        self.folder = request.folder
        self.tables: dict[str, Table] = {}
        """The tables that are open, by their keys. The main one is `input`."""
        self.notes: list[Note] = []
        """What reading them has given cause to say."""
        self._request = request
        self._sources = {"input": request.settings.input, **request.settings.related_tables()}
        self._frames = {"input": request.data, **request.frames}
        for key, source in self._sources.items():
            _check_one_place(key, source, self._frames.get(key))

    @cached_property
    def engine(self) -> Engine:
        """The run's engine. It starts on first use, so that a wrong model is reported before Spark starts."""
        request = self._request
        jars = [located(jar, self.folder) for jar in request.settings.delta_jars]
        return open_engine(request.engine, request.data, jars, request.settings.size_limits)

    def model_entries(self, entries: Sequence[Any]) -> list[Any]:
        """Return entries of `models`, each with its definition in place of any output that it names."""
        return [with_stored_definition(entry, self.folder, lambda: self.engine) for entry in entries]

    def open(self, key: str) -> Table:
        """Open the table that the job gives under this key, and return it."""
        if key not in self.tables:
            self._refuse_mistyped_file(self._sources[key].table)
            self.tables[key] = self.engine.read(self._located(key), self._frames.get(key))
        return self.tables[key]

    def open_cohort(self, reads_pedigrees: bool) -> tuple[Table, Table | None]:
        """Open the cohort and its pedigrees, either of which may be CanRisk's files, and return both."""
        has_pedigrees = "pedigrees" in self._sources
        read_at_another_landmark = "pedigrees" in self.tables
        if has_pedigrees and not (reads_pedigrees or read_at_another_landmark):
            raise JobError("pedigrees: no model of this job reads them: add tyrer-cuzick, or remove the key.")
        if self._is_unopened_canrisk("input"):
            if has_pedigrees:
                raise JobError(
                    "The input is CanRisk's, which holds its own pedigrees: remove the key pedigrees."
                )
            self.tables["input"], relatives = self._read_canrisk("input")
            if reads_pedigrees:
                self.tables["pedigrees"] = relatives
        cohort = self.open("input")
        if has_pedigrees:
            if self._is_unopened_canrisk("pedigrees"):
                _, self.tables["pedigrees"] = self._read_canrisk("pedigrees")
            self.open("pedigrees")
        return cohort, self.tables.get("pedigrees")

    def identity(self) -> dict[str, Any]:
        """Return what tells this state of the tables from another, as `runs.input_identity` stores it."""
        related = {key: table.identity for key, table in self.tables.items() if key != "input"}
        return self.tables["input"].identity | related

    def _refuse_mistyped_file(self, table: str | None) -> None:
        """Report a name such as cohort.ods as a missing file, unless the catalog has a table of that name."""
        if table is None or format_of(table) is None or self.engine.has_table(table):
            return
        path = Path(located(table, self.folder))
        if not path.exists():
            raise InputError(f"{no_such_file(path)} No catalog table has that name either.")

    def _located(self, key: str) -> Input:
        source = self._sources[key]
        return Input.of(source, path=source.path and located(source.path, self.folder))

    def _is_unopened_canrisk(self, key: str) -> bool:
        source = self._located(key)
        if key in self.tables or not source.path:
            return False
        if source.format:
            return source.format == "canrisk"
        return not is_uri(source.path) and is_canrisk(source.path)

    def _read_canrisk(self, key: str) -> tuple[Table, Table]:
        """Read CanRisk's files, and return a table of their target women and a table of all relatives."""
        source = self._located(key)
        assert source.path
        as_cohort = key == "input"
        check_options(source, "canrisk")
        files = read_canrisk(source.path)
        self.notes += files.notes(as_cohort)
        if as_cohort and not files.targets:
            raise InputError(f"Nobody in {source.path} has Target 1: mark the woman to assess.")
        women, relatives = (self.engine.read(Input(), frame) for frame in files.tables(as_cohort))
        for table in (women, relatives):
            table.name = source.path
            table.identity = {"format": "canrisk", "people": len(files.relatives)}
        return women, relatives


def _check_one_place(key: str, source: TableSource, frame: Any) -> None:
    """Check that a table is given in exactly one way: as a DataFrame, or by its path or name."""
    location = source.path or source.table
    if frame is not None and location:
        raise JobError(f"{key}: it is given both as a DataFrame and as {location}: keep one.")
    if frame is None and not location:
        whose = "the cohort's path, or its table" if key == "input" else "their path, or their table"
        raise JobError(f"{key}: give {whose}.")
