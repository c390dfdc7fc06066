"""Where a table is: a path, a URI or a name in a catalog."""

import re
import uuid
from pathlib import Path

_NAME_PART = r"(?:[A-Za-z_]\w*|`[^`]+`)"
_FILE_ENDINGS = re.compile(
    r"\.(csv|tsv|txt|gz|parquet|pq|delta|json|xls[xmb]?|sas7bdat|xpt|dta|z?sav|zip)$", re.I
)
"""Not .ods or .tab, which are common names of a schema and of a table."""


def is_uri(location: str) -> bool:
    return re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", location) is not None


def is_catalog_name(location: str) -> bool:
    """Whether text such as `main.risk` names something in a catalog. Write `./main.risk` for a path."""
    dotted = re.fullmatch(rf"{_NAME_PART}(\.{_NAME_PART}){{1,2}}", location)
    return dotted is not None and not _FILE_ENDINGS.search(location)


def located(location: str, folder: Path) -> str:
    """A URI as it is; a path made absolute from `folder`."""
    return location if is_uri(location) else str((folder / Path(location).expanduser()).resolve())


def input_keys(location: str | Path) -> dict[str, str | None]:
    """The `input` keys for a location given outside a job file."""
    if isinstance(location, str) and is_catalog_name(location) and not Path(location).exists():
        return {"table": location, "path": None, "format": None}
    return {"path": located(str(location), Path.cwd()), "table": None}


def output_location(output: str | Path, folder: Path) -> str:
    return output if isinstance(output, str) and is_catalog_name(output) else located(str(output), folder)


def write_whole(path: Path, text: str) -> None:
    """No reader finds the file half written."""
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f".{uuid.uuid4().hex}.unfinished")
    unfinished.write_text(text, encoding="utf-8")
    unfinished.replace(path)
