"""A run's tables in an output. `runs` is committed last, and a run counts only once it is there."""

import os
import re
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

import pyarrow as pa

from riskspark.core.errors import InputError, JobError, SetupError, listing, suggest
from riskspark.core.locations import is_catalog_name, is_uri
from riskspark.core.result_rows import Row
from riskspark.engine.base import Stage, Store
from riskspark.output.tables import FORMAT_VERSION, JOB_TABLES, SCHEMAS, to_arrow

SIDE_BY_SIDE = 4
KEPT = "~kept"
"""Ends the id of the copy of a run that is being replaced. No user's id can."""
_RUN_ID = r"[A-Za-z0-9][A-Za-z0-9_.:+-]{0,127}"


def on_disk(location: str) -> Path | None:
    if is_uri(location):
        parts = urlparse(location)
        return Path(url2pathname(parts.path)) if parts.scheme == "file" else None
    return None if is_catalog_name(location) else Path(location)


def checked_run_id(run_id: str | None) -> str:
    """A run id is part of a folder's name and of a SQL predicate, so only these characters will do."""
    if run_id is None:
        return f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{uuid.uuid4().hex[:6]}"
    if not re.fullmatch(_RUN_ID, str(run_id)):
        raise JobError(
            f"The run id {run_id!r} will not do: use up to 128 letters, digits and _ . : + -, "
            "starting with a letter or digit."
        )
    return str(run_id)


def complete_runs(store: Store) -> list[Row]:
    """The complete runs, oldest first."""
    columns = store.columns("runs")
    if columns is None:
        return []
    if "format_version" not in columns:
        raise SetupError(f"{store.location} has a table `runs` that is not ours: choose another output.")
    runs = [run for batch in store.batches("runs", None) for run in batch.to_pylist()]
    if any(run["format_version"] > FORMAT_VERSION for run in runs):
        raise SetupError(
            f"{store.location} was written by a later riskspark: upgrade, or choose another output."
        )
    return sorted((run for run in runs if run["status"] == "complete"), key=lambda run: run["finished_at"])


def our_tables(store: Store, needed: Collection[str] = ()) -> list[str]:
    """Those that exist. A user's own table, such as their `exams`, is in the way only if its name is needed."""
    found = {table: columns for table in SCHEMAS if (columns := store.columns(table)) is not None}
    ours = [table for table, columns in found.items() if {"run_id", *SCHEMAS[table].names[:3]} <= set(columns)]
    for table in (it for it in needed if it in found and it not in ours):
        raise SetupError(f"{store.location} has a table `{table}` that is not ours: choose another output.")
    return ours


def _side_by_side(work: Callable[[str], None], tables: Iterable[str]) -> None:
    with ThreadPoolExecutor(SIDE_BY_SIDE) as pool:
        list(pool.map(work, [table for table in tables if table != "runs"]))


def remove_runs(store: Store, tables: Collection[str], run_ids: Sequence[str]) -> None:
    """They stop counting before any of their rows go."""
    if run_ids:
        if "runs" in tables:
            store.delete("runs", run_ids)
        _side_by_side(lambda table: store.delete(table, run_ids), tables)


def page_in(output: str | None, run_id: str) -> Path | None:
    folder = on_disk(output) if output else None
    return folder and folder / "reports" / f"{run_id}.html"


def model_folder(output: str | None, run_id: str) -> Path | None:
    folder = on_disk(output) if output else None
    return folder and folder / "models" / run_id


def remove_files(output: str, run_id: str) -> None:
    """A run's page and saved models must not outlive its tables."""
    page, models = page_in(output, run_id), model_folder(output, run_id)
    if page and models and re.fullmatch(_RUN_ID, run_id):
        for path in (it for it in (page, *models.glob("*.json")) if it.is_file()):
            path.unlink()
        with suppress(OSError):  # it is not there, or holds a file of the user's
            models.rmdir()


@contextmanager
def _alone(location: str) -> Iterator[None]:
    """Where the file system has locks, wait for any other named run. A lock ends with its process."""
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            import fcntl

            if folder := on_disk(location):
                folder.mkdir(parents=True, exist_ok=True)
                stack.callback(os.close, handle := os.open(folder, os.O_RDONLY))
                fcntl.flock(handle, fcntl.LOCK_EX)
        yield


class Output:
    """Opened before the work starts, so that an output that cannot be used fails at once."""

    def __init__(self, store: Store, run_id: str, named: bool, job: str) -> None:
        """Only a run that is `named` can have been run before."""
        self.store, self._run_id, self._named = store, run_id, named
        self.earlier = complete_runs(store)
        our_tables(store, JOB_TABLES[job])

    def _set_aside(self, runs: Mapping[str, Row]) -> None:
        """Delta has no commit across tables, so a copy stands in for the run while that is replaced."""
        copy = self._run_id + KEPT
        if copy in runs:
            self.store.delete("runs", [copy])
        _side_by_side(
            lambda table: self.store.copy(table, self._run_id, copy), JOB_TABLES[runs[self._run_id]["job"]]
        )
        self.store.copy("runs", self._run_id, copy)
        self.store.delete("runs", [self._run_id])

    def write(self, tables: Mapping[str, pa.Table | Stage], record: Callable[[], Row]) -> None:
        """`record` gives the row of `runs`, once all else is written."""
        store, run_id = self.store, self._run_id
        with _alone(store.location) if self._named else nullcontext():
            runs = {run["run_id"]: run for run in complete_runs(store)} if self._named else {}
            if run_id in runs:
                self._set_aside(runs)
            existing = our_tables(store) if self._named else []
            _side_by_side(lambda table: store.delete(table, [run_id]), set(existing) - tables.keys())
            _side_by_side(lambda table: store.replace(table, run_id, tables[table]), tables)
            row = to_arrow("runs", [record()])
            remove_files(store.location, run_id)
            store.replace("runs", run_id, row)
            if runs.keys() & {run_id, run_id + KEPT}:
                remove_runs(store, existing, [run_id + KEPT])


def find_run(store: Store, table: str, run_id: str | None) -> str:
    """The complete run to read `table` from: the one named, or the latest that writes that table."""
    if table not in SCHEMAS:
        raise JobError(
            f"There is no table {table!r}.{suggest(table, SCHEMAS)} The tables are {listing(SCHEMAS)}."
        )
    runs = {run["run_id"]: run for run in complete_runs(store)}
    if not runs:
        raise InputError(f"{store.location} holds no complete run.")
    if run_id is None:
        run_id = max(reversed(runs), key=lambda name: table in JOB_TABLES[runs[name]["job"]])
    if run_id not in runs and run_id + KEPT in runs:
        run_id += KEPT
    if run_id not in runs:
        raise InputError(
            f"{store.location} has no complete run {run_id!r}. It has {listing(reversed(runs), 10)}."
        )
    if table not in JOB_TABLES[runs[run_id]["job"]]:
        raise InputError(
            f"Run {run_id} was a {runs[run_id]['job']} job, which has no {table}: name another with --run-id."
        )
    return run_id
