"""The operations that an engine offers. Everything else is written once against these.

A job reads its input once. `Table.scan` turns each batch of rows into a `ProcessedBatch`, and keeps these in a
`Stage`. The per-person tables are written from the stage, and every later pass is a sum over it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Self, TypeVar

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import Ints, Mask
from riskspark.core.limits import Limits
from riskspark.core.statistic import Statistic
from riskspark.inputs.column_map import ColumnMap
from riskspark.inputs.header import Header
from riskspark.inputs.joins import JoinCounts, JoinKey
from riskspark.inputs.settings import Input

WRITE_ATTEMPTS = 5
"""Two runs that create a table at once conflict, and the loser writes again."""

FIRST_ROWS = 5_000
"""The rows that the driver reads to see what a column holds, where that decides what the first pass does."""

Frame = Any
"""A Spark DataFrame, or a pandas one from the local engine."""

S = TypeVar("S")
"""The summary of a statistic."""


@dataclass(frozen=True)
class Origins:
    """The file and the row that each position of the input came from.

    The input is read in blocks. Block k has the positions from `starts[k]` on, and they are the rows of the
    file `sources[k]` from the row `first_rows[k]` on.
    """

    starts: Sequence[int]
    sources: Sequence[str]
    first_rows: Sequence[int] | None
    """None when the source has no row order."""

    def locate(self, positions: Ints) -> tuple[pa.Array, pa.Array]:
        """Return the source of each position, and its row there."""
        block = np.searchsorted(self.starts, positions, side="right") - 1
        sources = pa.array(self.sources, pa.string()).take(block)
        if self.first_rows is None:
            return sources, pa.nulls(len(positions), pa.int64())
        position_less_row = np.array(self.starts) - np.array(self.first_rows)
        return sources, pa.array(positions - position_less_row[block])


@dataclass(frozen=True)
class InputRows:
    """A batch of the input, and what only the engine can know about it."""

    columns: list[pa.Array]
    repeated: Mask
    """Whether another row anywhere in the input has the same key."""
    ragged: Mask
    """Whether a CSV record has more or fewer fields than the header."""
    positions: Ints
    """A number for each row, which `origins` turns into a file and a row."""
    origins: Origins
    relatives: Sequence[pa.Array] = ()
    """For each related table, each row's list of its related rows.

    A related row is a struct of the columns that were asked for, and last whether its record is ragged.
    """

    def __getitem__(self, rows: Mask | slice) -> "InputRows":
        def selected(column: pa.Array) -> pa.Array:
            return column[rows] if isinstance(rows, slice) else column.filter(rows)

        return InputRows(
            columns=[selected(column) for column in self.columns],
            repeated=self.repeated[rows],
            ragged=self.ragged[rows],
            positions=self.positions[rows],
            origins=self.origins,
            relatives=[selected(lists) for lists in self.relatives],
        )


@dataclass(frozen=True)
class Related:
    """A second table, whose rows go to each scanned row that has the same key. See `inputs/keys.py`."""

    table: "Table"
    columns: list[int]
    """The positions of the columns to read from the related table."""
    key: int
    """The position of the key in the related table."""
    own_key: int
    """The position of the key in the table that is scanned."""
    named: JoinKey

    @classmethod
    def by(cls, table: "Table", column_map: ColumnMap, key_column: str, own_key: int) -> Self:
        """Return the join of a table, whose columns have been chosen, by the column that has our name."""
        named = JoinKey(column_map.key, key_column, is_exact=key_column in column_map.exact_values)
        return cls(table, column_map.positions, column_map.key_position(key_column), own_key, named)


@dataclass(frozen=True)
class ProcessedBatch:
    """What the first pass makes of one batch of the input."""

    tables: dict[str, pa.Table]
    """This batch's rows of each per-person table."""
    batch: Any
    """What later passes see, or None for nothing."""
    row_counts: Any
    """How many rows were read and rejected. The engine only hands it to the first pass's statistic."""
    passing: Any = None
    """What the first pass's statistic sees in place of `batch`. It is not kept."""


Work = Callable[[InputRows], ProcessedBatch]
"""What the first pass does with each batch of the input."""


