"""The parts of a Parquet table, and the one type in which each column is read from all of them."""

import json
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.parquet as pq
from pyarrow.fs import LocalFileSystem

from riskspark.core.errors import InputError, listing
from riskspark.inputs import values
from riskspark.inputs.time_zones import Instants

_MARK = b"PAR1"
"""A Parquet file starts and ends with these bytes. Before the last ones stands the length of its footer."""
_END_BYTES = 8
_SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
_EXACT_INTEGERS_BELOW = 2**53
_MOST_DECIMAL_DIGITS = 38
_INTEGER_AS_DECIMAL = pa.decimal128(20, 0)

_EXTENSIONS_OF_TEXT = ("arrow.uuid", "arrow.json")
"""Any other extension type, such as a period of pandas, is stored as numbers that mean something else."""

_FORMAT = ds.ParquetFileFormat(coerce_int96_timestamp_unit="us")
"""In nanoseconds, Arrow's default for the timestamps that Spark writes, the year 9999 would wrap around."""

ReadBytes = Callable[[int, int], bytes]
"""It returns the bytes of a file from an offset on, and is given that offset and their number."""


class Contents(NamedTuple):
    """What some parts hold in one column."""

    has_values: bool
    """Whether any row is not blank."""
    largest_number: float
    """The largest absolute value in a column of integers or decimals, and 0 in any other."""


LookAt = Callable[[list[str], pa.Field], Contents]
"""It reads one column of some parts, in all of which it has the same type."""


def footer_schema(part: str, size: int, read: ReadBytes) -> pa.Schema:
    """Return the columns that a file's footer declares. Without a footer, the file is refused."""
    end = read(size - _END_BYTES, _END_BYTES) if size >= len(_MARK) + _END_BYTES else b""
    if not end.endswith(_MARK) and _MARK.startswith(read(0, min(size, len(_MARK)))):
        raise InputError(
            f"{part} is cut short: it lacks the footer with which a Parquet file ends. Copy or export it again."
        )
    footer_bytes = int.from_bytes(end[:4], "little") if end.endswith(_MARK) else 0
    tail_bytes = min(size, footer_bytes + _END_BYTES)
    with _naming_the_part(part):
        file = pq.ParquetFile(pa.BufferReader(_MARK + read(size - tail_bytes, tail_bytes)))
        return _declared_schema(file)


def schema_on_disk(path: Path) -> pa.Schema:
    """Return the columns that the footer of a file on the driver declares."""
    with _naming_the_part(str(path)), path.open("rb") as file:

        def read(offset: int, count: int) -> bytes:
            file.seek(offset)
            return file.read(count)

        return footer_schema(str(path), file.seek(0, os.SEEK_END), read)


def _declared_schema(file: pq.ParquetFile) -> pa.Schema:
    """Return Arrow's schema of a file, with the types that only Spark's way of writing them shows."""
    schema = file.schema_arrow
    spark_fields = json.loads((schema.metadata or {}).get(_SPARK_SCHEMA, "{}")).get("fields", [])
    spark_types = {field["name"]: str(field["type"]) for field in spark_fields}
    has_timestamps = any(map(pa.types.is_timestamp, schema.types))
    int96 = {column.path for column in file.schema if column.physical_type == "INT96"} if has_timestamps else ()

    fields = []
    for field in schema:
        kind = field.type
        spark_type = spark_types.get(field.name, "")
        if field.name in int96 and pa.types.is_timestamp(kind):
            kind = pa.timestamp("us", kind.tz or "UTC")
        elif spark_type.startswith("interval") and pa.types.is_integer(kind):
            kind = pa.duration("us") if pa.types.is_int64(kind) else pa.month_day_nano_interval()
        fields.append(pa.field(field.name, kind))
    return pa.schema(fields)


@contextmanager
def _naming_the_part(part: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"Cannot read {part} as Parquet: {error}") from None


