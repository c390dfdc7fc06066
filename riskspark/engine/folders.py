"""Outputs that are folders of the driver's own file system, and finding out whether one can be written."""

import os
import tempfile
import uuid
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

from riskspark.core.errors import SetupError
from riskspark.core.locations import is_catalog_name, is_uri


def on_disk(location: str) -> Path | None:
    """Return the path of a folder or a `file:` URI, and None for any other URI or for a catalog schema."""
    if is_uri(location):
        uri = urlparse(location)
        return Path(url2pathname(uri.path)) if uri.scheme == "file" else None
    return None if is_catalog_name(location) else Path(location)


def probe_name() -> str:
    """Return a new name for a trial file or table. Spark and Delta pass over files whose names start so."""
    return f"_riskspark_probe_{uuid.uuid4().hex[:12]}"


def cannot_write(place: object, cause: object) -> SetupError:
    """Return the error for an output that a trial could not write."""
    return SetupError(f"Cannot write {place}: {str(cause).rstrip('.')}. Mend that, or choose another output.")


def check_folder(folder: Path) -> None:
    """Raise unless this folder can be made, if it does not exist, and a file can be written in it.

    Permissions do not tell: the disk may be full or read-only, or a name too long. So this does write a file.
    It does that, and makes any missing folders, inside a scratch folder that it then removes, so it never
    removes a folder that another run has begun to use.
    """
    folder = folder.absolute()
    existing = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    try:
        if not existing.is_dir():
            obstacle = "a file" if existing.exists() else "a link to nothing"
            raise cannot_write(folder, f"{existing} is {obstacle}, and not a folder")
        with tempfile.TemporaryDirectory(prefix=probe_name(), dir=existing) as scratch:
            stand_in = scratch / folder.relative_to(existing)
            stand_in.mkdir(parents=True, exist_ok=True)
            (stand_in / "probe").write_bytes(b"probe")
    except OSError as error:
        raise cannot_write(folder, f"a trial in {existing} failed ({error.strerror})") from error
