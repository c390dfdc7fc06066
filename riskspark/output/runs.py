"""The runs in an output: how one is written, which one a reader gets, and which are of the same job.

Delta has no commit across tables. The table `runs` is therefore committed last, and a run counts only once it
is there. A run that is being replaced is first copied, and the copy stands in for it until its successor is
complete.
"""

import json
import os
import re
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from riskspark.core.errors import InputError, JobError, SetupError, listing, suggest
from riskspark.core.result_rows import Row
from riskspark.engine.base import Stage, Store
from riskspark.engine.folders import check_folder
from riskspark.engine.folders import on_disk as on_disk
from riskspark.output.tables import FORMAT_VERSION, SCHEMAS, to_arrow

KEPT = "~kept"
"""The end of the id of the copy of a run that is being replaced. No user's id can end so."""

TABLES_AT_ONCE = 4
"""How many tables are written side by side."""

_RUN_ID_PATTERN = r"[A-Za-z0-9][A-Za-z0-9_.:+-]{0,127}"


# What an output holds.


def complete_runs(store: Store) -> list[Row]:
    """Return the rows of `runs` of the complete runs, oldest first."""
    columns = store.columns("runs")
    if columns is None:
        return []
    if "format_version" not in columns:
        raise _not_ours(store, "runs")
    runs: list[Row] = []
    for batch in store.batches("runs", None):
        runs += batch.to_pylist()
    if any(run["format_version"] > FORMAT_VERSION for run in runs):
        raise SetupError(
            f"{store.location} was written by a later riskspark: upgrade, or choose another output."
        )
    complete = [run for run in runs if run["status"] == "complete"]
    return sorted(complete, key=lambda run: run["finished_at"])


def is_spare_copy(run_id: str, complete_ids: Collection[str]) -> bool:
    """Say whether this is the copy of a run that is itself complete, so that the copy stands in for nothing."""
    return run_id.endswith(KEPT) and run_id.removesuffix(KEPT) in complete_ids


def our_tables(store: Store, needed: Collection[str] = ()) -> list[str]:
    """Return those of our tables that exist. A table is ours if it has `run_id` and our first three columns.

    A user's own table, such as their `exams`, is an error only if its name is `needed`.
    """
    ours = []
    for table in SCHEMAS:
        columns = store.columns(table)
        if columns is None:
            continue
        if _is_ours(table, columns):
            ours.append(table)
        elif table in needed:
            raise _not_ours(store, table)
    return ours


def has_our_table(store: Store, table: str) -> bool:
    """Say whether the output has our table of this name."""
    return _is_ours(table, store.columns(table) or ())


def has_foreign_table(store: Store, table: str) -> bool:
    """Say whether the output has a table of this name that is the user's own."""
    columns = store.columns(table)
    return columns is not None and not _is_ours(table, columns)


def _is_ours(table: str, columns: Collection[str]) -> bool:
    return {"run_id", *SCHEMAS[table].names[:3]} <= set(columns)


def _not_ours(store: Store, table: str) -> SetupError:
    return SetupError(f"{store.location} has a table `{table}` that is not ours: choose another output.")


def page_in(output: str | None, run_id: str) -> Path | None:
    """Return where a run's HTML page goes by default, or None if the output is no folder."""
    folder = on_disk(output) if output else None
    return folder / "reports" / f"{run_id}.html" if folder else None


def model_folder(output: str | None, run_id: str) -> Path | None:
    """Return where the files of a run's saved models go, or None if the output is no folder."""
    folder = on_disk(output) if output else None
    return folder / "models" / run_id if folder else None


# Which run a reader gets.


def find_run(
    store: Store,
    table: str,
    run_id: str | None,
    tables_by_kind: Mapping[str, Collection[str]],
) -> str:
    """Return the id under which to read a table: the named run's, or the latest's with results in it.

    A job writes every table of its kind, and leaves empty those that it did not compute: a fit without folds
    has no calibration. Such a run is passed over, unless no run has results in the table.

    Args:
        store: the output.
        table: the table to be read.
        run_id: the run that the user named, if any.
        tables_by_kind: the tables that each kind of job writes.
    """
    if table not in SCHEMAS:
        raise JobError(
            f"There is no table {table!r}.{suggest(table, SCHEMAS)} The tables are {listing(SCHEMAS)}."
        )

    def writes_table(run: Row) -> bool:
        return table in tables_by_kind.get(run["job"], ())

    runs = _readable_runs(store)
    if run_id is None:
        writers = [run for run in runs if writes_table(run)]
        with_results = (run for run in writers if _has_results(store, table, run))
        run = next(chain(with_results, writers, runs))
    else:
        run = _named_run(store, runs, run_id)
    if not writes_table(run):
        raise InputError(
            f"Run {run['run_id']} was a {run['job']} job, which has no {table}: name another with --run-id."
        )
    if table == "warnings" and not has_our_table(store, table):
        raise InputError(f"Run {run['run_id']} stored no table of warnings: see its notes in `runs`.")
    return run["run_id"]


