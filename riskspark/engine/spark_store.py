"""Delta tables written by delta-spark, in a folder, at a URI or in a catalog schema."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from itertools import islice

import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema
from pyspark.sql.types import StringType

from riskspark.core.errors import SetupError
from riskspark.core.locations import is_catalog_name
from riskspark.engine.base import WRITE_ATTEMPTS, Frame, Stage, Store, with_run_id
from riskspark.engine.folders import cannot_write, probe_name
from riskspark.engine.spark_files import write_and_remove_file
from riskspark.engine.spark_names import delta_table_at, quoted_name, sql_text
from riskspark.engine.spark_session import delta_needed, session_settings

ROWS_COLLECTED_AT_ONCE = 65_000
"""Up to so many stored rows come to the driver in one piece. More are streamed, which is slower for each."""

_SIGNS_OF_NO_TABLE = (
    "PATH_NOT_FOUND",
    "DELTA_PATH_DOES_NOT_EXIST",
    "DELTA_TABLE_NOT_FOUND",
    "DELTA_MISSING_DELTA_TABLE",
)
_SIGNS_OF_CONFLICT = ("DELTA_CONCURRENT", "DELTA_PROTOCOL_CHANGED", "DELTA_METADATA_CHANGED", "ALREADY_EXISTS")

_UNSORTED_WRITES = {"spark.sql.maxConcurrentOutputFileWriters": "2"}
"""Without this Spark sorts every row by the partition column, though it has one value."""

_FEW_COLUMN_STATISTICS = {"delta.dataSkippingNumIndexedCols": "3"}
"""Each file of a per-person table spans every number's range, so noting the ranges lets no query skip one."""

_FEW_LISTING_TASKS = {"spark.sql.sources.parallelPartitionDiscovery.parallelism": "8"}
"""By default VACUUM lists a table's files in 10,000 tasks."""


