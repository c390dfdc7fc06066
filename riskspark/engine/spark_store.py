"""Delta tables written by delta-spark, in a folder or a catalog schema."""

import re
from collections.abc import Callable, Iterator, Sequence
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
from riskspark.engine.base import BATCH_ROWS, WRITE_ATTEMPTS, Frame, Stage, Store, with_run_id
from riskspark.engine.spark_reading import quoted
from riskspark.engine.spark_session import delta_needed, settings
from riskspark.output.tables import PER_PERSON

_ABSENT = ("PATH_NOT_FOUND", "DELTA_PATH_DOES_NOT_EXIST", "DELTA_TABLE_NOT_FOUND", "DELTA_MISSING_DELTA_TABLE")
_CONFLICTS = ("DELTA_CONCURRENT", "DELTA_PROTOCOL_CHANGED", "DELTA_METADATA_CHANGED", "ALREADY_EXISTS")


class SparkStore(Store):
    def __init__(self, spark: SparkSession, location: str) -> None:
        self._spark, self.location = spark, location.rstrip("/")
        self._in_catalog = is_catalog_name(location)
        if self._in_catalog and not spark.catalog.databaseExists(quoted(location)):
            raise SetupError(
                f"The output {location} reads as a catalog schema, and there is none of that name. "
                f"Create it; or for a folder, write ./{location}"
            )

    def _name(self, table: str) -> str:
        return f"{quoted(self.location)}.{table}" if self._in_catalog else f"{self.location}/{table}"

    def _read(self, table: str) -> DataFrame:
        reader = self._spark.read
        return (
            reader.table(self._name(table))
            if self._in_catalog
            else reader.format("delta").load(self._name(table))
        )

    def columns(self, table: str) -> list[str] | None:
        if self._in_catalog and not self._spark.catalog.tableExists(self._name(table)):
            return None
        try:
            with delta_needed():
                return self._read(table).columns
        except AnalysisException as error:
            if any(condition in str(error) for condition in _ABSENT):
                return None
            raise

    def replace(self, table: str, run_id: str, rows: pa.Table | Stage) -> None:
        if isinstance(rows, Stage):
            frame = rows.frame(table, run_id)
        else:
            rows = with_run_id(rows, run_id)  # Spark Connect needs the schema spelled out if it is empty
            frame = self._spark.createDataFrame(rows, from_arrow_schema(rows.schema)).coalesce(1)
        # Otherwise Spark sorts every row by the partition column, though it has one value.
        unsorted = {"spark.sql.maxConcurrentOutputFileWriters": "2"} if table == "scores" else {}
        with settings(self._spark, unsorted):
            self._commit(table, lambda: self._write(table, run_id, frame))

    def _commit(self, table: str, change: Callable[[], object]) -> None:
        for attempt in range(1, WRITE_ATTEMPTS + 1):
            try:
                with delta_needed():
                    change()
                return
            except Exception as error:  # Delta's conflicts have no common Python class
                if attempt == WRITE_ATTEMPTS or not any(condition in str(error) for condition in _CONFLICTS):
                    cause = " ".join(line.strip() for line in str(error).splitlines()[:2])
                    raise SetupError(f"Cannot write {self._name(table)}: {cause}") from error

    def _in_sql(self, table: str) -> str:
        return self._name(table) if self._in_catalog else f"delta.`{self._name(table).replace('`', '``')}`"

    def copy(self, table: str, run_id: str, to: str) -> None:
        self._commit(
            table, lambda: self._write(table, to, self.frame(table, run_id).withColumn("run_id", F.lit(to)))
        )

    def delete(self, table: str, run_ids: Sequence[str]) -> None:
        listed = ", ".join("'" + re.sub(r"(['\\])", r"\\\1", it) + "'" for it in run_ids)
        self._commit(
            table,
            lambda: self._spark.sql(f"DELETE FROM {self._in_sql(table)} WHERE run_id IN ({listed})").collect(),
        )

    def written(self, table: str) -> dict[str, datetime]:
        when = F.max(F.unix_millis("_metadata.file_modification_time"))
        rows = self._read(table).select("run_id", "_metadata").groupBy("run_id").agg(when).collect()
        return {run_id: datetime.fromtimestamp(millis / 1000, UTC) for run_id, millis in rows}

    def vacuum(self, table: str) -> None:
        few_tasks = {"spark.sql.sources.parallelPartitionDiscovery.parallelism": "8"}  # not 10,000
        with settings(self._spark, few_tasks):
            self._commit(table, lambda: self._spark.sql(f"VACUUM {self._in_sql(table)}").collect())

    def _write(self, table: str, run_id: str, frame: DataFrame) -> None:
        # Spark Connect gives text a collation, which would reach the table's schema and shut out deltalake.
        texts = [field.name for field in frame.schema if isinstance(field.dataType, StringType)]
        name, frame = self._name(table), frame.withColumns({it: F.col(it).cast("string") for it in texts})
        writer = frame.write.format("delta").partitionBy("run_id").option("mergeSchema", "true")
        if table == "scores":  # each file spans every risk's range, so noting it lets no query skip a file
            writer = writer.option("delta.dataSkippingNumIndexedCols", "3")
        if not self._in_catalog:
            writer.mode("overwrite").option("replaceWhere", f"run_id = '{run_id}'").save(name)
        elif self._spark.catalog.tableExists(name):  # saveAsTable would redefine the table, not just its rows
            frame.writeTo(name).option("mergeSchema", "true").overwrite(F.col("run_id") == run_id)
        else:
            writer.saveAsTable(name)

    def batches(self, table: str, run_id: str | None) -> Iterator[pa.Table]:
        frame = self._read(table) if run_id is None else self.frame(table, run_id)
        if table not in PER_PERSON:
            yield frame.toArrow()
            return
        rows, schema = frame.toLocalIterator(), to_arrow_schema(frame.schema)
        while chunk := list(islice(rows, BATCH_ROWS)):
            yield pa.Table.from_pylist([row.asDict() for row in chunk], schema)

    def frame(self, table: str, run_id: str) -> Frame:
        return self._read(table).where(F.col("run_id") == run_id)