class Stage(ABC):
    """The processed batches of a whole input, kept for later passes and for writing."""

    passes = 1
    """How many times the cohort has gone through Python."""
    joins: Sequence[JoinCounts] = ()
    """What the join of each related table left out."""

    @abstractmethod
    def aggregate(self, statistic: Statistic[Any, S, Any]) -> S:
        """Make one pass over the batches, and return the statistic's merged summary."""

    @abstractmethod
    def frame(self, table: str, run_id: str) -> Frame:
        """Return a per-person table, with `run_id` as its first column."""

    @abstractmethod
    def head(self, table: str, rows: int) -> pa.Table:
        """Bring up to so many rows of a per-person table to the driver."""

    @abstractmethod
    def absorb(self, other: Self) -> None:
        """Add another stage's per-person tables to these, once neither has a pass left to make."""

    @abstractmethod
    def release(self) -> None:
        """Free the memory and the disk that the batches take."""


class Table(ABC):
    """An input that has been opened: its header is known, and its rows are not yet read."""

    name: str
    header: Header
    identity: dict[str, Any]
    """What tells this state of the input from another: a Delta version, or sizes and times."""

    @abstractmethod
    def first_rows(self, columns: tuple[int, ...]) -> list[pa.Array]:
        """Return up to `FIRST_ROWS` values of the columns at these positions, which are in increasing order."""

    @abstractmethod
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
        """Make the first pass. Return the stage, and the statistic's summary or None if there are no rows.

        Args:
            columns: the positions of the columns to read.
            key: the position of the column that identifies a row. `inputs/keys.py` says when two are one.
            work: what to do with each batch.
            statistic: a statistic of the processed batches, which shares this pass.
            related: the tables whose rows go with these.
            grouped: whether a key may repeat. All of a key's rows then come in one batch.
            schemas: the columns of each per-person table that `work` makes.
        """


class Store(ABC):
    """The Delta tables of one output, each partitioned by `run_id`."""

    location: str

    @abstractmethod
    def columns(self, table: str) -> list[str] | None:
        """Return the names of a table's columns, or None if the table does not exist."""

    @abstractmethod
    def check_writable(self, tables: Collection[str]) -> None:
        """Raise `SetupError` if a trial shows that these tables cannot be written. It leaves nothing behind."""

    @abstractmethod
    def has_rows(self, table: str, run_id: str) -> bool:
        """Say whether a run has any row in a table that exists."""

    @abstractmethod
    def replace(self, table: str, run_id: str, rows: pa.Table | Stage) -> None:
        """Make these the run's rows, in one commit. This creates the table, and adds columns that it lacks."""

    @abstractmethod
    def copy(self, table: str, run_id: str, to: str) -> None:
        """Replace the rows of the run `to` with copies of the rows of `run_id`, in one commit."""

    @abstractmethod
    def delete(self, table: str, run_ids: Sequence[str]) -> None:
        """Remove the rows of these runs, in one commit."""

    @abstractmethod
    def last_written(self, table: str) -> dict[str, datetime]:
        """Return the time at which each run's last file in the table was written."""

    @abstractmethod
    def vacuum(self, table: str) -> None:
        """Erase the files that no version within Delta's retention period uses."""

    @abstractmethod
    def batches(self, table: str, run_id: str | None) -> Iterator[pa.Table]:
        """Stream one run's rows to the driver, or with None those of all runs."""

    @abstractmethod
    def frame(self, table: str, run_id: str) -> Frame:
        """Return one run's rows as the engine's kind of DataFrame."""


class Engine(ABC):
    """A way to read inputs and to store outputs: on Spark, or in this process."""

    name: str
    limits: Limits

    @abstractmethod
    def read(self, source: Input, data: Frame = None) -> Table:
        """Open the DataFrame `data`, or without one the absolute path, URI or catalog table of `source`."""

    def has_table(self, name: str) -> bool:
        """Say whether the engine has a catalog, and a table of this name in it."""
        return False

    @abstractmethod
    def store(self, location: str) -> Store:
        """Open the output in a folder, at a URI or in a catalog schema."""

    @abstractmethod
    def versions(self) -> dict[str, str]:
        """Return the versions of the engine's libraries, for a run's record."""


def with_run_id(rows: pa.Table, run_id: str) -> pa.Table:
    """Return the rows with `run_id` as their first column."""
    return rows.add_column(0, "run_id", pa.repeat(run_id, len(rows)))
