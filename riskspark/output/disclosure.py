"""`min_cell_count`: hide what would reveal a count of people above zero and below the limit.

A row says which counts it reveals in `cells`. Beyond hiding those that are small, this stops the plain ways
of getting one back: subtracting the other groups from their total, and subtracting neighbours on a curve.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from riskspark.core.result_rows import ResultRows, Row
from riskspark.statistics.settings import BUILT_IN_GROUPINGS

_NUMBERS = (
    *("n", "person_years", "observed", "expected", "oe", "oe_lower", "oe_upper"),
    *("estimate", "se", "lower", "upper", "p_value"),
)
_NAMES = (
    *("model", "metric", "curve", "fit", "cause", "method", "horizon", "threshold", "x"),
    *("grouping", "group", "term", "from_group", "to_group", "scenario"),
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


def _year(row: Row, year: int) -> tuple[object, ...]:
    return row["model"], row["cause"], row["group"] if "curve" in row else "all", year


def _by_year(rows: Iterable[Row]) -> dict[tuple[object, ...], list[Row]]:
    """The rows that give the events of one year of follow-up, in `calibration` and in `curves`."""
    years = defaultdict(list)
    for row in rows:
        if row.get("curve") == "observed_in_year" and row["grouping"] in BUILT_IN_GROUPINGS:
            years[_year(row, int(row["x"]))].append(row)
        elif "observed" in row and row["grouping"] == "follow_up_year":
            years[_year(row, int(row["group"]))].append(row)
    return dict(years)


def hide_small_counts(found: ResultRows, least: int) -> None:
    """A hidden row keeps its name, and says so in `note`. A hidden point of a curve is left out."""
    hider = _Hider(least)
    rows = [row for table in found.rows.values() for row in table if row.get("cells")]
    hider.small_cells(rows)
    for line in _lines((row for row in rows if "running" in row), "x", "threshold"):
        hider.small_steps(line)
    through_time = [row for row in rows if "curve" in row and "cause" in row]
    # A subgroup's curve, less the cohort's, would show a few events in the other subgroups at each step.
    hider.hidden |= {id(row) for row in through_time if row["grouping"] not in BUILT_IN_GROUPINGS}
    by_group = list(_lines((row for row in rows if "curve" not in row or row["grouping"] != "decile"), "group"))
    in_order = [line for line in by_group if line[0]["grouping"] in BUILT_IN_GROUPINGS]
    in_order += _lines(
        (row for row in rows if row.get("curve") in ("observed_in_year", "calibration_by_decile")), "x"
    )
    in_any_order = [line for line in by_group if line[0]["grouping"] not in BUILT_IN_GROUPINGS]
    in_any_order += [
        line for side in ("from_group", "to_group") for line in _lines((r for r in rows if side in r), side)
    ]
    years, before = _by_year(rows), -1
    while before < len(hider.hidden):
        before = len(hider.hidden)
        for line in in_order:
            hider.with_neighbours(line)
        for line in in_any_order:
            hider.with_the_smallest(line)
        for same in years.values():
            hider.hidden |= set(map(id, same)) if any(id(row) in hider.hidden for row in same) else set()
    for row in (row for row in through_time if "running" in row):
        around = (years.get(_year(row, k), ()) for k in (math.ceil(row["x"]), math.floor(row["x"]) + 1))
        if all(same and id(same[0]) in hider.hidden for same in around):
            hider.hidden.add(id(row))  # it would split a run of hidden years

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
