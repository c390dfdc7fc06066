"""Cutting a stream of Arrow rows into the batches that a job works on. Both engines use these."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskspark.core.arrays import Ints
from riskspark.inputs.values import as_keys

Columns = list[pa.Array]
"""A batch of rows, as one contiguous array for each column."""


def rebatched(batches: Iterable[pa.RecordBatch], batch_rows: int) -> Iterator[Columns]:
    """Yield batches of `batch_rows` rows and then the remainder, whatever sizes the rows arrive in.

    Batches have to be large to hide Python's cost for each.
    """
    waiting: list[pa.RecordBatch] = []
    for batch in batches:
        waiting.append(batch)
        while count_rows(waiting) >= batch_rows:
            table = pa.Table.from_batches(waiting)
            yield _contiguous(table.slice(0, batch_rows))
            waiting = table.slice(batch_rows).to_batches()
    if count_rows(waiting):
        yield _contiguous(pa.Table.from_batches(waiting))


def with_whole_keys(batches: Iterable[Columns], key: int) -> Iterator[Columns]:
    """Cut batches again, so that all the rows of a key are in one.

    Rows with the same value in the column `key` must arrive together. The rows of each batch's last key are
    held back for the next batch, which may have more of them. Rows with a blank key are not kept together.
    """
    held: Columns = []
    for batch in batches:
        if held:
            batch = [pa.concat_arrays(pair) for pair in zip(held, batch, strict=True)]
        keys = as_keys(batch[key])
        last_key = keys[-1]
        complete_rows = pc.index(keys, last_key).as_py() if last_key.as_py() else len(keys)
        held = [column[complete_rows:] for column in batch]
        if complete_rows:
            yield [column[:complete_rows] for column in batch]
    if held and len(held[0]):
        yield held


def slices_by_relatives(relatives_of_row: Ints, batch_relatives: int) -> list[slice]:
    """Cut rows into runs that have about `batch_relatives` related rows between them."""
    batch_of_row = np.cumsum(relatives_of_row) // batch_relatives
    starts = np.flatnonzero(np.diff(batch_of_row, prepend=-1))
    return [slice(start, end) for start, end in pairwise([*starts.tolist(), len(relatives_of_row)])]


def repeated_numbers(numbers: Ints) -> Ints:
    """Return each number that occurs more than once."""
    ordered = np.sort(numbers)
    same_as_previous = ordered[1:] == ordered[:-1]
    return np.unique(ordered[1:][same_as_previous])


def count_rows(batches: Iterable[pa.RecordBatch]) -> int:
    """Return the number of rows in all of the batches."""
    return sum(len(batch) for batch in batches)


def as_numpy(column: pa.Array) -> np.ndarray:
    """Return a column as a NumPy array, copied only if Arrow stores it differently, as it does flags."""
    return column.to_numpy(zero_copy_only=False)


def _contiguous(table: pa.Table) -> Columns:
    return [column.combine_chunks() for column in table.columns]
