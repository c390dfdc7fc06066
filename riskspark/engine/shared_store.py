"""The tables of a folder that this process and its embedded Spark both see.

A commit from Spark takes seconds whatever its size, so deltalake does all that needs no executor.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from datetime import datetime
from itertools import chain, islice
from typing import TypeVar

import pyarrow as pa
from deltalake.exceptions import DeltaError

from riskspark.core.errors import SetupError
from riskspark.engine.base import Frame, Stage, Store
from riskspark.engine.local_store import LocalStore
from riskspark.engine.spark_store import SparkStore

R = TypeVar("R")


class SharedStore(Store):
    """Hands each operation to deltalake or to Spark. `Store` describes the operations."""

    def __init__(self, spark: SparkStore) -> None:
        self.location = spark.location
        self._spark = spark
        self._local = LocalStore(spark.location)

    def columns(self, table: str) -> list[str] | None:
        """Return the names of a table's columns, or None if the table does not exist."""
        return self._locally_if_possible(lambda store: store.columns(table))

    def check_writable(self, tables: Collection[str]) -> None:
        """Try the folder from this process, whose rights its embedded Spark has too."""
        self._local.check_writable(tables)

    def has_rows(self, table: str, run_id: str) -> bool:
        """Say whether a run has any row in a table."""
        return self._locally_if_possible(lambda store: store.has_rows(table, run_id))

    def replace(self, table: str, run_id: str, rows: pa.Table | Stage) -> None:
        """Make these the run's rows. Spark writes those that are on its executors."""
        if isinstance(rows, Stage):
            self._spark.replace(table, run_id, rows)
        else:
            self._locally_if_possible(lambda store: store.replace(table, run_id, rows))

    def copy(self, table: str, run_id: str, to: str) -> None:
        """Replace the rows of the run `to` with copies of the rows of `run_id`."""
        self._locally_if_possible(lambda store: store.copy(table, run_id, to))

    def delete(self, table: str, run_ids: Sequence[str]) -> None:
        """Remove the rows of these runs."""
        self._locally_if_possible(lambda store: store.delete(table, run_ids))

    def last_written(self, table: str) -> dict[str, datetime]:
        """Return the time of each run's last file."""
        return self._locally_if_possible(lambda store: store.last_written(table))

    def vacuum(self, table: str) -> None:
        """Erase the files that no retained version uses."""
        self._locally_if_possible(lambda store: store.vacuum(table))

    def batches(self, table: str, run_id: str | None) -> Iterator[pa.Table]:
        """Stream rows. The first batch is read at once, to learn whether deltalake can read the table."""

        def started(store: Store) -> Iterator[pa.Table]:
            stream = store.batches(table, run_id)
            first = list(islice(stream, 1))
            return chain(first, stream)

        return self._locally_if_possible(started)

    def frame(self, table: str, run_id: str) -> Frame:
        """Return one run's rows as a Spark DataFrame."""
        return self._spark.frame(table, run_id)

    def _locally_if_possible(self, operation: Callable[[Store], R]) -> R:
        """Try deltalake, and then Spark: a table's owner may have given it a feature that only Spark has."""
        try:
            return operation(self._local)
        except (DeltaError, SetupError):
            return operation(self._spark)
