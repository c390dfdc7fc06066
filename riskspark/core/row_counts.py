"""How many rows a pass read and rejected, and why."""

from collections import Counter
from dataclasses import dataclass, field

from riskspark.core.arrays import Floats

NOT_ELIGIBLE = "not eligible: "
"""The start of the reason for a row that is set aside, which does not count against `max_rejected`."""


@dataclass(frozen=True)
class RowCounts:
    """What became of the input's rows."""

    rows: int = 0
    faults: Counter[tuple[str | None, str]] = field(default_factory=Counter)
    """Rejected rows by column and reason."""
    examples: dict[tuple[str | None, str], str] = field(default_factory=dict)
    """For each fault, the offending value that sorts first."""
    remarks: Counter[str] = field(default_factory=Counter)
    """Scored rows by what there is to say about them."""
    seen: frozenset[tuple[str, str]] = frozenset()
    """As `Rejections.seen`."""
    risks: dict[tuple[str, str, str | None], Floats] = field(default_factory=dict)
    """By model, horizon and landmark: the sum of the risks, and their number."""

    @property
    def rejected(self) -> int:
        return self.faults.total()

    @property
    def set_aside(self) -> int:
        return sum(rows for (_, reason), rows in self.faults.items() if reason.startswith(NOT_ELIGIBLE))

    def __add__(self, other: "RowCounts") -> "RowCounts":
        examples = self.examples | other.examples
        for fault in self.examples.keys() & other.examples.keys():
            examples[fault] = min(self.examples[fault], other.examples[fault])
        return RowCounts(
            self.rows + other.rows,
            self.faults + other.faults,
            examples,
            self.remarks + other.remarks,
            self.seen | other.seen,
            self.risks | {key: sums + self.risks.get(key, 0) for key, sums in other.risks.items()},
        )
