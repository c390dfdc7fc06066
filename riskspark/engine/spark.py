"""The Spark engine. Its passes use the DataFrame API alone, so that they also run on Spark Connect.

The stage is a cached DataFrame of few, large rows, which `workers` describes. It holds the per-person tables
as arrays, which the JVM writes without Python, and each batch pickled, which later passes get back at the cost
of a copy.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, NamedTuple

import pyarrow as pa
from pyspark import StorageLevel
from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from riskspark.core.errors import InputError, SetupError
from riskspark.core.limits import Limits
from riskspark.core.locations import is_catalog_name, is_uri
from riskspark.core.statistic import Statistic, merged
from riskspark.engine import workers
from riskspark.engine.base import (
    FIRST_ROWS,
    Engine,
    Frame,
    ProcessedBatch,
    Related,
    S,
    Stage,
    Store,
    Table,
    Work,
)
from riskspark.engine.spark_keys import as_key, count_join, with_repeated
from riskspark.engine.spark_names import quoted_name
from riskspark.engine.spark_reading import open_source
from riskspark.engine.spark_session import get_session, is_embedded, session_settings
from riskspark.engine.spark_source import SelectedRows, SparkSource, unreadable_file
from riskspark.inputs.joins import JoinCounts
from riskspark.inputs.settings import Input

MERGING_TASKS = 8
"""The number of tasks that merge summaries, when there are too many for the driver to collect."""

_UNMEASURED_BATCHES = {"spark.sql.execution.arrow.maxBytesPerBatch": str(2**31 - 1)}
"""At any other limit Spark measures a batch again after each row. This is safe only for narrow rows."""

_CACHE_ROW_BY_ROW = {"spark.sql.inMemoryColumnarStorage.batchSize": "1"}
"""The stage's rows are large, and Spark would otherwise gather 10,000 of them before it cached any."""


class SparkEngine(Engine):
    """Reads, sums and writes on Spark's executors."""

    name = "spark"

    def __init__(self, session: SparkSession | None, delta_jars: Sequence[str], limits: Limits) -> None:
        self.limits = limits
        self._session = session
        self._delta_jars = delta_jars

    def session(self) -> SparkSession:
        """Return the Spark session, starting one if there is none."""
        if self._session is None:
            self._session = get_session(self._delta_jars)
        return self._session

    def read(self, source: Input, data: Frame = None) -> Table:
        """Open a Spark or pandas DataFrame, a path, a URI or a catalog table."""
        return SparkTable(open_source(self.session, source, data), self.limits)

    def has_table(self, name: str) -> bool:
        """Say whether the session's catalog has a table or a view of this name."""
        try:
            return self.session().catalog.tableExists(quoted_name(name))
        except AnalysisException:  # There is no such catalog.
            return False

    def store(self, location: str) -> Store:
        """Open an output. In a folder that an embedded session writes, deltalake does the small commits."""
        # Importing deltalake takes time, which a job without an output need not spend.
        from riskspark.engine.shared_store import SharedStore
        from riskspark.engine.spark_store import SparkStore

        store = SparkStore(self.session(), location)
        is_folder = not (is_uri(location) or is_catalog_name(location))
        if is_folder and is_embedded(self.session()):
            return SharedStore(store)
        return store

    def versions(self) -> dict[str, str]:
        """Return the version of Spark."""
        return {"spark": self.session().version}