def stored_batches(part: str, fields: Sequence[pa.Field], batch_rows: int) -> Iterator[pa.RecordBatch]:
    """Stream some columns of a file on the driver, in the types that its footer declares."""
    fragment = _FORMAT.make_fragment(part, LocalFileSystem())
    with _naming_the_part(part):
        yield from fragment.to_batches(pa.schema(fields), batch_size=batch_rows, batch_readahead=2)


def contents_on_disk(parts: list[str], field: pa.Field) -> Contents:
    """Read one column of some files on the driver. See `LookAt`."""
    is_exact_number = pa.types.is_integer(field.type) or pa.types.is_decimal(field.type)
    has_values = False
    largest = 0.0
    for part in parts:
        for batch in stored_batches(part, [field], batch_rows=1 << 16):
            column = batch.column(0)
            if not is_exact_number and not values.blank(values.texts(column)).all():
                return Contents(True, 0)
            if is_exact_number and column.null_count < len(column):
                has_values = True
                largest = max(largest, *(abs(float(end)) for end in pc.min_max(column).as_py().values()))
    return Contents(has_values, largest)


class ParquetColumn(NamedTuple):
    """How one column is read."""

    type: pa.DataType
    """The type that it has once it is read."""
    stored: Mapping[str, pa.Field]
    """Its name and type in each part. A part in which it is blank under an unrelated type is left out."""


class ParquetParts:
    """Files that must have the same columns, as one that lacked a column would be read as blanks.

    The order of the columns may differ, and so may their types where one type holds the values of all.
    """

    def __init__(self, schemas: Mapping[str, pa.Schema], look_at: LookAt = contents_on_disk) -> None:
        self.parts = list(schemas)
        self.names: list[str] = schemas[self.parts[0]].names
        self._schemas = schemas
        self._look_at = look_at
        self._columns: dict[str, ParquetColumn] = {}
        for part in self.parts[1:]:
            self._require_same_names(part)

    def _require_same_names(self, part: str) -> None:
        first = self.parts[0]
        if sorted(self._schemas[part].names) == sorted(self.names):
            return
        fields = [*self._schemas[first], *self._schemas[part]]
        own_names = self._schemas[part].names
        differing = {
            f"{field.name} ({plain_type(field.type)})"
            for field in fields
            if self.names.count(field.name) != own_names.count(field.name)
        }
        raise InputError(
            f"{part} and {first} differ in their columns: {listing(sorted(differing))}. "
            "Give every part the same."
        )

    def instants(self) -> Instants:
        """Return which columns hold instants, with the zone that the parts name for each."""
        zones: dict[str, str] = {}
        for schema in self._schemas.values():
            zones |= {field.name: field.type.tz for field in schema if getattr(field.type, "tz", None)}
        return Instants({position: zones[name] for position, name in enumerate(self.names) if name in zones})

    def column(self, name: str) -> ParquetColumn:
        """Return how a column is read. Only a column that a job reads can be refused for its type."""
        if name not in self._columns:
            self._columns[name] = self._reconciled(name)
        return self._columns[name]

    def _reconciled(self, name: str) -> ParquetColumn:
        if self.names.count(name) > 1:
            raise InputError(f"{self.parts[0]} has two columns named {name!r}: rename one.")
        parts_by_type: dict[pa.DataType, list[str]] = defaultdict(list)
        for part, schema in self._schemas.items():
            kind = schema.field(name).type
            if pa.types.is_interval(kind):
                raise unreadable_type(part, name, "interval of years and months")
            if isinstance(kind, pa.BaseExtensionType) and kind.extension_name not in _EXTENSIONS_OF_TEXT:
                raise unreadable_type(part, name, kind.extension_name)
            if not pa.types.is_null(kind):
                parts_by_type[kind].append(part)

        common_type = _common_type(list(parts_by_type))
        may_round = common_type == pa.float64() and not all(map(pa.types.is_floating, parts_by_type))
        if common_type is None or may_round:
            contents = {
                kind: self._look_at(parts, pa.field(name, kind)) for kind, parts in parts_by_type.items()
            }
            parts_by_type = {kind: parts for kind, parts in parts_by_type.items() if contents[kind].has_values}
            common_type = _common_type(list(parts_by_type))
            largest = max(of_type.largest_number for of_type in contents.values())
            if common_type is None or (common_type == pa.float64() and largest >= _EXACT_INTEGERS_BELOW):
                examples = [f"{plain_type(kind)} in {parts[0]}" for kind, parts in parts_by_type.items()]
                raise InputError(
                    f"The column {name} is {' and '.join(examples)}, and no one type holds all its values. "
                    "Give it the same type in every part."
                )
        stored = {part: pa.field(name, kind) for kind, parts in parts_by_type.items() for part in parts}
        return ParquetColumn(common_type, stored)


