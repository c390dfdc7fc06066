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

import numpy as np

from riskspark.core.errors import InputError
from riskspark.inputs.dialect import SAMPLE_BYTES, Dialect, is_empty, known_encoding, work_out
from riskspark.inputs.settings import Reading

CHUNK_BYTES = 1 << 24


@contextmanager
def _open(path: Path) -> Iterator[io.BufferedIOBase]:
    try:
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            yield file
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None


def csv_records(path: Path, dialect: Dialect) -> Iterator[list[str]]:
    """Every record below the header that is not empty. Slow, but it sees ragged rows."""
    with _open(path) as file, io.TextIOWrapper(file, dialect.codec, newline="") as text:  # type: ignore[type-var]
        reader, begins = csv.reader(text, delimiter=dialect.delimiter, strict=True), dialect.lines_before + 1
        try:
            for _ in range(dialect.lines_before):
                text.readline()
            for record in reader:
                if not is_empty(record):
                    yield record
                begins = dialect.lines_before + reader.line_num + 1
        except csv.Error as error:
            raise InputError(
                f"{path}: the record that starts on line {begins} has a quote that is not closed properly "
                f"({error}). Close it, and double any quote inside a quoted field."
            ) from None
        except UnicodeError:
            raise _not_in(path, dialect.encoding) from None


def _not_in(path: Path, encoding: str) -> InputError:
    return InputError(f"{path} is not {encoding} text throughout: check `encoding`, or save it as 'CSV UTF-8'.")


def _survey(path: Path, encoding: str) -> tuple[bool, bool]:
    """Whether all of it is in this encoding, and whether any line has an odd number of quotes."""
    decoder, valid, odd = codecs.getincrementaldecoder(encoding)(), True, False
    with _open(path) as file:
        while chunk := file.read(CHUNK_BYTES) + file.readline(CHUNK_BYTES):
            try:
                decoder.decode(chunk)
            except UnicodeError:
                valid = False
            if not odd and b'"' in chunk:
                data = np.frombuffer(chunk + b"\n", dtype=np.uint8)
                inside = np.logical_xor.accumulate(data == ord('"'))
                odd = bool(inside[(data == ord("\n")) | (data == ord("\r"))].any())
    return valid and not decoder.getstate()[0], odd


def _has_line_breaks(path: Path, dialect: Dialect) -> bool:
    found, between = False, len(dialect.header) - 1
    for row, record in enumerate(csv_records(path, dialect), 1):
        for text in (text for text in record if "\n" in text or "\r" in text):
            found = True
            if between > 1 and text.count(dialect.delimiter) == between * len(re.findall("\r\n?|\n", text)):
                raise InputError(
                    f"{path}: in row {row}, a field between two quotes holds what look like other rows. "
                    "Remove a stray quote, or quote its field and double it."
                )
    return found


def _start(path: Path) -> bytes:
    with _open(path) as file:
        return file.read(SAMPLE_BYTES)


def dialect_of(parts: Sequence[Path], options: Reading) -> Dialect:
    """The first part's, which the others must share.

    An open quote would swallow the rows after it without trace, so a suspect file is read through strictly.
    """
    known = {
        known_encoding(start, part, options.encoding) or "utf-8" for part in parts if (start := _start(part))
    }
    if len(known) > 1:
        raise InputError(f"The parts in {parts[0].parent} differ in their encoding: save each as UTF-8.")
    encoding = known.pop() if known else "utf-8"
    surveys = {part: _survey(part, encoding) for part in parts}
    unknown = [part for part, (valid, _) in surveys.items() if not valid]
    for part in (part for part in unknown if known_encoding(_start(part), part, options.encoding)):
        raise _not_in(part, encoding)
    each = ((part, work_out(_start(part), str(part), options, None if unknown else encoding)) for part in parts)
    found = [(part, dialect) for part, dialect in each if dialect]
    if not found:
        raise InputError(f"{parts[0]} is empty: it needs a header and rows.")
    (name, first), multiline = found[0], False
    for part, it in found:
        if (it.header, it.delimiter, it.lines_before, it.records_before) != (
            first.header,
            first.delimiter,
            first.lines_before,
            first.records_before,
        ):
            raise InputError(f"{part} does not have the same header as {name}: give every part the same.")
        if surveys[part][1] or encoding.startswith(("utf-16", "utf-32")):
            multiline |= _has_line_breaks(part, it)
    header = first.header
    header.notation = header.notation.together_with([it.header.notation for _, it in found[1:]], name.parent)
    return replace(first, multiline=multiline or any("\n" in it or "\r" in it for it in header))
