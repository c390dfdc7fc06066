"""The table on a sheet: its header, its records and their values."""

from collections import Counter
from collections.abc import Sequence
from datetime import date
from itertools import islice
from pathlib import Path
from typing import Any

import pyarrow as pa

from riskspark.core.errors import InputError, listing
from riskspark.core.notes import Note, PeopleCount
from riskspark.inputs.failed_cells import NEVER_CALCULATED, text_of_error
from riskspark.inputs.header import (
    HEADER_SAMPLE_ROWS,
    NOTATION_SAMPLE_ROWS,
    Header,
    header_row,
    looks_like_data,
)
from riskspark.inputs.notation import Notation, could_be_thousands, has_year_last
from riskspark.inputs.settings import Reading
from riskspark.inputs.workbooks.markup import Cell
from riskspark.inputs.workbooks.sheets import read_sheet
from riskspark.inputs.workbooks.summary_rows import find_summary_rows


class WorkbookTable:
    """A sheet's table. Every row that is left out, and every value that is filled in, gets a note."""

    def __init__(self, path: Path, options: Reading) -> None:
        self._path = path
        self._grid, self._markup, self._notes = read_sheet(path, options.sheet)
        self._has_failed_cells = False
        self._mark_failed({cell: text_of_error(error) for cell, error in self._markup.errors.items()})
        self._mark_failed(dict.fromkeys(self._markup.without_result, NEVER_CALCULATED))

        numbered = islice(enumerate(self._grid), options.skip_rows, None)
        self._rows = {row: cells for row, cells in numbered if not _is_empty(cells)}
        """The rows that are not empty, by their position in the sheet. In the end they are the records."""
        if not self._rows:
            raise InputError(f"{path} has no rows.")
        if options.skip_rows is None:
            self._drop_title()
        names = self._take_header()
        self._drop_summary_rows(names)
        self._mark_provisional_zeros(names)
        self._fill_merged_cells(names)
        self._note_hidden_rows()

        sampled_texts = []
        for cells in zip(*islice(self._rows.values(), NOTATION_SAMPLE_ROWS), strict=True):
            sampled_texts.append({cell for cell in cells if isinstance(cell, str)})
        # As between semicolons, a number that was typed as text may have either decimal mark.
        notation = Notation.of(options, sampled_texts, delimiter=";")
        self.header = Header(names, notation, self._notes)
        self.header.has_failed_cells = self._has_failed_cells

    def columns(self, positions: list[int]) -> list[pa.Array]:
        """Return the columns at these positions."""
        columns = []
        for position in positions:
            cells = [record[position] for record in self._rows.values()]
            columns.append(_column_of_cells(cells, f"In {self._path}, {self.header[position]}"))
        return columns

    def _note(self, code: str, template: str, **fields: object) -> None:
        self._notes.append(Note(code, template, file=str(self._path), **fields))

    def _mark_failed(self, texts: dict[Cell, str]) -> None:
        """Write in each cell why it has no value. The grid grows to hold those beyond its last value."""
        if not texts:
            return
        width = max(len(self._grid[0]) if self._grid else 0, 1 + max(column for _, column in texts))
        self._grid += [[] for _ in range(len(self._grid), 1 + max(row for row, _ in texts))]
        for cells in self._grid:
            cells += [""] * (width - len(cells))
        for (row, column), text in texts.items():
            self._grid[row][column] = text
        self._has_failed_cells |= any(texts.values())

    # The header.

    def _drop_title(self) -> None:
        first_rows = list(islice(self._rows, HEADER_SAMPLE_ROWS))
        title_rows = header_row([self._texts(row) for row in first_rows])
        # The lower row of a header may look like the header, with blanks where the upper row reaches down.
        if title_rows and self._is_upper_header(first_rows[title_rows - 1], first_rows[title_rows]):
            title_rows -= 1
        for row in first_rows[:title_rows]:
            del self._rows[row]
        if title_rows:
            template = "Read {file} with {title_rows} rows of title above its header."
            self._note("workbook_title", template, title_rows=title_rows)

    def _texts(self, row: int) -> list[str]:
        return list(map(_cell_text, self._grid[row]))

    def _is_upper_header(self, row: int, next_row: int) -> bool:
        """Return whether merged cells make two rows one header, by reaching down or by heading a group."""
        below = self._grid[next_row]
        if not all(isinstance(cell, str) for cell in below) or looks_like_data(list(filter(None, below))):
            return False
        for merge in self._markup.merges:
            names_below = sum(map(bool, below[merge.columns.start : merge.columns.stop]))
            heads_a_group = 1 < names_below < sum(map(bool, below)) and next_row == row + 1
            if row in merge.rows and (next_row in merge.rows or heads_a_group):
                return True
        return False

    def _take_header(self) -> list[str]:
        """Remove the header from the rows, and return its names.

        In a header of several rows, a column has its lowest name. If others have that name too, it has all its
        names from the top down, as in "Mother age".
        """
        header_rows = [next(iter(self._rows))]
        for row in islice(self._rows, 1, HEADER_SAMPLE_ROWS):
            if not self._is_upper_header(header_rows[-1], row):
                break
            header_rows.append(row)
        for row in header_rows:
            del self._rows[row]
        if len(header_rows) > 1:
            template = "Read rows {rows} of {file} as one header."
            self._note("workbook_header", template, rows=_row_numbers(header_rows))

        stacks = [list(filter(None, stack)) for stack in zip(*map(self._headings, header_rows), strict=True)]
        lowest_names = Counter(stack[-1] for stack in stacks if stack)
        return [stack[-1] if stack and lowest_names[stack[-1]] == 1 else " ".join(stack) for stack in stacks]

    def _headings(self, row: int) -> list[str]:
        """Return a row of the header, with a merged cell's text over each column that has anything below."""
        texts = self._texts(row)
        for merge in self._markup.merges:
            if merge.rows[0] != row:
                continue
            for column in range(merge.columns.start + 1, min(merge.columns.stop, len(texts))):
                if any(cells[column] != "" for cells in islice(self._grid, row + 1, None)):
                    texts[column] = texts[merge.columns.start]
        return texts

    # The records.

    def _drop_summary_rows(self, names: list[str]) -> None:
        named = [column for column, name in enumerate(names) if name]
        totals, footnotes, doubtful = find_summary_rows(self._rows, named, self._markup)
        for kind, rows in (("totals", totals), ("footnotes", footnotes)):
            for row in rows:
                del self._rows[row]
            if rows:
                template = "Left out these rows of {file} as {kind}: {rows}."
                self._note(f"workbook_{kind}", template, kind=kind, rows=_row_numbers(rows))
        if doubtful:
            template = "Read row {rows} of {file} as a record, though it is labelled like a total."
            self._note("workbook_possible_total", template, rows=_row_numbers(doubtful))

    def _mark_provisional_zeros(self, names: list[str]) -> None:
        """Mark the zeros that a program saves for formulas which it leaves for a spreadsheet to calculate.

        If another formula of the column has any other result, the program did supply results, and 0 is one.
        """
        width = len(names)
        cells = [
            (row, column) for row, column in self._markup.provisional if row in self._rows and column < width
        ]
        zeros = {(row, column) for row, column in cells if self._rows[row][column] in (0, "0")}
        calculated = {column for row, column in cells if (row, column) not in zeros}
        self._mark_failed({cell: NEVER_CALCULATED for cell in zeros if cell[1] not in calculated})

        doubtful = sorted(calculated & {column for _, column in zeros})
        if doubtful:
            template = (
                "{file} asks for its formulas to be calculated again, and some in {columns} are saved as 0. "
                "They were read as 0: to be sure, recalculate the workbook and save it."
            )
            self._note("workbook_zeros", template, columns=listing(names[column] for column in doubtful))

    def _fill_merged_cells(self, names: list[str]) -> None:
        filled = set()
        for merge in self._markup.merges:
            columns = [column for column in merge.columns if column < len(names) and names[column]]
            if merge.rows[0] not in self._rows or not columns:
                continue
            value = self._rows[merge.rows[0]][merge.columns[0]]
            for row in filter(self._rows.__contains__, merge.rows):
                for column in columns:
                    if self._rows[row][column] != value:
                        self._rows[row][column] = value
                        filled.add(column)
        if filled:
            template = (
                "In {file}, each merged cell of {columns} gave its value to all the cells that it covers."
            )
            self._note("workbook_merges", template, columns=listing(names[column] for column in sorted(filled)))

    def _note_hidden_rows(self) -> None:
        hidden = len(self._markup.hidden_rows & self._rows.keys())
        if hidden:
            template = (
                "Rows of {file} that are hidden or filtered out were read like the others ({hidden:,}): "
                "delete any that do not belong."
            )
            self._note("workbook_hidden_rows", template, hidden=PeopleCount(hidden))


def _is_empty(cells: list[Any]) -> bool:
    return all(isinstance(cell, str) and not cell.strip(" \t") for cell in cells)


def _row_numbers(rows: Sequence[int]) -> str:
    """Return positions as the numbers that a spreadsheet shows."""
    return listing(row + 1 for row in rows)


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
