"""Batches held in memory, or in a temporary file once they are many."""

import os
import pickle
import tempfile
import weakref
from collections.abc import Iterator
from typing import Any

MEMORY_BYTES = 128 << 20
"""What each part of a stage may hold in memory before it moves to a temporary file."""


class Spool:
    """A list that is written once and read many times."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(MEMORY_BYTES)  # noqa: SIM115
        self._offsets: list[int] = []
        self.close = weakref.finalize(self, self._file.close)

    def append(self, item: Any) -> None:
        self._offsets.append(self._file.seek(0, os.SEEK_END))
        pickle.dump(item, self._file, pickle.HIGHEST_PROTOCOL)

    def __iter__(self) -> Iterator[Any]:
        for offset in self._offsets:
            self._file.seek(offset)
            yield pickle.load(self._file)
