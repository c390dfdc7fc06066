"""A table's column names, and how to find them below a title."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from statistics import median
from typing import Any

import pyarrow as pa

from riskspark.core.errors import listing
from riskspark.core.notes import Note
from riskspark.inputs.notation import Notation
from riskspark.inputs.time_zones import UTC, Instants
from riskspark.inputs.value_labels import ValueLabels

HEADER_SAMPLE_ROWS = 60
"""The header and the delimiter are worked out from this many records at the start of a table."""
NOTATION_SAMPLE_ROWS = 20_000
"""The decimal mark and the order of dates are worked out from this many."""

_INVISIBLE = "\ufeff\u200b"
"""A byte-order mark and a space of no width, which exports leave around names."""


class Header(list[str]):
    """The names of a table's columns, together with what was learnt about the table in opening it."""

    def __init__(
        self, names: Iterable[str], notation: Notation | None = None, notes: Iterable[Note] = ()
    ) -> None:
        super().__init__(names)
        self.notation = notation or Notation()
        self.notes = list(notes)
        self.instants = Instants(dict.fromkeys(self.notation.utc_columns, UTC))
        """The columns whose dates depend on a time zone."""
        self.labels: Mapping[str, ValueLabels] = {}
        """By column, the labels that are read in place of its codes."""
        self.has_failed_cells = False
        """Whether the table is a sheet in which some formula failed or was never calculated."""
        self.first_rows: Callable[[tuple[int, ...]], list[pa.Array]] | None = None
        """On the driver, it reads the start of the columns at some positions, which are in increasing order."""

    def __getstate__(self) -> dict[str, Any]:
        """Leave the open table behind when the header goes to the executors."""
        return vars(self) | {"first_rows": None}

    def matching(self, name: str, taken: Collection[str | None] = ()) -> list[str]:
        """Return the columns of this name; or else those, not `taken`, that match it `loosely`."""
        exact = [column for column in self if column == name]
        if exact:
            return exact
        return [column for column in self if loosely(column) == loosely(name) and column not in taken]

    def described(self) -> str:
        """Return a sentence about the columns for an error, which must not print a person's record."""
        fields = [field.strip() for name in self for field in re.split("[,;\t|]", name)]
        if any(re.fullmatch(r"[0-9][0-9./: -]*", field) for field in fields):  # a number or a date
            return "Its first row looks like data: add a header, or give the number of `skip_rows` above it."
        if len(self) == 1:
            return "It has one column: separate the fields by commas, or give the file's `delimiter`."
        return f"Its columns are {listing(self)}."


def loosely(name: str) -> str:
    """Return the form in which names are compared when none matches exactly: "Entry age" is "entry_age"."""
    return re.sub(r"[\s_-]+", "_", name.strip().strip(_INVISIBLE).casefold())


def looks_like_data(record: Sequence[str]) -> bool:
    """Return whether at least half of a record's fields start with a number."""
    numeric = sum(re.match(r"\s*[+-]?[0-9]", text) is not None for text in record)
    return len(record) > 0 and 2 * numeric >= len(record)


def is_empty(record: Sequence[str]) -> bool:
    """Return whether a record holds nothing but spaces and tabs."""
    return not "".join(record).strip(" \t")


def header_row(records: Sequence[Sequence[str]]) -> int:
    """Return the position of the header among a table's first records, none of which is empty.

    The header is the first full record: one that fills over half as many cells as is usual, which a title does
    not, and that is not a short line starting with #. If that record looks like data, the header may be one
    above it that leaves many columns without a name.
    """
    filled = [_filled_cells(record) for record in records[:HEADER_SAMPLE_ROWS]]
    candidates = [row for row, cells in enumerate(filled) if cells > 1]
    if not candidates:
        return 0
    usual_filled = median(filled[row] for row in candidates)
    usual_width = median(len(records[row]) for row in candidates)

    def is_full(row: int) -> bool:
        is_comment = len(records[row]) < usual_width and records[row][0].startswith("#")
        return filled[row] > usual_filled / 2 and not is_comment

    def could_be_names(row: int) -> bool:
        return len(records[row]) >= usual_width and not looks_like_data(records[row])

    first_full = next(filter(is_full, candidates), None)
    if first_full is None:
        return 0
    if not looks_like_data(records[first_full]):
        return first_full
    return max((row for row in candidates if row < first_full and could_be_names(row)), default=first_full)


def _filled_cells(record: Sequence[str]) -> int:
    return sum(1 for text in record if text.strip())
