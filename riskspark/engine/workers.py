"""What runs in Spark's Python workers: Arrow batches in, Arrow batches out."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskspark.core.errors import RiskSparkError
from riskspark.core.statistic import Statistic, merged
from riskspark.engine.base import (
    InputRows,
    Origins,
    ProcessedBatch,
    Work,
    by_relatives,
    rebatched,
    repeats,
    whole_keys,
)
from riskspark.output.tables import PER_PERSON, SCHEMAS

SUMMARY = pa.schema([("summary", pa.binary())])
STAGE = pa.schema(
    [(name, pa.list_(pa.struct(list(SCHEMAS[name])))) for name in PER_PERSON]
    + [("batch", pa.binary()), *SUMMARY]
)
"""Each row fills one column. A pickled batch spans several rows, and an empty value ends it."""

ROW_BYTES = 1 << 20
"""About how large a row of the stage is. Spark's serializer holds on to the last hundred that it cached."""

Mapper = Callable[[Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]]


@dataclass(frozen=True)
class Counted(Statistic[tuple[int, ProcessedBatch], tuple[int, Any], None]):
    """A statistic of pieces beside the number of input rows that they came from."""

    inner: Statistic[ProcessedBatch, Any, Any]

    def summarise(self, batch: tuple[int, ProcessedBatch]) -> tuple[int, Any]:
        return batch[0], self.inner.summarise(batch[1])

    def merge(self, left: tuple[int, Any], right: tuple[int, Any]) -> tuple[int, Any]:
        return left[0] + right[0], self.inner.merge(left[1], right[1])

    def finish(self, summary: tuple[int, Any]) -> None:
        return None


def _filling(schema: pa.Schema, name: str, values: pa.Array) -> pa.RecordBatch:
    columns = [values if field.name == name else pa.nulls(len(values), field.type) for field in schema]
    return pa.record_batch(columns, schema=schema)


def _summary(schema: pa.Schema, total: Any) -> Iterator[pa.RecordBatch]:
    if total is not None:
        packed = pa.BufferOutputStream()  # counts by event time shrink well, and the JVM holds every summary
        with pa.CompressedOutputStream(packed, "zstd") as stream:
            pickle.dump(total, stream, pickle.HIGHEST_PROTOCOL)
        yield _filling(schema, "summary", pa.array([packed.getvalue().to_pybytes()], pa.binary()))


def _staged(piece: ProcessedBatch) -> Iterator[pa.RecordBatch]:
    for name, table in piece.tables.items():
        for part in table.to_batches(max(1, ROW_BYTES * len(table) // max(table.nbytes, 1))):
            nested = pa.ListArray.from_arrays([0, len(part)], pa.concat_arrays([part.to_struct_array()]))
            yield _filling(STAGE, name, nested)
    if piece.batch is not None:
        whole = pickle.dumps(piece.batch, pickle.HIGHEST_PROTOCOL)
        chunks = [whole[start : start + ROW_BYTES] for start in range(0, len(whole), ROW_BYTES)]
        yield _filling(STAGE, "batch", pa.array([*chunks, b""], pa.binary()))


def _blobs(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Buffer]:
    return (blob.as_buffer() for batch in batches for blob in batch.column(0))


def _batches(rows: Iterable[pa.RecordBatch]) -> Iterator[Any]:
    chunks: list[pa.Buffer] = []
    for chunk in _blobs(rows):
        if len(chunk):
            chunks.append(chunk)
        else:
            yield pickle.loads(b"".join(chunks))
            chunks = []
    assert not chunks, "a batch was split between partitions"


def unpickled(summary: Any) -> Any:
    """A user's error travels as the summary, so that the driver raises it without Spark's wrapping."""
    found = pickle.load(pa.CompressedInputStream(pa.BufferReader(pa.py_buffer(summary)), "zstd"))
    if isinstance(found, RiskSparkError):
        raise found
    return found


def _with_relatives(batches: Iterable[pa.RecordBatch]) -> Iterator[list[pa.Array]]:
    """Spark's batches, cut shorter where the lists in their last column are long."""
    for batch in batches:
        counts = pc.list_value_length(batch.columns[-1]).fill_null(0).to_numpy()
        yield from (batch[some].columns for some in by_relatives(counts))


def scanning(
    work: Work,
    statistic: Statistic[ProcessedBatch, Any, Any],
    origins: Origins,
    run: str,
    joined: int,
    key: int | None,
) -> Mapper:
    """Input rows to stage rows, the last of which holds the partition's summary. `key` is to group them by."""
    counted = Counted(statistic)

    def scan(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        total: Any = None
        try:
            cut = _with_relatives(batches) if joined and key is None else rebatched(batches)
            for batch in cut if key is None else whole_keys(cut, key):
                batch, relatives = batch[: len(batch) - joined], batch[len(batch) - joined :]
                *columns, ragged, positions, repeated = batch
                known = [part.to_numpy(zero_copy_only=False) for part in (repeated, ragged, positions)]
                piece = work(InputRows(columns, known[0], known[1], known[2], origins, relatives))
                total = merged(counted, [total, counted.summarise((len(ragged), piece))])
                yield from _staged(piece)
        except RiskSparkError as error:
            total = error
        yield from _summary(STAGE, total)

    scan.__dict__["run"] = run
    return scan


def bucketing(buckets: int) -> Mapper:
    """A column of hashes to runs of them as bytes, each with the bucket that all of its hashes are in."""

    def pack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        starts = np.arange(1, buckets, dtype=np.uint64) * np.uint64((2**64 - 1) // buckets)
        for (column,) in rebatched(batches):
            hashes = np.sort(column.to_numpy().view(np.uint64))
            runs = [run.tobytes() for run in np.split(hashes, np.searchsorted(hashes, starts))]
            yield pa.record_batch({"hashes": runs, "bucket": np.arange(buckets, dtype=np.int32)})

    return pack


def any_twice(rows: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """One row if these runs hold any hash twice."""
    if len(repeats(np.frombuffer(b"".join(_blobs(rows)), np.int64))):
        yield pa.record_batch({"twice": [True]})


def _reducing(
    statistic: Statistic[Any, Any, Any], summaries: Callable[[Iterable[pa.RecordBatch]], Iterable[Any]]
) -> Mapper:
    def reduce(rows: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        try:
            total = merged(statistic, summaries(rows))
        except RiskSparkError as error:
            total = error
        yield from _summary(SUMMARY, total)

    return reduce


def folding(statistic: Statistic[Any, Any, Any]) -> Mapper:
    """The stage's pickled batches to one summary."""
    return _reducing(statistic, lambda rows: map(statistic.summarise, _batches(rows)))


def merging(statistic: Statistic[Any, Any, Any]) -> Mapper:
    """Summaries to one summary."""
    return _reducing(statistic, lambda rows: map(unpickled, _blobs(rows)))
