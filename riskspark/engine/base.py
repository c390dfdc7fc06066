"""The operations that an engine offers. Everything else is written once against these.

A job reads its input once. `Table.scan` maps each batch of rows to a `ProcessedBatch` and keeps the pieces in a
`Stage`; the per-person tables are written from there, and every later pass folds over it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from typing import Any, Self, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskspark.core.arrays import Ints, Mask
from riskspark.core.statistic import Statistic
from riskspark.inputs.header import Header
from riskspark.inputs.settings import Input
from riskspark.inputs.values import as_keys

BATCH_ROWS = 65_000
"""No power of two: the rows of an array would then compete for one part of the processor's cache."""
BATCH_RELATIVES = 200_000
WRITE_ATTEMPTS = 5
"""Two runs that create a table at once conflict; the loser writes again."""

Frame = Any
"""A Spark DataFrame, or a pandas one from the local engine."""

S = TypeVar("S")


@dataclass(frozen=True)
class Origins:
    """Where rows came from. Block k holds the positions from `starts[k]`, from row `first_rows[k]` on."""

    starts: Sequence[int]
    sources: Sequence[str]
    first_rows: Sequence[int] | None
    """None when the source has no row order."""

    def locate(self, positions: Ints) -> tuple[pa.Array, pa.Array]:
        block = np.searchsorted(self.starts, positions, side="right") - 1
        sources = pa.array(self.sources, pa.string()).take(block)
        if self.first_rows is None:
            return sources, pa.nulls(len(positions), pa.int64())
        return sources, pa.array(positions - (np.array(self.starts) - np.array(self.first_rows))[block])


@dataclass(frozen=True)
class InputRows:
    """A batch of the input, and what only the engine can know about it."""

    columns: list[pa.Array]
    repeated: Mask
    """Whether another row anywhere in the input has the same key."""
    ragged: Mask
    """Whether a CSV record has more or fewer fields than the header."""
    positions: Ints
    origins: Origins
    relatives: Sequence[pa.Array] = ()
    """By related table, each row's list of its rows: their columns, and last whether the record is ragged."""

    def __getitem__(self, rows: Mask) -> "InputRows":
        own, relatives = (
            [column.filter(rows) for column in self.columns],
            [lists.filter(rows) for lists in self.relatives],
        )
        return InputRows(
            own, self.repeated[rows], self.ragged[rows], self.positions[rows], self.origins, relatives
        )


@dataclass(frozen=True)
class Related:
    """A second table, whose rows go to each row that has the same key, as trimmed text."""

    table: "Table"
    columns: list[int]
    key: int
    own_key: int
    """The position of the key in the table that is scanned."""


@dataclass(frozen=True)
class ProcessedBatch:
    tables: dict[str, pa.Table]
    """This batch's rows of each per-person table."""
    batch: Any
    """What later passes see; None for nothing."""
    row_counts: Any
    passing: Any = None
    """What this pass's statistic sees in place of `batch`. It is not kept."""


Work = Callable[[InputRows], ProcessedBatch]


class Stage(ABC):
    passes = 1
    """How many times the cohort has gone through Python."""
    unmatched: Sequence[int] = ()
    """How many rows of each related table went to no row."""

    @abstractmethod
    def aggregate(self, statistic: Statistic[Any, S, Any]) -> S:
        """One pass over the pieces' batches; returns the merged summary."""

    @abstractmethod
    def frame(self, table: str, run_id: str) -> Frame: ...

    @abstractmethod
    def head(self, table: str, rows: int) -> pa.Table: ...

    @abstractmethod
    def absorb(self, other: Self) -> None:
        """Add its per-person tables to these, once neither has a pass left to make."""

    @abstractmethod
    def release(self) -> None: ...


