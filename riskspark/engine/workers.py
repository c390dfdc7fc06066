"""What runs in Spark's Python workers: Arrow batches in, Arrow batches out.

The first pass turns the input into the rows of the stage. Each of those rows fills one of the stage's columns:

- a column for each per-person table holds a list of that table's rows, which the JVM writes without Python;
- `batch` holds a chunk of a pickled batch, and an empty chunk ends the batch;
- `summary` holds the partition's pickled summary, in its last row.

Every later pass turns the column `batch` into one summary for each partition.
"""

import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskspark.core.errors import RiskSparkError
from riskspark.core.limits import Limits
from riskspark.core.statistic import Statistic, merged
from riskspark.engine.base import InputRows, Origins, ProcessedBatch, S, Work
from riskspark.engine.batching import (
    Columns,
    as_numpy,
    rebatched,
    repeated_numbers,
    slices_by_relatives,
    with_whole_keys,
)

SUMMARY_SCHEMA = pa.schema([("summary", pa.binary())])

STAGE_ROW_BYTES = 1 << 20
"""About how large a row of the stage is. Spark's serializer holds on to the last hundred that it cached."""

Mapper = Callable[[Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]]
"""A function for `DataFrame.mapInArrow`, which calls it once for each partition."""


def stage_schema(table_schemas: Mapping[str, pa.Schema]) -> pa.Schema:
    """Return the columns of a stage that holds these per-person tables."""
    tables = [(name, pa.list_(pa.struct(list(schema)))) for name, schema in table_schemas.items()]
    return pa.schema([*tables, ("batch", pa.binary()), *SUMMARY_SCHEMA])


@dataclass(frozen=True)
class Counted(Generic[S]):
    """A value, and the number of input rows that it was made from."""

    rows: int
    value: S


@dataclass(frozen=True)
class CountingRows(Statistic[Counted[ProcessedBatch], Counted[Any], None]):
    """The first pass's statistic with a count of the rows read, which shows whether the input changed."""

    inner: Statistic[ProcessedBatch, Any, Any]

    def summarise(self, batch: Counted[ProcessedBatch]) -> Counted[Any]:
        """Summarise the processed batch, and keep its count."""
        return Counted(batch.rows, self.inner.summarise(batch.value))

    def merge(self, left: Counted[Any], right: Counted[Any]) -> Counted[Any]:
        """Add the counts, and merge the summaries."""
        return Counted(left.rows + right.rows, self.inner.merge(left.value, right.value))

    def finish(self, summary: Counted[Any]) -> None:
        """Do nothing: whoever asked for the scan finishes the inner summary."""


@dataclass(frozen=True, kw_only=True)
class PartitionScanner:
    """Turns a partition of the input into rows of the stage.

    The input has the job's columns, then `ragged`, `position` and `repeated`, and last a column of lists for
    each related table.
    """

    work: Work
    statistic: CountingRows
    origins: Origins
    related_tables: int
    group_column: int | None
    """The index of the column whose equal values must stay in one batch, if any must."""
    schema: pa.Schema
    """The columns of the stage."""
    limits: Limits
    unique_id: str = field(default_factory=lambda: uuid.uuid4().hex)
    """Without it Spark would serve an equal plan from an earlier run's cache, though the files have changed."""

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """Yield the stage's rows for each batch, and last the partition's summary."""
        total: Any = None
        try:
            for columns in self._cut(batches):
                rows = self._as_input_rows(columns)
                processed = self.work(rows)
                counted = Counted(len(rows.positions), processed)
                total = merged(self.statistic, [total, self.statistic.summarise(counted)])
                yield from _stage_rows(processed, self.schema)
        except RiskSparkError as error:
            total = error
        yield from _summary_row(total, self.schema)

    def _cut(self, batches: Iterable[pa.RecordBatch]) -> Iterator[Columns]:
        """Cut Spark's batches to the sizes that the work is done in."""
        if self.group_column is not None:
            return with_whole_keys(rebatched(batches, self.limits.batch_rows), self.group_column)
        if self.related_tables:
            return _cut_by_relatives(batches, self.limits.batch_relatives)
        return rebatched(batches, self.limits.batch_rows)

    def _as_input_rows(self, columns: Columns) -> InputRows:
        first_related = len(columns) - self.related_tables
        *job_columns, ragged, positions, repeated = columns[:first_related]
        return InputRows(
            columns=job_columns,
            repeated=as_numpy(repeated),
            ragged=as_numpy(ragged),
            positions=as_numpy(positions),
            origins=self.origins,
            relatives=columns[first_related:],
        )


