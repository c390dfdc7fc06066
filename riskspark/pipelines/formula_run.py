"""A run whose models have formulas, in which a column that turns out to hold only words is a category."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from riskspark.core.errors import listing
from riskspark.core.statistic import Statistic
from riskspark.formulas.formula import Formula
from riskspark.pipelines.run import Request, Run

R = TypeVar("R")


class _ReadAgain(Exception):
    pass


class FormulaRun(Run, ABC):
    def __init__(self, request: Request) -> None:
        self.categories: set[str] = set()
        self._seen: frozenset[tuple[str, str]] = frozenset()
        super().__init__(request)

    @abstractmethod
    def formulas(self) -> Iterable[Formula]: ...

    @abstractmethod
    def parse_formulas(self) -> None:
        """With the `categories` that are known by now."""

    def scan(self, statistic: Statistic[Any, Any, Any]) -> Any:
        summary, seen = super().scan(statistic), self.row_counts.seen
        self._seen |= seen
        wordy = {column for what, column in seen if what == "words" and ("numbers", column) not in seen}
        bare = {it.column for formula in self.formulas() for it in formula.factors if it.kind == "number"}
        if found := (wordy & bare) - self.categories:
            self.categories |= found
            self.notes.append(
                f"Taken as categories, as they hold only words: {listing(sorted(found))}. C() spares a pass."
            )
            self.parse_formulas()
            self.read_again(self._first_pass())
            raise _ReadAgain
        return summary

    def all_notes(self) -> list[str]:
        words = dict.fromkeys(
            it for formula in self.formulas() for factor in formula.factors for it in factor.expression.words
        )
        return super().all_notes() + [
            f"A formula compares {column} with {word!r}, which no row has: check its spelling."
            for column, word in words
            if (f"value {word}", column) not in self._seen
        ]

    def until_read(self, work: Callable[[], R]) -> R:
        while True:
            try:
                return work()
            except _ReadAgain:
                continue

    def check(self) -> None:
        self.until_read(super().check)
