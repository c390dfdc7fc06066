"""The threshold rule of `min_cell_count`, and the ways to keep a hidden count from being subtracted back.

A count is small if it is above zero and below the limit. A row lists under `cells` the counts of people that it
would reveal, and under `running` those that grow along its curve or its thresholds. A line is a list of rows
that differ in one column alone, such as the groups that add up to one total.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence

from riskspark.core.result_rows import Row

NAMING_COLUMNS = (
    *("model", "metric", "curve", "fit", "cause", "method", "horizon", "threshold", "x"),
    *("grouping", "group", "term", "from_group", "to_group", "scenario", "landmark"),
)

Counts = dict[Hashable, float]
"""The counts that a row reveals. Rows of one line use the same key for the same kind of count."""


def name_of(row: Row, *ignored: str) -> tuple[Hashable, ...]:
    """Return what tells this row from others, leaving out the `ignored` columns."""
    return tuple(row.get(column) for column in NAMING_COLUMNS if column not in ignored)


def lines_along(rows: Iterable[Row], *columns: str) -> list[list[Row]]:
    """Return the lines of two or more rows that differ only in these columns, each in the rows' order."""
    lines = defaultdict(list)
    for row in rows:
        lines[name_of(row, *columns)].append(row)
    return [line for line in lines.values() if len(line) > 1]


class Suppression:
    """The rows that are to be hidden. It marks them, and does not change them."""

    def __init__(self, min_cell_count: int) -> None:
        self._min_cell_count = min_cell_count
        self._hidden: set[int] = set()
        self._further_counts: dict[int, Counts] = defaultdict(dict)

    def __len__(self) -> int:
        return len(self._hidden)

    def hide(self, rows: Iterable[Row]) -> None:
        """Mark these rows as hidden."""
        self._hidden.update(map(id, rows))

    def is_hidden(self, row: Row) -> bool:
        """Say whether this row has been marked."""
        return id(row) in self._hidden

    def is_small(self, count: float) -> bool:
        """Say whether a count, or a difference of counts in either direction, may not be shown."""
        return 0 < abs(count) < self._min_cell_count

    def any_small_gap(self, left: Iterable[float], right: Iterable[float]) -> bool:
        """Say whether two lists of like counts differ by a small count anywhere."""
        return any(self.is_small(a - b) for a, b in zip(left, right, strict=False))

    def add_up_to_a_small_count(self, rows: Sequence[Row]) -> bool:
        """Say whether the sum of any of the counts that these rows reveal is small."""
        return self._small_sum(rows) is not None

    def add_counts(self, row: Row, counts: Counts) -> None:
        """Record counts that a row reveals beyond its `cells`, when it is set beside another row."""
        self._further_counts[id(row)] |= counts

    def hide_small_rows(self, rows: Iterable[Row]) -> None:
        """Hide each row that reveals a small count by itself."""
        self.hide(row for row in rows if any(map(self.is_small, self._counts(row).values())))

    def hide_small_steps(self, line: Sequence[Row]) -> None:
        """Thin a curve until the running counts of neighbouring points differ by no small count."""
        last_shown = None
        for row in line:
            if self.is_hidden(row):
                continue
            if last_shown is not None and self.any_small_gap(row["running"], last_shown["running"]):
                self.hide([row])
            else:
                last_shown = row

    def hide_smallest_groups(self, line: Sequence[Row]) -> None:
        """Hide further groups, the smallest first, until the hidden ones add up to no small count.

        Their sum is what a reader gets by taking the shown groups from the total.
        """
        while (key := self._small_sum([row for row in line if self.is_hidden(row)])) is not None:
            sizes = [0.0 if self.is_hidden(row) else abs(self._counts(row).get(key, 0.0)) for row in line]
            candidates = [position for position, size in enumerate(sizes) if size]
            if not candidates:
                return
            self.hide([line[min(candidates, key=sizes.__getitem__)]])

    def hide_neighbours(self, line: Sequence[Row]) -> None:
        """Lengthen each run of hidden groups until it adds up to no small count.

        Where groups have an order, running totals are published too, and give the sum of each run. A run that
        reaches the end of the line while still small is lengthened backwards.
        """
        for ordered in (line, line[::-1]):
            run: list[Row] = []
            for row in ordered:
                if self.is_hidden(row) or self.add_up_to_a_small_count(run):
                    self.hide([row])
                    run.append(row)
                else:
                    run = []

    def hide_all_or_none(self, rows: Sequence[Row]) -> None:
        """Hide all of these rows if any is hidden, because each would give another back."""
        if any(map(self.is_hidden, rows)):
            self.hide(rows)

    def _counts(self, row: Row) -> Counts:
        counts: Counts = dict(enumerate(row["cells"]))
        return counts | self._further_counts.get(id(row), {})

    def _small_sum(self, rows: Sequence[Row]) -> Hashable | None:
        """Return the key of the first count whose sum over these rows is small, or None if there is none."""
        counts = [self._counts(row) for row in rows]
        for key in counts[0] if counts else ():
            if all(key in each for each in counts) and self.is_small(sum(each[key] for each in counts)):
                return key
        return None
