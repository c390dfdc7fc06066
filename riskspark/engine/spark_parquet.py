"""Parquet files as a Spark DataFrame.

Spark is told the type of each column that it reads. Left to itself it would take the types of one part for
those of all, and refuse a file for the type of a column that nothing reads.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial, reduce

import pyarrow as pa
from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type, to_arrow_schema

from riskspark.core.errors import InputError
from riskspark.engine.spark_files import Hadoop, hadoop_for, opened_by_hadoop
from riskspark.engine.spark_names import in_backticks, literal_path
from riskspark.engine.spark_parts import listing_on_driver
from riskspark.engine.spark_source import file_and_block
from riskspark.inputs.parquet_parts import Contents, ParquetParts, footer_schema, plain_type, unreadable_type

_FOOTERS_AT_ONCE = 16
_NANOSECONDS_AS_INTEGERS = "spark.sql.legacy.parquet.nanosAsLong"
_MICROSECONDS = {"s": "* 1000000", "ms": "* 1000", "us": "", "ns": "div 1000"}
"""The SQL that turns a count of each unit into one of microseconds."""
_WIDER_THAN_UNSIGNED = {
    pa.uint8(): T.ShortType(),
    pa.uint16(): T.IntegerType(),
    pa.uint32(): T.LongType(),
    pa.uint64(): T.DecimalType(20, 0),
}


def parts_at(spark: SparkSession, files: Sequence[str]) -> ParquetParts:
    """Read the footer of each of some files that only Spark can open."""
    schema_of = partial(_schema_at, spark, hadoop_for(spark, files[0]))
    with ThreadPoolExecutor(_FOOTERS_AT_ONCE) as threads:
        schemas = dict(zip(files, threads.map(schema_of, files), strict=True))
    return ParquetParts(schemas, partial(_contents, spark))


def _schema_at(spark: SparkSession, hadoop: Hadoop | None, file: str) -> pa.Schema:
    if hadoop:
        with opened_by_hadoop(hadoop, file) as opened:
            if opened:
                return footer_schema(file, opened.size, opened.read)
    try:  # This takes a job for each file, and misses the types that only Arrow's own metadata give.
        return to_arrow_schema(spark.read.parquet(literal_path(file)).schema)
    except PySparkException as error:
        raise InputError(f"Cannot read {file} as Parquet: {str(error).splitlines()[0]}") from None


def _contents(spark: SparkSession, parts: list[str], field: pa.Field) -> Contents:
    """Read one column of some files. See `parquet_parts.LookAt`."""
    value = _stored_value(field)
    has_value = ~F.isnan(value) & value.isNotNull() if pa.types.is_floating(field.type) else _has_text(value)
    is_exact_number = pa.types.is_integer(field.type) or pa.types.is_decimal(field.type)
    magnitude = F.abs(value.cast("double")) if is_exact_number else F.lit(0)
    (row,) = _read(spark, parts, [field]).agg(F.bool_or(has_value), F.max(magnitude)).collect()
    return Contents(bool(row[0]), row[1] or 0)


def _has_text(value: Column) -> Column:
    return F.trim(value.cast("string")) != ""


def read_parquet(spark: SparkSession, table: ParquetParts, names: Mapping[str, str]) -> DataFrame:
    """Return some columns, and each row's `file` and `block`. `names` has the column for each new name."""
    columns = {alias: table.column(name) for alias, name in names.items()}
    for name in names.values():
        _require_no_twin(table, name)
    parts_by_fields = defaultdict(list)
    for part in table.parts:
        parts_by_fields[tuple(column.stored.get(part) for column in columns.values())].append(part)

    frames = []
    for fields, parts in parts_by_fields.items():
        rows = _read(spark, parts, [field for field in fields if field is not None])
        selected = []
        for (alias, column), field in zip(columns.items(), fields, strict=True):
            common_type = _spark_type(pa.field(names[alias], column.type), parts[0])
            selected.append(_in_common_type(field, common_type).alias(alias))
        frames.append(rows.select(*selected, *file_and_block(rows)))
    return reduce(lambda rows, more: rows.union(more), frames)


