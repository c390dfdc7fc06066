"""A run's tables in an output. `runs` is committed last, and a run counts only once it is there."""

import re
import uuid
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

import pyarrow as pa

from riskspark.engine.base import Stage, Store
from riskspark.errors import InputError, JobError, SetupError, listing, suggest
from riskspark.locations import is_catalog_name, is_uri
from riskspark.tables import FORMAT_VERSION, JOB_TABLES, SCHEMAS, Row, to_arrow

SIDE_BY_SIDE = 4


def on_disk(location: str) -> Path | None:
    if is_uri(location):
        parts = urlparse(location)
        return Path(url2pathname(parts.path)) if parts.scheme == "file" else None
    return None if is_catalog_name(location) else Path(location)


def checked_run_id(run_id: str | None) -> str:
    """A run id is part of a folder's name and of a SQL predicate, so only these characters will do."""
    if run_id is None:
        return f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{uuid.uuid4().hex[:6]}"
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.:+-]{0,127}", str(run_id)):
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


class Output:
    """Opened before the work starts, so that an output that cannot be used fails at once."""

    def __init__(self, store: Store, run_id: str) -> None:
        self.store, self._run_id = store, run_id
        self._replaces = any(run["run_id"] == run_id for run in complete_runs(store))
        self._existing = []
        for table in SCHEMAS:
            if (columns := store.columns(table)) is not None:
                if not {"run_id", SCHEMAS[table].names[0]} <= set(columns):
                    raise SetupError(
                        f"{store.location} has a table `{table}` that is not ours: choose another output."
                    )
                self._existing.append(table)

    def write(self, tables: Mapping[str, pa.Table | Stage], may_have_remains: bool) -> None:
        """Everything but `runs`. An earlier run of this id stops counting first, so the two never mix."""
        if self._replaces:
            self.store.replace("runs", self._run_id, to_arrow("runs", []))
        others = [name for name in self._existing if name not in (*tables, "runs")] if may_have_remains else []
        tables = {**tables, **{name: to_arrow(name, []) for name in others}}
        with ThreadPoolExecutor(SIDE_BY_SIDE) as pool:
            list(pool.map(lambda name: self.store.replace(name, self._run_id, tables[name]), tables))

    def commit(self, run: Row) -> None:
        self.store.replace("runs", self._run_id, to_arrow("runs", [run]))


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
    if run_id not in runs:
        raise InputError(
            f"{store.location} has no complete run {run_id!r}. It has {listing(reversed(runs), 10)}."
        )
    if table not in JOB_TABLES[runs[run_id]["job"]]:
        raise InputError(
            f"Run {run_id} was a {runs[run_id]['job']} job, which has no {table}: name another with --run-id."
        )
    return run_id
