"""Files, Delta tables and pandas frames as streams of Arrow batches, for the local engine.

Every batch has the columns that were asked for, and then one that says whether each record is ragged.
"""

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
from deltalake import DeltaTable
from deltalake.exceptions import DeltaError

from riskspark.core.errors import InputError, SetupError
from riskspark.core.locations import format_of, is_uri
from riskspark.inputs import values
from riskspark.inputs.dialect import Dialect
from riskspark.inputs.files import PACKAGED, Files, check_options, find_files
from riskspark.inputs.frames import instants_in, pandas_column
from riskspark.inputs.header import Header
from riskspark.inputs.notation import Notation
from riskspark.inputs.packaged import read_packaged
from riskspark.inputs.parquet_parts import ParquetParts, in_type, stored_batches, unreadable_type
from riskspark.inputs.partitions import Partitions
from riskspark.inputs.settings import Input
from riskspark.inputs.text_files import csv_records, dialect_of
from riskspark.inputs.time_zones import UTC, Instants

CSV_BLOCK_BYTES = 8 << 20
"""How much of a CSV file Arrow parses at a time."""


@dataclass(frozen=True)
class Part:
    """One file of an input, or the whole of an input that is not read by files."""

    name: str
    read: Callable[[list[int]], Iterable[pa.RecordBatch]]
    """It streams the columns at the positions that it is given."""
    ordered: bool = True
    """Whether the rows have an order, and so a number that a user can look up."""


@dataclass(frozen=True)
class LocalSource:
    """An input whose header has been read."""

    name: str
    header: Header
    identity: dict[str, Any]
    parts: list[Part]

    def read(self, columns: list[int]) -> Iterator[pa.RecordBatch]:
        """Stream the columns at these positions from each part in turn."""
        for part in self.parts:
            yield from part.read(columns)


def open_source(source: Input, data: pd.DataFrame | None, batch_rows: int) -> LocalSource:
    """Open the DataFrame `data`, or without one the path or URI of `source`."""
    if data is not None:
        check_options(source, "a table")
        return _open_pandas(data, source)
    path = source.path
    assert path
    files = _files_at(path, source.format)
    check_options(source, files.format)
    if files.format in PACKAGED:
        return _open_packaged(path, files, source)
    if files.format == "csv":
        return _open_csv(path, files, source, batch_rows)
    if files.format == "delta":
        return _open_delta(path, source)
    return _open_parquet(path, files, source, batch_rows)


def delta_columns(table: DeltaTable) -> list[str]:
    """Return the names of a Delta table's columns."""
    return [field.name for field in table.schema().fields]


def delta_batches(table: DeltaTable, names: list[str] | None, where: str | None) -> Iterator[pa.RecordBatch]:
    """Stream the named columns of the rows that meet the SQL condition `where`. None means all.

    This uses deltalake's own scan, which honours deletion vectors and renamed columns.
    """
    for batch in pa.RecordBatchReader.from_stream(table.scan(names, where)):
        yield pa.record_batch([_plainly_typed(column) for column in batch.columns], names=batch.schema.names)


