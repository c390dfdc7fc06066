"""A batch of input rows as a model sees it: typed columns, and a way to reject a row with a reason."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.core.errors import InputError, JobError, listing
from riskspark.core.row_counts import NOT_ELIGIBLE
from riskspark.core.signs import Signs, Spelling
from riskspark.inputs import values
from riskspark.inputs.spelling import Vocabulary, level_key
from riskspark.inputs.value_labels import labels_in, with_words_for_missing, without_labels

_YES = ("yes", "y", "true", "ja", "oui", "si", "sí", "sì", "sim", "wahr", "vrai", "verdadero", "vero")
_NO = ("no", "n", "false", "nein", "nee", "nej", "non", "não", "falsch", "faux", "falso")

MISSING = "missing: fill it in"
"""The reason for rejecting a row that lacks a value."""

_ACCEPTED = -1
_BLANK_LEVEL = -1
_UNKNOWN_LEVEL = -2


@dataclass(frozen=True)
class PedigreeRows:
    """A batch's rows of the `pedigrees` table. A family's rows are repeated for each member in the batch."""

    columns: Mapping[str, pa.Array]
    """The table's columns, under our names."""
    woman: Ints
    """The position in the batch of the woman to whose family each row belongs."""
    ragged: Mask
    """Which rows have more or fewer fields than the table's header."""
    own_ids: pa.Array
    """Each woman's id in her family."""


@dataclass(frozen=True)
class Scenario:
    """The change of risk factors that a batch has undergone, for a model that borrows answers from others."""

    columns_before: Mapping[str, pa.Array]
    """The batch's columns as they are in the input."""
    change: Callable[[Mapping[str, pa.Array]], Mapping[str, pa.Array]]
    """Takes any people's columns, and returns those of them that the scenario changes, with the new values."""


class BeyondHorizon(str):
    """A reason for rejection that holds at one horizon alone. The job may keep the row for its others."""


class Rejections:
    """The first reason for which each row of a batch was rejected, and remarks on the rows that stand."""

    def __init__(self, rows: int) -> None:
        self.faults: list[tuple[str | None, str]] = []
        """Each (column, reason) so far. A reason never holds the row's value, so reasons can be counted."""
        self.fault = np.full(rows, _ACCEPTED, dtype=np.int32)
        """For each row, its position in `faults`, or -1 if it is accepted."""
        self.remarks: dict[str, Mask] = {}
        """The rows to which each remark applies."""
        self.shown: dict[int, pa.Array] = {}
        """For a fault that is not in a column of the row itself, what to report as each row's value."""
        self.seen: set[tuple[str, str]] = set()
        """What any row was found to hold, such as ("words", "bmi"), for checks that span all batches."""
        self.signs = Signs()
        """The counts that the checks of the input look at."""
        self.outcomes: Ints | None = None
        """Each row's outcome, or -1 where it is not known, if the job reads outcomes."""
        self._spellings_counted: set[tuple[object, ...]] = set()

    @property
    def accepted(self) -> Mask:
        """Which rows have not been rejected."""
        return self.fault < 0

    def add(self, rows: ArrayLike, column: str | None, reason: str, shown: pa.Array | None = None) -> None:
        """Reject those of the `rows` that are still accepted. `shown` has a value to report for every row."""
        newly_rejected = np.asarray(rows, dtype=bool) & self.accepted
        if not newly_rejected.any():
            return
        position = len(self.faults)
        self.faults.append((column, reason))
        self.fault[newly_rejected] = position
        if shown is not None:
            self.shown[position] = shown

    def add_related(self, owner: Ints, column: str, reason: str, said: pa.Array) -> None:
        """Reject rows for faults in another table. Fault i is of the row `owner[i]`, and `said[i]` shows it.

        Of a row's several faults, the one that sorts first is shown, so that the order of rows does not matter.
        """
        first = pa.table({"owner": owner, "said": said}).group_by("owner").aggregate([("said", "min")])
        position = np.full(len(self.fault), -1)
        position[first["owner"].to_numpy()] = np.arange(len(first))
        shown = first["said_min"].combine_chunks().take(pa.array(position, mask=position < 0))
        self.add(position >= 0, column, reason, shown)

    def take_back_beyond_horizon(self) -> list[tuple[Mask, str]]:
        """Accept again the rows whose reason is a `BeyondHorizon`, and return them with each such reason."""
        taken_back = []
        for position, (_, reason) in enumerate(self.faults):
            if isinstance(reason, BeyondHorizon):
                rows = self.fault == position
                self.fault[rows] = _ACCEPTED
                taken_back.append((rows, str(reason)))
        return taken_back

    def refuse(self, source: str, columns: Mapping[str, pa.Array]) -> None:
        """Raise an error for the first rejected row, if any. A table of parameters may have no bad row."""
        if self.accepted.all():
            return
        row = int(np.argmin(self.accepted))
        column, reason = self.faults[self.fault[row]]
        value = f"{column} is {columns[column][row].as_py()!r}; " if column in columns else ""
        raise InputError(f"{source}, row {row + 1}: {value}{reason}.")

    def count_spellings(
        self, column: str, labels: values.Labels, words: Sequence[object] | None = None
    ) -> None:
        """Count how a column spells each of the `words`, or else each of its own levels.

        Only the first reading counts, since a later one may be of values that a scenario has changed.
        """
        reading = (column, *(words or ()))
        if reading in self._spellings_counted:
            return
        self._spellings_counted.add(reading)
        for (level, text), rows in values.spelling_counts(labels, words).items():
            self.signs.spellings.setdefault(Spelling(column, level, text), rows)

    def count_remarks(self) -> Counter[str]:
        """Return the number of accepted rows under each remark that has any."""
        counts = {remark: int((rows & self.accepted).sum()) for remark, rows in self.remarks.items()}
        return Counter({remark: count for remark, count in counts.items() if count})


