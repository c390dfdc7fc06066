"""The Spark engine. It uses the DataFrame API alone, so that it also runs on Spark Connect.

The stage is a DataFrame of few, large rows: the per-person tables as arrays, which the JVM writes without
Python, and each batch pickled, which later passes get back at the cost of a copy.
"""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import reduce
from typing import Any

import pyarrow as pa
from pyspark import StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from riskspark.core.errors import InputError, SetupError
from riskspark.core.locations import is_catalog_name, is_uri
from riskspark.core.statistic import Statistic, merged
from riskspark.engine import workers
from riskspark.engine.base import (
    BATCH_ROWS,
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
from riskspark.engine.spark_keys import as_key, with_repeated
from riskspark.engine.spark_reading import SparkSource, open_source
from riskspark.engine.spark_session import get_session, is_embedded, settings
from riskspark.inputs.settings import Input

MOST_SUMMARIES = 32
"""With more partitions than this, the executors merge their summaries before the driver collects them."""
_NARROW = {"spark.sql.execution.arrow.maxBytesPerBatch": str(2**31 - 1)}
"""At any other limit Spark measures a batch again after each row. Only for rows that hold no lists."""


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if isinstance(error, ConnectionError) or "SparkContext was shut down" in str(error):
            raise SetupError(
                "Spark's JVM stopped, most often for want of memory. Give it more with "
                "RISKSPARK_DRIVER_MEMORY=4g, and keep its log with RISKSPARK_SPARK_LOG=spark.log"
            ) from error
        lines = [line for line in str(error).splitlines() if "No module named" in line]
        if not (lines and isinstance(error, PySparkException)):
            raise
        raise SetupError(
            f"Spark's executors cannot import what the job needs ({lines[-1].strip()}). Install it on every "
            "worker (on Databricks, as a cluster or notebook library), or set PYSPARK_PYTHON to a Python that "
            "has it. A module of your own can also travel with spark-submit --py-files."
        ) from error


class SparkStage(Stage):
    def __init__(self, pieces: DataFrame, partitions: int) -> None:
        self._pieces, self._partitions = pieces, partitions
        self._cached, self._parts = False, [pieces]
        with suppress(Exception):  # serverless refuses; each use then scans the input again
            pieces.persist(StorageLevel.DISK_ONLY)
            self._cached = True

    def collect(self, statistic: Statistic[Any, S, Any], summaries: DataFrame | None = None) -> S | None:
        found = self._pieces.select("summary").dropna() if summaries is None else summaries
        if self._partitions > MOST_SUMMARIES:
            found = found.repartition(8).mapInArrow(workers.merging(statistic), "summary binary")
        with _explained():
            return merged(statistic, (workers.unpickled(row.summary) for row in found.collect()))

    def aggregate(self, statistic: Statistic[Any, S, Any]) -> S:
        self.passes += 1 if self._cached else 2
        batches = self._pieces.select("batch").dropna()
        total = self.collect(statistic, batches.mapInArrow(workers.folding(statistic), "summary binary"))
        assert total is not None
        return total

    def frame(self, table: str, run_id: str) -> Frame:
        self.passes += not self._cached
        rows = reduce(lambda a, b: a.union(b), (part.select(F.inline(table)) for part in self._parts))
        return rows.select(F.lit(run_id).alias("run_id"), "*")

    def head(self, table: str, rows: int) -> pa.Table:
        return self.frame(table, "").drop("run_id").limit(rows).toArrow()

    def absorb(self, other: "SparkStage") -> None:
        self._parts += other._parts

    def release(self) -> None:
        with suppress(Exception):  # refused, or Spark has died and this must not hide why
            self._pieces.unpersist()


def _with_relatives(flagged: DataFrame, rows: DataFrame, related: Related) -> tuple[DataFrame, int]:
    """Adds the list of each row's related rows, and counts those that no row has."""
    assert isinstance(related.table, SparkTable)
    others, layout = related.table._source.select(related.columns)
    if not layout.rows:
        raise InputError(f"{related.table.name} has no rows.")
    keyed = others.select(
        as_key(others, related.key).alias("family"), F.struct(*others.drop("position").columns).alias("row")
    )
    unmatched = keyed.select("family").join(
        rows.select(as_key(rows, related.own_key).alias("family")), "family", "left_anti"
    )
    lists = (
        keyed.repartition("family")
        .groupBy("family")
        .agg(F.collect_list("row").alias(f"relatives{len(flagged.columns)}"))
    )
    joined = flagged.join(lists, as_key(flagged, related.own_key) == F.col("family"), "left")
    return joined.drop("family"), unmatched.count()


class SparkTable(Table):
    def __init__(self, source: SparkSource) -> None:
        self._source = source
        self.name, self.header, self.identity = source.name, source.header, source.identity

    def scan(
        self,
        columns: list[int],
        key: int,
        work: Work,
        statistic: Statistic[ProcessedBatch, S, Any],
        related: Sequence[Related],
        grouped: bool = False,
    ) -> tuple[Stage, S | None]:
        rows, layout = self._source.select(columns)
        with _explained(), settings(rows.sparkSession, _NARROW):
            flagged = (
                rows.withColumn("repeated", F.lit(False)) if grouped else with_repeated(rows, key, layout.rows)
            )
        unmatched = []
        for each in related:
            flagged, count = _with_relatives(flagged, rows, each)
            unmatched.append(count)
        if grouped:
            together = flagged.repartition(
                max(layout.partitions, layout.rows // (4 * BATCH_ROWS), 1), as_key(rows, key)
            )
            flagged = together.sortWithinPartitions(as_key(rows, key))
        elif not self._source.splits and layout.rows > 4 * BATCH_ROWS * layout.partitions:
            layout = replace(layout, partitions=layout.rows // (2 * BATCH_ROWS))
            flagged = flagged.repartition(layout.partitions, "position")
        # Spark would serve an equal plan from an earlier run's cache, though the files have since changed.
        scanning = workers.scanning(
            work,
            statistic,
            layout.origins,
            uuid.uuid4().hex,
            len(related),
            columns.index(key) if grouped else None,
        )
        pieces = flagged.mapInArrow(scanning, from_arrow_schema(workers.STAGE))
        stage = SparkStage(
            pieces, max(layout.partitions, layout.rows // BATCH_ROWS if related or grouped else 0)
        )
        stage.unmatched = unmatched
        try:
            # Related rows are wide, and so are the summaries that executors merge.
            narrow = not related and layout.partitions <= MOST_SUMMARIES and not grouped
            one_by_one = {"spark.sql.inMemoryColumnarStorage.batchSize": "1"}
            with settings(rows.sparkSession, one_by_one | (_NARROW if narrow else {})):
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
        from riskspark.engine.shared_store import SharedStore
        from riskspark.engine.spark_store import SparkStore

        store, in_folder = (
            SparkStore(self.session(), location),
            not (is_uri(location) or is_catalog_name(location)),
        )
        return SharedStore(store) if in_folder and is_embedded(self.session()) else store

    def versions(self) -> dict[str, str]:
        return {"spark": self.session().version}