def summarising(statistic: Statistic[Any, Any, Any]) -> Mapper:
    """Return the mapper of a later pass, which turns a partition's pickled batches into one summary."""

    def summarise(rows: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        return _merged_row(statistic, map(statistic.summarise, _unpickled_batches(rows)))

    return summarise


def merging(statistic: Statistic[Any, Any, Any]) -> Mapper:
    """Return the mapper that turns a partition of summaries into one summary."""

    def merge(rows: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        return _merged_row(statistic, map(unpack_summary, _binary_values(rows)))

    return merge


def unpack_summary(packed: bytes | bytearray | pa.Buffer) -> Any:
    """Return the summary that a worker packed, or raise the error that it packed in its place.

    An error that the user can mend travels as a summary, so that the driver raises it without Spark's wrapping.
    """
    summary = pickle.load(pa.CompressedInputStream(pa.BufferReader(pa.py_buffer(packed)), "zstd"))
    if isinstance(summary, RiskSparkError):
        raise summary
    return summary


def bucketing_hashes(buckets: int, batch_rows: int) -> Mapper:
    """Return the mapper that sorts a column of hashes into buckets, so that equal hashes can meet.

    The buckets are equal parts of the range of 64-bit numbers. Each batch gives one row for each bucket, which
    has its hashes as bytes.
    """

    def into_buckets(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        bucket_width = np.uint64((2**64 - 1) // buckets)
        bucket_starts = np.arange(1, buckets, dtype=np.uint64) * bucket_width
        for (column,) in rebatched(batches, batch_rows):
            hashes = np.sort(column.to_numpy().view(np.uint64))
            by_bucket = np.split(hashes, np.searchsorted(hashes, bucket_starts))
            packed = [bucket.tobytes() for bucket in by_bucket]
            yield pa.record_batch({"hashes": packed, "bucket": np.arange(buckets, dtype=np.int32)})

    return into_buckets


def find_repeated_hash(rows: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Yield one row if a partition of buckets holds any hash twice, and otherwise none."""
    hashes = np.frombuffer(b"".join(_binary_values(rows)), np.int64)
    if len(repeated_numbers(hashes)):
        yield pa.record_batch({"twice": [True]})


def _cut_by_relatives(batches: Iterable[pa.RecordBatch], batch_relatives: int) -> Iterator[Columns]:
    """Yield Spark's batches, cut shorter where the lists in their last column are long."""
    for batch in batches:
        relatives_of_row = pc.list_value_length(batch.columns[-1]).fill_null(0).to_numpy()
        for cut in slices_by_relatives(relatives_of_row, batch_relatives):
            yield batch[cut].columns


def _rows_filling(column: str, values: pa.Array, schema: pa.Schema) -> pa.RecordBatch:
    """Return rows that have these values in one column, and nulls in the others."""
    arrays = [values if other.name == column else pa.nulls(len(values), other.type) for other in schema]
    return pa.record_batch(arrays, schema=schema)


def _stage_rows(processed: ProcessedBatch, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    """Yield a processed batch as rows of about `STAGE_ROW_BYTES` each."""
    for name, table in processed.tables.items():
        rows_per_list = max(1, STAGE_ROW_BYTES * len(table) // max(table.nbytes, 1))
        for part in table.to_batches(rows_per_list):
            # Concatenating copies the rows out of the table's buffers, which a slice would carry whole.
            structs = pa.concat_arrays([part.to_struct_array()])
            yield _rows_filling(name, pa.ListArray.from_arrays([0, len(part)], structs), schema)
    if processed.batch is not None:
        pickled = pickle.dumps(processed.batch, pickle.HIGHEST_PROTOCOL)
        chunks = [pickled[start : start + STAGE_ROW_BYTES] for start in range(0, len(pickled), STAGE_ROW_BYTES)]
        yield _rows_filling("batch", pa.array([*chunks, b""], pa.binary()), schema)


def _unpickled_batches(rows: Iterable[pa.RecordBatch]) -> Iterator[Any]:
    """Join the chunks that `_stage_rows` made, and yield the batches."""
    chunks: list[pa.Buffer] = []
    for chunk in _binary_values(rows):
        if len(chunk):
            chunks.append(chunk)
        else:
            yield pickle.loads(b"".join(chunks))
            chunks = []
    assert not chunks, "a batch was split between partitions"


def _binary_values(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Buffer]:
    """Yield each value of the first column, without copying it."""
    for batch in batches:
        for value in batch.column(0):
            yield value.as_buffer()


def _merged_row(statistic: Statistic[Any, Any, Any], summaries: Iterable[Any]) -> Iterator[pa.RecordBatch]:
    """Merge summaries, and yield the row of their total or of the error that one of them raised."""
    try:
        total = merged(statistic, summaries)
    except RiskSparkError as error:
        total = error
    yield from _summary_row(total, SUMMARY_SCHEMA)


def _summary_row(summary: Any, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    """Yield a summary as one row. An empty partition has the summary None, and yields nothing.

    It is compressed because the JVM holds every summary, and counts by event time shrink well.
    """
    if summary is None:
        return
    packed = pa.BufferOutputStream()
    with pa.CompressedOutputStream(packed, "zstd") as stream:
        pickle.dump(summary, stream, pickle.HIGHEST_PROTOCOL)
    yield _rows_filling("summary", pa.array([packed.getvalue().to_pybytes()], pa.binary()), schema)
