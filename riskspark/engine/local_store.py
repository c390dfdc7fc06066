"""Delta tables written by deltalake, in a folder or at a URI."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pyarrow as pa
from deltalake import DeltaTable, write_deltalake
from deltalake.exceptions import DeltaError

from riskspark.core.errors import SetupError
from riskspark.core.locations import is_catalog_name
from riskspark.engine.base import WRITE_ATTEMPTS, Frame, Stage, Store, with_run_id
from riskspark.engine.local_reading import delta_batches, delta_columns
from riskspark.engine.spool import Spool
from riskspark.output.tables import SCHEMAS

# A run is one partition, so a second writer would idle; and while one idles, deltalake reads ahead without end.
os.environ.setdefault("DELTARS_MAX_CONCURRENT_WRITERS", "1")


def _one_of(run_ids: Sequence[str]) -> str:
    return "run_id IN ({})".format(", ".join("'" + it.replace("'", "''") + "'" for it in run_ids))


class LocalStore(Store):
    def __init__(self, location: str) -> None:
        if is_catalog_name(location):
            raise SetupError(
                f"The output {location} is a catalog schema, which needs the Spark engine. "
                f"For a folder of that name, write ./{location}"
            )
        self.location = location.rstrip("/")

    def _path(self, table: str) -> str:
        return f"{self.location}/{table}"

    def columns(self, table: str) -> list[str] | None:
        path = self._path(table)
        exists = (Path(path) / "_delta_log").exists() or "://" in path
        return delta_columns(DeltaTable(path)) if exists and DeltaTable.is_deltatable(path) else None

    def _commit(self, table: str, change: Callable[[str], object]) -> None:
        for attempt in range(1, WRITE_ATTEMPTS + 1):
            try:
                change(self._path(table))
                return
            except (DeltaError, OSError) as error:
                if attempt == WRITE_ATTEMPTS or isinstance(error, OSError):
                    raise SetupError(f"Cannot write {self._path(table)}: {error}") from error

    def _overwrite(self, table: str, run_id: str, empty: pa.Table, parts: Iterable[pa.Table]) -> None:
        def write(path: str) -> None:
            batches = (batch for part in parts for batch in with_run_id(part, run_id).to_batches())
            rows = pa.RecordBatchReader.from_batches(with_run_id(empty, run_id).schema, batches)
            own = f"run_id = '{run_id}'"
            write_deltalake(
                path, rows, mode="overwrite", predicate=own, partition_by=["run_id"], schema_mode="merge"
            )

        self._commit(table, write)

    def replace(self, table: str, run_id: str, rows: pa.Table | Stage) -> None:
        staged: Any = rows
        self._overwrite(
            table,
            run_id,
            SCHEMAS[table].empty_table(),
            staged.tables[table] if isinstance(rows, Stage) else [rows],
        )

    def copy(self, table: str, run_id: str, to: str) -> None:
        schema = pa.schema(DeltaTable(self._path(table)).schema().to_arrow())
        empty, rows = schema.empty_table().drop_columns("run_id"), Spool()
        for batch in self.batches(table, run_id):  # deltalake cannot write from its own scan
            rows.append(batch.select(empty.column_names).cast(empty.schema))
        self._overwrite(table, to, empty, rows)

    def delete(self, table: str, run_ids: Sequence[str]) -> None:
        self._commit(table, lambda path: DeltaTable(path).delete(_one_of(run_ids)))

    def written(self, table: str) -> dict[str, datetime]:
        files = pa.table(DeltaTable(self._path(table)).get_add_actions(flatten=True)).to_pylist()
        ordered = sorted(files, key=lambda file: file["modification_time"])
        return {
            it["partition.run_id"]: datetime.fromtimestamp(it["modification_time"] / 1000, UTC)
            for it in ordered
        }

    def vacuum(self, table: str) -> None:
        self._commit(table, lambda path: DeltaTable(path).vacuum(dry_run=False, full=True))

    def batches(self, table: str, run_id: str | None) -> Iterator[pa.Table]:
        where = None if run_id is None else f"run_id = '{run_id}'"
        for batch in delta_batches(DeltaTable(self._path(table)), None, where):
            yield pa.Table.from_batches([batch])

    def frame(self, table: str, run_id: str) -> Frame:
        parts = list(self.batches(table, run_id)) or [with_run_id(SCHEMAS[table].empty_table(), run_id)]
        return pa.concat_tables(parts).to_pandas()
