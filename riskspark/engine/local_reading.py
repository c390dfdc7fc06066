"""Files, Delta tables and pandas frames as streams of Arrow batches, for the local engine."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.csv as pacsv
import pyarrow.dataset as ds
from deltalake import DeltaTable
from deltalake.exceptions import DeltaError

from riskspark.engine.base import BATCH_ROWS
from riskspark.errors import InputError, SetupError
from riskspark.inputs.files import Files, csv_header, csv_records, find_files, format_of, has_multiline_fields
from riskspark.inputs.frames import pandas_column
from riskspark.locations import is_uri
from riskspark.sections import Input


@dataclass(frozen=True)
class Part:
    name: str
    read: Callable[[list[int]], Iterable[pa.RecordBatch]]
    """Batches of the columns at these positions, and last whether each record is ragged."""
    ordered: bool = True


@dataclass(frozen=True)
class Source:
    name: str
    header: list[str]
    identity: dict[str, Any]
    parts: list[Part]


def open_source(source: Input, data: pd.DataFrame | None) -> Source:
    if data is not None:
        name = "pandas DataFrame"
        return Source(name, list(map(str, data.columns)), {}, [Part(name, partial(_pandas_batches, data))])
    assert source.path
    if is_uri(source.path):
        if (source.format or format_of(source.path) or "delta") != "delta":
            raise SetupError(
                f"From a URI the local engine reads only Delta tables: use Spark for {source.path}."
            )
        return _open_delta(source.path)
    files = find_files(Path(source.path), source.format)
    if files.format == "delta":
        return _open_delta(source.path)
    if files.format == "parquet":
        return _open_parquet(source.path, files)
    header = csv_header(files.parts)
    parts = [
        Part(str(path), partial(_csv_batches, path, len(header), has_multiline_fields(path)))
        for path in files.parts
    ]
    return Source(source.path, header, files.identity(), parts)


def _batch(columns: Iterable[pa.Array], ragged: pa.Array | None = None) -> pa.RecordBatch:
    arrays = list(columns)
    arrays.append(pa.repeat(False, len(arrays[0])) if ragged is None else ragged)
    return pa.record_batch(arrays, names=[str(index) for index in range(len(arrays))])


def _pandas_batches(data: pd.DataFrame, columns: list[int]) -> list[pa.RecordBatch]:
    return [_batch(pandas_column(data, position) for position in columns)]


def _csv_batches(path: Path, width: int, multiline: bool, columns: list[int]) -> Iterator[pa.RecordBatch]:
    """Arrow's reader for as long as the records are regular, then Python's, which can pass on a ragged one."""
    names = [f"f{position}" for position in columns]
    done = 0  # records so far, the header among them
    try:
        for batch in pacsv.open_csv(
            path,
            pacsv.ReadOptions(autogenerate_column_names=True, block_size=1 << 23),
            pacsv.ParseOptions(newlines_in_values=multiline),
            pacsv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), include_columns=names),
        ):
            yield _batch(batch.slice(0 if done else 1).columns)
            done += len(batch)
    except (pa.ArrowInvalid, pa.ArrowKeyError):
        records = islice(csv_records(path), max(done, 1), None)
        while chunk := list(islice(records, BATCH_ROWS)):
            fields = ([record[at] if at < len(record) else "" for record in chunk] for at in columns)
            yield _batch(map(pa.array, fields), pa.array([len(record) != width for record in chunk]))


def _open_parquet(path: str, files: Files) -> Source:
    partitions = {"partitioning": "hive", "partition_base_dir": path} if files.partitioned else {}
    dataset = ds.dataset(list(map(str, files.parts)), format="parquet", **partitions)
    header = dataset.schema.names

    def batches(fragment: Any, columns: list[int]) -> Iterator[pa.RecordBatch]:
        names = [header[position] for position in columns]
        for batch in fragment.to_batches(dataset.schema, names, batch_size=BATCH_ROWS, batch_readahead=2):
            yield _batch(batch.columns)

    parts = [Part(fragment.path, partial(batches, fragment)) for fragment in dataset.get_fragments()]
    return Source(path, header, files.identity(), parts)


def delta_columns(table: DeltaTable) -> list[str]:
    return [field.name for field in table.schema().fields]


def delta_batches(table: DeltaTable, names: list[str] | None, where: str | None) -> Iterator[pa.RecordBatch]:
    """Through deltalake's own scan, which honours deletion vectors and renamed columns."""
    for batch in pa.RecordBatchReader.from_stream(table.scan(names, where)):
        yield pa.record_batch([_plain(column) for column in batch.columns], names=batch.schema.names)


def _plain(column: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    return column.cast(pa.string()) if pa.types.is_string_view(column.type) else column


def _open_delta(path: str) -> Source:
    try:
        table = DeltaTable(path)
    except (DeltaError, OSError) as error:
        raise InputError(f"Cannot read {path} as a Delta table: {error}") from None
    header = delta_columns(table)

    def batches(columns: list[int]) -> Iterator[pa.RecordBatch]:
        for batch in delta_batches(table, [header[position] for position in columns], None):
            yield _batch(batch.columns)

    return Source(path, header, {"format": "delta", "version": table.version()}, [Part(path, batches, False)])