def unreadable_type(source: str, name: str, kind: object) -> InputError:
    """Return the error for a column that a job needs and whose type cannot be read."""
    return InputError(
        f"The column {name} of {source} has the type {kind}, which cannot be read. "
        "Make it a number, a date or text."
    )


def plain_type(kind: pa.DataType) -> pa.DataType:
    """Return a type without the details in which writers differ harmlessly."""
    if pa.types.is_dictionary(kind):
        return plain_type(kind.value_type)
    if pa.types.is_large_string(kind) or pa.types.is_string_view(kind):
        return pa.string()
    if isinstance(kind, pa.BaseExtensionType) and kind.extension_name in _EXTENSIONS_OF_TEXT:
        return pa.string()
    if pa.types.is_large_binary(kind) or pa.types.is_binary_view(kind):
        return pa.binary()
    return pa.date32() if pa.types.is_date(kind) else kind


def _common_type(stored_types: list[pa.DataType]) -> pa.DataType | None:
    """Return a type that holds the values of all these, or None. Without any, a column is blank text."""
    if len(stored_types) == 1 and pa.types.is_dictionary(stored_types[0]):
        return stored_types[0]
    kinds = set(map(plain_type, stored_types))
    if len(kinds) <= 1:
        return kinds.pop() if kinds else pa.string()
    if all(map(pa.types.is_duration, kinds)):
        return pa.duration("us")
    if all(pa.types.is_timestamp(kind) or pa.types.is_date(kind) for kind in kinds):
        zones = {getattr(kind, "tz", None) for kind in kinds}
        return pa.timestamp("us", zones.pop()) if len(zones) == 1 else None
    return _common_number_type(kinds)


def _common_number_type(kinds: set[pa.DataType]) -> pa.DataType | None:
    integers = set(filter(pa.types.is_integer, kinds))
    decimals = set(filter(pa.types.is_decimal, kinds))
    floats = set(filter(pa.types.is_floating, kinds))
    if kinds != integers | decimals | floats:
        return None
    if floats:
        return pa.float64()
    if not decimals and pa.uint64() not in integers:
        return pa.int64()
    if integers:
        decimals.add(_INTEGER_AS_DECIMAL)
    scale = max(kind.scale for kind in decimals)
    digits = scale + max(kind.precision - kind.scale for kind in decimals)
    return pa.decimal128(digits, scale) if digits <= _MOST_DECIMAL_DIGITS else None


def in_type(column: pa.Array, kind: pa.DataType) -> pa.Array:
    """Return one part's values in the type that is common to all the parts."""
    if column.type == kind:
        return column
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if column.type == pa.uuid():
        return pa.array([None if value is None else str(value) for value in column.to_pylist()], kind)
    if pa.types.is_floating(kind) and not pa.types.is_integer(column.type):
        column = column.cast(pa.string())  # The float32 61.4 means 61.4, and not 61.400001526.
    return column.cast(kind, safe=not pa.types.is_temporal(kind))
