"""How many rows a pass read and rejected, and why."""

from collections import Counter
from dataclasses import dataclass, field

from riskspark.core.arrays import Floats
from riskspark.core.signs import Signs

NOT_ELIGIBLE = "not eligible: "
"""The start of the reason for a row that is set aside, which does not count against `max_rejected`."""

RejectionKey = tuple[str | None, str]
"""The column that a row was rejected for, if any, and the reason."""


@dataclass(frozen=True)
class RowCounts:
    """What became of the input's rows. The counts of two batches add up."""

    rows: int = 0
    faults: Counter[RejectionKey] = field(default_factory=Counter)
    """Rejected rows by column and reason."""
    examples: dict[RejectionKey, str] = field(default_factory=dict)
    """For each column and reason, the offending value that sorts first."""
    remarks: Counter[str] = field(default_factory=Counter)
    """Scored rows by what there is to say about them."""
    seen: frozenset[tuple[str, str]] = frozenset()
    """What the columns of the formulas were found to hold, such as ("words", "site")."""
    risks: dict[tuple[str, str, str | None], Floats] = field(default_factory=dict)
    """By model, horizon and landmark: the sum of the risks, and their number."""
    signs: Signs = field(default_factory=Signs)
    """The counts that the checks of the input look at."""

    @property
    def rejected(self) -> int:
        """The number of rows in the table `rejected`."""
        return self.faults.total()

    @property
    def accepted(self) -> int:
        """The number of rows that were used."""
        return self.rows - self.rejected

    @property
    def set_aside(self) -> int:
        """The number of the rejected rows that are sound, but not eligible."""
        return sum(rows for (_, reason), rows in self.faults.items() if reason.startswith(NOT_ELIGIBLE))

    def __add__(self, other: "RowCounts") -> "RowCounts":
        examples = self.examples | other.examples
        for key in self.examples.keys() & other.examples.keys():
            examples[key] = min(self.examples[key], other.examples[key])
        return RowCounts(
            rows=self.rows + other.rows,
            faults=self.faults + other.faults,
            examples=examples,
            remarks=self.remarks + other.remarks,
            seen=self.seen | other.seen,
            risks=self.risks | {key: sums + self.risks.get(key, 0) for key, sums in other.risks.items()},
            signs=self.signs + other.signs,
        )
