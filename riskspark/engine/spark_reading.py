"""Opening files, tables and DataFrames for the Spark engine."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from riskspark.core.errors import InputError
from riskspark.core.locations import format_of, is_uri
from riskspark.engine.base import Frame
from riskspark.engine.spark_csv import SparkCsv, dialect_at
from riskspark.engine.spark_names import delta_table_at, quoted_name
from riskspark.engine.spark_parquet import parts_at, read_parquet
from riskspark.engine.spark_parts import files_at, partitions_at, with_partitions
from riskspark.engine.spark_session import delta_needed
from riskspark.engine.spark_source import SparkSource
from riskspark.engine.spark_times import as_duration, instants_of
from riskspark.inputs import values
from riskspark.inputs.dialect import Dialect
from riskspark.inputs.files import PACKAGED, Files, check_options, find_files
from riskspark.inputs.frames import instants_in, pandas_column
from riskspark.inputs.header import Header
from riskspark.inputs.notation import Notation
from riskspark.inputs.packaged import Packaged, read_packaged
from riskspark.inputs.parquet_parts import ParquetParts, unreadable_type
from riskspark.inputs.partitions import Partitions
from riskspark.inputs.settings import Input
from riskspark.inputs.text_files import dialect_of

GetSession = Callable[[], SparkSession]
"""It starts Spark when it is first called, so a wrong path or header fails before that wait."""

_PLAIN_ARROW_TYPES = (pa.string(), pa.binary(), pa.bool_(), pa.float32(), pa.float64(), pa.date32())
_READABLE_TYPES = (
    *(T.NumericType, T.BooleanType, T.StringType, T.BinaryType),
    *(T.DateType, T.TimestampType, T.TimestampNTZType, T.DayTimeIntervalType),
)


def open_source(session: GetSession, source: Input, data: Frame) -> SparkSource:
    """Open the DataFrame `data`, or without one the catalog table, URI or path of `source`."""
    if data is not None and not isinstance(data, pd.DataFrame | DataFrame):
        raise InputError(f"The data must be a DataFrame, a path or a table name, not {type(data).__name__}.")
    try:
        opened = _open(session, source, data)
    except AnalysisException as error:
        raise InputError(f"Cannot read {source.table or source.path}: {str(error).splitlines()[0]}") from None
    has_notation = opened.identity.get("format") in ("csv", *PACKAGED)  # Their readers work it out.
    if not has_notation:
        opened.header.notation = Notation.of(source)
    return opened


def _open(session: GetSession, source: Input, data: Frame) -> SparkSource:
    if data is not None or source.table:
        check_options(source, "a table")
    if isinstance(data, pd.DataFrame):
        return _open_pandas(session, data)
    if data is not None:
        return _source_of_frame("Spark DataFrame", data, {}, in_session_zone=True)
    if source.table:
        return _open_catalog_table(session(), source.table)
    assert source.path
    if is_uri(source.path):
        return _open_uri(session, source.path, source)
    return _open_path(session, source.path, source)


def _open_path(session: GetSession, path: str, source: Input) -> SparkSource:
    """Open a file or a folder that the driver can look into."""
    files = find_files(Path(path), source.format)
    check_options(source, files.format)
    opened = _open_files(session, path, files, source)
    opened.header.notes += files.notes
    return opened


def _open_files(session: GetSession, path: str, files: Files, source: Input) -> SparkSource:
    if files.format in PACKAGED:
        packaged = read_packaged(files.parts[0], files.format, source)
        return _source_on_driver(session, path, packaged, files.identity())
    if files.format == "delta":
        return _open_delta(session(), path)
    if any(part.name.startswith((".", "_")) for part in files.parts):
        raise InputError(f"Spark skips files whose names start with '.' or '_': rename {path}.")
    if files.format == "csv":
        return _open_csv_files(session, path, files, source)
    assert files.parquet
    partitions = files.partitions(path, files.parquet.names)
    return _source_of_parquet(session, path, files.parquet, partitions, files.identity())


def _open_uri(session: GetSession, uri: str, source: Input) -> SparkSource:
    """Open what only Spark can look into. Without an ending or a stated format, it is a Delta table."""
    file_format = source.format or format_of(uri) or "delta"
    check_options(source, file_format)
    if file_format in PACKAGED:
        raise InputError(
            f"A file of {file_format} is read by the driver: copy {uri} to a path there, such as a volume."
        )
    if file_format == "delta":
        return _open_delta(session(), uri)
    identity = {"format": file_format}
    files = files_at(session(), uri, file_format)
    if file_format == "parquet":
        table = parts_at(session(), files)
        return _source_of_parquet(session, uri, table, partitions_at(uri, files, table.names), identity)
    dialect = dialect_at(session(), uri, files, source)
    return _source_of_csv(session, uri, files, dialect, partitions_at(uri, files, dialect.header), identity)


def _open_pandas(session: GetSession, data: pd.DataFrame) -> SparkSource:
    def read(columns: list[int]) -> list[pa.Array]:
        return [pandas_column(data, position) for position in columns]

    header = Header(map(str, data.columns))
    header.instants = instants_in(data)
    return _source_on_driver(session, "pandas DataFrame", Packaged(header, read), {})


def _open_catalog_table(spark: SparkSession, table: str) -> SparkSource:
    """Open a table of the catalog. If it is a Delta table, every later reading is of its present version."""
    name = quoted_name(table)
    frame = spark.read.table(name)
    identity: dict[str, Any] = {}
    with suppress(Exception):  # A view, or a table that is not Delta, has no versions.
        version = _latest_version(spark, name)
        frame = spark.read.option("versionAsOf", version).table(name)
        identity = {"format": "delta", "version": version}
    return _source_of_frame(table, frame, identity, in_session_zone=True)


def _open_delta(spark: SparkSession, path: str) -> SparkSource:
    """Open the latest version of a Delta table. Every later reading is of that version."""
    with delta_needed():
        _ = spark.read.format("delta").load(path).schema  # Spark Connect opens nothing until it is asked.
    version = _latest_version(spark, delta_table_at(path))
    frame = spark.read.format("delta").option("versionAsOf", version).load(path)
    return _source_of_frame(path, frame, {"format": "delta", "version": version})


def _latest_version(spark: SparkSession, table: str) -> int:
    return int(spark.sql(f"DESCRIBE HISTORY {table} LIMIT 1").collect()[0].version)


def _open_csv_files(session: GetSession, path: str, files: Files, source: Input) -> SparkSource:
    misnamed = [part for part in files.parts if part.suffix.lower() == ".gz" and part.suffix != ".gz"]
    if misnamed:
        raise InputError(f"Spark knows gzip by the ending .gz, in small letters: rename {misnamed[0]}.")
    dialect = dialect_of(files.parts, source)
    partitions = files.partitions(path, dialect.header)
    return _source_of_csv(session, path, list(map(str, files.parts)), dialect, partitions, files.identity())


def _source_of_parquet(
    session: GetSession, name: str, table: ParquetParts, partitions: Partitions, identity: dict[str, Any]
) -> SparkSource:
    header = Header([*table.names, *partitions.names], notes=partitions.notes)
    header.instants = table.instants()

    def frame(columns: list[int]) -> DataFrame:
        stored = {f"c{position}": header[position] for position in columns if position < len(table.names)}
        in_folders = {f"c{position}": header[position] for position in columns if position >= len(table.names)}
        return with_partitions(read_parquet(session(), table, stored), table.parts, partitions, in_folders)

    return SparkSource(name, header, frame, identity)


def _source_of_frame(
    name: str, whole: DataFrame, identity: dict[str, Any], in_session_zone: bool = False
) -> SparkSource:
    """Return the source of a DataFrame, whose rows have no order."""
    fields = whole.schema.fields
    renamed = whole.toDF(*[f"c{position}" for position in range(len(fields))])

    def frame(columns: list[int]) -> DataFrame:
        return renamed.select(*[_readable(F.col(f"c{at}"), fields[at], name).alias(f"c{at}") for at in columns])

    header = Header(whole.columns)
    header.instants = instants_of(whole, in_session_zone)
    return SparkSource(name, header, frame, identity)


def _readable(column: Column, field: T.StructField, source: str) -> Column:
    """Return a column in a type that the workers can read, or refuse it."""
    if isinstance(field.dataType, T.NullType | T.CharType | T.VarcharType):
        return column.cast("string")
    if isinstance(field.dataType, T.YearMonthIntervalType | T.CalendarIntervalType):
        return as_duration(column, field.dataType.simpleString())
    if not _is_readable(field.dataType):
        raise unreadable_type(source, field.name, field.dataType.simpleString())
    return column


def _is_readable(kind: T.DataType) -> bool:
    if isinstance(kind, T.ArrayType):
        return _is_readable(kind.elementType)
    if isinstance(kind, T.StructType):
        return all(_is_readable(field.dataType) for field in kind.fields)
    return isinstance(kind, _READABLE_TYPES)


def _source_on_driver(session: GetSession, name: str, whole: Packaged, identity: dict[str, Any]) -> SparkSource:
    """Return the source of a table that the driver holds. Only the columns that are used go to Spark."""

    def frame(columns: list[int]) -> DataFrame:
        arrays = [_in_a_type_of_spark(array) for array in whole.columns(columns)]
        by_name = {f"c{position}": array for position, array in zip(columns, arrays, strict=True)}
        table = pa.table({**by_name, "position": np.arange(len(arrays[0]))})
        return session().createDataFrame(table)

    return SparkSource(name, whole.header, frame, identity)


def _source_of_csv(
    session: GetSession,
    name: str,
    files: list[str],
    dialect: Dialect,
    partitions: Partitions,
    identity: dict[str, Any],
) -> SparkSource:
    csv = SparkCsv(dialect, name)
    stored = dialect.header
    header = Header([*stored, *partitions.names], stored.notation, stored.notes + partitions.notes)

    def frame(columns: list[int]) -> DataFrame:
        in_files = [position for position in columns if position < len(stored)]
        in_folders = {f"c{position}": header[position] for position in columns if position >= len(stored)}
        return with_partitions(csv.cleaned(csv.read(session(), files), in_files), files, partitions, in_folders)

    is_compressed = any(file.endswith(".gz") for file in files)
    splits = not (csv.multiline or is_compressed)
    return SparkSource(name, header, frame, identity, csv.leading_records, splits)


def _in_a_type_of_spark(column: pa.Array) -> pa.Array:
    """Spark has no nanoseconds. A type that it lacks, such as an unsigned integer, goes as its exact text."""
    if pa.types.is_timestamp(column.type):
        return column.cast(pa.timestamp("us", column.type.tz or "UTC"), safe=False)
    if pa.types.is_duration(column.type):
        return column.cast(pa.duration("us"), safe=False)
    kind = column.type
    is_plain = kind in _PLAIN_ARROW_TYPES or pa.types.is_signed_integer(kind) or pa.types.is_decimal128(kind)
    return column if is_plain else values.texts(column)
