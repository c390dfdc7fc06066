"""Users' paths, names and texts, escaped so that Spark takes each literally."""

import re
from pathlib import Path


def literal_path(path: str | Path) -> str:
    """Escape the characters for which Hadoop would read a path as a pattern."""
    return re.sub(r"([\[\]{}*?\\])", r"\\\1", str(path))


def quoted_name(name: str) -> str:
    """Put each part of a dotted catalog name in backticks, so that it cannot be read as SQL."""
    parts = []
    for quoted, bare in re.findall(r"`((?:[^`]|``)+)`|([^.]+)", name):
        parts.append(f"`{quoted}`" if quoted else in_backticks(bare))
    return ".".join(parts)


def delta_table_at(path: str) -> str:
    """Return what SQL calls the Delta table at a path."""
    return f"delta.{in_backticks(path)}"


def sql_text(text: str) -> str:
    """Return text as a literal of Spark SQL."""
    return "'" + re.sub(r"(['\\])", r"\\\1", text) + "'"


def in_backticks(text: str) -> str:
    """Return one name, which may have dots, as SQL takes it literally."""
    return "`" + text.replace("`", "``") + "`"
