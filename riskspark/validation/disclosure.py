"""`min_cell_count`: hide what would reveal a count of people above zero and below the limit.

A row says which counts it reveals in `cells`. Beyond hiding those that are small, this stops the plain ways
of getting one back: subtracting the other groups from their total, and subtracting neighbours on a curve.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from riskspark.job import BUILT_IN_GROUPINGS
from riskspark.tables import Findings, Row

_NUMBERS = (
    *("n", "person_years", "observed", "expected", "oe", "oe_lower", "oe_upper"),
    *("estimate", "se", "lower", "upper", "p_value"),
)
_NAMES = (
    *("model", "metric", "curve", "fit", "cause", "method", "horizon", "threshold", "x"),
    *("grouping", "group", "term", "from_group", "to_group"),
)
_COUNT_IN_A_NOTE = re.compile(r"\b(\d[\d,]*)(?= (people|cases|competing events|of the scored rows)\b)")


def _lines(rows: Iterable[Row], *along: str) -> Iterator[list[Row]]:
    """Rows that differ only in these columns, in their order."""
    names, lines = [name for name in _NAMES if name not in along], defaultdict(list)
    for row in rows:
        lines[tuple(map(row.get, names))].append(row)
    return (line for line in lines.values() if len(line) > 1)


class _Hider:
    def __init__(self, least: int) -> None:
        self._least = least
        self.hidden: set[int] = set()

    def _small(self, counts: Iterable[float]) -> list[int]:
        return [k for k, count in enumerate(counts) if 0 < count < self._least]

    def small_cells(self, rows: Iterable[Row]) -> None:
        self.hidden |= {id(row) for row in rows if self._small(row["cells"])}

    def small_steps(self, line: list[Row]) -> None:
        last = None
        for row in (row for row in line if id(row) not in self.hidden):
            if last is not None and self._small(np.abs(np.subtract(row["running"], last))):
                self.hidden.add(id(row))
            else:
                last = row["running"]

    def _small_together(self, rows: Sequence[Row]) -> list[int]:
        return self._small(map(sum, zip(*(row["cells"] for row in rows), strict=False)))

    def with_the_smallest(self, line: list[Row]) -> None:
        """Hide further groups until those hidden are not small together."""
        while small := self._small_together([row for row in line if id(row) in self.hidden]):
            shown = [row for row in line if id(row) not in self.hidden and sum(row["cells"][small[0] :][:1])]
            if not shown:
                return
            self.hidden.add(id(min(shown, key=lambda row: row["cells"][small[0]])))

    def with_neighbours(self, line: list[Row]) -> None:
        """Likewise where groups have an order, and running totals are published: no hidden run is small."""
        for ordered in (line, line[::-1]):
            run: list[Row] = []
            for row in ordered:
                if id(row) in self.hidden or self._small_together(run):
                    self.hidden.add(id(row))
                    run.append(row)
                else:
                    run = []


def hide_small_counts(found: Findings, least: int) -> None:
    """A hidden row keeps its name, and says so in `note`. A hidden point of a curve is left out."""
    hider = _Hider(least)
    rows = [row for table in found.rows.values() for row in table if row.get("cells")]
    hider.small_cells(rows)
    for line in _lines((row for row in rows if "running" in row), "x", "threshold"):
        hider.small_steps(line)
    for line in _lines((row for row in rows if row.get("curve") == "observed_in_year"), "x"):
        hider.with_neighbours(line)
    lines = list(_lines(rows, "group"))
    lines += [
        line for side in ("from_group", "to_group") for line in _lines((r for r in rows if side in r), side)
    ]
    before = -1
    while before < len(hider.hidden):
        before = len(hider.hidden)
        for line in lines:
            in_order = (
                line[0]["grouping"] in BUILT_IN_GROUPINGS and "from_group" not in line[0] and "x" not in line[0]
            )
            (hider.with_neighbours if in_order else hider.with_the_smallest)(line)

    def masked(note: str) -> str:
        def count(match: re.Match[str]) -> str:
            return f"fewer than {least}" if 0 < int(match[1].replace(",", "")) < least else match[1]

        return _COUNT_IN_A_NOTE.sub(count, note)

    found.rows["curves"] = [row for row in found.rows["curves"] if id(row) not in hider.hidden]
    for row in (row for table in found.rows.values() for row in table):
        if id(row) in hider.hidden:
            row.update({name: None for name in _NUMBERS if name in row})
            row["note"] = f"hidden: it could reveal a count below {least}"
        elif row.get("note"):
            row["note"] = masked(row["note"])
    found.notes = list(map(masked, found.notes))
    if hider.hidden:
        found.notes.append(f"Rows, and points of curves, that could reveal a count below {least} are hidden.")
