"""A table that the driver holds whole, such as a model's rates, from a file, a DataFrame or the job itself."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from riskspark.core.errors import InputError, JobError, listing
from riskspark.core.locations import is_uri, located
from riskspark.core.settings import Location
from riskspark.inputs import values
from riskspark.inputs.failed_cells import reject_failed_cells
from riskspark.inputs.files import PACKAGED, check_options, find_files
from riskspark.inputs.frames import pandas_column
from riskspark.inputs.header import Header, looks_like_data
from riskspark.inputs.notation import Notation
from riskspark.inputs.packaged import read_packaged
from riskspark.inputs.people import Rejections
from riskspark.inputs.settings import Reading
from riskspark.inputs.text_files import csv_records, dialect_of
from riskspark.inputs.value_labels import with_labels

_MEGABYTE = 1 << 20
MOST_MEGABYTES = 512
"""The size of the largest file that is taken for a small table."""


class _File(Reading):
    """The file of a small table, and how it is written."""

    path: Location
    """The file, on the driver. A relative path starts from the job file's folder."""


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


def names_a_file(entry: object) -> bool:
    """Return whether the value of a key is a path, or keys among which is a `path`."""
    path = entry.get("path") if isinstance(entry, Mapping) else entry
    return isinstance(path, str | Path)


def load_columns(entry: object, folder: Path, key: str, wanted: Collection[str] = ()) -> SmallTable:
    """Return the table that is the value of a `key`: a file, a DataFrame, or a list of values for each column.

    A column that matches one of the `wanted` names, whatever its letter case and spacing, gets that name.
    """
    source, header, arrays = _open(entry, folder, key)
    if not arrays or len(arrays[0]) == 0:
        raise InputError(f"{source} has no rows.")
    if wanted and looks_like_data(header) and not any(map(header.matching, wanted)):
        raise InputError(f"{source} has none of the columns that it needs. {header.described()}")

    our_names = {theirs: ours for ours in wanted for theirs in header.matching(ours, taken=wanted)}
    positions: dict[str, int] = {}
    for position, theirs in enumerate(header):
        if not theirs and values.blank(values.texts(arrays[position])).all():
            continue
        name = our_names.get(theirs, theirs)
        if name in positions:
            raise InputError(f"{source} has two columns of one name: {listing(header)}.")
        positions[name] = position

    read = [position for name, position in positions.items() if name in wanted or not wanted]
    columns = {
        name: header.notation.standard(arrays[position], name, position, read)
        for name, position in positions.items()
    }
    for name, position in positions.items():
        columns[name] = with_labels(columns[name], header.labels.get(header[position]))
    if header.has_failed_cells:
        rejections = Rejections(len(arrays[0]))
        reject_failed_cells({name: columns[name] for name in columns if positions[name] in read}, rejections)
        rejections.refuse(source, columns)
    return SmallTable(source, columns)


def inline(entry: object, folder: Path, key: str) -> dict[str, list[Any]]:
    """Return a small table as JSON data, which `load_columns` takes back."""
    columns = load_columns(entry, folder, key).columns
    return {name: values.texts(column).to_pylist() for name, column in columns.items()}


def _open(entry: object, folder: Path, key: str) -> _RawTable:
    if isinstance(entry, pd.DataFrame):
        arrays = [pandas_column(entry, position) for position in range(len(entry.columns))]
        return _RawTable(f"The {key} DataFrame", Header(map(str, entry.columns)), arrays)
    if isinstance(entry, Mapping) and all(isinstance(column, list) for column in entry.values()):
        return _from_lists(entry, key)
    if names_a_file(entry):
        file = _File.parse(entry if isinstance(entry, Mapping) else {"path": entry}, key)
        if not is_uri(file.path):
            return _from_file(Path(located(file.path, folder)), file, key)
    raise JobError(f"{key} must be a file that the driver can open, or a pandas DataFrame, not {entry!r:.80}.")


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
            raise InputError(f"{path}: row {row} has {len(record)} fields, the header {len(dialect.header)}.")
    return _RawTable(str(path), dialect.header, [pa.array(column) for column in zip(*records, strict=True)])