def find_run_to_report(store: Store, run_id: str | None) -> str:
    """Return the id of the run to make a page or a figure of.

    It is the run named; or else the latest validation, which is any run that judged its models against what
    happened; or else the latest run that has metrics; or else the latest of all.
    """
    runs = _readable_runs(store)
    if run_id is not None:
        return _named_run(store, runs, run_id)["run_id"]
    tables = our_tables(store)

    def has_rows(table: str, run: Row) -> bool:
        return table in tables and store.has_rows(table, run["run_id"])

    validations = (run for run in runs if _settings_of(run).get("analyses") or has_rows("calibration", run))
    with_metrics = (run for run in runs if has_rows("metrics", run))
    return next(chain(validations, with_metrics, runs))["run_id"]


def _readable_runs(store: Store) -> list[Row]:
    """Return the complete runs, latest first, without the copies that stand in for nothing."""
    runs = complete_runs(store)
    if not runs:
        raise InputError(f"{store.location} holds no complete run.")
    complete_ids = {run["run_id"] for run in runs}
    return [run for run in reversed(runs) if not is_spare_copy(run["run_id"], complete_ids)]


def _named_run(store: Store, runs: Sequence[Row], run_id: str) -> Row:
    """Return the run of this id, or the copy that stands in for it."""
    runs_by_id = {run["run_id"]: run for run in runs}
    run = runs_by_id.get(run_id) or runs_by_id.get(run_id + KEPT)
    if run is None:
        raise InputError(f"{store.location} has no complete run {run_id!r}. It has {listing(runs_by_id, 10)}.")
    return run


def _has_results(store: Store, table: str, run: Row) -> bool:
    """Say whether a run's part of a table is a result. In some cases an empty part is one."""
    if table == "runs":
        return True
    if table in ("rejected", "warnings"):  # Every run checks its rows, so no rows means that all was well.
        return True
    if table == "scores" and run["rows_scored"] == 0:  # Every row was rejected.
        return True
    return store.has_rows(table, run["run_id"])


def _settings_of(run: Row) -> dict[str, Any]:
    return json.loads(run["settings"] or "{}")


# Which runs are of the same job.


class JobIdentity(NamedTuple):
    """What the runs of one job have in common. Drift is measured, and runs are pruned, within one job."""

    kind: str
    name: str | None
    model_names: tuple[str, ...]
    """A job without a name is known by its list of models. A job with a name may change them."""


def job_identity(run: Row) -> JobIdentity:
    """Return the job of a row of `runs`, from its `job`, `name` and `settings`.

    The input is no part of it, because a scheduled job reads a new extract each time.
    """
    if run["name"]:
        return JobIdentity(run["job"], run["name"], ())
    model_names = tuple(model["name"] for model in _settings_of(run)["models"])
    return JobIdentity(run["job"], None, model_names)


def runs_of_same_job(runs: Iterable[Row], run: Row) -> list[Row]:
    """Return those of the runs that are of the same job as `run`, in their order."""
    job = job_identity(run)
    return [other for other in runs if job_identity(other) == job]


# Writing a run.


def checked_run_id(run_id: str | None) -> str:
    """Return the user's run id, or without one a new id that is made from the time.

    A run id is part of a folder's name and of a SQL predicate, so few characters are allowed.
    """
    if run_id is None:
        return f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{uuid.uuid4().hex[:6]}"
    if not re.fullmatch(_RUN_ID_PATTERN, str(run_id)):
        raise JobError(
            f"The run id {run_id!r} will not do: use up to 128 letters, digits and _ . : + -, "
            "starting with a letter or digit."
        )
    return str(run_id)


