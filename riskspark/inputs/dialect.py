"""How a text file is written: the one place that works out its delimiter and its header."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from riskspark.core.errors import InputError, listing
from riskspark.core.notes import Note
from riskspark.inputs.encodings import SAMPLE_BYTES, UNKNOWN_CODE_PAGE, without_mark
from riskspark.inputs.header import (
    HEADER_SAMPLE_ROWS,
    NOTATION_SAMPLE_ROWS,
    Header,
    header_row,
    is_empty,
    looks_like_data,
)
from riskspark.inputs.notation import Notation
from riskspark.inputs.settings import Reading

DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
"""The delimiters that are tried, with their names. Of two that fit equally well, the earlier is taken."""
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*[\r\n]', re.IGNORECASE)
"""A first line such as `sep=;`, by which a file tells Excel its delimiter."""


@dataclass(frozen=True)
class Dialect:
    """All that an engine needs to know to read a text file."""

    encoding: str
    delimiter: str
    header: Header
    records_before: int
    """The records that come before the data and are not empty, the header included."""
    lines_before: int
    """All the lines that come before the data."""
    multiline: bool = False
    """Whether a quoted field may hold a line break."""
    field_orders: Mapping[str, Sequence[int]] = field(default_factory=dict)
    """For each part whose columns are in another order, the position there of each column of the header."""

    def fields_in(self, part: object) -> Sequence[int]:
        """Return the position in a part of each column of the header."""
        return self.field_orders.get(str(part), range(len(self.header)))

    @property
    def codec(self) -> str:
        """The codec with which Python reads the file."""
        return without_mark(self.encoding)


def infer_dialect(start: bytes, name: str, options: Reading, encoding: str | None) -> Dialect | None:
    """Return the dialect that the start of a file shows, or None if the file is empty.

    `encoding` is None for a code page that is not known.
    """
    text = start.decode(without_mark(encoding or UNKNOWN_CODE_PAGE), "replace")
    if len(start) >= SAMPLE_BYTES:
        text = _without_unfinished_line(text)
    delimiter = options.delimiter or _best_delimiter(text, options.skip_rows)
    records, last_lines = _first_records(text, delimiter, NOTATION_SAMPLE_ROWS)
    if options.skip_rows is None:
        title_records = header_row(records)
    else:
        title_records = sum(line <= options.skip_rows for line in last_lines)
    if title_records == len(records):
        return None

    names, *rows = records[title_records:]
    header_line = last_lines[title_records]
    regular_rows = [row for row in rows if len(row) == len(names)]
    notation = Notation.of(options, [set(column) for column in zip(*regular_rows, strict=True)], delimiter)
    if not encoding:
        notation = replace(notation, code_page_of=name)

    inferred = []
    if delimiter != "," and delimiter in DELIMITERS and not options.delimiter:
        inferred.append(f"{DELIMITERS[delimiter]} between its fields")
    if title_records:
        inferred.append(f"its header on line {header_line}")
    inferred += [f"{names[column].strip()} as {order}" for column, order in notation.date_orders.items()]
    notes = []
    if inferred:
        notes.append(Note("file_dialect", "Read {file} with {how}.", file=name, how="; ".join(inferred)))

    header = Header(names, notation, notes)
    return Dialect(encoding or UNKNOWN_CODE_PAGE, delimiter, header, title_records + 1, header_line)


def shared_dialect(dialects: Mapping[str, Dialect], folder: object) -> Dialect:
    """Return the dialect of a table in parts, given each part's own. Only their order of columns may differ."""
    first_part, first = next(iter(dialects.items()))
    field_orders = {}
    notations = []
    for part, dialect in dialects.items():
        _require_same_start(part, dialect, first_part, first)
        notation = dialect.header.notation
        if dialect.header != first.header:
            field_orders[part] = [dialect.header.index(name) for name in first.header]
            notation = _in_order(notation, field_orders[part])
        notations.append(notation)
    first.header.notation = notations[0].together_with(notations[1:], folder)
    multiline = any(dialect.multiline for dialect in dialects.values())
    return replace(first, multiline=multiline, field_orders=field_orders)


def _require_same_start(part: str, dialect: Dialect, first_part: str, first: Dialect) -> None:
    differing = set(dialect.header) ^ set(first.header)
    has_repeated_names = len(set(first.header)) < max(len(first.header), len(dialect.header))
    has_same_columns = dialect.header == first.header or not (differing or has_repeated_names)
    is_laid_out_alike = (
        dialect.delimiter == first.delimiter
        and dialect.lines_before == first.lines_before
        and dialect.records_before == first.records_before
    )
    if has_same_columns and is_laid_out_alike:
        return
    # A first line that shares few names with the other may be a person's record, which an error must not print.
    shares_most_names = 0 < len(differing) < len(first.header)
    lacking = sorted(differing & set(first.header))
    if shares_most_names and not lacking:
        lacking = sorted(differing)
    detail = f", as only one has {listing(lacking)}" if shares_most_names else ""
    raise InputError(f"{part} does not have the same header as {first_part}{detail}: give every part the same.")


def _in_order(notation: Notation, fields: Sequence[int]) -> Notation:
    """Return a part's notation with each column known by its position in the table, and not in the part."""
    return replace(
        notation,
        proved_marks=frozenset((fields.index(position), mark) for position, mark in notation.proved_marks),
        date_orders={fields.index(position): order for position, order in notation.date_orders.items()},
    )


def _without_unfinished_line(text: str) -> str:
    last_break = max(text.rfind("\n"), text.rfind("\r"))
    return text if last_break < 0 else text[: last_break + 1]


class _FirstRecords(NamedTuple):
    records: list[list[str]]
    """The records that are not empty."""
    last_lines: list[int]
    """The line on which each ends, counting from 1."""


def _first_records(text: str, delimiter: str, most: int, skipped_lines: int = 0) -> _FirstRecords:
    file = io.StringIO(text, newline="")
    for _ in range(skipped_lines):
        file.readline()
    reader = csv.reader(file, delimiter=delimiter)
    records = []
    last_lines = []
    with suppress(csv.Error):  # an open quote, which the reading of the whole file will name
        for record in reader:
            if is_empty(record):
                continue
            records.append(record)
            last_lines.append(skipped_lines + reader.line_num)
            if len(records) == most:
                break
    return _FirstRecords(records, last_lines)


class _DelimiterFit(NamedTuple):
    """How much a text looks like a table when split at some delimiter. Earlier fields count for more."""

    is_regular_and_named: bool = False
    is_regular: bool = False
    """Whether at least half of the rows have as many fields as the header."""
    is_named: bool = False
    """Whether the header looks like names, not data."""
    columns: int = 0


def _best_delimiter(text: str, skip_rows: int | None) -> str:
    hint = _EXCEL_HINT.match(text)
    if hint:
        return hint[1]
    return max(DELIMITERS, key=lambda delimiter: _delimiter_fit(text, delimiter, skip_rows))


def _delimiter_fit(text: str, delimiter: str, skip_rows: int | None) -> _DelimiterFit:
    records = _first_records(text, delimiter, HEADER_SAMPLE_ROWS, skip_rows or 0).records
    if skip_rows is None:
        records = records[header_row(records) :]
    if not records or len(records[0]) < 2:
        return _DelimiterFit()
    names, *rows = records
    is_regular = 2 * sum(len(row) == len(names) for row in rows) >= len(rows)
    is_named = not looks_like_data(names)
    return _DelimiterFit(is_regular and is_named, is_regular, is_named, len(names))
