"""A table that the driver holds whole, such as a model's rates, from a file, a DataFrame or the job itself."""

from collections.abc import Collection, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from riskspark.core.errors import InputError, JobError, listing
from riskspark.core.locations import is_uri, located
from riskspark.core.settings import Location
from riskspark.inputs import values
from riskspark.inputs.column_map import ColumnMap
from riskspark.inputs.failed_cells import reject_failed_cells
from riskspark.inputs.files import PACKAGED, check_options, find_files
from riskspark.inputs.frames import pandas_column
from riskspark.inputs.header import Header, looks_like_data
from riskspark.inputs.notation import Notation
from riskspark.inputs.packaged import read_packaged
from riskspark.inputs.people import Rejections
from riskspark.inputs.settings import Meanings, Reading, TableSource
from riskspark.inputs.text_files import csv_records, dialect_of

_MEGABYTE = 1 << 20
MOST_MEGABYTES = 512
"""The size of the largest file that is taken for a small table."""
_RATE_COLUMNS = ("hazard", "competing_hazard", "rate")
_MISSPELLING_SIMILARITY = 0.8
"""From this similarity on, by difflib's ratio, a name under `columns` is taken for a misspelt one of ours."""


class _Keys(Meanings, Reading):
    """Where a small table is, how it is written, and what its columns and codes stand for."""

    path: Location | None = None
    """The file, on the driver. A relative path starts from the job file's folder."""
    data: Any = None
    """A pandas DataFrame, or a list of values for each column, in place of `path`."""


class SmallTable(NamedTuple):
    """A table's columns, with numbers and dates in the standard spelling."""

    source: str
    """What a message calls the table."""
    columns: dict[str, pa.Array]


class _RawTable(NamedTuple):
    """A table as it is written."""

    source: str
    header: Header
    arrays: list[pa.Array]


def names_a_table(entry: object) -> bool:
    """Return whether the value of a key is a path, or keys among which is a `path` or a table under `data`."""
    if not isinstance(entry, Mapping):
        return isinstance(entry, str | Path)
    data = entry.get("data")
    return isinstance(entry.get("path"), str | Path) or isinstance(data, pd.DataFrame) or _is_lists(data)


def _is_lists(entry: object) -> bool:
    return isinstance(entry, Mapping) and all(isinstance(column, list) for column in entry.values())


def load_columns(entry: object, folder: Path, key: str, wanted: Collection[str] = ()) -> SmallTable:
    """Return the table that is the value of a `key`: a file, a DataFrame, or a list of values for each column.

    A column that matches one of the `wanted` names, whatever its letter case and spacing, gets that name.
    """
    keys = _keys_of(entry, key)
    source, header, arrays = _open(keys, folder, key)
    if not arrays or len(arrays[0]) == 0:
        raise InputError(f"{source} has no rows.")
    if (
        wanted
        and looks_like_data(header)
        and not any(map(header.matching, [*wanted, *filter(None, keys.columns.values())]))
    ):
        raise InputError(f"{source} has none of the columns that it needs. {header.described()}")

    def first_rows(positions: tuple[int, ...]) -> list[pa.Array]:
        return [arrays[position] for position in positions]

    header.first_rows = first_rows
    meanings = {name: getattr(keys, name) for name in Meanings.model_fields}
    column_map = ColumnMap(header, TableSource(**meanings), key)
    positions = _positions_by_name(_RawTable(source, header, arrays), column_map, keys, wanted)
    _check_meanings(keys, key, wanted, positions)

    described = {*keys.columns, *keys.missing, *keys.values, *keys.units, *keys.exact_values}
    for name in positions:
        if name and (name in wanted or name in described or not wanted):
            column_map.choose(key, (name,))
    column_map.check_unused(wanted)
    read = column_map.positions
    columns = column_map.named([arrays[position] for position in read], len(arrays[0]))
    if wanted and header.has_failed_cells:
        rejections = Rejections(len(arrays[0]))
        reject_failed_cells(columns, rejections)
        rejections.refuse(source, columns)
    for name, position in positions.items():
        if name not in columns:
            columns[name] = header.notation.standard(arrays[position], name, position, read)
    return SmallTable(source, {name: columns[name] for name in positions})


