"""What a local path holds, worked out once on the driver for both engines."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from riskspark.core.errors import InputError, JobError, listing
from riskspark.inputs.settings import Reading

_ENDINGS = {
    "csv": [f".{text}{packed}" for text in ("csv", "tsv", "tab", "txt") for packed in ("", ".gz")],
    "parquet": [".parquet", ".pq"],
    "excel": [".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"],
    "sas": [".sas7bdat", ".xpt"],
    "stata": [".dta"],
    "spss": [".sav", ".zsav"],
}
PACKAGED = ("excel", "sas", "stata", "spss")
_OPTIONS = {
    "encoding": ("csv", "sas", "stata", "spss"),
    "delimiter": ("csv",),
    "skip_rows": ("csv", "excel"),
    "sheet": ("excel",),
    "value_labels": ("stata", "spss"),
}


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
    return next((kind for kind, endings in _ENDINGS.items() if name.lower().endswith(tuple(endings))), None)


def check_options(options: Reading, kind: str) -> None:
    for key, kinds in _OPTIONS.items():
        if getattr(options, key) != Reading.model_fields[key].default and kind not in kinds:
            raise JobError(f"{key} is for {' or '.join(kinds)} files, and this is {kind}: remove it.")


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
            f"Cannot tell what {path} holds. Give a CSV or Parquet file or a folder of one of those, a Delta "
            "table, or a file of Excel, SAS, Stata or SPSS. Unzip an archive; for another file ending, set "
            "input.format."
        )
    if kind in PACKAGED and len(parts) > 1:
        raise InputError(f"{path} holds several {kind} files: give one, or save them as CSV or Parquet.")
    partitioned = path.is_dir() and any("=" in str(part.parent.relative_to(path)) for part in parts)
    return Files(kind, parts, partitioned, _parquet_schema(path, parts) if kind == "parquet" else None)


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
