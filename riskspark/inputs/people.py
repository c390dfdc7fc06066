"""A batch of input rows as a model sees it: typed columns, and a way to reject a row with a reason."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.core.errors import InputError, JobError, listing
from riskspark.core.row_counts import NOT_ELIGIBLE
from riskspark.inputs import values

_YES = ("yes", "y", "true", "ja", "oui", "si", "sí", "sì", "sim", "wahr", "vrai", "verdadero", "vero")
_NO = ("no", "n", "false", "nein", "nee", "nej", "non", "não", "falsch", "faux", "falso")


@dataclass(frozen=True)
class Joined:
    """A batch's rows of the `pedigrees` table, under our names, with a family's repeated for each member."""

    columns: Mapping[str, pa.Array]
    woman: Ints
    ragged: Mask
    own_ids: pa.Array
    """Each woman's id in her family."""


class Rejections:
    """The first fault found in each row, and remarks on rows that stand."""

    def __init__(self, rows: int) -> None:
        self.faults: list[tuple[str | None, str]] = []
        """(column, reason). A reason never holds the row's value, so that reasons can be counted."""
        self.fault = np.full(rows, -1, dtype=np.int32)
        self.remarks: dict[str, Mask] = {}
        self.shown: dict[int, pa.Array] = {}
        """For a fault that is not in a column of the row itself, what to report as each row's value."""
        self.seen: set[tuple[str, str]] = set()
        """("numbers" or "words", column): what a formula's numeric columns were found to hold, in any row."""

    def refuse(self, source: str, columns: Mapping[str, pa.Array]) -> None:
        """For a table of parameters, where one bad row is an error."""
        for row in np.flatnonzero(~self.accepted)[:1]:
            column, reason = self.faults[self.fault[row]]
            value = f"{column} is {columns[column][row].as_py()!r}; " if column in columns else ""
            raise InputError(f"{source}, row {row + 1}: {value}{reason}.")

    def count_remarks(self) -> Counter[str]:
        return +Counter({text: int((rows & self.accepted).sum()) for text, rows in self.remarks.items()})

    @property
    def accepted(self) -> Mask:
        return self.fault < 0

    def add(self, rows: ArrayLike, column: str | None, reason: str, shown: pa.Array | None = None) -> None:
        new = np.asarray(rows, dtype=bool) & self.accepted
        if new.any():
            self.fault[new] = len(self.faults)
            self.shown |= {} if shown is None else {len(self.faults): shown}
            self.faults.append((column, reason))

    def add_related(self, owner: Ints, column: str, reason: str, said: pa.Array) -> None:
        """For faults in another table, each of the row `owner`. The least of a row's `said` is shown."""
        first = pa.table({"owner": owner, "said": said}).group_by("owner").aggregate([("said", "min")])
        at = np.full(len(self.fault), -1)
        at[first["owner"].to_numpy()] = np.arange(len(first))
        self.add(at >= 0, column, reason, first["said_min"].combine_chunks().take(pa.array(at, mask=at < 0)))


