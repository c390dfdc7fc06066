"""Choosing a workbook's sheet, and reading its values and its markup."""

import struct
import zlib
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import ParseError
from xml.parsers.expat import ExpatError
from zipfile import BadZipFile, ZipFile, is_zipfile

from riskspark.core.errors import InputError, listing, suggest
from riskspark.core.notes import Note
from riskspark.inputs.workbooks import ods, xls, xlsx
from riskspark.inputs.workbooks.markup import Markup

_ZIP_SIGNATURE = b"PK\x03\x04"
_DAMAGE = (OSError, BadZipFile, zlib.error, struct.error, ParseError, ExpatError, LookupError, ValueError)


class Sheet(NamedTuple):
    """A sheet as it was saved."""

    rows: list[list[Any]]
    """The values from cell A1 on, in rows of one length. An empty cell is ""."""
    markup: Markup
    notes: list[Note]


def read_sheet(path: Path, sheet_name: str | None) -> Sheet:
    """Return the named sheet, or else the only visible sheet that has data."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        records = _check_whole(path)
        with CalamineWorkbook.from_path(path) as book:
            sheet, notes = _chosen_sheet(book, path, sheet_name)
            rows = sheet.to_python(skip_empty_area=False)
            sheet_number = book.sheet_names.index(sheet.name)
    except EOFError:
        raise InputError(f"{path} is cut short: the end of the workbook is missing. Copy it again.") from None
    except (CalamineError, *_DAMAGE) as error:
        raise InputError(f"Cannot read {path} as a workbook: {error}") from None

    try:
        markup = xls.read_markup(records, sheet_number) if records else _markup_in_archive(path, sheet.name)
    except _DAMAGE:  # Some program has laid the file out in a way that calamine forgives.
        markup = None
    if markup is None:
        template = (
            "In {file}, merged cells and errors are read as blanks, and hidden rows are read: "
            "save it from a spreadsheet as .xlsx to have them checked."
        )
        notes.append(Note("workbook_markup_unread", template, file=str(path)))
    return Sheet(rows, markup or Markup(), notes)


def _check_whole(path: Path) -> bytes:
    """Raise `EOFError` if a workbook lacks its end. Return its stream of records, if it is an .xls file."""
    with path.open("rb") as file:
        start = file.read(len(xls.SIGNATURE))
    if start.startswith(_ZIP_SIGNATURE) and not is_zipfile(path):  # An archive ends with its directory.
        raise EOFError
    return xls.workbook_stream(path.read_bytes()) if start == xls.SIGNATURE else b""


def _chosen_sheet(book: Any, path: Path, sheet_name: str | None) -> tuple[Any, list[Note]]:
    from python_calamine import SheetVisibleEnum

    if sheet_name in book.sheet_names:
        return book.get_sheet_by_name(sheet_name), []
    if sheet_name is not None:
        hint = suggest(sheet_name, book.sheet_names)
        raise InputError(f"{path} has no sheet {sheet_name!r}.{hint} It has {listing(book.sheet_names)}.")

    sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    with_data = [sheet for sheet in book.sheets_metadata if sheets[sheet.name].height > 1]
    visible = [sheet.name for sheet in with_data if sheet.visible == SheetVisibleEnum.Visible]
    hidden = [sheet.name for sheet in with_data if sheet.name not in visible]
    if len(visible) > 1:
        raise InputError(f"{path} has data on the sheets {listing(visible)}: name one as `sheet`.")
    if hidden and not visible:
        raise InputError(f"{path} has data only on hidden sheets ({listing(hidden)}): name one as `sheet`.")
    if not visible:
        raise InputError(f"{path} has no rows.")

    notes = []
    if hidden:
        template = "Read the sheet {sheet} of {file}, and none that is hidden ({hidden})."
        notes.append(Note("hidden_sheets", template, sheet=visible[0], file=str(path), hidden=listing(hidden)))
    return sheets[visible[0]], notes


def _markup_in_archive(path: Path, sheet_name: str) -> Markup | None:
    """Return a sheet's markup, or None for a format such as .xlsb, of which only the values are read."""
    if not is_zipfile(path):
        return None
    with ZipFile(path) as archive:
        if xlsx.WORKBOOK in archive.namelist():
            return xlsx.read_markup(archive, sheet_name)
        if ods.CONTENT in archive.namelist():
            return ods.read_markup(archive, sheet_name)
    return None
