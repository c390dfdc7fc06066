"""Delimited files on the driver: their dialect, checked against the whole of each, and their records."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from riskspark.core.errors import InputError
from riskspark.inputs.dialect import Dialect, infer_dialect
from riskspark.inputs.encodings import SAMPLE_BYTES, known_encoding
from riskspark.inputs.header import is_empty
from riskspark.inputs.settings import Reading

CHUNK_BYTES = 1 << 24
"""Bytes that are held at a time while a whole file is scanned."""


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

    first_part, first = next(iter(dialects.items()))
    multiline = any(map(_has_line_break, first.header))
    bytes_hide_quotes = encoding.startswith(("utf-16", "utf-32"))
    for part, dialect in dialects.items():
        if not _start_alike(dialect, first):
            raise InputError(f"{part} does not have the same header as {first_part}: give every part the same.")
        if scans[part].has_open_quote or bytes_hide_quotes:
            multiline |= _has_multiline_fields(part, dialect)

    notation, *others = [dialect.header.notation for dialect in dialects.values()]
    first.header.notation = notation.together_with(others, first_part.parent)
    return replace(first, multiline=multiline)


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
    except (OSError, EOFError, zlib.error) as error:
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


def _start_alike(one: Dialect, other: Dialect) -> bool:
    return (
        one.header == other.header
        and one.delimiter == other.delimiter
        and one.lines_before == other.lines_before
        and one.records_before == other.records_before
    )


class _Scan(NamedTuple):
    """What a quick look at every byte of a file shows."""

    decodes: bool
    """Whether all of it is in the encoding that was tried."""
    has_open_quote: bool
    """Whether some line has an odd number of quotes."""


def _scan(path: Path, encoding: str) -> _Scan:
    decoder = codecs.getincrementaldecoder(encoding)()
    decodes = True
    has_open_quote = False
    with _open(path) as file:
        while chunk := file.read(CHUNK_BYTES) + file.readline(CHUNK_BYTES):  # whole lines
            try:
                decoder.decode(chunk)
            except UnicodeError:
                decodes = False
            if not has_open_quote and b'"' in chunk:
                has_open_quote = _line_ends_inside_quotes(chunk)
    unfinished_letter, _ = decoder.getstate()
    return _Scan(decodes and not unfinished_letter, has_open_quote)


def _line_ends_inside_quotes(lines: bytes) -> bool:
    characters = np.frombuffer(lines + b"\n", dtype=np.uint8)
    inside_quotes = np.logical_xor.accumulate(characters == ord('"'))
    is_line_end = (characters == ord("\n")) | (characters == ord("\r"))
    return bool(inside_quotes[is_line_end].any())


def _has_line_break(text: str) -> bool:
    return "\n" in text or "\r" in text


def _has_multiline_fields(path: Path, dialect: Dialect) -> bool:
    """Return whether any field holds a line break, and refuse one that seems to hold whole rows.

    Two stray quotes in one column enclose exactly a row's worth of delimiters for each line between them.
    """
    delimiters_per_row = len(dialect.header) - 1
    is_multiline = False
    for row, record in enumerate(csv_records(path, dialect), start=1):
        for text in filter(_has_line_break, record):
            is_multiline = True
            line_breaks = len(re.findall("\r\n?|\n", text))
            if delimiters_per_row > 1 and text.count(dialect.delimiter) == delimiters_per_row * line_breaks:
                raise InputError(
                    f"{path}: in row {row}, a field between two quotes holds what look like other rows. "
                    "Remove a stray quote, or quote its field and double it."
                )
    return is_multiline