class People:
    """One batch of people. Every array has a value for each of them, in the same order.

    A reader rejects the rows whose value it cannot accept and leaves a placeholder there (NaN, or
    category 0), so a model needs no branch for bad rows: whatever it computes for them is discarded.
    """

    def __init__(
        self,
        columns: Mapping[str, pa.Array],
        rejections: Rejections,
        entry_age: Floats,
        pedigrees: Joined | None = None,
        validating: bool = False,
    ) -> None:
        self._columns, self.pedigrees, self.validating = columns, pedigrees, validating
        self.rejections = rejections
        self.entry_age = entry_age
        """Age in years at which each person's risk starts."""

    def __len__(self) -> int:
        return len(self.entry_age)

    def has(self, column: str) -> bool:
        """Whether the input has this column, of those that the model declares."""
        return column in self._columns

    def raw_column(self, name: str) -> pa.Array:
        if name not in self._columns:
            raise JobError(f"A model reads the column {name!r} without declaring it: add it to its `columns`.")
        return self._columns[name]

    def reject(self, rows: ArrayLike, column: str | None, reason: str) -> None:
        """Send the rows where `rows` is true to `rejected`. The first reason given for a row stands."""
        self.rejections.add(rows, column, reason)

    def set_aside(self, rows: ArrayLike, reason: str) -> None:
        """As `reject`, for sound rows that are no part of the analysis.

        They do not count against max_rejected.
        """
        self.rejections.add(rows, None, NOT_ELIGIBLE + reason)

    def note(self, rows: ArrayLike, remark: str) -> None:
        """Count the rows where `rows` is true in the run's notes, under this remark. They are still scored."""
        remarks = self.rejections.remarks
        remarks[remark] = np.asarray(rows, dtype=bool) | remarks.get(remark, False)

    def number(
        self,
        column: str,
        *,
        low: float = -math.inf,
        high: float = math.inf,
        missing: float | None = None,
        words: Mapping[str, float] | None = None,
    ) -> Floats:
        """A numeric column whose values lie from `low` to `high`.

        An empty value becomes `missing`, or rejects the row if that is None. `words` gives the numbers
        that texts such as "never" stand for.
        """
        numbers, unreadable = values.numbers(self.raw_column(column))
        empty = np.isnan(numbers) & ~unreadable
        outside = (numbers < low) | (numbers > high)
        if words and unreadable.any():
            meant = look_up(values.labels(self.raw_column(column).filter(unreadable)), words.items(), np.inf)
            numbers[unreadable] = np.where(np.isinf(meant), np.nan, meant)
            unreadable[unreadable] = np.isinf(meant)
        also = f", or one of {listing(words)}" if words else ""
        self.reject(
            unreadable, column, f"not a number: write digits with a decimal point{also}, or set decimal"
        )
        if missing is None:
            self.reject(empty, column, "missing: fill it in")
        else:
            numbers[empty] = missing
        limits = [f"at least {low:g}"] * (low > -math.inf) + [f"at most {high:g}"] * (high < math.inf)
        self.reject(outside, column, f"out of range: must be {' and '.join(limits)}")
        numbers[outside] = np.nan
        return numbers

    def category(
        self, column: str, levels: Collection[object] | Mapping[object, int], *, missing: int | None = None
    ) -> Ints:
        """Each person's position in `levels`, or their code if `levels` maps values to codes from 0 up.

        A value that is not among the levels rejects the row. An empty one becomes `missing`, or rejects
        the row if that is None. Letter case and stray spaces do not count.
        """
        coded = levels.items() if isinstance(levels, Mapping) else zip(levels, range(len(levels)), strict=True)
        empty, unknown = -1, -2
        taken = set(map(values.spelling, levels))
        blanks = [(word, empty) for word in values.MISSING_WORDS if word not in taken]
        codes = look_up(values.labels(self.raw_column(column)), [*blanks, *coded], unknown).astype(np.int64)
        mend = f"write one of {listing(levels)}"
        self.reject(codes == unknown, column, f"not a known value: {mend}")
        if missing is None:
            self.reject(codes == empty, column, f"missing: {mend}")
        else:
            codes[codes == empty] = missing
        return np.maximum(codes, 0)


def look_up(labels: values.Labels, meanings: Iterable[tuple[object, float]], otherwise: float) -> Floats:
    """The number that each person's label stands for."""
    known: dict[str, float] = {}
    for word, meaning in meanings:
        if known.setdefault(values.spelling(word), meaning) not in (meaning,):  # NaN is itself here
            raise JobError(f"The value {word!r} is listed twice, as letter case does not count: keep one.")
    known = _other_spellings(known) | known
    found = [known.get(values.spelling(level or ""), otherwise) for level in labels.levels]
    return np.array(found, dtype=np.float64).take(labels.codes)


def _other_spellings(known: Mapping[str, float]) -> dict[str, float]:
    """Of yes and no, if both are known. 1 and 0 are among them unless other numbers are codes too."""
    binary = not any(word.lstrip("-").isdigit() and word not in ("0", "1") for word in known)
    both = [[*words, *[digit] * binary] for words, digit in ((_YES, "1"), (_NO, "0"))]
    meant = [{known[word] for word in words if word in known} for words in both]
    if any(len(each) != 1 for each in meant):
        return {}
    return {word: meaning for words, (meaning,) in zip(both, meant, strict=True) for word in words}