class SparkStore(Store):
    """An output that Spark reads and writes. `Store` describes each operation."""

    def __init__(self, spark: SparkSession, location: str) -> None:
        self.location = location.rstrip("/")
        self._spark = spark
        self._in_catalog = is_catalog_name(location)
        if self._in_catalog and not spark.catalog.databaseExists(quoted_name(location)):
            raise SetupError(
                f"The output {location} reads as a catalog schema, and there is none of that name. "
                f"Create it; or for a folder, write ./{location}"
            )

    def columns(self, table: str) -> list[str] | None:
        """Return the names of a table's columns, or None if the table does not exist."""
        if self._in_catalog and not self._spark.catalog.tableExists(self._name(table)):
            return None
        try:
            with delta_needed():
                return self._read(table).columns
        except AnalysisException as error:
            if any(sign in str(error) for sign in _SIGNS_OF_NO_TABLE):
                return None
            raise

    def check_writable(self, tables: Collection[str]) -> None:
        """Try the rights that the tables need, in the catalog or in the file system."""
        if self._in_catalog:
            self._check_catalog(tables)
            return
        try:
            write_and_remove_file(self._spark, self.location, tables)
        except Exception as error:  # It may be any of the JVM's.
            raise cannot_write(self.location, _cause_of(error)) from error

    def has_rows(self, table: str, run_id: str) -> bool:
        """Say whether a run has any row in a table."""
        return not self.frame(table, run_id).isEmpty()

    def replace(self, table: str, run_id: str, rows: pa.Table | Stage) -> None:
        """Make these the run's rows. A stage's rows are written by the executors that hold them."""
        if isinstance(rows, Stage):
            frame = rows.frame(table, run_id)
            with session_settings(self._spark, _UNSORTED_WRITES):
                self._commit(table, lambda: self._write(table, run_id, frame, _FEW_COLUMN_STATISTICS))
        else:
            stored = with_run_id(rows, run_id)
            # Spark Connect needs the schema spelled out if there are no rows.
            frame = self._spark.createDataFrame(stored, from_arrow_schema(stored.schema)).coalesce(1)
            self._commit(table, lambda: self._write(table, run_id, frame, {}))

    def copy(self, table: str, run_id: str, to: str) -> None:
        """Replace the rows of the run `to` with copies of the rows of `run_id`."""

        def write_copy() -> None:
            copied = self.frame(table, run_id).withColumn("run_id", F.lit(to))
            self._write(table, to, copied, {})

        self._commit(table, write_copy)

    def delete(self, table: str, run_ids: Sequence[str]) -> None:
        """Remove the rows of these runs."""
        listed = ", ".join(map(sql_text, run_ids))
        self._commit_sql(table, f"DELETE FROM {self._sql_name(table)} WHERE run_id IN ({listed})")

    def last_written(self, table: str) -> dict[str, datetime]:
        """Return the time of each run's last file."""
        latest = F.max(F.unix_millis("_metadata.file_modification_time"))
        rows = self._read(table).select("run_id", "_metadata").groupBy("run_id").agg(latest).collect()
        return {run_id: datetime.fromtimestamp(milliseconds / 1000, UTC) for run_id, milliseconds in rows}

    def vacuum(self, table: str) -> None:
        """Erase the files that no retained version uses."""
        with session_settings(self._spark, _FEW_LISTING_TASKS):
            self._commit_sql(table, f"VACUUM {self._sql_name(table)}")

    def batches(self, table: str, run_id: str | None) -> Iterator[pa.Table]:
        """Bring a few rows to the driver in one piece, and many a partition at a time."""
        frame = self._read(table) if run_id is None else self.frame(table, run_id)
        first_rows = frame.limit(ROWS_COLLECTED_AT_ONCE + 1).toArrow()
        if len(first_rows) <= ROWS_COLLECTED_AT_ONCE:
            yield first_rows
            return
        schema = to_arrow_schema(frame.schema)
        remaining = frame.toLocalIterator()
        while rows := list(islice(remaining, ROWS_COLLECTED_AT_ONCE)):
            yield pa.Table.from_pylist([row.asDict() for row in rows], schema)

    def frame(self, table: str, run_id: str) -> Frame:
        """Return one run's rows as a Spark DataFrame."""
        return self._read(table).where(F.col("run_id") == run_id)

    def _check_catalog(self, tables: Collection[str]) -> None:
        """Try the right to change each table that exists, and to create a table if any does not."""
        missing = [table for table in tables if not self._spark.catalog.tableExists(self._name(table))]
        for table in tables:
            if table not in missing and "run_id" in self._read(table).columns:
                self.delete(table, [probe_name()])  # No run has this id, so Delta commits nothing.
        if not missing:
            return
        probe = self._name(probe_name())
        try:
            with delta_needed():
                self._spark.sql(f"CREATE TABLE {probe} (probe INT) USING delta").collect()
        except Exception as error:  # It may be any of the JVM's or the catalog's.
            raise cannot_write(self.location, _cause_of(error)) from error
        finally:
            with suppress(Exception):
                self._spark.sql(f"DROP TABLE IF EXISTS {probe}").collect()

    def _name(self, table: str) -> str:
        """Return the table's name in the catalog, or else its path."""
        if self._in_catalog:
            return f"{quoted_name(self.location)}.{table}"
        return f"{self.location}/{table}"

    def _sql_name(self, table: str) -> str:
        return self._name(table) if self._in_catalog else delta_table_at(self._name(table))

    def _read(self, table: str) -> DataFrame:
        if self._in_catalog:
            return self._spark.read.table(self._name(table))
        return self._spark.read.format("delta").load(self._name(table))

    def _write(self, table: str, run_id: str, frame: DataFrame, table_properties: Mapping[str, str]) -> None:
        """Replace a run's partition with the frame. The properties are for a table that this creates."""
        name = self._name(table)
        frame = _without_collations(frame)
        writer = frame.write.format("delta").partitionBy("run_id")
        writer = writer.options(mergeSchema="true", **table_properties)
        if not self._in_catalog:
            writer.mode("overwrite").option("replaceWhere", f"run_id = {sql_text(run_id)}").save(name)
        elif self._spark.catalog.tableExists(name):  # saveAsTable would redefine the table, not just its rows.
            frame.writeTo(name).option("mergeSchema", "true").overwrite(F.col("run_id") == run_id)
        else:
            writer.saveAsTable(name)

    def _commit_sql(self, table: str, statement: str) -> None:
        self._commit(table, lambda: self._spark.sql(statement).collect())

    def _commit(self, table: str, change: Callable[[], object]) -> None:
        """Make a change to a table, and again if it loses a conflict with another writer."""
        for attempt in range(1, WRITE_ATTEMPTS + 1):
            try:
                with delta_needed():
                    change()
                return
            except Exception as error:  # Delta's conflicts have no common Python class.
                is_conflict = any(sign in str(error) for sign in _SIGNS_OF_CONFLICT)
                if attempt == WRITE_ATTEMPTS or not is_conflict:
                    raise SetupError(f"Cannot write {self._name(table)}: {_cause_of(error)}") from error


def _without_collations(frame: DataFrame) -> DataFrame:
    """Spark Connect gives text a collation, which would reach the table's schema and shut out deltalake."""
    text_columns = [field.name for field in frame.schema if isinstance(field.dataType, StringType)]
    return frame.withColumns({name: F.col(name).cast("string") for name in text_columns})


def _cause_of(error: Exception) -> str:
    """Return the start of an error of Spark's, without the JVM's stack."""
    return " ".join(line.strip() for line in str(error).splitlines()[:2])