class Table(ABC):
    name: str
    header: Header
    identity: dict[str, Any]
    """What tells this state of the input from another: a Delta version, or sizes and times."""

    @abstractmethod
    def scan(
        self,
        columns: list[int],
        key: int,
        work: Work,
        statistic: Statistic[ProcessedBatch, S, Any],
        related: Sequence[Related],
        grouped: bool = False,
    ) -> tuple[Stage, S | None]:
        """The first pass, over the columns at these positions. The summary is None if there are no rows.

        Keys are compared without their leading and trailing spaces. If `grouped`, a key may repeat, and all of
        its rows come in one batch.
        """


class Store(ABC):
    """The Delta tables of one output, each partitioned by `run_id`."""

    location: str

    @abstractmethod
    def columns(self, table: str) -> list[str] | None:
        """None if the table does not exist."""

    @abstractmethod
    def replace(self, table: str, run_id: str, rows: pa.Table | Stage) -> None:
        """In one commit, make these the run's rows. Creates the table, and adds columns that it lacks."""

    @abstractmethod
    def copy(self, table: str, run_id: str, to: str) -> None:
        """In one commit, make the rows of `to` those of the run."""

    @abstractmethod
    def delete(self, table: str, run_ids: Sequence[str]) -> None:
        """In one commit."""

    @abstractmethod
    def written(self, table: str) -> dict[str, datetime]:
        """When each run's last file was."""

    @abstractmethod
    def vacuum(self, table: str) -> None:
        """Erase the files that no version within Delta's retention period uses."""

    @abstractmethod
    def batches(self, table: str, run_id: str | None) -> Iterator[pa.Table]:
        """Stream one run's rows to the driver, or those of all runs."""

    @abstractmethod
    def frame(self, table: str, run_id: str) -> Frame: ...


class Engine(ABC):
    name: str

    @abstractmethod
    def read(self, source: Input, data: Any = None) -> Table:
        """`data`, a DataFrame, or else the absolute path, URI or catalog table of `source`."""

    @abstractmethod
    def store(self, location: str) -> Store: ...

    @abstractmethod
    def versions(self) -> dict[str, str]: ...


def rebatched(batches: Iterable[pa.RecordBatch]) -> Iterator[list[pa.Array]]:
    """Columns of `BATCH_ROWS` rows, whatever sizes they arrive in: large enough to hide Python's cost."""
    waiting: list[pa.RecordBatch] = []
    for batch in batches:
        waiting.append(batch)
        while sum(map(len, waiting)) >= BATCH_ROWS:
            table = pa.Table.from_batches(waiting)
            yield [column.combine_chunks() for column in table.slice(0, BATCH_ROWS).columns]
            waiting = table.slice(BATCH_ROWS).to_batches()
    if sum(map(len, waiting)):
        yield [column.combine_chunks() for column in pa.Table.from_batches(waiting).columns]


def repeats(numbers: Ints) -> Ints:
    ordered = np.sort(numbers)
    return np.unique(ordered[1:][ordered[1:] == ordered[:-1]])


def whole_keys(batches: Iterable[list[pa.Array]], key: int) -> Iterator[list[pa.Array]]:
    """Batches in the order of the column `key`, cut again so that no key but the blank is in two."""
    held: list[pa.Array] = []
    for batch in batches:
        batch = [pa.concat_arrays(pair) for pair in zip(held, batch, strict=True)] if held else batch
        keys = as_keys(batch[key])
        whole = pc.index(keys, keys[-1]).as_py() if keys[-1].as_py() else len(keys)
        held = [column[whole:] for column in batch]
        if whole:
            yield [column[:whole] for column in batch]
    if held and len(held[0]):
        yield held


def by_relatives(counts: Ints) -> Iterator[slice]:
    """Runs of rows that have about `BATCH_RELATIVES` related rows between them."""
    starts = np.flatnonzero(np.diff(np.cumsum(counts) // BATCH_RELATIVES, prepend=-1))
    return (slice(start, end) for start, end in pairwise([*starts.tolist(), len(counts)]))


def with_run_id(rows: pa.Table, run_id: str) -> pa.Table:
    return rows.add_column(0, "run_id", pa.repeat(run_id, len(rows)))