class People:
    """One batch of people, as it is handed to a model. Every array has a value for each, in the same order.

    A model reads its columns with `number` and `category`. These reject the rows whose value they cannot accept
    and leave a placeholder there (NaN, or category 0), so a model needs no branch for bad rows: whatever it
    computes for them is discarded. For example:

        bmi = people.number("bmi", low=10, high=100)
        smokes = people.category("smoker", ["no", "yes"])
        people.reject(people.entry_age < 18, "entry_age", "under 18: this model is for adults")

    riskspark makes each batch, from:

    columns: The columns that the model declares, under its names for them, as they are in the input.
    rejections: The record of the batch's rejected rows, which all the models of a run share.
    entry_age: The age in years at which each person's risk starts.
    pedigrees: The rows of the job's table of pedigrees that belong to these people, if there is such a table.
    validating: Whether the risks are compared with later outcomes, so that nothing after entry may be used.
    """

    def __init__(
        self,
        columns: Mapping[str, pa.Array],
        rejections: Rejections,
        entry_age: Floats,
        pedigrees: PedigreeRows | None = None,
        validating: bool = False,
    ) -> None:
        self._columns = columns
        self.rejections = rejections
        """The record of the batch's rejected rows."""
        self.entry_age = entry_age
        """The age in years at which each person's risk starts."""
        self.pedigrees = pedigrees
        """The rows of the table of pedigrees that belong to these people, or None."""
        self.validating = validating
        """Whether the risks are compared with later outcomes."""
        self.years_since_entry: Floats | None = None
        """At a landmark, the years from each person's entry into the cohort to `entry_age`. Otherwise None."""
        self.scenario: Scenario | None = None
        """The scenario of a plan that has changed these people's columns, or None."""

    def __len__(self) -> int:
        """Return the number of people in the batch, the rejected ones included."""
        return len(self.entry_age)

    def has(self, column: str) -> bool:
        """Return whether the input has a column.

        column: A name that the model declares in its `columns` or `optional_columns`.
        """
        return column in self._columns

    def raw_column(self, name: str) -> pa.Array:
        """Return a column as an Arrow array, unchecked. That of a text file holds text.

        name: A name that the model declares in its `columns`, or an optional one that the input has.
        """
        return without_labels(self.labelled_column(name))

    def labelled_column(self, name: str) -> pa.Array:
        """Return a column like `raw_column`, in a type that knows the codes of Stata's or SPSS's labels.

        name: A name that the model declares in its `columns`, or an optional one that the input has.
        """
        if name not in self._columns:
            raise JobError(f"A model reads the column {name!r} without declaring it: add it to its `columns`.")
        return self._columns[name]

    def reject(self, rows: ArrayLike, column: str | None, reason: str) -> None:
        """Send rows to the table `rejected`, so that no model scores them. A row's first reason stands.

        rows: True for each person to reject.
        column: The column at fault, whose value is shown beside the reason; or None, if no one column is.
        reason: What is wrong and how to mend it. Rows are counted by reason, so leave a row's value out of it.
        """
        self.rejections.add(rows, column, reason)

    def set_aside(self, rows: ArrayLike, reason: str) -> None:
        """Leave out sound rows that are no part of the analysis.

        They go to the table `rejected` too, but do not count against `max_rejected`.

        rows: True for each person to leave out.
        reason: Why they are left out. It is reported after the words "not eligible: ".
        """
        self.rejections.add(rows, None, NOT_ELIGIBLE + reason)

    def note(self, rows: ArrayLike, remark: str) -> None:
        """Count rows in the run's notes. They are still scored.

        rows: True for each person to whom the remark applies.
        remark: A sentence without its full stop, such as "BMI was taken as average". The count follows it.
        """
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
        """Return a column as numbers. A value that is unreadable or out of range rejects its row, and is NaN.

        column: The model's name for the column.
        low: The least value that is accepted.
        high: The greatest value that is accepted.
        missing: The number for a blank or a word such as NA, which may be NaN. With None, the row is rejected.
        words: The numbers that texts stand for, as in {"never": 0}. These and `missing` may be out of range.
        """
        raw = with_words_for_missing(self.labelled_column(column), words or ())
        numbers, unreadable = _numbers_other_than(raw, words or ())
        empty = np.isnan(numbers) & ~unreadable
        out_of_range = (numbers < low) | (numbers > high)

        if words and unreadable.any():
            meanings = look_up(values.labels(raw.filter(unreadable)), words.items(), otherwise=np.inf)
            is_unknown_word = np.isinf(meanings)
            numbers[unreadable] = np.where(is_unknown_word, np.nan, meanings)
            unreadable[unreadable] = is_unknown_word
        or_a_word = f", or one of {listing(words)}" if words else ""
        reason = f"not a number: write digits with a decimal point{or_a_word}, or set decimal"
        self.reject(unreadable, column, reason)

        if missing is None:
            self.reject(empty, column, MISSING)
        else:
            numbers[empty] = missing

        self.reject(out_of_range, column, f"out of range: must be {_range_in_words(low, high)}")
        numbers[out_of_range] = np.nan
        return numbers

    def category(
        self,
        column: str,
        levels: Collection[object] | Mapping[object, int],
        *,
        missing: int | None = None,
        by_code: bool = False,
    ) -> Ints:
        """Return a column as codes from 0 up. A value that is not among the levels rejects its row, and is 0.

        Letter case and stray spaces do not count, and 1.0 matches 1.

        column: The model's name for the column.
        levels: The accepted values, each coded by its position; or a mapping from each value to its code.
        missing: The code for a blank, or a word such as NA that is no level. With None, the row is rejected.
        by_code: Whether a labelled value of Stata or SPSS may match a level by its code. That is for levels
            that the user lists: a code such as 2 may mean one thing to the file and another to a model.
        """
        level_spellings = set(map(values.spelling, levels))
        meanings: list[tuple[object, float]] = [
            (word, _BLANK_LEVEL) for word in values.MISSING_WORDS if word not in level_spellings
        ]
        if isinstance(levels, Mapping):
            meanings += levels.items()
        else:
            meanings += [(level, code) for code, level in enumerate(levels)]
        raw = self.labelled_column(column)
        labels = values.labels(raw if by_code else without_labels(with_words_for_missing(raw, levels)))
        codes = look_up(labels, meanings, otherwise=_UNKNOWN_LEVEL).astype(np.int64)

        mend = f"write one of {listing(levels)}"
        self.reject(codes == _UNKNOWN_LEVEL, column, f"not a known value: {mend}")
        if missing is None:
            self.reject(codes == _BLANK_LEVEL, column, f"missing: {mend}")
        else:
            codes[codes == _BLANK_LEVEL] = missing
        return np.maximum(codes, 0)


