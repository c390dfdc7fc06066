"""What a sheet says of its cells, beyond the values that calamine reads. Rows and columns count from 0."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

Cell = tuple[int, int]
"""A row and a column."""

_SUMMARY = re.compile(
    # SUM(B2:B9) and the like
    r"(?:SUM|SUBTOTAL|AVERAGE|MEDIAN|COUNTA?|MIN|MAX|STDEV[.A-Z]*)\((?:\d+[,;])?([A-Z]+)\d+:\1\d+\)"
    r"|SUBTOTAL\(\d+,\w*\[[^@]+\]\)"  # SUBTOTAL(109,[age]), in the total row of an Excel table
)


class Merge(NamedTuple):
    """A block of cells that are shown as one, with the value of the first."""

    rows: range
    columns: range


@dataclass
class Markup:
    """The cells of a sheet whose saved value is not the whole story."""

    merges: list[Merge] = field(default_factory=list)
    hidden_rows: set[int] = field(default_factory=set)
    """The rows that are hidden, by hand or by a filter."""
    errors: dict[Cell, str] = field(default_factory=dict)
    """The cells that show an error, such as #DIV/0!."""
    without_result: set[Cell] = field(default_factory=set)
    """The formulas that were saved with no result."""
    provisional: set[Cell] = field(default_factory=set)
    """The formulas with a result that the file asks to have calculated again when it is opened."""
    summaries: set[Cell] = field(default_factory=set)
    """The formulas that give a sum, a mean or the like of their own column."""
    sums: set[Cell] = field(default_factory=set)
    """Those of the summaries that are a SUM or a SUBTOTAL, with which nobody fills in a missing value."""

    def add_if_summary(self, cell: Cell, formula: str) -> None:
        """Record a formula, which is in Excel's notation, if it summarises its own column."""
        match = _SUMMARY.fullmatch(formula.upper().replace("$", "").replace(" ", "").lstrip("="))
        if match and (match[1] is None or column_number(match[1]) == cell[1]):
            self.summaries.add(cell)
            if match[0].startswith(("SUM", "SUBTOTAL")):
                self.sums.add(cell)


def column_number(letters: str) -> int:
    """Return the position of a column, which is 0 for A and 26 for AA."""
    number = 0
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1