def _positions_by_name(
    table: _RawTable, column_map: ColumnMap, keys: _Keys, wanted: Collection[str]
) -> dict[str, int]:
    """Return the position of each column that is not hidden, under our name for it if it has one."""
    source, header, arrays = table
    mapped = {ours: column_map.position(ours) for ours, theirs in keys.columns.items() if theirs}
    described = [*wanted, *keys.missing, *keys.values, *keys.units, *keys.exact_values, *keys.columns]
    our_names = {theirs: ours for ours in described for theirs in header.matching(ours, taken=wanted)}
    positions: dict[str, int] = {}
    for position, theirs in enumerate(header):
        name = our_names.get(theirs, theirs)
        if position in mapped.values():
            positions |= {ours: at for ours, at in mapped.items() if at == position}
        elif name in positions and name not in mapped:
            raise InputError(f"{source} has two columns of one name: {listing(header)}.")
        elif name not in keys.columns and (theirs or not values.blank(values.texts(arrays[position])).all()):
            positions[name] = position
    return positions


def _check_meanings(keys: _Keys, key: str, wanted: Collection[str], present: Collection[str]) -> None:
    """Refuse a misspelt name under `columns`, and a unit of time for a rate, which would divide it."""
    absent = [name for name in wanted if name not in present]
    for name in keys.columns:
        meant = get_close_matches(name, absent, 1, _MISSPELLING_SIMILARITY)
        if meant and name not in wanted:
            raise JobError(f"{key}.columns sets {name!r}, which nothing reads. Did you mean {meant[0]!r}?")
    for name in _RATE_COLUMNS:
        if keys.units.get(name) in ("months", "weeks", "days"):
            raise JobError(f"{key}.units: {name} is per person-year, or per_1000 or per_100000 of them.")


def inline(entry: object, folder: Path, key: str) -> dict[str, list[Any]]:
    """Return a small table as JSON data, which `load_columns` takes back."""
    columns = load_columns(entry, folder, key).columns
    return {name: values.texts(column).to_pylist() for name, column in columns.items()}


def _keys_of(entry: object, key: str) -> _Keys:
    """Return the keys of a small table, which may have been given by itself or by its path alone."""
    if isinstance(entry, pd.DataFrame) or _is_lists(entry):
        return _Keys(data=entry)
    if names_a_table(entry):
        keys = _Keys.parse(entry if isinstance(entry, Mapping) else {"path": entry}, key)
        if keys.path and keys.data is not None:
            raise JobError(f"{key}: give path or data, not both.")
        if not (keys.path and is_uri(keys.path)):
            return keys
    raise JobError(f"{key} must be a file that the driver can open, or a pandas DataFrame, not {entry!r:.80}.")


def _open(keys: _Keys, folder: Path, key: str) -> _RawTable:
    if keys.path:
        return _from_file(Path(located(keys.path, folder)), keys, key)
    check_options(keys, "a table")
    if isinstance(keys.data, pd.DataFrame):
        names = map(str, keys.data.columns)
        arrays = [pandas_column(keys.data, position) for position in range(len(keys.data.columns))]
        table = _RawTable(f"The {key} DataFrame", Header(names), arrays)
    else:
        table = _from_lists(keys.data, key)
    table.header.notation = Notation.of(keys)
    return table


def _from_lists(columns: Mapping[Any, list[Any]], key: str) -> _RawTable:
    source = f"The table under {key}"
    if len(set(map(len, columns.values()))) > 1:
        raise InputError(f"{source} has columns of different lengths.")
    arrays = []
    for column in columns.values():
        arrays.append(pa.array([None if value is None else str(value) for value in column], pa.string()))
    return _RawTable(source, Header(map(str, columns)), arrays)


def _from_file(path: Path, options: Reading, key: str) -> _RawTable:
    file_format = find_files(path, None).format
    if path.is_dir():
        raise InputError(f"{path} is a folder: give the {key} as one file.")
    if path.stat().st_size > MOST_MEGABYTES * _MEGABYTE:
        raise InputError(f"{path} is over {MOST_MEGABYTES} MB, too large to be the {key}: check the path.")
    check_options(options, file_format)

    if file_format == "parquet":
        table = pq.read_table(path)
        header = Header(table.column_names, Notation.of(options))
        return _RawTable(str(path), header, [column.combine_chunks() for column in table.columns])
    if file_format in PACKAGED:
        packaged = read_packaged(path, file_format, options)
        return _RawTable(str(path), packaged.header, packaged.columns(list(range(len(packaged.header)))))
    return _from_text_file(path, options)


def _from_text_file(path: Path, options: Reading) -> _RawTable:
    dialect = dialect_of([path], options)
    records = list(csv_records(path, dialect))
    for row, record in enumerate(records, start=1):
        if len(record) != len(dialect.header):
            ends_short = row == len(records) and len(record) < len(dialect.header)
            hint = " The file may be cut short: copy it again." if ends_short else ""
            raise InputError(
                f"{path}: row {row} has {len(record)} fields, the header {len(dialect.header)}.{hint}"
            )
    return _RawTable(str(path), dialect.header, [pa.array(column) for column in zip(*records, strict=True)])
