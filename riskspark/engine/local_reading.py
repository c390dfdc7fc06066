"""Files, Delta tables and pandas frames as streams of Arrow batches, for the local engine."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv as pacsv
import pyarrow.dataset as ds
from deltalake import DeltaTable
from deltalake.exceptions import DeltaError

from riskspark.core.errors import InputError, SetupError
from riskspark.core.locations import is_uri
from riskspark.engine.base import BATCH_ROWS
from riskspark.inputs import values
from riskspark.inputs.dialect import Dialect
from riskspark.inputs.files import PACKAGED, Files, check_options, find_files, format_of
from riskspark.inputs.frames import pandas_column
from riskspark.inputs.header import Header, Notation
from riskspark.inputs.packaged import read_packaged
from riskspark.inputs.settings import Input
from riskspark.inputs.text_files import csv_records, dialect_of


@dataclass(frozen=True)
class Part:
    name: str
    read: Callable[[list[int]], Iterable[pa.RecordBatch]]
    """Batches of the columns at these positions, and last whether each record is ragged."""
    ordered: bool = True


@dataclass(frozen=True)
class LocalSource:
    name: str
    header: Header
    identity: dict[str, Any]
    parts: list[Part]


def open_source(source: Input, data: pd.DataFrame | None) -> LocalSource:
    if data is not None:
        check_options(source, "a table")
        name, header = "pandas DataFrame", Header(map(str, data.columns), Notation.of(source))
        return LocalSource(name, header, {}, [Part(name, partial(_pandas_batches, data))])
    assert source.path
    if is_uri(source.path) and (source.format or format_of(source.path) or "delta") != "delta":
        raise SetupError(f"From a URI the local engine reads only Delta tables: use Spark for {source.path}.")
    files = Files("delta") if is_uri(source.path) else find_files(Path(source.path), source.format)
    check_options(source, files.format)
    if files.format in PACKAGED:
        found = read_packaged(files.parts[0], files.format, source)
        return LocalSource(
            source.path,
            found.header,
            files.identity(),
            [Part(source.path, lambda at: [_batch(found.columns(at))])],
        )
    if files.format == "csv":
        dialect = dialect_of(files.parts, source)
        parts = [Part(str(path), partial(_csv_batches, path, dialect)) for path in files.parts]
        return LocalSource(source.path, dialect.header, files.identity(), parts)
    typed = _open_delta(source.path) if files.format == "delta" else _open_parquet(source.path, files)
    typed.header.notation = Notation.of(source)
    return typed


def _batch(columns: Iterable[pa.Array], ragged: pa.Array | None = None) -> pa.RecordBatch:
    arrays = list(columns)
    arrays.append(pa.repeat(False, len(arrays[0])) if ragged is None else ragged)
    return pa.record_batch(arrays, names=[str(index) for index in range(len(arrays))])


def _pandas_batches(data: pd.DataFrame, columns: list[int]) -> list[pa.RecordBatch]:
    return [_batch(pandas_column(data, position) for position in columns)]


def _regular_batches(path: Path, dialect: Dialect, columns: list[int]) -> Iterator[pa.RecordBatch]:
    """Raises at a ragged record, or at one that may be empty."""
    names = [f"f{position}" for position in range(len(dialect.header))]
    wanted = [names[position] for position in columns]
    for batch in pacsv.open_csv(
        pa.input_stream(path, "gzip" if path.suffix.lower() == ".gz" else None),
        pacsv.ReadOptions(column_names=names, skip_rows=dialect.lines_before, block_size=1 << 23),
        pacsv.ParseOptions(delimiter=dialect.delimiter, newlines_in_values=dialect.multiline),
        pacsv.ConvertOptions(column_types=dict.fromkeys(wanted, pa.string()), include_columns=wanted),
    ):
        blank = batch.filter(values.blank(batch.column(0)))
        if np.all([values.blank(column) for column in blank.columns], axis=0).any():
            raise pa.ArrowInvalid
        yield _batch(batch.columns)


def _csv_batches(path: Path, dialect: Dialect, columns: list[int]) -> Iterator[pa.RecordBatch]:
    """Arrow's reader for as long as the records are regular UTF-8, then Python's, which can pass on any."""
    done = 0
    if dialect.encoding == "utf-8":
        with suppress(pa.ArrowInvalid):
            for batch in _regular_batches(path, dialect, columns):
                yield batch
                done += len(batch)
            return
    records, width = islice(csv_records(path, dialect), done, None), len(dialect.header)
    while chunk := list(islice(records, BATCH_ROWS)):
        fields = ([record[at] if at < len(record) else "" for record in chunk] for at in columns)
        yield _batch(map(pa.array, fields), pa.array([len(record) != width for record in chunk]))


def _open_parquet(path: str, files: Files) -> LocalSource:
    partitions = {"partitioning": "hive", "partition_base_dir": path} if files.partitioned else {}
    dataset = ds.dataset(list(map(str, files.parts)), format="parquet", **partitions)
    header = Header(dataset.schema.names)

    def batches(fragment: Any, columns: list[int]) -> Iterator[pa.RecordBatch]:
        names = [header[position] for position in columns]
        for batch in fragment.to_batches(dataset.schema, names, batch_size=BATCH_ROWS, batch_readahead=2):
            yield _batch(batch.columns)

    parts = [Part(fragment.path, partial(batches, fragment)) for fragment in dataset.get_fragments()]
    return LocalSource(path, header, files.identity(), parts)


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


def _open_delta(path: str) -> LocalSource:
    try:
        table = DeltaTable(path)
    except (DeltaError, OSError) as error:
        raise InputError(f"Cannot read {path} as a Delta table: {error}") from None
    header = Header(delta_columns(table))

    def batches(columns: list[int]) -> Iterator[pa.RecordBatch]:
        for batch in delta_batches(table, [header[position] for position in columns], None):
            yield _batch(batch.columns)

    return LocalSource(
        path, header, {"format": "delta", "version": table.version()}, [Part(path, batches, False)]
    )
