"""Plain-text tables and CSV, in which users' text stays text."""

import csv
import math
from collections.abc import Iterable, Sequence
from typing import Any, TextIO

import pyarrow as pa


def printable(text: object) -> str:
    """Control characters are spelled out, so that a value cannot drive the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def cell(value: Any) -> str:
    if is_missing(value):
        return ""
    if isinstance(value, float):
        return f"{value:.0f}" if value.is_integer() and abs(value) < 1e15 else f"{value:.6g}"
    return printable(value)


def aligned(rows: Sequence[Sequence[str]], right: Iterable[int] = (), indent: str = "  ") -> list[str]:
    """Lines with the columns padded to one width; those numbered in `right` are flush right."""
    widths, flush = [max(map(len, column)) for column in zip(*rows, strict=True)], set(right)
    padded = (
        [t.rjust(w) if i in flush else t.ljust(w) for i, (t, w) in enumerate(zip(row, widths, strict=True))]
        for row in rows
    )
    return [(indent + "  ".join(row)).rstrip() for row in padded]


def table_lines(table: pa.Table, longest: int = 48) -> list[str]:
    """A column with one value throughout is said once above the table, and an empty one not at all."""
    columns = {name: [cell(value) for value in table[name].to_pylist()] for name in table.column_names}
    constant = {name: texts[0] for name, texts in columns.items() if len(set(texts)) == 1}
    lines = aligned([[f"{name}:", text] for name, text in constant.items() if text], indent="")
    varying = {name: texts for name, texts in columns.items() if name not in constant}
    shortened = [
        [text if len(text) <= longest or name == "reason" else text[: longest - 3] + "..." for text in texts]
        for name, texts in varying.items()
    ]
    numeric = [i for i, name in enumerate(varying) if not pa.types.is_string(table.schema.field(name).type)]
    if varying:
        lines += [""] * bool(lines) + aligned(
            [list(varying), *zip(*shortened, strict=True)], numeric, indent=""
        )
    return lines


def write_csv(tables: Iterable[pa.Table], header: Sequence[str], file: TextIO) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(header)
    for table in tables:
        columns = (table[name].to_pylist() for name in header)
        writer.writerows(map(_inert, row) for row in zip(*columns, strict=True))


def _inert(value: Any) -> Any:
    dangerous = isinstance(value, str) and (value.lstrip()[:1] in tuple("=+-@") or value[:1] in ("\t", "\r"))
    return f"'{value}" if dangerous else value
