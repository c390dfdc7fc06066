"""The Spark engine. It uses the DataFrame API alone, so that it also runs on Spark Connect.

The stage is a DataFrame of few, large rows: the per-person tables as arrays, which the JVM writes without
Python, and each batch pickled, which later passes get back at the cost of a copy.
"""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import pyarrow as pa
from pyspark import StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from riskspark.engine import workers
from riskspark.engine.base import Engine, Frame, Piece, S, Stage, Store, Table, Work
from riskspark.engine.spark_reading import Source, open_source
from riskspark.engine.spark_session import get_session, settings
from riskspark.errors import InputError, SetupError
from riskspark.job import Input
from riskspark.statistic import Statistic, merged

MOST_SUMMARIES = 32
"""With more partitions than this, the executors merge their summaries before the driver collects them."""


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except ConnectionError as error:
        raise SetupError(
            "Spark's JVM stopped, most often for want of memory. Give it more with RISKSPARK_DRIVER_MEMORY=4g, "
            "and keep its log with RISKSPARK_SPARK_LOG=spark.log"
        ) from error
    except PySparkException as error:
        lines = [line for line in str(error).splitlines() if "No module named" in line]
        if not lines:
            raise
        raise SetupError(
            f"Spark's executors cannot import what the job needs ({lines[-1].strip()}). Install it on every "
            "worker (on Databricks, as a cluster or notebook library), or set PYSPARK_PYTHON to a Python that "
            "has it. A module of your own can also travel with spark-submit --py-files."
        ) from error


class SparkStage(Stage):
    def __init__(self, pieces: DataFrame, partitions: int) -> None:
        self._pieces, self._partitions = pieces, partitions
        self._cached = False
        with suppress(Exception):  # serverless refuses; each use then scans the input again
            pieces.persist(StorageLevel.DISK_ONLY)
            self._cached = True

    def collect(self, statistic: Statistic[Any, S, Any], summaries: DataFrame | None = None) -> S | None:
        found = self._pieces.select("summary").dropna() if summaries is None else summaries
        if self._partitions > MOST_SUMMARIES:
            found = found.repartition(8).mapInArrow(workers.merging(statistic), "summary binary")
        with _explained():
            return merged(statistic, (workers.unpickled(row.summary) for row in found.collect()))

    def fold(self, statistic: Statistic[Any, S, Any]) -> S:
        self.passes += 1 if self._cached else 2
        batches = self._pieces.select("batch").dropna()
        total = self.collect(statistic, batches.mapInArrow(workers.folding(statistic), "summary binary"))
        assert total is not None
        return total

    def frame(self, table: str, run_id: str) -> Frame:
        self.passes += not self._cached
        return self._pieces.select(F.inline(table)).select(F.lit(run_id).alias("run_id"), "*")

    def head(self, table: str, rows: int) -> pa.Table:
        return self.frame(table, "").drop("run_id").limit(rows).toArrow()

    def release(self) -> None:
        with suppress(Exception):  # refused, or Spark has died and this must not hide why
            self._pieces.unpersist()


class SparkTable(Table):
    def __init__(self, source: Source) -> None:
        self._source = source
        self.name, self.header, self.identity = source.name, source.header, source.identity

    def scan(
        self, columns: list[int], key: int, work: Work, statistic: Statistic[Piece, S, Any]
    ) -> tuple[Stage, S | None]:
        rows, layout = self._source.select(columns)
        keys = F.trim(F.col(f"c{key}")) if dict(rows.dtypes)[f"c{key}"] == "string" else F.col(f"c{key}")
        # Shuffling first spares Spark a partial count, which shrinks nothing when nearly every key is unique.
        counts = rows.select(keys.alias("key")).repartition("key").groupBy("key").count()
        repeated = counts.where(F.col("count") > 1).select("key")
        if repeated.isEmpty():
            flagged = rows.withColumn("repeated", F.lit(False))
        else:
            joined = rows.join(repeated, keys == F.col("key"), "left")
            flagged = joined.withColumn("repeated", F.col("key").isNotNull()).drop("key")
        # Spark would serve an equal plan from an earlier run's cache, though the files have since changed.
        scanning = workers.scanning(work, statistic, layout.origins, uuid.uuid4().hex)
        pieces = flagged.mapInArrow(scanning, from_arrow_schema(workers.STAGE))
        stage = SparkStage(pieces, layout.partitions)
        try:
            with settings(rows.sparkSession, {"spark.sql.inMemoryColumnarStorage.batchSize": "1"}):
                counted = stage.collect(workers.Counted(statistic))
            if (counted[0] if counted else 0) != layout.rows:
                raise InputError(f"{self.name} changed while it was read: run the job on a fixed copy.")
        except BaseException:
            stage.release()
            raise
        return stage, counted[1] if counted else None


class SparkEngine(Engine):
    name = "spark"

    def __init__(self, session: SparkSession | None, delta_jars: Sequence[str]) -> None:
        self._session, self._delta_jars = session, delta_jars

    def session(self) -> SparkSession:
        if self._session is None:
            self._session = get_session(self._delta_jars)
        return self._session

    def read(self, source: Input, data: Any = None) -> Table:
        return SparkTable(open_source(self.session, source, data))

    def store(self, location: str) -> Store:
        from riskspark.engine.spark_store import SparkStore

        return SparkStore(self.session(), location)

    def versions(self) -> dict[str, str]:
        return {"spark": self.session().version}
