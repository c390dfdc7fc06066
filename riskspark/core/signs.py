"""What the first pass counts in order to see that a column does not mean what the job takes it for."""

from collections import Counter
from dataclasses import astuple, dataclass, field
from operator import add
from typing import Any, NamedTuple, TypeVar

from riskspark.core.arrays import Floats

Key = TypeVar("Key")


class Spelling(NamedTuple):
    """One way in which a column writes one level."""

    column: str
    level: str
    text: str


class ModelVariable(NamedTuple):
    """A column that a model's relative risks depend on."""

    model: str
    column: str
    is_category: bool


@dataclass
class StartCounts:
    """What the rows say of an unread column that may hold late entry."""

    within: int = 0
    outside: int = 0
    """These two count the rows in which it is a time other than entry: within follow-up, or not."""
    late: int = 0
    """The rows in which it is within follow-up, and after any landmark."""
    days_before: int = 0
    """Their days from entry, or from the landmark, to that time."""
    days_followed: int = 0
    """The days of follow-up of all the rows, from the same origin."""

    def __add__(self, other: "StartCounts") -> "StartCounts":
        return StartCounts(*map(add, astuple(self), astuple(other)))


def _added(left: dict[Key, Any], right: dict[Key, Any]) -> dict[Key, Any]:
    return left | {key: left[key] + value if key in left else value for key, value in right.items()}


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
    starts: dict[str, StartCounts] = field(default_factory=dict)
    """By each unread column whose name suggests late entry."""
    age_sums: dict[tuple[ModelVariable, str], Floats] = field(default_factory=dict)
    """By variable and level: the rows, and the sums of a, x, a a, a x and x x, where a is the entry age."""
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
            starts=_added(self.starts, other.starts),
            age_sums=_added(self.age_sums, other.age_sums),
            spellings=self.spellings + other.spellings,
            set_sums=_added(self.set_sums, other.set_sums),
            dated_exams=self.dated_exams + other.dated_exams,
            names=self.names | other.names,
        )
