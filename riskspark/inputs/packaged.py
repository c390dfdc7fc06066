"""Workbooks, and the files of SAS, Stata and SPSS. They do not split, so the driver reads each whole."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from riskspark.core.errors import InputError, listing, suggest
from riskspark.core.notes import Note
from riskspark.inputs import values
from riskspark.inputs.frames import pandas_column
from riskspark.inputs.header import HEADER_SAMPLE_ROWS, NOTATION_SAMPLE_ROWS, Header, header_row, is_empty
from riskspark.inputs.notation import Notation, could_be_thousands, has_year_last
from riskspark.inputs.settings import Reading

_GIGABYTE = 1 << 30
MOST_GIGABYTES = 2
"""The size of the largest such file that the driver reads."""


@dataclass(frozen=True)
class Packaged:
    """A table that the driver holds, or can read, whole."""

    header: Header
    columns: Callable[[list[int]], list[pa.Array]]
    """Returns the columns at these positions."""


def read_packaged(path: Path, kind: str, options: Reading) -> Packaged:
    """Open a file whose format, `kind`, is "excel", "sas", "stata" or "spss"."""
    gigabytes = path.stat().st_size / _GIGABYTE
    if gigabytes > MOST_GIGABYTES:
        raise InputError(
            f"{path} has {gigabytes:.1f} GB, and the driver reads at most {MOST_GIGABYTES}: "
            "export it as CSV or Parquet."
        )
    if kind == "excel":
        return _open_workbook(path, options)
    return _open_statistical_file(path, kind, options)


# Workbooks.


def _open_workbook(path: Path, options: Reading) -> Packaged:
    rows = _rows_of_sheet(path, options.sheet)[options.skip_rows or 0 :]
    rows = [row for row in rows if not is_empty(list(map(str, row)))]
    if not rows:
        raise InputError(f"{path} has no rows.")

    title_rows = 0
    if options.skip_rows is None:
        title_rows = header_row([list(map(_cell_text, row)) for row in rows[:HEADER_SAMPLE_ROWS]])
    notes = []
    if title_rows:
        template = "Read {file} with {title_rows} rows of title above its header."
        notes.append(Note("workbook_title", template, file=str(path), title_rows=title_rows))
    names = list(map(_cell_text, rows[title_rows]))
    records = rows[title_rows + 1 :]

    sampled_texts = []
    for cells in zip(*records[:NOTATION_SAMPLE_ROWS], strict=True):
        sampled_texts.append({cell for cell in cells if isinstance(cell, str)})
    # As between semicolons, a number that was typed as text may have either decimal mark.
    notation = Notation.of(options, sampled_texts, delimiter=";")

    def column(position: int) -> pa.Array:
        return _column_of_cells([record[position] for record in records], f"In {path}, {names[position]}")

    return Packaged(Header(names, notation, notes), lambda positions: list(map(column, positions)))


def _rows_of_sheet(path: Path, sheet_name: str | None) -> Sequence[Sequence[object]]:
    """Return the rows of the named sheet, or else of the only sheet that has data."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with CalamineWorkbook.from_path(path) as book:
            if sheet_name is not None and sheet_name not in book.sheet_names:
                hint = suggest(sheet_name, book.sheet_names)
                raise InputError(
                    f"{path} has no sheet {sheet_name!r}.{hint} It has {listing(book.sheet_names)}."
                )
            candidates = book.sheet_names if sheet_name is None else [sheet_name]
            sheets = {name: book.get_sheet_by_name(name) for name in candidates}
            with_data = [name for name, sheet in sheets.items() if sheet.height > 1]
            if len(with_data) > 1:
                raise InputError(f"{path} has data on the sheets {listing(with_data)}: name one as `sheet`.")
            return sheets[with_data[0]].to_python(skip_empty_area=False) if with_data else []
    except (CalamineError, OSError) as error:
        raise InputError(f"Cannot read {path} as a workbook: {error}") from None


def _column_of_cells(cells: list[Any], place: str) -> pa.Array:
    """Return a column of numbers if every cell is a number or is empty, and otherwise one of text."""
    has_dates = any(isinstance(cell, date) for cell in cells)
    if has_dates and any(isinstance(cell, str) and has_year_last(cell) for cell in cells):
        raise InputError(
            f"{place} mixes dates with text such as 28/03/2015, as when Excel has swapped day and month "
            "wherever it could: import the source again with that column as text, or read the source itself."
        )
    if all(type(cell) in (int, float) or cell == "" for cell in cells):
        return pa.array([None if cell == "" else float(cell) for cell in cells], pa.float64())
    return pa.array(list(map(_cell_text, cells)), pa.string())


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        if cell.is_integer():
            return f"{cell:.0f}"
        text = repr(cell)
        return f"{text}0" if could_be_thousands(text) else text  # 1.2340 can only be a decimal
    if isinstance(cell, date):
        return cell.isoformat()
    if isinstance(cell, bool):
        return str(cell).lower()
    return str(cell)


# SAS, Stata and SPSS.


def _open_statistical_file(path: Path, kind: str, options: Reading) -> Packaged:
    """Open a file. A value with a label is read as its label: a code such as 2 may mislead a model."""
    _, metadata = _read_with_readstat(path, kind, options, metadataonly=True)
    names = metadata.column_names
    labels: dict[str, dict[str, str]] = {}
    if options.value_labels:
        for name, label_of_code in metadata.variable_value_labels.items():
            labels[name] = {values.spelling(code): str(label) for code, label in label_of_code.items()}

    def columns(positions: list[int]) -> list[pa.Array]:
        wanted = [names[position] for position in positions]
        frame, _ = _read_with_readstat(path, kind, options, usecols=wanted)
        arrays = []
        for name in wanted:
            column = pandas_column(frame, list(frame.columns).index(name))
            if metadata.readstat_variable_types[name] == "float":  # so that 61.4 is not read as 61.400001526
                column = column.cast(pa.float32())
            if name in labels:
                column = _labelled(column, labels[name])
            arrays.append(column)
        return arrays

    notes = []
    if labels:
        template = "Read the value labels of {columns}; value_labels: false reads their codes."
        notes.append(Note("value_labels", template, columns=listing(labels)))
    header = Header(names, Notation.of(options), notes)
    header.labels = labels
    return Packaged(header, columns)


def _read_with_readstat(path: Path, kind: str, options: Reading, **keys: Any) -> tuple[pd.DataFrame, Any]:
    """Return a file's rows and pyreadstat's metadata."""
    import pyreadstat

    read_sas = pyreadstat.read_xport if path.suffix.lower() == ".xpt" else pyreadstat.read_sas7bdat
    read: Any = {"sas": read_sas, "stata": pyreadstat.read_dta, "spss": pyreadstat.read_sav}[kind]
    try:
        return read(str(path), encoding=options.encoding, **keys)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError, OverflowError) as error:
        raise InputError(f"Cannot read {path} as a file of {kind}: {error!s:.200}") from None


def _labelled(column: pa.Array, label_of_code: Mapping[str, str]) -> pa.Array:
    """Return a column as text, with its label in place of each code that has one."""
    coded = values.labels(column)
    levels = [label_of_code.get(values.spelling(code), code) for code in coded.levels]
    return pa.array(levels, pa.string()).take(coded.codes)
