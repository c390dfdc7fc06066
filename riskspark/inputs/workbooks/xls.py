"""The markup of a sheet of an .xls file: a stream of BIFF records (MS-XLS) in a compound file (MS-CFB)."""

import re
from collections.abc import Iterator
from struct import unpack_from

import numpy as np

from riskspark.inputs.workbooks.markup import Cell, Markup, Merge

SIGNATURE = bytes.fromhex("d0cf11e0a1b11ae1")

_LAST_SECTOR_NUMBER = 0xFFFFFFFA
"""A greater number marks the end of a chain of sectors, or a sector that is free."""
_SMALL_SECTOR_BYTES = 64
_SMALL_STREAMS_BELOW = 4096
_DIRECTORY_ENTRY_BYTES = 128

_FORMULA = 0x6
_END = 0xA
_SHEET = 0x85
_MERGES = 0xE5
_BOOLEAN_OR_ERROR = 0x205
_ROW = 0x208
_BEGIN = 0x809
_RECORDS_OF_MARKUP = frozenset((_FORMULA, _END, _SHEET, _MERGES, _BOOLEAN_OR_ERROR, _ROW, _BEGIN))
_ROW_IS_HIDDEN = 0x20
_CALCULATE_ON_LOAD = 0x02
_RESULT_IS_ERROR = 2
_RESULT_IS_EMPTY = 3
_EMPTY_TEXT_TOKEN = b"\x17\x00"
_SHARED_FORMULA_TOKEN = b"\x01"
_SUMMARY_TOKENS = re.compile(
    rb"(?:\x1e..)?"  # the number that SUBTOTAL takes
    rb"[\x25\x45\x65]....(.).\1."  # a range within one column
    rb"(?:(\x19\x10..|[\x22\x42\x62].(?:\x04\x00|\x58\x01))"  # SUM or SUBTOTAL
    rb"|[\x22\x42\x62].[\x00\x05-\x07\x0c\xa9\xe3]\x00)",  # COUNT, AVERAGE, MIN, MAX, STDEV, COUNTA or MEDIAN
    re.DOTALL,
)
_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}


def workbook_stream(content: bytes) -> bytes:
    """Return the stream of records. Raise `EOFError` if the file lacks some of it."""
    if len(content) < 512:
        raise EOFError
    sector_bytes = 1 << unpack_from("<H", content, 30)[0]
    table_sectors, directory_start, _, _, small_table_start, _, more_start = unpack_from("<7I", content, 44)
    sectors = content[sector_bytes:]

    # The allocation table gives the sector that follows each. The header lists the table's first sectors.
    listed = list(unpack_from("<109I", content, 76))
    while len(listed) < min(table_sectors, len(sectors) // sector_bytes):
        *next_listed, more_start = _numbers(_joined(sectors, sector_bytes, [more_start]))
        listed += next_listed
    following = _numbers(_joined(sectors, sector_bytes, listed[:table_sectors]))

    def stream(start: int) -> bytes:
        return _joined(sectors, sector_bytes, _chain(start, following))

    directory = stream(directory_start)
    for entry in range(0, len(directory), _DIRECTORY_ENTRY_BYTES):
        name = directory[entry : entry + 64].decode("utf-16-le", "replace").partition("\0")[0]
        if name.lower() not in ("workbook", "book"):
            continue
        start, size = unpack_from("<2I", directory, entry + 116)
        if size >= _SMALL_STREAMS_BELOW:
            return _joined(sectors, sector_bytes, _chain(start, following), size)
        small_sectors = stream(unpack_from("<I", directory, 116)[0])
        chain = _chain(start, _numbers(stream(small_table_start)))
        return _joined(small_sectors, _SMALL_SECTOR_BYTES, chain, size)
    return b""


def _numbers(content: bytes) -> list[int]:
    return list(np.frombuffer(content, "<u4").tolist())


def _chain(start: int, following: list[int]) -> list[int]:
    chain: list[int] = []
    while start <= _LAST_SECTOR_NUMBER and len(chain) < len(following):
        chain.append(start)
        start = following[start]
    return chain


def _joined(sectors: bytes, sector_bytes: int, numbers: list[int], size: int | None = None) -> bytes:
    """Return the content of some sectors, or its first `size` bytes. A file's last sector need not be full."""
    joined = b"".join(sectors[number * sector_bytes : (number + 1) * sector_bytes] for number in numbers)
    if len(joined) < (size or len(numbers) * sector_bytes):
        raise EOFError
    return joined[:size]


def read_markup(stream: bytes, sheet_number: int) -> Markup:
    """Return the markup of the sheet at this position in the workbook."""
    sheet_starts = [unpack_from("<I", body)[0] for kind, body in _records(stream, 0) if kind == _SHEET]
    markup = Markup()
    formulas: dict[Cell, bytes] = {}
    for kind, body in _records(stream, sheet_starts[sheet_number]):
        if kind == _ROW and body[12] & _ROW_IS_HIDDEN:
            markup.hidden_rows.add(unpack_from("<H", body)[0])
        elif kind == _MERGES:
            for top, bottom, left, right in np.frombuffer(body[2:], "<u2").reshape(-1, 4).tolist():
                markup.merges.append(Merge(range(top, bottom + 1), range(left, right + 1)))
        elif kind == _BOOLEAN_OR_ERROR and body[7]:
            markup.errors[unpack_from("<2H", body)] = _ERRORS.get(body[6], "#VALUE!")
        elif kind == _FORMULA:
            formulas[unpack_from("<2H", body)] = body
    _add_formulas(markup, formulas)
    return markup


def _records(stream: bytes, offset: int) -> Iterator[tuple[int, bytes]]:
    """Yield the kind and body of the records of markup, in the part of the stream that begins at an offset."""
    depth = 0  # A chart's records begin and end within those of its sheet.
    while True:
        kind, size = unpack_from("<2H", stream, offset)
        offset += 4 + size
        if kind in _RECORDS_OF_MARKUP:
            depth += (kind == _BEGIN) - (kind == _END)
            if depth == 0:
                return
            if depth == 1:
                yield kind, stream[offset - size : offset]


def _add_formulas(markup: Markup, formulas: dict[Cell, bytes]) -> None:
    """Record the formulas that sum up a column, and those whose result is an error, provisional or absent.

    A program that cannot calculate saves empty text for each result. A true result may be empty too, so it is
    taken for absent only if every formula of the sheet has it, and this one cannot be seen to return "".
    """
    kinds_of_result = {cell: body[6] for cell, body in formulas.items() if body[12:14] == b"\xff\xff"}
    all_are_empty = list(kinds_of_result.values()).count(_RESULT_IS_EMPTY) == len(formulas)
    for cell, body in formulas.items():
        tokens = body[22:]
        summary = _SUMMARY_TOKENS.fullmatch(tokens)
        if summary and ord(summary[1]) == cell[1]:
            markup.summaries.add(cell)
            if summary[2]:
                markup.sums.add(cell)
        may_return_empty = _EMPTY_TEXT_TOKEN in tokens or tokens.startswith(_SHARED_FORMULA_TOKEN)
        if kinds_of_result.get(cell) == _RESULT_IS_ERROR:
            markup.errors[cell] = _ERRORS.get(body[8], "#VALUE!")
        elif all_are_empty and not may_return_empty:
            markup.without_result.add(cell)
        elif body[14] & _CALCULATE_ON_LOAD:
            markup.provisional.add(cell)
