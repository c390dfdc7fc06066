"""The columns whose values are in the names of folders, such as `site=north`.

Their values are text, as the fields of a CSV file are. A guess at their type would merge `01` with `001`.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Self
from urllib.parse import unquote

from riskspark.core.errors import InputError, listing
from riskspark.core.notes import Note

_BLANK_VALUES = ("", "__HIVE_DEFAULT_PARTITION__")


@dataclass(frozen=True)
class Partitions:
    """The `key=value` folders of one table. Every path here is written with forward slashes."""

    names: list[str]
    """The columns that the folders add to those of the files."""
    depth: int
    """The number of names in the path of the table's own folder. Only the folders below it are partitions."""
    notes: list[Note]
    """It names the columns that both the folders and the files have, if there are any."""

    @classmethod
    def of(cls, folder: str, parts: Sequence[str], stored: Collection[str]) -> Self:
        """Find the partitions of a table whose files have the columns `stored`.

        Some writers keep a partition's column in its files too. It is then read from the files.
        """
        depth = len(PurePosixPath(folder).parts)
        keys = dict.fromkeys(key for part in parts for key, _ in _keys_and_values(part, depth))
        in_files = {name.casefold() for name in stored}
        in_both = [key for key in keys if key.casefold() in in_files]
        notes = []
        if in_both:
            template = (
                "In {folder}, these columns are both in the files and in their folders' names: {columns}. "
                "The files' values were read, and were not compared with the folders'."
            )
            notes.append(Note("column_in_files_and_folders", template, folder=folder, columns=listing(in_both)))
        return cls([key for key in keys if key not in in_both], depth, notes)

    def value(self, part: str, name: str) -> str | None:
        """Return the value that every row of a part has in one of these columns. None is a blank."""
        values = {value for key, value in _keys_and_values(part, self.depth) if key == name}
        if not values:
            raise InputError(
                f"{part} lacks the column {name}, which other parts have from their folders. "
                f"Move it to a folder named {name}=VALUE."
            )
        if len(values) > 1:
            raise InputError(f"The folders of {part} give {name} two values: rename one.")
        value = values.pop()
        return None if value in _BLANK_VALUES else value


def _keys_and_values(part: str, depth: int) -> list[tuple[str, str]]:
    """Return what a part's folders say. Writers escape characters as in a URL: `a%2Fb` is a/b."""
    pairs = []
    for folder in PurePosixPath(part).parts[depth:-1]:
        key, equals, value = folder.partition("=")
        if key and equals:
            pairs.append((_unescaped(key), _unescaped(value)))
    return pairs


def _unescaped(text: str) -> str:
    try:
        return unquote(text, errors="strict")
    except UnicodeDecodeError:  # The percent sign was no escape, as in 10%down.
        return text
