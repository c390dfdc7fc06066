"""The rows below a sheet's header that are no records: totals and footnotes.

A label or a mean is not enough by itself, since "Total" may be a stratum of a table of rates, and a person's
missing value may have been filled in with =AVERAGE().
"""

import math
import re
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any, NamedTuple

from riskspark.inputs.workbooks.markup import Markup

_TOTAL = re.compile(
    r"(.+ )?(sub-?)?tota(l|ls|le|al|lt|ux)\b.*"
    r"|(sum|mean|average|median|count|min|max|minimum|maximum|sd|n|overall|all)( ?[:=] ?\d*)?"
    r"|(gesamt|summe|ergebnis|mittelwert|somme|moyenne|suma|promedio|media)\w*:?",
    re.IGNORECASE,
)
_FOOTNOTE = re.compile(r"[*†‡§¹²³]|(foot)?notes?\b|source\b|(n\.?b|abbreviations)\b", re.IGNORECASE)
_LABEL_COLUMNS = 3
"""The label of a total is looked for in this many columns at the left."""
_FEWEST_WORDS_OF_PROSE = 5


class SummaryRows(NamedTuple):
    """Positions of rows in the sheet."""

    totals: list[int]
    footnotes: list[int]
    doubtful: list[int]
    """The last row, if it has the label of a total but is otherwise like a record."""


def find_summary_rows(rows: Mapping[int, list[Any]], named: list[int], markup: Markup) -> SummaryRows:
    """Return the totals and footnotes among the `rows` below a header, which has the `named` columns."""
    footnotes = _footnotes(rows, named, markup)
    body = dict(rows)
    for row in footnotes:
        del body[row]
    if len(body) < 2 or not named:
        return SummaryRows([], footnotes, [])

    labelled = _labelled_as_totals(body, named)
    with_formula = {row for row, _ in markup.summaries if row in body}
    with_sum = {row for row, _ in markup.sums}
    last_row = next(reversed(body))
    candidates = labelled.keys() | with_formula
    records = _Records([cells for row, cells in body.items() if row not in candidates], named)

    totals = []
    for row in sorted(candidates):
        cells = body[row]
        if row in labelled:
            sums_up = row in with_formula or (row == last_row and records.add_up_to(cells))
            is_total = sums_up or records.are_fuller_than(cells) or records.are_numbers(labelled[row])
        else:
            has_no_id = cells[named[0]] == "" or (row, named[0]) in markup.summaries
            is_total = row in with_formula and (has_no_id or records.are_fuller_than(cells))
        if is_total or row in with_sum:
            totals.append(row)
    is_doubtful = labelled.keys() - set(totals) == {last_row}
    return SummaryRows(totals, footnotes, [last_row] if is_doubtful else [])


def _labelled_as_totals(rows: Mapping[int, list[Any]], named: list[int]) -> dict[int, int]:
    """Return the rows whose first filled cell is a word such as Total, each with the column of that cell."""
    labelled: dict[int, int] = {}
    unfilled: Collection[int] = rows.keys()
    for column in named[:_LABEL_COLUMNS]:
        cells = [rows[row][column] for row in unfilled]
        labels = {cell for cell in set(cells) if isinstance(cell, str) and _TOTAL.fullmatch(cell.strip())}
        labelled |= {row: column for row, cell in zip(unfilled, cells, strict=True) if cell in labels}
        unfilled = [row for row, cell in zip(unfilled, cells, strict=True) if cell == ""]
    return labelled


class _Records:
    """The rows that are surely records, with which a possible total is compared."""

    def __init__(self, rows: list[list[Any]], named: list[int]) -> None:
        self._rows = rows
        self._named = named

    @cached_property
    def _always_filled(self) -> list[int]:
        return [column for column in self._named if all(cells[column] != "" for cells in self._rows)]

    def are_fuller_than(self, cells: list[Any]) -> bool:
        """Return whether a row leaves blank more than a third of the columns that every record fills."""
        blanks = sum(cells[column] == "" for column in self._always_filled)
        return bool(self._rows) and 3 * blanks > len(self._always_filled)

    def are_numbers(self, column: int) -> bool:
        """Return whether every record has a number in a column."""
        return bool(self._rows) and all(_is_number(cells[column]) for cells in self._rows)

    def add_up_to(self, cells: list[Any]) -> bool:
        """Return whether some number of a row is the sum of several in its column."""
        for column in self._named:
            if _is_number(cells[column]):
                terms = [record[column] for record in self._rows if _is_number(record[column])]
                if sum(map(bool, terms)) > 1 and math.isclose(math.fsum(terms), cells[column]):
                    return True
        return False


def _is_number(cell: object) -> bool:
    return type(cell) in (int, float)


def _footnotes(rows: Mapping[int, list[Any]], named: list[int], markup: Markup) -> list[int]:
    """Return the rows at the foot of a sheet that have a single text, from the first that reads as a remark.

    A row with nothing but an id is no remark: it stays, and is rejected for what it lacks.
    """
    if len(named) < 2:
        return []
    lone_texts = {}
    for row in reversed(list(rows)):
        filled = [(column, cell) for column, cell in enumerate(rows[row]) if cell != ""]
        if len(filled) != 1 or not isinstance(filled[0][1], str):
            break
        lone_texts[row] = filled[0]

    wide_cells = {(merge.rows[0], merge.columns[0]) for merge in markup.merges if len(merge.columns) > 1}
    for row, (column, text) in sorted(lone_texts.items()):
        words = len(text.split())
        others = (str(cells[column]) for other, cells in rows.items() if other not in lone_texts)
        is_prose = words >= _FEWEST_WORDS_OF_PROSE or (words > 1 and not any(" " in other for other in others))
        if is_prose or (row, column) in wide_cells or _FOOTNOTE.match(text.strip()):
            return sorted(footnote for footnote in lone_texts if footnote >= row)
    return []
