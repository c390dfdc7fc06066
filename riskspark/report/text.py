"""Plain-text tables and CSV, in which users' text stays text."""

import csv
import math
from collections.abc import Collection, Iterable, Sequence
from typing import TextIO

import pyarrow as pa

_LONGEST_CELL = 48
_LARGEST_WHOLE_NUMBER = 1e15
"""A float below this is printed in full if it is whole. Above it, a float's last digits may not be exact."""
_FORMULA_SIGNS = ("=", "+", "-", "@")


def printable(text: object) -> str:
    """Spell out control characters, so that a value cannot drive the terminal."""
    return "".join(
        character if character.isprintable() else character.encode("unicode_escape").decode()
        for character in str(text)
    )


def shortened(text: str, longest: int) -> str:
    """Return text of at most `longest` characters, which ends in three dots if it was cut."""
    return text if len(text) <= longest else text[: longest - 3] + "..."


def cell(value: object) -> str:
    """Return a table's value as text. A null or a NaN is blank, and a fraction has six significant digits."""
    if value is None:
        return ""
    if not isinstance(value, float):
        return printable(value)
    if math.isnan(value):
        return ""
    if value.is_integer() and abs(value) < _LARGEST_WHOLE_NUMBER:
        return f"{value:.0f}"
    return f"{value:.6g}"


def aligned(rows: Sequence[Sequence[str]], right: Collection[int] = (), indent: str = "  ") -> list[str]:
    """Return lines in which each column has one width. The columns numbered in `right` are flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        padded = [
            text.rjust(widths[column]) if column in right else text.ljust(widths[column])
            for column, text in enumerate(row)
        ]
        lines.append((indent + "  ".join(padded)).rstrip())
    return lines


def table_lines(table: pa.Table) -> list[str]:
    """Return a stored table as lines of text.

    A column with one value throughout is said once above the table, and an empty one not at all.
    """
    constants = []
    varying: dict[str, list[str]] = {}
    for name in table.column_names:
        texts = [cell(value) for value in table[name].to_pylist()]
        if len(set(texts)) == 1:
            if texts[0]:
                constants.append([f"{name}:", texts[0]])
        elif name == "reason":  # A reason for rejection says how to mend the row, so it is never cut.
            varying[name] = texts
        else:
            varying[name] = [shortened(text, _LONGEST_CELL) for text in texts]

    lines = aligned(constants, indent="")
    if not varying:
        return lines
    if lines:
        lines.append("")
    numeric = [index for index, name in enumerate(varying) if not pa.types.is_string(table[name].type)]
    rows = zip(*varying.values(), strict=True)
    return lines + aligned([list(varying), *rows], right=numeric, indent="")


def write_csv(tables: Iterable[pa.Table], header: Sequence[str], file: TextIO) -> None:
    """Write tables as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    # The writer quotes a field that has any character of its line ending, so it must be told of both.
    writer = csv.writer(_WithLineFeeds(file), lineterminator="\r\n")
    writer.writerow(header)
    for table in tables:
        columns = [table[name].to_pylist() for name in header]
        writer.writerows(map(_not_a_formula, row) for row in zip(*columns, strict=True))


class _WithLineFeeds:
    """Takes the records of a CSV writer, and ends each with a line feed alone."""

    def __init__(self, file: TextIO) -> None:
        self._file = file

    def write(self, record: str) -> None:
        self._file.write(record.removesuffix("\r\n") + "\n")


def _not_a_formula(value: object) -> object:
    if not isinstance(value, str):
        return value
    could_run = value.lstrip().startswith(_FORMULA_SIGNS) or value.startswith(("\t", "\r", "\n"))
    return f"'{value}" if could_run else value
