"""Delta tables written by deltalake, in a folder or at a URI."""

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import DeltaTable, write_deltalake
from deltalake.exceptions import DeltaError
from deltalake.fs import DeltaStorageHandler

from riskspark.core.errors import SetupError
from riskspark.core.locations import is_catalog_name
from riskspark.engine.base import WRITE_ATTEMPTS, Frame, Stage, Store, with_run_id
from riskspark.engine.folders import cannot_write, check_folder, on_disk, probe_name
from riskspark.engine.local_reading import delta_batches, delta_columns
from riskspark.engine.local_stage import LocalStage
from riskspark.engine.spool import Spool

# A run is one partition, so a second writer would idle; and while one idles, deltalake reads ahead without end.
os.environ.setdefault("DELTARS_MAX_CONCURRENT_WRITERS", "1")


class LocalStore(Store):
    """An output that this process reads and writes. `Store` describes each operation."""

    def __init__(self, location: str) -> None:
        if is_catalog_name(location):
            raise SetupError(
                f"The output {location} is a catalog schema, which needs the Spark engine. "
                f"For a folder of that name, write ./{location}"
            )
        self.location = location.rstrip("/")

    def columns(self, table: str) -> list[str] | None:
        """Return the names of a table's columns, or None if the table does not exist."""
        path = self._path(table)
        # The disk is asked first, because deltalake may create a folder that it is asked about.
        may_exist = "://" in path or (Path(path) / "_delta_log").exists()
        if may_exist and DeltaTable.is_deltatable(path):
            return delta_columns(DeltaTable(path))
        return None

    def check_writable(self, tables: Collection[str]) -> None:
        """Write and remove a trial file: in each table's folders, or once at a URI."""
        folder = on_disk(self.location)
        if folder is None:
            _check_uri(self.location)
            return
        for table in tables:
            check_folder(folder / table)
            check_folder(folder / table / "_delta_log")

    def has_rows(self, table: str, run_id: str) -> bool:
        """Say whether a run has any row in a table. This reads no further than the first."""
        batches = delta_batches(DeltaTable(self._path(table)), ["run_id"], _is_run(run_id))
        return any(len(batch) for batch in batches)

    def replace(self, table: str, run_id: str, rows: pa.Table | Stage) -> None:
        """Make these the run's rows. A stage's rows are streamed."""
        if isinstance(rows, Stage):
            assert isinstance(rows, LocalStage)
            self._overwrite(table, run_id, rows.schemas[table], rows.tables[table])
        else:
            self._overwrite(table, run_id, rows.schema, [rows])

    def copy(self, table: str, run_id: str, to: str) -> None:
        """Copy a run's rows by way of a spool, because deltalake cannot write from its own scan."""
        schema = self._empty(table).drop_columns("run_id").schema
        parts: Spool[pa.Table] = Spool()
        for batch in self.batches(table, run_id):
            parts.append(batch.select(schema.names).cast(schema))
        self._overwrite(table, to, schema, parts)

    def delete(self, table: str, run_ids: Sequence[str]) -> None:
        """Remove the rows of these runs."""
        listed = ", ".join(map(_sql_text, run_ids))
        self.commit(table, lambda path: DeltaTable(path).delete(f"run_id IN ({listed})"))

    def last_written(self, table: str) -> dict[str, datetime]:
        """Return the time of each run's last file, from the table's log."""
        files = pa.table(DeltaTable(self._path(table)).get_add_actions(flatten=True)).to_pylist()
        times = {}
        for file in sorted(files, key=lambda file: file["modification_time"]):
            times[file["partition.run_id"]] = datetime.fromtimestamp(file["modification_time"] / 1000, UTC)
        return times

    def vacuum(self, table: str) -> None:
        """Erase the files that no retained version uses, those of writes that never committed included."""
        self.commit(table, lambda path: DeltaTable(path).vacuum(dry_run=False, full=True))

    def batches(self, table: str, run_id: str | None) -> Iterator[pa.Table]:
        """Stream one run's rows, or with None those of all runs."""
        where = None if run_id is None else _is_run(run_id)
        for batch in delta_batches(DeltaTable(self._path(table)), None, where):
            yield pa.Table.from_batches([batch])

    def frame(self, table: str, run_id: str) -> Frame:
        """Return one run's rows in pandas."""
        parts = list(self.batches(table, run_id)) or [self._empty(table)]
        return pa.concat_tables(parts).to_pandas()

    def commit(self, table: str, change: Callable[[str], object]) -> None:
        """Call `change` with the table's path, and again if it loses a conflict with another writer."""
        path = self._path(table)
        for attempt in range(1, WRITE_ATTEMPTS + 1):
            try:
                change(path)
                return
            except (DeltaError, OSError) as error:
                if attempt == WRITE_ATTEMPTS or isinstance(error, OSError):
                    raise SetupError(f"Cannot write {path}: {error}") from error

    def _path(self, table: str) -> str:
        return f"{self.location}/{table}"

    def _empty(self, table: str) -> pa.Table:
        """Return no rows, with the columns that the stored table has."""
        return pa.schema(DeltaTable(self._path(table)).schema().to_arrow()).empty_table()

    def _overwrite(self, table: str, run_id: str, schema: pa.Schema, parts: Iterable[pa.Table]) -> None:
        """Replace a run's partition. Each attempt reads `parts` from their start."""
        stored_schema = with_run_id(schema.empty_table(), run_id).schema

        def stored_batches() -> Iterator[pa.RecordBatch]:
            for part in parts:
                yield from with_run_id(part, run_id).to_batches()

        def write(path: str) -> None:
            write_deltalake(
                path,
                pa.RecordBatchReader.from_batches(stored_schema, stored_batches()),
                mode="overwrite",
                predicate=_is_run(run_id),
                partition_by=["run_id"],
                schema_mode="merge",
            )

        self.commit(table, write)


def _check_uri(uri: str) -> None:
    """Write and remove a trial file, with the credentials that deltalake will use."""
    name = probe_name()
    try:
        storage = DeltaStorageHandler(uri)
        with storage.open_output_stream(name) as file:
            pq.write_table(pa.table({"probe": [True]}), file)
    except (DeltaError, OSError, ValueError) as error:
        raise cannot_write(uri, error) from error
    with suppress(DeltaError, OSError):  # A run deletes no file, so it needs no right to.
        storage.delete_file(name)


def _sql_text(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def _is_run(run_id: str) -> str:
    return f"run_id = {_sql_text(run_id)}"
