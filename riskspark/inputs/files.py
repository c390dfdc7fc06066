"""What a local path holds, worked out once on the driver for both engines."""

import codecs
import csv
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from riskspark.errors import InputError, listing

CHUNK_BYTES = 1 << 24
_FORMATS = {".csv": "csv", ".csv.gz": "csv", ".parquet": "parquet", ".pq": "parquet"}


@dataclass(frozen=True)
class Files:
    format: str
    parts: list[Path] = field(default_factory=list)
    """The data files, in order. Empty for a Delta table, whose log names them."""
    partitioned: bool = False
    schema: pa.Schema | None = None
    """Of Parquet parts, which all agree on it."""

    def identity(self) -> dict[str, Any]:
        stats = [part.stat() for part in self.parts]
        modified = datetime.fromtimestamp(max(stat.st_mtime for stat in stats), UTC)
        size = sum(stat.st_size for stat in stats)
        return {"format": self.format, "files": len(stats), "bytes": size, "modified": modified.isoformat()}


def format_of(name: str) -> str | None:
    return next((kind for ending, kind in _FORMATS.items() if name.lower().endswith(ending)), None)


def find_files(path: Path, stated: str | None) -> Files:
    if not path.exists():
        raise InputError(f"There is no file or folder at {path}.")
    if (path / "_delta_log").is_dir():
        if stated not in (None, "delta"):
            raise InputError(f"{path} is a Delta table, not {stated}: remove input.format.")
        return Files("delta")
    if stated == "delta":
        raise InputError(f"{path} is not a Delta table: it has no _delta_log folder.")
    parts = [path]
    if path.is_dir():
        found = (part for part in path.rglob("*") if part.is_file())
        parts = sorted(p for p in found if not any(n[0] in "._" for n in p.relative_to(path).parts))
        if not parts:
            raise InputError(f"The folder {path} holds no data files.")
    kinds = {stated or format_of(part.name) for part in parts}
    kind = kinds.pop()
    if kind is None or kinds:
        raise InputError(
            f"Cannot tell what {path} holds. Give a .csv or .parquet file, a folder of one kind of these, or "
            "a Delta table; for another file ending, set input.format."
        )
    partitioned = path.is_dir() and any("=" in str(part.parent.relative_to(path)) for part in parts)
    return Files(kind, parts, partitioned, _parquet_schema(path, parts) if kind == "parquet" else None)


@contextmanager
def _open(path: Path) -> Iterator[io.BufferedIOBase]:
    try:
        with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
            yield file
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None


def _parquet_schema(path: Path, parts: list[Path]) -> pa.Schema:
    """The parts must agree: a column that one lacked would be read as blanks."""
    try:
        first, *others = (pq.read_schema(part) for part in parts)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"Cannot read {path} as Parquet: {error}") from None

    def described(schema: pa.Schema) -> set[str]:
        return {
            f"{column.name} ({str(column.type).removeprefix('large_').partition('<')[0]})" for column in schema
        }

    for part, schema in zip(parts[1:], others, strict=True):
        if differing := described(first) ^ described(schema):
            raise InputError(
                f"{part} and {parts[0]} differ in their columns: {listing(sorted(differing))}. "
                "Give every part the same."
            )
    return first


def _not_utf8(path: Path) -> InputError:
    return InputError(f"{path} is not UTF-8 text: save it as 'CSV UTF-8'.")


def csv_records(path: Path) -> Iterator[list[str]]:
    """Every record that is not a blank line, the header first. Slow, but it sees ragged rows."""
    with _open(path) as file, io.TextIOWrapper(file, encoding="utf-8-sig", newline="") as text:  # type: ignore[type-var]
        reader = csv.reader(text, strict=True)
        begins = 1
        try:
            for record in reader:
                if len(record) > 1 or "".join(record).strip():
                    yield record
                begins = reader.line_num + 1
        except csv.Error as error:
            raise InputError(
                f"{path}: the record that starts on line {begins} has a quote that is not closed properly "
                f"({error}). Close it, and double any quote inside a quoted field."
            ) from None
        except UnicodeDecodeError:
            raise _not_utf8(path) from None


def csv_header(parts: list[Path]) -> list[str]:
    header = next(csv_records(parts[0]), None)
    if header is None:
        raise InputError(f"{parts[0]} is empty: it needs a header and rows.")
    for part in parts[1:]:
        if next(csv_records(part), None) != header:
            raise InputError(f"{part} does not have the same header as {parts[0]}: give every part the same.")
    return header


def has_multiline_fields(path: Path) -> bool:
    """Whether a quoted field holds a line break. Also refuses text that is not UTF-8, and open quotes.

    An open quote would swallow the rows after it without trace, so a file in which any line has an odd
    number of quotes is read through strictly.
    """
    decoder = codecs.getincrementaldecoder("utf-8")()
    suspect = False
    with _open(path) as file:
        while chunk := file.read(CHUNK_BYTES) + file.readline():
            try:
                decoder.decode(chunk)
            except UnicodeDecodeError:
                raise _not_utf8(path) from None
            if not suspect and b'"' in chunk:
                data = np.frombuffer(chunk + b"\n", dtype=np.uint8)
                inside = np.logical_xor.accumulate(data == ord('"'))
                suspect = bool(inside[(data == ord("\n")) | (data == ord("\r"))].any())
    if not suspect:
        return False
    return sum(any("\n" in text or "\r" in text for text in record) for record in csv_records(path)) > 0
