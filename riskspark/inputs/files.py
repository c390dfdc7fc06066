"""What a local path holds, worked out once on the driver for both engines."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from riskspark.core.errors import InputError, JobError, listing, suggest
from riskspark.core.locations import format_of
from riskspark.inputs.settings import Reading

PACKAGED = ("excel", "sas", "stata", "spss")
"""The formats of other programs, whose files do not split, so that the driver reads each whole."""

_FORMATS_OF_OPTION = {
    "encoding": ("csv", "sas", "stata", "spss"),
    "delimiter": ("csv",),
    "skip_rows": ("csv", "excel"),
    "sheet": ("excel",),
    "value_labels": ("stata", "spss"),
}
"""The keys of `Reading` that only some formats can honour."""

_MOST_NAMES_COMPARED = 5_000
"""Names in a folder that are searched for the one nearest to a missing file's."""


@dataclass(frozen=True)
class Files:
    """The files that make up one table."""

    format: str
    parts: list[Path] = field(default_factory=list)
    """The data files, in order. A Delta table has none here, as its log names them."""
    partitioned: bool = False
    """Whether folders such as `site=north` hold the values of some columns."""
    schema: pa.Schema | None = None
    """The schema on which all Parquet parts agree."""

    def identity(self) -> dict[str, Any]:
        """Return what a run records of the files, to tell later whether they have changed."""
        stats = [part.stat() for part in self.parts]
        modified = datetime.fromtimestamp(max(stat.st_mtime for stat in stats), UTC)
        size = sum(stat.st_size for stat in stats)
        return {"format": self.format, "files": len(stats), "bytes": size, "modified": modified.isoformat()}


def check_options(options: Reading, kind: str) -> None:
    """Refuse a key that this kind of input cannot honour."""
    for key, formats in _FORMATS_OF_OPTION.items():
        is_set = getattr(options, key) != Reading.model_fields[key].default
        if is_set and kind not in formats:
            raise JobError(f"{key} is for {' or '.join(formats)} files, and this is {kind}: remove it.")


def find_files(path: Path, stated: str | None) -> Files:
    """Return the files at a path. Their format is the `stated` one, or else the one that their endings give."""
    if not path.exists():
        raise InputError(no_such_file(path))
    if (path / "_delta_log").is_dir():
        if stated not in (None, "delta"):
            raise InputError(f"{path} is a Delta table, not {stated}: remove input.format.")
        return Files("delta")
    if stated == "delta":
        raise InputError(f"{path} is not a Delta table: it has no _delta_log folder.")

    parts = _data_files(path) if path.is_dir() else [path]
    file_format = stated or _shared_format(path, parts)
    if file_format in PACKAGED and len(parts) > 1:
        raise InputError(f"{path} holds several {file_format} files: give one, or save them as CSV or Parquet.")
    partitioned = path.is_dir() and any("=" in str(part.parent.relative_to(path)) for part in parts)
    schema = _parquet_schema(path, parts) if file_format == "parquet" else None
    return Files(file_format, parts, partitioned, schema)


def no_such_file(path: Path) -> str:
    """Return the message for a path that does not exist, with the nearest name that does."""
    return f"There is no file or folder at {path}.{_nearest_name(path)}"


def _nearest_name(path: Path) -> str:
    """Return a sentence that suggests a name for the first part of the path that does not exist."""
    missing = path
    while missing.parent != missing and not missing.parent.exists():
        missing = missing.parent
    try:
        names = [neighbour.name for neighbour in islice(missing.parent.iterdir(), _MOST_NAMES_COMPARED)]
    except OSError:
        return ""
    return suggest(missing.name, [name for name in names if name != missing.name])


def _data_files(folder: Path) -> list[Path]:
    """Return the files under a folder, less those that Spark too would skip, such as _SUCCESS."""
    parts = []
    for path in folder.rglob("*"):
        is_hidden = any(name.startswith((".", "_")) for name in path.relative_to(folder).parts)
        if path.is_file() and not is_hidden:
            parts.append(path)
    if not parts:
        raise InputError(f"The folder {folder} holds no data files.")
    return sorted(parts)


def _shared_format(path: Path, parts: list[Path]) -> str:
    first, *others = {format_of(part.name) for part in parts}
    if first is None or others:
        raise InputError(
            f"Cannot tell what {path} holds. Give a CSV or Parquet file or a folder of one of those, "
            "a Delta table, or a file of Excel, SAS, Stata or SPSS. "
            "Unzip an archive; for another file ending, set input.format."
        )
    return first


def _parquet_schema(path: Path, parts: list[Path]) -> pa.Schema:
    """Return the schema of the parts. They must agree: a column that one lacked would be read as blanks."""
    try:
        first, *others = (pq.read_schema(part) for part in parts)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"Cannot read {path} as Parquet: {error}") from None

    first_columns = set(map(_name_and_type, first))
    for part, schema in zip(parts[1:], others, strict=True):
        differing = first_columns ^ set(map(_name_and_type, schema))
        if differing:
            raise InputError(
                f"{part} and {parts[0]} differ in their columns: {listing(sorted(differing))}. "
                "Give every part the same."
            )
    return first


def _name_and_type(column: pa.Field) -> str:
    """Describe a column, without the details of its type in which writers differ harmlessly."""
    plain_type = str(column.type).removeprefix("large_").partition("<")[0]
    return f"{column.name} ({plain_type})"
