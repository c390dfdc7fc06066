"""What a statistic returns."""

from collections import defaultdict
from typing import Any

from riskspark.core.notes import Note

Row = dict[str, Any]


class ResultRows:
    """Rows for the aggregate tables, and notes for the reader of the run."""

    def __init__(self) -> None:
        self.rows: dict[str, list[Row]] = defaultdict(list)
        self.notes: list[Note] = []

    def add(self, table: str, **row: Any) -> None:
        """Add a row to a table."""
        self.rows[table].append(row)

    def include(self, *others: "ResultRows", **shared: Any) -> "ResultRows":
        """Take over others' rows and notes, with the `shared` columns set in each row, and return self."""
        for other in others:
            for table, rows in other.rows.items():
                self.rows[table] += [row | shared for row in rows]
            self.notes += other.notes
        return self
