"""Columns that a formula takes as numbers, and that turn out to hold only words.

Such a column is a category, as it would be in R. That is known only after a pass, so the job then parses its
formulas again and reads its input once more.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import TypeVar

from riskspark.core.errors import listing
from riskspark.core.notes import Note
from riskspark.core.row_counts import RowCounts
from riskspark.formulas.formula import Formula
from riskspark.pipelines.passes import Passes, RowReader, Steps

R = TypeVar("R")


class _NewCategories(Exception):
    """The reading has shown that further columns are categories."""


@dataclass(frozen=True)
class FormulaReading:
    """A job's formulas, and the reader that supplies their columns."""

    formulas: Sequence[Formula]
    reader: RowReader


class Categories:
    """What a job has learnt from its rows about the columns of its formulas."""

    def __init__(self, parse: Callable[[Collection[str]], FormulaReading], notes: list[Note]) -> None:
        """Parse the job's formulas for the first time.

        `parse` takes the columns that are known to be categories. A note on any new one is added to `notes`.
        """
        self._parse = parse
        self._notes = notes
        self._columns: set[str] = set()
        self._seen: frozenset[tuple[str, str]] = frozenset()
        self._reading = parse(self._columns)

    def read(self, passes: Passes, steps: Callable[[], Steps[R]]) -> Steps[R]:
        """Read the input and run `steps`, starting again whenever the reading finds new categories."""
        while True:
            passes.read_with(self._reading.reader, self._look_for_categories)
            try:
                return (yield from steps())
            except _NewCategories:
                self._reading = self._parse(self._columns)

    def unmatched_word_notes(self) -> list[Note]:
        """Return a note for each word that a formula compares a column with, and that no row has."""
        notes = []
        for formula in self._reading.formulas:
            for factor in formula.factors:
                for column, word in factor.expression.words:
                    if (f"value {word}", column) not in self._seen:
                        template = (
                            "A formula compares {column} with {word!r}, which no row has: check its spelling."
                        )
                        notes.append(Note("word_in_no_row", template, column=column, word=word))
        return notes

    def _look_for_categories(self, row_counts: RowCounts) -> None:
        self._seen |= row_counts.seen
        with_words = {column for content, column in row_counts.seen if content == "words"}
        with_numbers = {column for content, column in row_counts.seen if content == "numbers"}
        factors = [factor for formula in self._reading.formulas for factor in formula.factors]
        taken_as_numbers = {factor.column for factor in factors if factor.kind == "number"}
        new_categories = ((with_words - with_numbers) & taken_as_numbers) - self._columns
        if new_categories:
            self._columns |= new_categories
            template = "Taken as categories, as they hold only words: {columns}. C() spares a pass."
            self._notes.append(Note("words_as_categories", template, columns=listing(sorted(new_categories))))
            raise _NewCategories