class SparkTable(Table):
    """An input that Spark reads."""

    def __init__(self, source: SparkSource, limits: Limits) -> None:
        self.source = source
        self.name = source.name
        self.header = source.header
        self.header.first_rows = cache(self.first_rows)
        self.identity = source.identity
        self._limits = limits

    def first_rows(self, columns: tuple[int, ...]) -> list[pa.Array]:
        """Return the start of some columns, read in the JVM alone. See `Table.first_rows`."""
        leading_rows = self.source.leading_rows
        selected = self.source.frame(list(columns)).select(*[f"c{position}" for position in columns])
        with _explaining_failures():
            rows = selected.limit(leading_rows + FIRST_ROWS).toArrow().slice(leading_rows)
        return [column.combine_chunks() for column in rows.columns]

    def scan(
        self,
        columns: list[int],
        key: int,
        work: Work,
        statistic: Statistic[ProcessedBatch, S, Any],
        related: Sequence[Related],
        grouped: bool,
        schemas: Mapping[str, pa.Schema],
    ) -> tuple[Stage, S | None]:
        """Make the first pass on the executors, and cache its rows as the stage. See `Table.scan`."""
        limits = self._limits
        with _explaining_failures():
            selected = self.source.select(columns)
        rows = self._with_repeated_flag(selected, key, grouped)
        joins = []
        for table in related:
            joined = _join_relatives(rows, selected.frame, table)
            rows = joined.rows
            joins.append(joined.counts)

        partitions = selected.partitions
        if grouped:
            rows = self._grouped_by_key(rows, selected, key)
        elif self._needs_spreading(selected):
            partitions = selected.rows // (2 * limits.batch_rows)
            rows = rows.repartition(partitions, "position")
        if related or grouped:  # Spark chooses the partitions after a join, so their number is a guess.
            partitions = max(partitions, selected.rows // limits.batch_rows)

        scanner = workers.PartitionScanner(
            work=work,
            statistic=workers.CountingRows(statistic),
            origins=selected.origins,
            related_tables=len(related),
            group_column=columns.index(key) if grouped else None,
            schema=workers.stage_schema(schemas),
            limits=limits,
        )
        merge_on_executors = partitions > limits.summaries_on_driver
        stage = SparkStage(rows.mapInArrow(scanner, from_arrow_schema(scanner.schema)), merge_on_executors)
        stage.joins = joins

        # Related rows are wide, and so are the summaries that executors merge.
        has_wide_rows = bool(related) or grouped or merge_on_executors
        tuning = _CACHE_ROW_BY_ROW if has_wide_rows else _CACHE_ROW_BY_ROW | _UNMEASURED_BATCHES
        try:
            with session_settings(rows.sparkSession, tuning):
                counted = stage.fill(scanner.statistic)
            if counted.rows != selected.rows:
                raise InputError(f"{self.name} changed while it was read: run the job on a fixed copy.")
        except BaseException:
            stage.release()
            raise
        return stage, counted.value

    def _with_repeated_flag(self, selected: SelectedRows, key: int, grouped: bool) -> DataFrame:
        """Add the column `repeated`. Where rows are grouped by their key, a repeated key is no fault."""
        if grouped:
            return selected.frame.withColumn("repeated", F.lit(False))
        with _explaining_failures(), session_settings(selected.frame.sparkSession, _UNMEASURED_BATCHES):
            return with_repeated(selected.frame, key, selected.rows, self._limits)

    def _grouped_by_key(self, rows: DataFrame, selected: SelectedRows, key: int) -> DataFrame:
        """Put each key's rows next to each other, in partitions of up to about four batches."""
        partitions = max(selected.partitions, selected.rows // (4 * self._limits.batch_rows), 1)
        keys = as_key(selected.frame, key)
        return rows.repartition(partitions, keys).sortWithinPartitions(keys)

    def _needs_spreading(self, selected: SelectedRows) -> bool:
        """Say whether files that Spark cannot split would give each task more than four batches."""
        return not self.source.splits and selected.rows > 4 * self._limits.batch_rows * selected.partitions


class SparkStage(Stage):
    """The output of the first pass, cached on the executors' disks where the session allows that."""

    def __init__(self, rows: DataFrame, merge_on_executors: bool) -> None:
        self.parts = [rows]
        """This stage's rows, and then those of the stages that it has absorbed."""
        self._rows = rows
        self._merge_on_executors = merge_on_executors
        self._is_cached = False
        with suppress(Exception):  # Serverless compute refuses, and each use then scans the input again.
            rows.persist(StorageLevel.DISK_ONLY)
            self._is_cached = True

    def fill(self, statistic: workers.CountingRows) -> workers.Counted[Any]:
        """Run the first pass, and return the merged summary of its statistic. With no rows that is None."""
        counted = self._collect(statistic, self._rows.select("summary").dropna())
        return counted or workers.Counted(0, None)

    def aggregate(self, statistic: Statistic[Any, S, Any]) -> S:
        """Summarise each partition's batches on its executor, and merge the summaries."""
        self.passes += 1 if self._is_cached else 2
        batches = self._rows.select("batch").dropna()
        summary = self._collect(statistic, batches.mapInArrow(workers.summarising(statistic), "summary binary"))
        assert summary is not None
        return summary

    def frame(self, table: str, run_id: str) -> Frame:
        """Return a per-person table as a Spark DataFrame."""
        if not self._is_cached:
            self.passes += 1
        rows, *absorbed = [part.select(F.inline(table)) for part in self.parts]
        for other_rows in absorbed:
            rows = rows.union(other_rows)
        return rows.select(F.lit(run_id).alias("run_id"), "*")

    def head(self, table: str, rows: int) -> pa.Table:
        """Bring up to so many rows of a per-person table to the driver."""
        return self.frame(table, "").drop("run_id").limit(rows).toArrow()

    def absorb(self, other: "SparkStage") -> None:
        """Read the other stage's per-person tables with these. It stays cached until it is released."""
        self.parts += other.parts

    def release(self) -> None:
        """Drop the cache."""
        with suppress(Exception):  # The session may refuse; or Spark has died, and this must not hide why.
            self._rows.unpersist()

    def _collect(self, statistic: Statistic[Any, S, Any], summaries: DataFrame) -> S | None:
        """Bring the partitions' summaries to the driver, and merge them."""
        if self._merge_on_executors:
            summaries = summaries.repartition(MERGING_TASKS)
            summaries = summaries.mapInArrow(workers.merging(statistic), "summary binary")
        with _explaining_failures():
            return merged(statistic, (workers.unpack_summary(row.summary) for row in summaries.collect()))


class _Joined(NamedTuple):
    rows: DataFrame
    counts: JoinCounts


def _join_relatives(rows: DataFrame, plain_rows: DataFrame, related: Related) -> _Joined:
    """Add a last column with each row's list of related rows. `plain_rows` are the rows before any join."""
    assert isinstance(related.table, SparkTable)
    with _explaining_failures():
        selected = related.table.source.select(related.columns)
    if not selected.rows:
        raise InputError(f"{related.table.name} has no rows.")
    relatives = selected.frame.select(
        as_key(selected.frame, related.key).alias("join_key"),
        F.struct(*selected.frame.drop("position").columns).alias("row"),
    )
    scanned_keys = plain_rows.select(as_key(plain_rows, related.own_key).alias("join_key"))
    counts = count_join(related.named, scanned_keys, relatives.select("join_key"))

    as_list = F.collect_list("row").alias(f"relatives{len(rows.columns)}")
    lists = relatives.repartition("join_key").groupBy("join_key").agg(as_list)
    joined = rows.join(lists, as_key(rows, related.own_key) == F.col("join_key"), "left")
    return _Joined(joined.drop("join_key"), counts)


@contextmanager
def _explaining_failures() -> Iterator[None]:
    """Turn the commonest failures of a Spark job into errors that say the mend."""
    try:
        yield
    except Exception as error:
        if isinstance(error, ConnectionError) or "SparkContext was shut down" in str(error):
            raise SetupError(
                "Spark's JVM stopped, most often for want of memory. Give it more with "
                "RISKSPARK_DRIVER_MEMORY=4g, and keep its log with RISKSPARK_SPARK_LOG=spark.log"
            ) from error
        unreadable = unreadable_file(error)
        if unreadable:
            raise unreadable from None
        failed_imports = [line.strip() for line in str(error).splitlines() if "No module named" in line]
        if failed_imports and isinstance(error, PySparkException):
            raise SetupError(
                f"Spark's executors cannot import what the job needs ({failed_imports[-1]}). "
                "Install it on every worker (on Databricks, as a cluster or notebook library), "
                "or set PYSPARK_PYTHON to a Python that has it. "
                "A module of your own can also travel with spark-submit --py-files."
            ) from error
        raise