def _require_no_twin(table: ParquetParts, name: str) -> None:
    twins = [other for other in table.names if other.lower() == name.lower() and other != name]
    if twins:
        raise InputError(
            f"{table.parts[0]} has the columns {name!r} and {twins[0]!r}, which differ only by case, so that "
            "Spark cannot tell them apart. Rename one, or use --engine local."
        )


def _read(spark: SparkSession, parts: list[str], fields: list[pa.Field]) -> DataFrame:
    """Return some columns of files that store them alike."""
    schema = T.StructType()
    for field in fields:
        if _is_in_nanoseconds(field.type) and spark.conf.get(_NANOSECONDS_AS_INTEGERS, "false") != "true":
            raise InputError(
                f"The column {field.name} of {parts[0]} is in nanoseconds, which this Spark session cannot "
                f"read. Set {_NANOSECONDS_AS_INTEGERS} to true, or save it as dates or in microseconds."
            )
        is_count = _is_in_nanoseconds(field.type) or pa.types.is_duration(field.type)
        schema.add(field.name, T.LongType() if is_count else _spark_type(field, parts[0]))
    with listing_on_driver(spark, parts):
        return spark.read.schema(schema).parquet(*map(literal_path, parts))


def _is_in_nanoseconds(kind: pa.DataType) -> bool:
    return bool(pa.types.is_timestamp(kind) and kind.unit == "ns")


def _stored_value(field: pa.Field) -> Column:
    """Return a column that `_read` has read, which has UUIDs as bytes, and some times as counts."""
    name = in_backticks(field.name)
    kind = field.type
    if kind == pa.uuid():
        return F.regexp_replace(F.lower(F.hex(F.col(name))), "(.{8})(.{4})(.{4})(.{4})", "$1-$2-$3-$4-")
    if not (pa.types.is_duration(kind) or _is_in_nanoseconds(kind)):
        return F.col(name)
    microseconds = f"({name} {_MICROSECONDS[kind.unit]})"
    duration = f"{microseconds} * INTERVAL '0.000001' SECOND"
    if pa.types.is_duration(kind):
        return F.expr(duration)
    return F.expr(
        f"timestamp_micros({microseconds})" if kind.tz else f"TIMESTAMP_NTZ '1970-01-01' + {duration}"
    )


def _in_common_type(field: pa.Field | None, common_type: T.DataType) -> Column:
    """Return one part's values in the type that is common to all. Without a field they are blank."""
    if field is None:
        return F.lit(None).cast(common_type)
    value = _stored_value(field)
    if pa.types.is_float32(field.type) and common_type == T.DoubleType():
        value = value.cast("string")  # The float32 61.4 means 61.4, and not 61.400001526.
    return value.cast(common_type)


def _spark_type(field: pa.Field, part: str) -> T.DataType:
    """Return the type in which Spark holds a column, or refuse the column if Spark has none."""
    if field.type == pa.uuid():
        return T.BinaryType()
    kind = plain_type(field.type)
    if kind in _WIDER_THAN_UNSIGNED:
        return _WIDER_THAN_UNSIGNED[kind]
    if pa.types.is_decimal(kind) and kind.precision <= 38:
        return T.DecimalType(kind.precision, kind.scale)
    if pa.types.is_fixed_size_binary(kind):
        return T.BinaryType()
    if not _lacks_spark_type(kind):
        try:
            return from_arrow_type(kind, prefer_timestamp_ntz=True)
        except PySparkException:
            pass
    raise unreadable_type(part, field.name, kind)


def _lacks_spark_type(kind: pa.DataType) -> bool:
    """Say whether Spark would fail on a type, although pyspark may have a name for it."""
    if pa.types.is_nested(kind) and not pa.types.is_map(kind):
        inner_types = [kind.field(index).type for index in range(kind.num_fields)]
        return any(_lacks_spark_type(inner) or pa.types.is_temporal(inner) for inner in inner_types)
    is_too_wide = pa.types.is_decimal(kind) and kind.precision > 38
    return bool(pa.types.is_map(kind) or pa.types.is_time(kind) or pa.types.is_null(kind) or is_too_wide)
