"""A table that the driver holds whole, such as a model's rates, from a file, a DataFrame or the job itself."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from riskspark.core.errors import InputError, JobError, listing
from riskspark.core.locations import is_uri, located
from riskspark.core.settings import Location
from riskspark.inputs import values
from riskspark.inputs.files import PACKAGED, check_options, find_files
from riskspark.inputs.frames import pandas_column
from riskspark.inputs.header import Header, Notation, looks_like_data
from riskspark.inputs.packaged import read_packaged
from riskspark.inputs.settings import Reading
from riskspark.inputs.text_files import csv_records, dialect_of

MOST_BYTES = 512 << 20


class _File(Reading):
    path: Location


def names_a_file(given: object) -> bool:
    return isinstance(given.get("path") if isinstance(given, Mapping) else given, str | Path)


def _read(path: Path, options: Reading, key: str) -> tuple[Header, list[pa.Array]]:
    kind = find_files(path, None).format
    if kind == "delta" or path.is_dir():
        raise InputError(f"{path} is a folder: give the {key} as one file.")
    if path.stat().st_size > MOST_BYTES:
        raise InputError(f"{path} is over {MOST_BYTES >> 20} MB, too large to be the {key}: check the path.")
    check_options(options, kind)
    if kind == "parquet":
        table = pq.read_table(path)
        return Header(table.column_names, Notation.of(options)), [it.combine_chunks() for it in table.columns]
    if kind in PACKAGED:
        found = read_packaged(path, kind, options)
        return found.header, found.columns(list(range(len(found.header))))
    dialect = dialect_of([path], options)
    header, records = dialect.header, list(csv_records(path, dialect))
    for row, record in enumerate(records, 1):
        if len(record) != len(header):
            raise InputError(f"{path}: row {row} has {len(record)} fields, the header {len(header)}.")
    return header, [pa.array(column) for column in zip(*records, strict=True)]


def load_columns(
    given: object, folder: Path, key: str, wanted: Collection[str] = ()
) -> tuple[str, dict[str, pa.Array]]:
    """What to call the table that a `key` names, and its columns. Those `wanted` match in any letter case."""
    file = (
        _File.parse(given if isinstance(given, Mapping) else {"path": given}, key)
        if names_a_file(given)
        else None
    )
    if isinstance(given, pd.DataFrame):
        source, header = f"The {key} DataFrame", Header(map(str, given.columns))
        arrays = [pandas_column(given, index) for index in range(len(header))]
    elif isinstance(given, Mapping) and all(isinstance(each, list) for each in given.values()):
        source, header = f"The table under {key}", Header(map(str, given))
        arrays = [
            pa.array([None if it is None else str(it) for it in each], pa.string()) for each in given.values()
        ]
        if len(set(map(len, arrays))) > 1:
            raise InputError(f"{source} has columns of different lengths.")
    elif file and not is_uri(file.path):
        source = located(file.path, folder)
        header, arrays = _read(Path(source), file, key)
    else:
        raise JobError(
            f"{key} must be a file that the driver can open, or a pandas DataFrame, not {given!r:.80}."
        )
    if not arrays or not len(arrays[0]):
        raise InputError(f"{source} has no rows.")
    if wanted and looks_like_data(header) and not any(map(header.matching, wanted)):
        raise InputError(f"{source} has none of the columns that it needs. {header.described()}")
    ours = {theirs: name for name in wanted for theirs in header.matching(name, wanted)}
    named = [
        (ours.get(name, name), at)
        for at, name in enumerate(header)
        if name or not values.blank(values.texts(arrays[at])).all()
    ]
    if len(dict(named)) < len(named):
        raise InputError(f"{source} has two columns of one name: {listing(header)}.")
    read = [at for name, at in named if name in wanted or not wanted]
    return source, {name: header.notation.standard(arrays[at], name, at, read) for name, at in named}


def inline(given: object, folder: Path, key: str) -> dict[str, list[Any]]:
    """A small table as `load_columns` takes it back from JSON."""
    return {name: values.texts(each).to_pylist() for name, each in load_columns(given, folder, key)[1].items()}
