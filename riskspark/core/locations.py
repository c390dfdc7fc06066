"""Where a table is: a path, a URI or a name in a catalog."""

import re
import uuid
from pathlib import Path

_TEXT_ENDINGS = (".csv", ".tsv", ".tab", ".txt")
FILE_ENDINGS = {
    "csv": (*_TEXT_ENDINGS, *(f"{ending}.gz" for ending in _TEXT_ENDINGS)),
    "parquet": (".parquet", ".pq"),
    "excel": (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"),
    "sas": (".sas7bdat", ".xpt"),
    "stata": (".dta",),
    "spss": (".sav", ".zsav"),
}
"""The endings of the files that can be read, by format. Their letter case does not count."""

_OTHER_PATH_ENDINGS = (".delta", ".gz", ".json", ".zip")
"""Endings that mark a path too, although they give no format."""
_ENDINGS_THAT_ARE_ALSO_NAMES = (".ods", ".tab")
"""File endings that are common names in a catalog as well, such as `ods` for an operational data store."""

_NAME_PART = r"(?:[A-Za-z_]\w*|`[^`]+`)"
_DOTTED_NAME = re.compile(rf"{_NAME_PART}(\.{_NAME_PART}){{1,2}}")


def format_of(name: str) -> str | None:
    """Return the format that the ending of a file's name gives, or None."""
    for file_format, endings in FILE_ENDINGS.items():
        if name.lower().endswith(endings):
            return file_format
    return None


def is_uri(location: str) -> bool:
    """Return whether a location starts with a scheme, such as `s3://` or `dbfs:/`."""
    return re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", location) is not None


def is_catalog_name(location: str) -> bool:
    """Return whether text such as `main.risk` can name something in a catalog. `./main.risk` is a path.

    This settles it for an output, which is never one file. `input_keys` settles it for an input.
    """
    if not _DOTTED_NAME.fullmatch(location):
        return False
    if location.lower().endswith(_ENDINGS_THAT_ARE_ALSO_NAMES):
        return True
    return format_of(location) is None and not location.lower().endswith(_OTHER_PATH_ENDINGS)


def located(location: str, folder: Path) -> str:
    """Return a URI as it is, and a path made absolute from `folder`."""
    if is_uri(location):
        return location
    return str((folder / Path(location).expanduser()).resolve())


def input_keys(location: str | Path) -> dict[str, str | None]:
    """Return the `input` keys for a location that is given outside a job file.

    A name such as main.tab may be a file or a catalog table. It is the file if that exists. If the catalog has
    no such table either, the job reports a missing file.
    """
    if isinstance(location, str) and is_catalog_name(location) and not Path(location).exists():
        return {"table": location, "path": None, "format": None}
    return {"path": located(str(location), Path.cwd()), "table": None}


def output_location(output: str | Path, folder: Path) -> str:
    """Return a catalog schema or a URI as it is, and a path made absolute from `folder`."""
    if isinstance(output, str) and is_catalog_name(output):
        return output
    return located(str(output), folder)


def write_whole(path: Path, text: str) -> None:
    """Write a file so that no reader finds it half written."""
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f".{uuid.uuid4().hex}.unfinished")
    unfinished.write_text(text, encoding="utf-8")
    unfinished.replace(path)
