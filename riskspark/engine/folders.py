"""Outputs that are folders of the driver's own file system."""

from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

from riskspark.core.locations import is_catalog_name, is_uri


def on_disk(location: str) -> Path | None:
    """Return the path of a folder or a `file:` URI, and None for any other URI or for a catalog schema."""
    if is_uri(location):
        uri = urlparse(location)
        return Path(url2pathname(uri.path)) if uri.scheme == "file" else None
    return None if is_catalog_name(location) else Path(location)
