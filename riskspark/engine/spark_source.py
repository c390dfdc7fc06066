"""An input that Spark has opened, and the numbering of its rows as they are numbered in its files."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from urllib.parse import unquote

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from riskspark.core.errors import InputError
from riskspark.engine.base import Origins
from riskspark.inputs.cut_short import broken_gzip
from riskspark.inputs.header import Header


@dataclass(frozen=True)
class SelectedRows:
    """Some columns of an input, and what counting its rows has shown."""

    frame: DataFrame
    """The columns, named c0, c1, ... by their positions in the header, and then `ragged` and `position`."""
    rows: int
    partitions: int
    """The number of partitions that have rows."""
    origins: Origins


class _Block(NamedTuple):
    """Rows that one task read from one part of one file. Their positions are consecutive."""

    file: str
    byte_offset: int
    start: int
    """The position of its first row."""
    rows: int
    partition: int


class _BlockOrigin(NamedTuple):
    start: int
    source: str
    first_row: int


@dataclass(frozen=True)
class SparkSource:
    """An input whose header has been read."""

    name: str
    header: Header
    frame: Callable[[list[int]], DataFrame]
    """It gives at least the columns at these positions.

    They are named c0, c1, ... by position, so that a user's names never reach Spark's parser. The frame may
    also have `ragged`; and `position`, or `file` and `block`, if its rows have an order.
    """
    identity: dict[str, Any] = field(default_factory=dict)
    leading_rows: int = 0
    """The rows at the start of each file that are titles or a header, and no data."""
    splits: bool = True
    """Whether Spark can split a file. Otherwise each file is read by one task."""

    def select(self, columns: list[int]) -> SelectedRows:
        """Select the columns at these positions, and count the rows. The count is made in the JVM alone."""
        frame = self.frame(columns)
        is_ordered = "file" in frame.columns or "position" in frame.columns
        frame = self._with_bookkeeping(frame)
        blocks = _count_blocks(frame)

        rows_seen: Counter[str] = Counter()
        leading_positions: list[int] = []
        block_origins = []
        for block in blocks:
            rows_before = rows_seen[block.file]
            leading = min(max(self.leading_rows - rows_before, 0), block.rows)
            leading_positions += range(block.start, block.start + leading)
            # Data rows count from 1, so the leading rows have the numbers up to 0.
            first_row = rows_before - self.leading_rows + 1
            block_origins.append(_BlockOrigin(block.start, _as_path(block.file), first_row))
            rows_seen[block.file] += block.rows

        if leading_positions:
            frame = frame.where(~F.col("position").isin(leading_positions))
        return SelectedRows(
            frame=frame.select(*[f"c{position}" for position in columns], "ragged", "position"),
            rows=rows_seen.total() - len(leading_positions),
            partitions=len({block.partition for block in blocks}),
            origins=_origins(block_origins) if is_ordered else Origins([0], [self.name], None),
        )

    def _with_bookkeeping(self, frame: DataFrame) -> DataFrame:
        """Add those of the columns `ragged`, `file`, `block` and `position` that the frame lacks."""
        defaults = {
            "ragged": F.lit(False),
            "file": F.lit(self.name),
            "block": F.lit(0),
            "position": F.monotonically_increasing_id(),
        }
        return frame.withColumns({name: value for name, value in defaults.items() if name not in frame.columns})


def file_and_block(rows: DataFrame) -> list[Column]:
    """Return each row's `file`, and the offset there of its `block`, for rows that come straight from files."""
    metadata = rows.metadataColumn("_metadata")
    return [metadata["file_path"].alias("file"), metadata["file_block_start"].alias("block")]


def unreadable_file(error: Exception) -> InputError | None:
    """Return our error for a Spark job that failed on a file's bytes, and None for any other failure."""
    message = str(error)
    failure = re.search(r"\[(FAILED_READ_FILE[\w.]*)\] Encountered error while reading file (\S+)\.", message)
    if not failure:
        return None
    file = _as_path(failure[2])
    if file.endswith(".gz") and "EOFException" in message:
        return broken_gzip(file)
    causes = re.findall(r"Caused by: (.{1,300})", message) or [failure[1]]
    return InputError(
        f"Cannot read {file}: {causes[-1]}. If it is damaged or cut short, copy or export it again."
    )


def _count_blocks(frame: DataFrame) -> list[_Block]:
    """Return the frame's blocks, each file's in the order that they have in the file."""
    by_block = frame.groupBy("file", "block", F.spark_partition_id().alias("partition"))
    counts = by_block.agg(F.min("position").alias("start"), F.count("*").alias("rows")).collect()
    return sorted(_Block(row.file, row.block, row.start, row.rows, row.partition) for row in counts)


def _origins(blocks: list[_BlockOrigin]) -> Origins:
    by_position = sorted(blocks)
    return Origins(
        starts=[block.start for block in by_position],
        sources=[block.source for block in by_position],
        first_rows=[block.first_row for block in by_position],
    )


def _as_path(uri: str) -> str:
    return re.sub(r"^file:/+", "/", unquote(uri))