def _plainly_typed(column: pa.Array) -> pa.Array:
    """Undo the dictionaries and string views in which deltalake returns some columns."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_string_view(column.type):
        column = column.cast(pa.string())
    return column


def _files_at(path: str, stated_format: str | None) -> Files:
    if not is_uri(path):
        return find_files(Path(path), stated_format)
    if (stated_format or format_of(path) or "delta") != "delta":
        raise SetupError(f"From a URI the local engine reads only Delta tables: use Spark for {path}.")
    return Files("delta")


def _batch_of(columns: Iterable[pa.Array], ragged: pa.Array | None = None) -> pa.RecordBatch:
    """Return a batch of the columns and then `ragged`. By default no record is ragged."""
    arrays = list(columns)
    if ragged is None:
        ragged = pa.repeat(False, len(arrays[0]))
    arrays.append(ragged)
    return pa.record_batch(arrays, names=[str(index) for index in range(len(arrays))])


def _open_pandas(data: pd.DataFrame, source: Input) -> LocalSource:
    def read(columns: list[int]) -> list[pa.RecordBatch]:
        return [_batch_of(pandas_column(data, position) for position in columns)]

    name = "pandas DataFrame"
    header = Header(map(str, data.columns), Notation.of(source))
    header.instants = instants_in(data)
    return LocalSource(name, header, {}, [Part(name, read)])


def _open_packaged(path: str, files: Files, source: Input) -> LocalSource:
    """Open a spreadsheet, or a file of SAS, Stata or SPSS. These are read whole."""
    packaged = read_packaged(files.parts[0], files.format, source)
    packaged.header.notes += files.notes

    def read(columns: list[int]) -> list[pa.RecordBatch]:
        return [_batch_of(packaged.columns(columns))]

    return LocalSource(path, packaged.header, files.identity(), [Part(path, read)])


def _open_csv(path: str, files: Files, source: Input, batch_rows: int) -> LocalSource:
    dialect = dialect_of(files.parts, source)

    def read(file: Path, columns: list[int]) -> Iterator[pa.RecordBatch]:
        fields = dialect.fields_in(file)
        return _csv_batches(file, dialect, batch_rows, [fields[position] for position in columns])

    return _source_of_parts(path, files, dialect.header, read)


_ReadFile = Callable[[Path, list[int]], Iterator[pa.RecordBatch]]


def _source_of_parts(path: str, files: Files, stored: Header, read: _ReadFile) -> LocalSource:
    """Return the source of files that have the columns `stored`, and after them those of their folders."""
    partitions = files.partitions(path, stored)
    header = Header([*stored, *partitions.names], stored.notation, stored.notes)
    header.notes += files.notes + partitions.notes
    header.instants = stored.instants
    if partitions.names:
        read = partial(_with_partitions, read, len(stored), partitions)
    return LocalSource(
        path, header, files.identity(), [Part(str(file), partial(read, file)) for file in files.parts]
    )


def _with_partitions(
    read: _ReadFile, stored_columns: int, partitions: Partitions, file: Path, columns: list[int]
) -> Iterator[pa.RecordBatch]:
    """Stream columns of which some may be in the file, and some in the names of its folders."""
    in_file = [position for position in columns if position < stored_columns]
    for batch in read(file, in_file or [0]):
        *arrays, ragged = batch.columns
        by_position = dict(zip(in_file, arrays, strict=False))
        for position in set(columns) - set(in_file):
            value = partitions.value(file.as_posix(), partitions.names[position - stored_columns])
            by_position[position] = pa.repeat(pa.scalar(value, pa.string()), len(batch))
        yield _batch_of([by_position[position] for position in columns], ragged)


def _csv_batches(path: Path, dialect: Dialect, batch_rows: int, columns: list[int]) -> Iterator[pa.RecordBatch]:
    """Use Arrow's reader for as long as the records are regular UTF-8, then Python's, which can read any."""
    records_read = 0
    if dialect.encoding == "utf-8":
        with suppress(pa.ArrowInvalid):
            for batch in _regular_csv_batches(path, dialect, columns):
                yield batch
                records_read += len(batch)
            return
    remaining = islice(csv_records(path, dialect), records_read, None)
    width = len(dialect.header)
    while records := list(islice(remaining, batch_rows)):
        ragged = pa.array([len(record) != width for record in records])
        yield _batch_of([_field_of(records, position) for position in columns], ragged)


def _field_of(records: list[list[str]], position: int) -> pa.Array:
    """Return one field of each record. It is blank where a record is too short to have it."""
    return pa.array([record[position] if position < len(record) else "" for record in records])


def _regular_csv_batches(path: Path, dialect: Dialect, columns: list[int]) -> Iterator[pa.RecordBatch]:
    """Read with Arrow, and raise `ArrowInvalid` at a record that is ragged or may be empty."""
    names = [f"f{position}" for position in range(len(dialect.header))]
    wanted = [names[position] for position in columns]
    compression = "gzip" if path.suffix.lower() == ".gz" else None
    reader = pacsv.open_csv(
        pa.input_stream(path, compression),
        pacsv.ReadOptions(column_names=names, skip_rows=dialect.lines_before, block_size=CSV_BLOCK_BYTES),
        pacsv.ParseOptions(delimiter=dialect.delimiter, newlines_in_values=dialect.multiline),
        pacsv.ConvertOptions(column_types=dict.fromkeys(wanted, pa.string()), include_columns=wanted),
    )
    for batch in reader:
        if _has_a_blank_row(batch):  # Only the fields that were not read can tell whether its record is empty.
            raise pa.ArrowInvalid
        yield _batch_of(batch.columns)


def _has_a_blank_row(batch: pa.RecordBatch) -> bool:
    candidates = batch.filter(values.blank(batch.column(0)))
    all_blank = np.all([values.blank(column) for column in candidates.columns], axis=0)
    return bool(all_blank.any())


def _open_parquet(path: str, files: Files, source: Input, batch_rows: int) -> LocalSource:
    assert files.parquet
    header = Header(files.parquet.names, Notation.of(source))
    header.instants = files.parquet.instants()
    return _source_of_parts(path, files, header, partial(_parquet_batches, files.parquet, batch_rows))


def _parquet_batches(
    table: ParquetParts, batch_rows: int, file: Path, positions: list[int]
) -> Iterator[pa.RecordBatch]:
    part = str(file)
    columns = [table.column(table.names[position]) for position in positions]
    fields = [column.stored[part] for column in columns if part in column.stored]
    for batch in stored_batches(part, fields, batch_rows):
        arrays = iter(batch.columns)
        yield _batch_of(
            in_type(next(arrays), column.type) if part in column.stored else pa.nulls(len(batch), column.type)
            for column in columns
        )


def _open_delta(path: str, source: Input) -> LocalSource:
    """Open the latest version of a Delta table. Every later reading is of that version."""
    try:
        table = DeltaTable(path)
    except (DeltaError, OSError) as error:
        raise InputError(f"Cannot read {path} as a Delta table: {error}") from None
    header = Header(delta_columns(table), Notation.of(source))
    types = [field.type.type for field in table.schema().fields]
    header.instants = Instants({position: UTC for position, kind in enumerate(types) if kind == "timestamp"})

    def read(columns: list[int]) -> Iterator[pa.RecordBatch]:
        names = [header[position] for position in columns]
        for field in table.schema().fields:
            if field.name in names and '"variant"' in field.type.to_json():
                raise unreadable_type(path, field.name, "variant")
        try:
            for batch in delta_batches(table, names, None):
                yield _batch_of(batch.columns)
        except (DeltaError, pa.ArrowException, OSError) as error:
            raise InputError(f"Cannot read {path} as a Delta table: {error}") from None

    identity = {"format": "delta", "version": table.version()}
    return LocalSource(path, header, identity, [Part(path, read, ordered=False)])
