"""Batches held in memory, or in a temporary file once they are many."""

import os
import pickle
import tempfile
import weakref
from collections.abc import Iterator
from typing import IO, Generic, TypeVar

MEMORY_BYTES = 128 << 20
"""What one spool may hold in memory before it moves to a temporary file."""

T = TypeVar("T")


def _temporary_file() -> IO[bytes]:
    return tempfile.SpooledTemporaryFile(MEMORY_BYTES)


class Spool(Generic[T]):
    """A list that is written once and read many times. Each reading gives new copies of the items."""

    def __init__(self) -> None:
        self._file = _temporary_file()
        self._offsets: list[int] = []
        self._close_file = weakref.finalize(self, self._file.close)

    def append(self, item: T) -> None:
        """Add an item at the end."""
        self._offsets.append(self._file.seek(0, os.SEEK_END))
        pickle.dump(item, self._file, pickle.HIGHEST_PROTOCOL)

    def __iter__(self) -> Iterator[T]:
        for offset in self._offsets:
            self._file.seek(offset)
            yield pickle.load(self._file)

    def close(self) -> None:
        """Free the items. A spool that is never closed frees them when it is collected."""
        self._close_file()
