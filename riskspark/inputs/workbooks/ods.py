"""The markup of a sheet of an .ods file, which is a zip archive of XML (OpenDocument)."""

import re
from itertools import product
from xml.parsers import expat
from zipfile import ZipFile

from riskspark.inputs.workbooks.markup import Cell, Markup, Merge

CONTENT = "content.xml"

_SIGNS_OF_MARKUP = (b"-spanned=", b":formula=", b"table:visibility=", b'value-type="error"')
_CELLS = ("table:table-cell", "table:covered-table-cell")
_MOST_REPEATS = 1 << 20
"""The rows of a sheet. One element may stand for all of its empty ones."""


def read_markup(archive: ZipFile, sheet_name: str) -> Markup:
    """Return the markup of the named sheet."""
    xml = archive.read(CONTENT)
    reader = _SheetReader(sheet_name)
    if any(sign in xml for sign in _SIGNS_OF_MARKUP):
        reader.parser.Parse(xml, True)
    return reader.markup


class _SheetReader:
    """Follows the rows and cells of one sheet. An element may stand for several that are alike."""

    def __init__(self, sheet_name: str) -> None:
        self.markup = Markup()
        self.parser = expat.ParserCreate()
        self.parser.StartElementHandler = self._start
        self._sheet_name = sheet_name
        self._is_in_sheet = False
        self._rows = range(0)
        self._next_column = 0
        self._formula_cells: list[Cell] = []

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        if name == "table:table":
            self._is_in_sheet = attributes.get("table:name") == self._sheet_name
        elif self._is_in_sheet and name in _CELLS:
            self._start_cell(attributes)
        elif name == "text:p" and self._formula_cells:
            # A program that calculates a formula also saves the text that the cell shows, even if it is empty.
            self.markup.without_result.difference_update(self._formula_cells)
        elif self._is_in_sheet and name == "table:table-row":
            repeats = min(int(attributes.get("table:number-rows-repeated", 1)), _MOST_REPEATS)
            self._rows = range(self._rows.stop, self._rows.stop + repeats)
            self._next_column = 0
            if attributes.get("table:visibility", "visible") != "visible":
                self.markup.hidden_rows.update(self._rows)

    def _start_cell(self, attributes: dict[str, str]) -> None:
        if self._formula_cells:
            self._formula_cells = []
            self.parser.CharacterDataHandler = None
        row = self._rows.start
        column = self._next_column
        self._next_column += int(attributes.get("table:number-columns-repeated", 1))

        if "table:number-rows-spanned" in attributes or "table:number-columns-spanned" in attributes:
            height = int(attributes.get("table:number-rows-spanned", 1))
            width = int(attributes.get("table:number-columns-spanned", 1))
            if height * width > 1:
                self.markup.merges.append(Merge(range(row, row + height), range(column, column + width)))

        formula = attributes.get("table:formula")
        if formula is None:
            return
        self.markup.add_if_summary((row, column), re.sub(r"^\w+:|[\[\].]", "", formula))  # of:=SUM([.B2:.B9])
        cells = list(product(self._rows, range(column, self._next_column)))
        self._formula_cells = cells
        if "office:value-type" not in attributes or attributes.get("office:value") == "0":
            self.markup.without_result.update(cells)  # until the cell's text is found
        if attributes.get("calcext:value-type") == "error":
            self.parser.CharacterDataHandler = self._record_error

    def _record_error(self, text: str) -> None:
        if text.strip():
            self.markup.errors.update(dict.fromkeys(self._formula_cells, text.strip()))
