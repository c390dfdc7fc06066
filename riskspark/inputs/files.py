"""What a local path holds, worked out once on the driver for both engines."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path
from typing import Any

from riskspark.core.errors import InputError, JobError, listing, suggest
from riskspark.core.locations import format_of
from riskspark.core.notes import Note
from riskspark.inputs.parquet_parts import ParquetParts, schema_on_disk
from riskspark.inputs.partitions import Partitions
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
    parquet: ParquetParts | None = None
    """The columns of the parts, if they are Parquet."""
    notes: list[Note] = field(default_factory=list)
    """What the reader of a run should know of the choice of parts."""

    def partitions(self, path: str, stored: Sequence[str]) -> Partitions:
        """Return what folders such as `site=north`, below the table's `path`, add to the `stored` columns."""
        return Partitions.of(Path(path).as_posix(), [part.as_posix() for part in self.parts], stored)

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

    parts, hidden = _files_under(path) if path.is_dir() else ([path], [])
    file_format = stated or _shared_format(path, parts)
    if file_format in PACKAGED and len(parts) > 1:
        raise InputError(f"{path} holds several {file_format} files: give one, or save them as CSV or Parquet.")
    parquet = None
    if file_format == "parquet":
        parquet = ParquetParts({str(part): schema_on_disk(part) for part in parts})
    return Files(file_format, parts, parquet, _notes_on_skipped(path, hidden, file_format))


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


def _files_under(folder: Path) -> tuple[list[Path], list[Path]]:
    """Return a folder's data files, and then the files that Spark too would skip, such as _SUCCESS."""
    parts = []
    hidden = []
    for path in filter(Path.is_file, folder.rglob("*")):
        if _is_hidden(path.relative_to(folder)):
            hidden.append(path)
        else:
            parts.append(path)
    if not parts:
        raise InputError(f"The folder {folder} holds no data files.")
    return sorted(parts), sorted(hidden)


def _notes_on_skipped(folder: Path, hidden: list[Path], file_format: str) -> list[Note]:
    """Name the skipped files that look like parts. A file such as `._a.csv` holds only macOS's attributes."""
    names = [
        file.relative_to(folder).as_posix()
        for file in hidden
        if format_of(file.name) == file_format and not file.name.startswith("._")
    ]
    if not names:
        return []
    template = (
        "In {folder}, these were not read: {names}. A file or subfolder whose name starts with _ or . is "
        "skipped, so rename any that is part of the table."
    )
    return [Note("parts_skipped", template, folder=str(folder), names=listing(names))]


def _is_hidden(file: Path) -> bool:
    """Say whether a file, or a folder above it, is skipped. A partition such as `_year=2020` is not."""
    folders = [name for name in file.parent.parts if not (name.startswith("_") and "=" in name)]
    return any(name.startswith((".", "_")) for name in (*folders, file.name))


def _shared_format(path: Path, parts: list[Path]) -> str:
    first, *others = {format_of(part.name) for part in parts}
    if first is None or others:
        one_of_each = {format_of(part.name): part.name for part in parts}
        examples = f" It has {listing(one_of_each.values())}." if others else ""
        raise InputError(
            f"Cannot tell what {path} holds.{examples} Give a CSV or Parquet file or a folder of one of those, "
            "a Delta table, or a file of Excel, SAS, Stata or SPSS. "
            "Unzip an archive; for another file ending, set input.format."
        )
    return first
