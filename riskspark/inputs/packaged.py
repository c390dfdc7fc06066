"""Workbooks, and the files of SAS, Stata and SPSS. They do not split, so the driver reads each whole."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import pyarrow as pa

from riskspark.core.errors import InputError, listing, suggest
from riskspark.inputs import values
from riskspark.inputs.dialect import LOOKED_AT, header_row, is_empty
from riskspark.inputs.frames import pandas_column
from riskspark.inputs.header import Header, Notation, could_be_thousands, has_year_last
from riskspark.inputs.settings import Reading

MOST_BYTES = 2 << 30


@dataclass(frozen=True)
class Packaged:
    header: Header
    columns: Callable[[list[int]], list[pa.Array]]


def read_packaged(path: Path, kind: str, options: Reading) -> Packaged:
    if (size := path.stat().st_size) > MOST_BYTES:
        raise InputError(
            f"{path} has {size / 2**30:.1f} GB, and the driver reads at most 2: export it as CSV or Parquet."
        )
    return _workbook(path, options) if kind == "excel" else _statistical(path, kind, options)


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return f"{cell:.0f}" if cell.is_integer() else repr(cell) + "0" * could_be_thousands(repr(cell))
    return (
        cell.isoformat()
        if isinstance(cell, date)
        else str(cell).lower()
        if isinstance(cell, bool)
        else str(cell)
    )


def _cells(cells: list[Any], where: str) -> pa.Array:
    if any(isinstance(it, date) for it in cells) and any(
        isinstance(it, str) and has_year_last(it) for it in cells
    ):
        raise InputError(
            f"{where} mixes dates with text such as 28/03/2015, as when Excel has swapped day and month "
            "wherever it could: import the source again with that column as text, or read the source itself."
        )
    if all(type(cell) in (int, float) or cell == "" for cell in cells):
        return pa.array([None if cell == "" else float(cell) for cell in cells], pa.float64())
    return pa.array(list(map(_text, cells)), pa.string())


def _workbook(path: Path, options: Reading) -> Packaged:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with CalamineWorkbook.from_path(path) as book:
            if options.sheet is not None and options.sheet not in book.sheet_names:
                hint = suggest(options.sheet, book.sheet_names)
                raise InputError(
                    f"{path} has no sheet {options.sheet!r}.{hint} It has {listing(book.sheet_names)}."
                )
            each = {
                name: book.get_sheet_by_name(name) for name in book.sheet_names if options.sheet in (None, name)
            }
            if len(filled := [name for name, sheet in each.items() if sheet.height > 1]) > 1:
                raise InputError(f"{path} has data on the sheets {listing(filled)}: name one as `sheet`.")
            rows = each[filled[0]].to_python(skip_empty_area=False)[options.skip_rows or 0 :] if filled else []
    except (CalamineError, OSError) as error:
        raise InputError(f"Cannot read {path} as a workbook: {error}") from None
    if not (rows := [row for row in rows if not is_empty(list(map(str, row)))]):
        raise InputError(f"{path} has no rows.")
    at = header_row([list(map(_text, row)) for row in rows[:LOOKED_AT]]) * (options.skip_rows is None)
    names, rows = list(map(_text, rows[at])), rows[at + 1 :]
    texts = [{cell for cell in column if isinstance(cell, str)} for column in zip(*rows[:20_000], strict=True)]
    notes = [f"Read {path} with {at} rows of title above its header."] * (at > 0)
    header = Header(names, Notation.of(options, texts, ";"), notes)
    return Packaged(
        header, lambda wanted: [_cells([row[k] for row in rows], f"In {path}, {names[k]}") for k in wanted]
    )


def _statistical(path: Path, kind: str, options: Reading) -> Packaged:
    """A value that has a label is read as its label: a code such as 2 may mean something else to a model."""
    import pyreadstat

    sas = pyreadstat.read_xport if path.suffix.lower() == ".xpt" else pyreadstat.read_sas7bdat
    reader: Any = {"sas": sas, "stata": pyreadstat.read_dta, "spss": pyreadstat.read_sav}[kind]

    def read(**keys: Any) -> Any:
        try:
            return reader(str(path), encoding=options.encoding, **keys)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError, OverflowError) as error:
            raise InputError(f"Cannot read {path} as a file of {kind}: {error!s:.200}") from None

    about = read(metadataonly=True)[1]
    names, given = about.column_names, about.variable_value_labels if options.value_labels else {}
    labels = {name: {values.spelling(k): str(v) for k, v in own.items()} for name, own in given.items()}

    def columns(wanted: list[int]) -> list[pa.Array]:
        frame, found = read(usecols=[names[k] for k in wanted])[0], []
        for name in (names[k] for k in wanted):
            column = pandas_column(frame, list(frame.columns).index(name))
            column = column.cast(pa.float32()) if about.readstat_variable_types[name] == "float" else column
            if name in labels:
                codes = values.labels(column)
                column = pa.array(
                    [labels[name].get(values.spelling(it), it) for it in codes.levels], pa.string()
                ).take(codes.codes)
            found.append(column)
        return found

    notes = [f"Read the value labels of {listing(labels)}; value_labels: false reads their codes."] * bool(
        labels
    )
    header = Header(names, Notation.of(options), notes)
    header.labels = labels
    return Packaged(header, columns)
