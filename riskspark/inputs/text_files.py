"""Delimited files on the driver: their dialect, checked against the whole of each, and their records."""

import codecs
import csv
import gzip
import io
import os
import re
import zlib
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from riskspark.core.errors import InputError
from riskspark.inputs.cut_short import (
    RECORDS_COMPARED,
    broken_gzip,
    cut_warnings,
    open_quote_at_end,
    sign_of_cut,
)
from riskspark.inputs.dialect import Dialect, infer_dialect, shared_dialect
from riskspark.inputs.encodings import SAMPLE_BYTES, known_encoding
from riskspark.inputs.header import is_empty
from riskspark.inputs.settings import Reading

CHUNK_BYTES = 1 << 24
"""Bytes that are held at a time while a whole file is scanned."""
_END_BYTES = 1 << 18
"""The last records of a file are looked for in this many bytes at its end."""


def dialect_of(parts: Sequence[Path], options: Reading) -> Dialect:
    """Return the dialect of the first part that is not empty, which the other parts must share.

    An open quote would swallow the rows after it without trace, so a suspect file is read through strictly.
    """
    encoding = _shared_encoding(parts, options)
    scans = {part: _scan(part, encoding) for part in parts}
    undecodable = [part for part in parts if not scans[part].decodes]
    for part in undecodable:
        if known_encoding(_start_of(part), part, options.encoding):
            raise _not_in_encoding(part, encoding)

    dialects = {}
    for part in parts:
        dialect = infer_dialect(_start_of(part), str(part), options, None if undecodable else encoding)
        if dialect:
            dialects[part] = dialect
    if not dialects:
        raise InputError(f"{parts[0]} is empty: it needs a header and rows.")

    bytes_hide_quotes = encoding.startswith(("utf-16", "utf-32"))
    checked = {}
    signs_of_cut = {}
    for part, dialect in dialects.items():
        scan = scans[part]
        if scan.has_open_quote or bytes_hide_quotes:
            has_multiline_fields, last_records = _read_strictly(part, dialect)
        else:
            has_multiline_fields = False
            last_records = _last_records(scan, dialect)
        multiline = has_multiline_fields or any(map(_has_line_break, dialect.header))
        checked[str(part)] = replace(dialect, multiline=multiline)
        sign = sign_of_cut(last_records, len(dialect.header), scan.ends_in_line_break, part.stat().st_size)
        if sign:
            signs_of_cut[str(part)] = sign

    shared = shared_dialect(checked, os.path.commonpath([part.parent for part in parts]))
    shared.header.notes += cut_warnings(signs_of_cut)
    return shared


def csv_records(path: Path, dialect: Dialect) -> Iterator[list[str]]:
    """Yield every record below the header that is not empty. This is slow, but it sees ragged rows."""
    with _open(path) as file, io.TextIOWrapper(file, dialect.codec, newline="") as text:  # type: ignore[type-var]
        reader = csv.reader(text, delimiter=dialect.delimiter, strict=True)
        first_line_of_record = dialect.lines_before + 1
        try:
            for _ in range(dialect.lines_before):
                text.readline()
            for record in reader:
                if not is_empty(record):
                    yield record
                first_line_of_record = dialect.lines_before + reader.line_num + 1
        except csv.Error as error:
            if "unexpected end of data" in str(error):
                raise open_quote_at_end(
                    path, f"the record that starts on line {first_line_of_record}"
                ) from None
            raise InputError(
                f"{path}: the record that starts on line {first_line_of_record} has a quote that is not "
                f"closed properly ({error}). Close it, and double any quote inside a quoted field."
            ) from None
        except UnicodeError:
            raise _not_in_encoding(path, dialect.encoding) from None


@contextmanager
def _open(path: Path) -> Iterator[io.BufferedIOBase]:
    try:
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            yield file
    except EOFError:
        raise broken_gzip(path) from None
    except (OSError, zlib.error) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None


def _start_of(path: Path) -> bytes:
    with _open(path) as file:
        return file.read(SAMPLE_BYTES)


def _not_in_encoding(path: Path, encoding: str) -> InputError:
    return InputError(f"{path} is not {encoding} text throughout: check `encoding`, or save it as 'CSV UTF-8'.")


