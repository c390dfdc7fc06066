"""The markup of a sheet of an .xlsx or .xlsm file, which is a zip archive of XML (ECMA-376).

A sheet's XML is searched and not parsed, since parsing it in Python would take several times as long as
reading its values does.
"""

import re
from collections.abc import Iterator
from functools import cache
from xml.etree import ElementTree
from zipfile import ZipFile

from riskspark.inputs.workbooks.markup import Cell, Markup, Merge, column_number

WORKBOOK = "xl/workbook.xml"
_RELATIONSHIPS = "xl/_rels/workbook.xml.rels"

_ROOT_WITH_PREFIX = re.compile(rb"<(\w+:)worksheet\b")
_MERGE = re.compile(rb"""<mergeCell\s+ref=["']([A-Z]+)(\d+):([A-Z]+)(\d+)""")
_HIDDEN = re.compile(rb"""hidden=["'](?:1|true)""")
_ERROR = re.compile(rb"""t=["']e["']""")
_FORMULA = re.compile(rb"<f(?:\s[^>]*?)?(?:/>|>([^<]*)</f>)\s*(?:<v[^>/]*>([^<]+)|(<is\b))?")
"""A formula's text, and then its saved result or the start of one that is inline."""
_HAS_TEXT_RESULT = re.compile(rb"""\st=["']str["']""")
_VALUE = re.compile(rb"<v[^>/]*>([^<]+)")
_REFERENCE = re.compile(rb"""\sr=["']([A-Z]*)(\d+)""")
_ROW_OR_CELL = re.compile(rb"<(row|c)(?=[\s/>])([^>]*)>")


class _NoReferenceError(Exception):
    """A row or a cell leaves its position to be counted."""


def read_markup(archive: ZipFile, sheet_name: str) -> Markup:
    """Return the markup of the named sheet."""
    workbook = ElementTree.fromstring(archive.read(WORKBOOK))
    calculation = workbook.find("{*}calcPr")
    recalculates = calculation is not None and calculation.get("fullCalcOnLoad") in ("1", "true")

    xml = archive.read(_part_of_sheet(archive, workbook, sheet_name))
    if root := _ROOT_WITH_PREFIX.search(xml, 0, 1000):
        xml = xml.replace(b"<" + root[1], b"<").replace(b"</" + root[1], b"</")
    try:
        return _markup_of(xml, recalculates)
    except _NoReferenceError:
        return _markup_of(_with_references(xml), recalculates)


def _part_of_sheet(archive: ZipFile, workbook: ElementTree.Element, sheet_name: str) -> str:
    """Return the name in the archive of a sheet's XML."""
    sheet = {sheet.get("name"): sheet for sheet in workbook.iterfind("{*}sheets/{*}sheet")}[sheet_name]
    attributes = {name.rpartition("}")[2]: value for name, value in sheet.items()}
    relationships = ElementTree.fromstring(archive.read(_RELATIONSHIPS))
    target = {link.get("Id"): link.attrib["Target"] for link in relationships}[attributes["id"]]
    part = "xl/" + target.removeprefix("/").removeprefix("xl/")
    return {name.lower(): name for name in archive.namelist()}[part.lower()]


def _markup_of(xml: bytes, recalculates: bool) -> Markup:
    markup = Markup()
    end_of_cells = max(xml.rfind(b"</sheetData>"), 0)
    for left, top, right, bottom in _MERGE.findall(xml, end_of_cells):
        markup.merges.append(Merge(range(int(top) - 1, int(bottom)), range(_column(left), _column(right) + 1)))

    for tag, _ in _tags_with(_HIDDEN, b"<row", xml):
        markup.hidden_rows.add(_position(tag)[0])
    if b'"e"' in xml or b"'e'" in xml:
        for tag, end in _tags_with(_ERROR, b"<c", xml):
            if value := _VALUE.search(xml, end, xml.find(b"</c>", end)):
                markup.errors[_position(tag)] = value[1].decode()

    for formula in _FORMULA.finditer(xml, 0, end_of_cells):
        text, result, inline_result = formula.groups()
        may_summarise = text and (b":" in text or b"[" in text)
        if result and not recalculates and not may_summarise:
            continue
        tag = xml[xml.rfind(b"<c", 0, formula.start()) : formula.start()]
        cell = _position(tag)
        if may_summarise:
            markup.add_if_summary(cell, text.decode())
        is_empty_text = _HAS_TEXT_RESULT.search(tag) and not recalculates  # as =IF(A1>0,A1,"") may be
        if not (result or inline_result or is_empty_text):
            markup.without_result.add(cell)
        elif recalculates:
            markup.provisional.add(cell)
    return markup


def _tags_with(attribute: re.Pattern[bytes], opening: bytes, xml: bytes) -> Iterator[tuple[bytes, int]]:
    """Yield each start tag of one name that has an attribute, and the offset of its end."""
    for match in attribute.finditer(xml):
        start = xml.rfind(b"<", 0, match.start())
        end = xml.find(b">", start)
        tag = xml[start:end]
        if end > match.start() and tag.split()[0] == opening and not tag.endswith(b"/"):
            yield tag, end


@cache
def _column(letters: bytes) -> int:
    return column_number(letters.decode())


def _position(tag: bytes) -> Cell:
    reference = _REFERENCE.search(tag)
    if not reference:
        raise _NoReferenceError
    return int(reference[2]) - 1, _column(reference[1])


def _with_references(xml: bytes) -> bytes:
    """Return a sheet in which every row and cell states its position. One that did not follows the last."""
    row = column = -1

    def numbered(tag: re.Match[bytes]) -> bytes:
        nonlocal row, column
        name, attributes = tag.groups()
        if _REFERENCE.search(attributes):
            row, column = _position(attributes)
            return tag[0]
        row, column = (row + 1, -1) if name == b"row" else (row, column + 1)
        return b'<%b r="%b%d"%b>' % (name, _letters(column), row + 1, attributes)

    return _ROW_OR_CELL.sub(numbered, xml)


def _letters(column: int) -> bytes:
    if column < 0:
        return b""
    return _letters(column // 26 - 1) + bytes([ord("A") + column % 26])