def _numbers_other_than(column: pa.Array, words: Iterable[str]) -> values.Parsed:
    """Return a column as numbers. A label that is one of a model's words stays a word, whatever its code."""
    labels = labels_in(column)
    if labels is None:
        return values.numbers(column)
    vocabulary = Vocabulary(words)
    numbers = {label: number for label, number in labels.numbers.items() if vocabulary.position(label) is None}
    return values.labels_as_numbers(column, numbers)


def _range_in_words(low: float, high: float) -> str:
    bounds = []
    if low > -math.inf:
        bounds.append(f"at least {low:g}")
    if high < math.inf:
        bounds.append(f"at most {high:g}")
    return " and ".join(bounds)


def look_up(labels: values.Labels, meanings: Iterable[tuple[object, float]], otherwise: float) -> Floats:
    """Return the number that each person's label stands for, or `otherwise` for a label without a meaning."""
    listed = list(meanings)
    known: dict[str, float] = {}
    for word, meaning in listed:
        earlier = known.setdefault(level_key(word), meaning)
        if earlier is not meaning and earlier != meaning:  # NaN is unequal even to itself
            raise JobError(f"The value {word!r} is listed twice, as letter case does not count: keep one.")
    by_spelling = {values.spelling(word): meaning for word, meaning in listed}
    listed_words = Vocabulary(word for word, _ in listed)
    listed += [pair for pair in _other_words_for_yes_and_no(by_spelling).items() if pair[0] not in by_spelling]

    vocabulary = Vocabulary(word for word, _ in listed)
    positions = []
    for level in labels.levels:
        position = vocabulary.position_of_text(level or "")
        # A label's code may match a listed word, but not the 1 and 0 that stand for yes and no.
        positions.append(listed_words.position(level or "") if position is None else position)
    by_level = [otherwise if position is None else listed[position][1] for position in positions]
    return np.array(by_level, dtype=np.float64).take(labels.codes)


def _other_words_for_yes_and_no(known: Mapping[str, float]) -> dict[str, float]:
    """Return every word for yes and for no with its meaning, if each of the two has one known meaning.

    1 and 0 are among those words, unless other whole numbers are codes too.
    """
    yes_words = list(_YES)
    no_words = list(_NO)
    whole_numbers = {word for word in known if word.lstrip("-").isdigit()}
    if whole_numbers <= {"0", "1"}:
        yes_words.append("1")
        no_words.append("0")
    yes_meanings = {known[word] for word in yes_words if word in known}
    no_meanings = {known[word] for word in no_words if word in known}
    if len(yes_meanings) != 1 or len(no_meanings) != 1:
        return {}
    return dict.fromkeys(yes_words, yes_meanings.pop()) | dict.fromkeys(no_words, no_meanings.pop())