def _shared_encoding(parts: Sequence[Path], options: Reading) -> str:
    """Return the encoding that the parts show or the job states. Where nothing tells, UTF-8 is tried."""
    encodings = set()
    for part in parts:
        start = _start_of(part)
        if start:
            encodings.add(known_encoding(start, part, options.encoding) or "utf-8")
    if len(encodings) > 1:
        raise InputError(f"The parts in {parts[0].parent} differ in their encoding: save each as UTF-8.")
    return encodings.pop() if encodings else "utf-8"


class _Scan(NamedTuple):
    """What a quick look at every byte of a file shows."""

    decodes: bool
    """Whether all of it is in the encoding that was tried."""
    has_open_quote: bool
    """Whether some line has an odd number of quotes."""
    ends_in_line_break: bool
    last_lines: list[bytes]
    """Its last line that is not blank. Where that lacks a line break, some of the lines before it come too."""


def _scan(path: Path, encoding: str) -> _Scan:
    decoder = codecs.getincrementaldecoder(encoding)()
    decodes = True
    is_ascii = True
    has_open_quote = False
    end = b""
    with _open(path) as file:
        while chunk := file.read(CHUNK_BYTES) + file.readline(CHUNK_BYTES):  # whole lines
            try:
                is_ascii &= decoder.decode(chunk).isascii()
            except UnicodeError:
                decodes = False
            if not has_open_quote and b'"' in chunk:
                has_open_quote = _line_ends_inside_quotes(chunk)
            end = (end + chunk[-_END_BYTES:])[-_END_BYTES:]

    unfinished_letter, _ = decoder.getstate()
    # After nothing but ASCII, what looks like the start of a letter of UTF-8 may be a letter of a code page.
    if unfinished_letter and decodes and not (is_ascii and encoding == "utf-8"):
        raise InputError(f"{path} is cut short: it ends in the middle of a letter. Copy or export it again.")
    ends_in_line_break = end.rstrip(b"\0").endswith((b"\n", b"\r"))  # UTF-16 has zeros between the letters.
    lines_kept = 1 if ends_in_line_break else RECORDS_COMPARED + 1
    lines = end.rstrip(b"\r\n").splitlines()[1:]  # The first is a header, a title or a piece of a line.
    return _Scan(decodes and not unfinished_letter, has_open_quote, ends_in_line_break, lines[-lines_kept:])


def _last_records(scan: _Scan, dialect: Dialect) -> list[list[str]]:
    """Return the last records of a file in which each is one line. If it ends in an empty one, none."""
    lines = [line.decode(dialect.encoding, "replace") for line in scan.last_lines]
    with suppress(csv.Error):  # a field too long for Python's reader
        records = list(csv.reader(lines, delimiter=dialect.delimiter))
        if records and not is_empty(records[-1]):
            return records
    return []


def _line_ends_inside_quotes(lines: bytes) -> bool:
    characters = np.frombuffer(lines + b"\n", dtype=np.uint8)
    inside_quotes = np.logical_xor.accumulate(characters == ord('"'))
    is_line_end = (characters == ord("\n")) | (characters == ord("\r"))
    return bool(inside_quotes[is_line_end].any())


def _has_line_break(text: str) -> bool:
    return "\n" in text or "\r" in text


class _StrictReading(NamedTuple):
    has_multiline_fields: bool
    last_records: list[list[str]]


def _read_strictly(path: Path, dialect: Dialect) -> _StrictReading:
    """Find out whether any field holds a line break, and refuse one that seems to hold whole rows.

    Two stray quotes in one column enclose exactly a row's worth of delimiters for each line between them.
    """
    delimiters_per_row = len(dialect.header) - 1
    is_multiline = False
    last_records: deque[list[str]] = deque(maxlen=RECORDS_COMPARED + 1)
    for row, record in enumerate(csv_records(path, dialect), start=1):
        last_records.append(record)
        for text in filter(_has_line_break, record):
            is_multiline = True
            line_breaks = len(re.findall("\r\n?|\n", text))
            if delimiters_per_row > 1 and text.count(dialect.delimiter) == delimiters_per_row * line_breaks:
                raise InputError(
                    f"{path}: in row {row}, a field between two quotes holds what look like other rows. "
                    "Remove a stray quote, or quote its field and double it."
                )
    return _StrictReading(is_multiline, list(last_records))
