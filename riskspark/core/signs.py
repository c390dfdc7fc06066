"""What the first pass counts in order to see that a column does not mean what the job takes it for."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from riskspark.core.arrays import Floats


class Spelling(NamedTuple):
    """One way in which a column writes one level."""

    column: str
    level: str
    text: str


@dataclass
class Signs:
    """Counts of rows, which add up over batches. A count stays empty in a job that has no use for it."""

    default_codes: Counter[int] = field(default_factory=Counter)
    """By the outcome that is written in the row, where the job does not say what the event codes mean."""
    accepted_outcomes: Counter[int] = field(default_factory=Counter)
    rejected_outcomes: Counter[int] = field(default_factory=Counter)
    """These two count by outcome. A row that is not eligible, or has no readable outcome, is in neither."""
    weights: Counter[int] = field(default_factory=Counter)
    """By the whole part of a weight that the job does not name."""
    late_starts: int = 0
    """Rows in which an unread column `start` is within follow-up, and after any landmark."""
    starts_within: int = 0
    starts_outside: int = 0
    """These two count the rows in which that column is a time other than entry: within follow-up, or not."""
    spellings: Counter[Spelling] = field(default_factory=Counter)
    """By level and spelling, in the columns whose values are matched loosely."""
    set_sums: dict[tuple[str, bool], Floats] = field(default_factory=dict)
    """The sums that show matched sets, by the column and by whether the job takes its input as a cohort."""
    dated_exams: Counter[Any] = field(default_factory=Counter)
    """The exams of dated screening records, by what became of them and by their month."""
    names: dict[str, str] = field(default_factory=dict)
    """The input's name for each of our columns that these counts are about."""

    def __add__(self, other: "Signs") -> "Signs":
        return Signs(
            default_codes=self.default_codes + other.default_codes,
            accepted_outcomes=self.accepted_outcomes + other.accepted_outcomes,
            rejected_outcomes=self.rejected_outcomes + other.rejected_outcomes,
            weights=self.weights + other.weights,
            late_starts=self.late_starts + other.late_starts,
            starts_within=self.starts_within + other.starts_within,
            starts_outside=self.starts_outside + other.starts_outside,
            spellings=self.spellings + other.spellings,
            set_sums=self.set_sums
            | {key: sums + self.set_sums.get(key, 0) for key, sums in other.set_sums.items()},
            dated_exams=self.dated_exams + other.dated_exams,
            names=self.names | other.names,
        )
