"""The tables of a folder that this process and its embedded Spark both see.

A commit from Spark takes seconds whatever its size, so deltalake does all that needs no executor.
"""

from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from typing import TypeVar

import pyarrow as pa
from deltalake.exceptions import DeltaError

from riskspark.core.errors import SetupError
from riskspark.engine.base import Frame, Stage, Store
from riskspark.engine.local_store import LocalStore
from riskspark.engine.spark_store import SparkStore
from riskspark.output.tables import PER_PERSON

R = TypeVar("R")


class SharedStore(Store):
    def __init__(self, spark: SparkStore) -> None:
        self._spark, self._local, self.location = spark, LocalStore(spark.location), spark.location

    def _quickly(self, work: Callable[[Store], R]) -> R:
        try:
            return work(self._local)
        except (DeltaError, SetupError):  # its owner may have given a table a feature that only Spark has
            return work(self._spark)

    def columns(self, table: str) -> list[str] | None:
        return self._quickly(lambda store: store.columns(table))

    def replace(self, table: str, run_id: str, rows: pa.Table | Stage) -> None:
        if isinstance(rows, Stage):
            self._spark.replace(table, run_id, rows)
        else:
            self._quickly(lambda store: store.replace(table, run_id, rows))

    def copy(self, table: str, run_id: str, to: str) -> None:
        self._quickly(lambda store: store.copy(table, run_id, to))

    def delete(self, table: str, run_ids: Sequence[str]) -> None:
        self._quickly(lambda store: store.delete(table, run_ids))

    def written(self, table: str) -> dict[str, datetime]:
        return self._quickly(lambda store: store.written(table))

    def vacuum(self, table: str) -> None:
        self._quickly(lambda store: store.vacuum(table))

    def batches(self, table: str, run_id: str | None) -> Iterator[pa.Table]:
        if table in PER_PERSON:
            return self._spark.batches(table, run_id)
        return iter(self._quickly(lambda store: list(store.batches(table, run_id))))

    def frame(self, table: str, run_id: str) -> Frame:
        return self._spark.frame(table, run_id)
