"""What runs in Spark's Python workers: Arrow batches in, Arrow batches out."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from riskspark.engine.base import Origins, Piece, Rows, Work, merged, rebatched
from riskspark.errors import RiskSparkError
from riskspark.statistic import Statistic
from riskspark.tables import PER_PERSON, SCHEMAS

STAGE = pa.schema(
    [(name, pa.list_(pa.struct(list(SCHEMAS[name])))) for name in PER_PERSON]
    + [("batch", pa.binary()), ("summary", pa.binary())]
)
SUMMARY = pa.schema([("summary", pa.binary())])

Mapper = Callable[[Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]]


@dataclass(frozen=True)
class Counted(Statistic[tuple[int, Piece], tuple[int, Any], None]):
    """A statistic of pieces beside the number of input rows that they came from."""

    inner: Statistic[Piece, Any, Any]

    def summarise(self, batch: tuple[int, Piece]) -> tuple[int, Any]:
        return batch[0], self.inner.summarise(batch[1])

    def merge(self, left: tuple[int, Any], right: tuple[int, Any]) -> tuple[int, Any]:
        return left[0] + right[0], self.inner.merge(left[1], right[1])

    def finish(self, summary: tuple[int, Any]) -> None:
        return None


def _row(schema: pa.Schema, **columns: pa.Array) -> pa.RecordBatch:
    return pa.record_batch(
        [columns.get(field.name, pa.nulls(1, field.type)) for field in schema], schema=schema
    )


def _pickled(value: Any) -> pa.Array:
    return pa.array([None if value is None else pickle.dumps(value, pickle.HIGHEST_PROTOCOL)], pa.binary())


def _unpickled(batches: Iterable[pa.RecordBatch]) -> Iterator[Any]:
    for batch in batches:
        for blob in batch.column(0):
            value = pickle.loads(blob.as_buffer())
            if isinstance(value, RiskSparkError):
                raise value
            yield value


def _nested(table: pa.Table) -> pa.Array:
    rows = pa.StructArray.from_arrays([c.combine_chunks() for c in table.columns], fields=list(table.schema))
    return pa.ListArray.from_arrays([0, len(table)], rows)


def scanning(work: Work, statistic: Statistic[Piece, Any, Any], origins: Origins, run: str) -> Mapper:
    """Input rows to stage rows: one for each batch, then one with the partition's summary."""
    counted = Counted(statistic)

    def scan(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        total: Any = None
        try:
            for *columns, ragged, positions, repeated in rebatched(batches):
                flags = [
                    np.asarray(part.to_numpy(zero_copy_only=False)) for part in (repeated, ragged, positions)
                ]
                piece = work(Rows(columns, flags[0], flags[1], flags[2], origins))
                total = merged(counted, [total, counted.summarise((len(ragged), piece))])
                tables = {name: _nested(table) for name, table in piece.tables.items()}
                yield _row(STAGE, batch=_pickled(piece.batch), **tables)
        except (
            RiskSparkError
        ) as error:  # travels as the summary, so the driver raises it without Spark's wrapping
            total = error
        yield _row(STAGE, summary=_pickled(total))

    scan.__dict__["run"] = run
    return scan


def _reducing(statistic: Statistic[Any, Any, Any], summary_of: Callable[[Any], Any]) -> Mapper:
    def reduce(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        try:
            total = merged(statistic, map(summary_of, _unpickled(batches)))
        except RiskSparkError as error:
            total = error
        if total is not None:
            yield _row(SUMMARY, summary=_pickled(total))

    return reduce


def folding(statistic: Statistic[Any, Any, Any]) -> Mapper:
    """Pickled batches to one summary."""
    return _reducing(statistic, statistic.summarise)


def merging(statistic: Statistic[Any, Any, Any]) -> Mapper:
    """Summaries to one summary."""
    return _reducing(statistic, lambda summary: summary)