def check_writable(store: Store, tables: Collection[str], folders: Iterable[Path] = ()) -> None:
    """Raise `SetupError` if a run could not be written. Call it before any pass; it leaves nothing behind.

    Args:
        store: the output.
        tables: the tables that the run writes, `runs` among them.
        folders: where the driver writes files of the run, such as its page and its saved models.
    """
    store.check_writable(tables)
    complete_runs(store)  # This refuses an output of a later format.
    our_tables(store, needed=tables)
    for folder in folders:
        check_folder(folder)


class Output:
    """Where one run will be written."""

    def __init__(self, store: Store, run_id: str, named: bool, tables: Collection[str]) -> None:
        """Open the output for a run that writes these tables. Only a `named` run can have been run before."""
        self.store = store
        self.earlier = complete_runs(store)
        """The runs that were complete before this one started, oldest first."""
        self._run_id = run_id
        self._named = named
        our_tables(store, needed=tables)

    def write(self, tables: Mapping[str, pa.Table | Stage], record: Callable[[], Row]) -> None:
        """Write the run's tables, and then its row of `runs`, which `record` gives once all else is written."""
        if not self._named:
            self._write_new(tables, record)
            return
        with _locked(self.store.location):
            self._write_over_earlier(tables, record)

    def _write_new(self, tables: Mapping[str, pa.Table | Stage], record: Callable[[], Row]) -> None:
        _in_all_but_runs(tables, lambda table: self.store.replace(table, self._run_id, tables[table]))
        row = to_arrow("runs", [record()])
        remove_files(self.store.location, self._run_id)
        self.store.replace("runs", self._run_id, row)

    def _write_over_earlier(self, tables: Mapping[str, pa.Table | Stage], record: Callable[[], Row]) -> None:
        """Replace whatever has this run's id: a complete run, or what a run that died has left."""
        store, run_id = self.store, self._run_id
        copy_id = run_id + KEPT
        complete_ids = {run["run_id"] for run in complete_runs(store)}
        existing_tables = our_tables(store)
        if run_id in complete_ids:
            if copy_id in complete_ids:  # A spare copy must stop counting before its rows are overwritten.
                store.delete("runs", [copy_id])
            self._set_aside(existing_tables)

        unused_tables = [table for table in existing_tables if table not in tables]
        _in_all_but_runs(unused_tables, lambda table: store.delete(table, [run_id]))
        self._write_new(tables, record)
        if run_id in complete_ids or copy_id in complete_ids:
            remove_runs(store, existing_tables, [copy_id])

    def _set_aside(self, tables: Collection[str]) -> None:
        """Copy the run that has this id, make the copy count, and only then stop the run from counting."""
        copy_id = self._run_id + KEPT
        _in_all_but_runs(tables, lambda table: self.store.copy(table, self._run_id, copy_id))
        self.store.copy("runs", self._run_id, copy_id)
        self.store.delete("runs", [self._run_id])


def remove_runs(store: Store, tables: Collection[str], run_ids: Sequence[str]) -> None:
    """Remove runs from these tables. They stop counting before any of their other rows go."""
    if not run_ids:
        return
    if "runs" in tables:
        store.delete("runs", run_ids)
    _in_all_but_runs(tables, lambda table: store.delete(table, run_ids))


def remove_files(output: str, run_id: str) -> None:
    """Remove a run's page and the files of its saved models, which must not outlive its tables."""
    page = page_in(output, run_id)
    models = model_folder(output, run_id)
    is_safe_in_a_path = re.fullmatch(
        _RUN_ID_PATTERN, run_id
    )  # An id that was read from a table may be any text.
    if not (page and models and is_safe_in_a_path):
        return
    for path in [page, *models.glob("*.json")]:
        if path.is_file():
            path.unlink()
    with suppress(OSError):  # It is not there, or it holds a file of the user's.
        models.rmdir()


def _in_all_but_runs(tables: Iterable[str], change: Callable[[str], None]) -> None:
    """Make a change in each table but `runs`, several at once. `runs` is always changed on its own."""
    with ThreadPoolExecutor(TABLES_AT_ONCE) as pool:
        list(pool.map(change, [table for table in tables if table != "runs"]))


@contextmanager
def _locked(location: str) -> Iterator[None]:
    """Wait for any other named run in a folder, and then hold the folder. A lock ends with its process."""
    folder = on_disk(location)
    with ExitStack() as stack:
        if folder:
            with suppress(ImportError, OSError):  # Windows and some network file systems have no such lock.
                import fcntl

                folder.mkdir(parents=True, exist_ok=True)
                descriptor = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
