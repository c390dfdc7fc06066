"""A statistic is a sum, and a plan is a sequence of statistics that shares passes with other plans.

A plan is a generator. It yields a statistic, is sent that statistic's finished value after one pass over
the data, and returns its result. One that needs no further pass just returns:

    def variance():
        centre = yield Mean()
        return (yield MeanSquareAbout(centre))

    both = yield from together(variance(), deciles())    # as many passes as the longer of the two
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Generic, TypeVar

from riskspark.core.errors import InputError

B = TypeVar("B")
S = TypeVar("S")
R = TypeVar("R")


class Statistic(ABC, Generic[B, S, R]):
    """Batches `B` to summaries `S` to a result `R`. Instances are pickled and sent to the executors."""

    @abstractmethod
    def summarise(self, batch: B) -> S:
        """On an executor: reduce one batch, which is never empty. Must not change the batch."""

    def merge(self, left: S, right: S) -> S:
        """Anywhere: combine two summaries. Must not depend on order; the default is `+`."""
        return left + right  # type: ignore[operator]

    def settle(self, summary: S) -> S:
        """After a partition's last batch, before its summary travels: do any work that was put off."""
        return summary

    @abstractmethod
    def finish(self, summary: S) -> R:
        """On the driver: turn the whole cohort's summary into the result."""


Computation = Generator[Statistic[Any, Any, Any], Any, R]


@dataclass(frozen=True)
class Total(Statistic[B, S, S]):
    """The plain sum of `term(batch)`, for anything that has `+`."""

    term: Callable[[B], S]

    def summarise(self, batch: B) -> S:
        return self.term(batch)

    def finish(self, summary: S) -> S:
        return summary


@dataclass(frozen=True)
class Several(Statistic[B, list[Any], list[Any]]):
    """Statistics that share one pass."""

    parts: Sequence[Statistic[B, Any, Any]]

    def summarise(self, batch: B) -> list[Any]:
        return [part.summarise(batch) for part in self.parts]

    def merge(self, left: list[Any], right: list[Any]) -> list[Any]:
        return [part.merge(a, b) for part, a, b in zip(self.parts, left, right, strict=True)]

    def settle(self, summary: list[Any]) -> list[Any]:
        return [part.settle(total) for part, total in zip(self.parts, summary, strict=True)]

    def finish(self, summary: list[Any]) -> list[Any]:
        return [part.finish(total) for part, total in zip(self.parts, summary, strict=True)]


@dataclass(frozen=True)
class Through(Statistic[B, list[Any], Any]):
    """A statistic of what `view` makes of each batch, which may have no rows."""

    inner: Statistic[Any, Any, Any]
    view: Callable[[B], Any]

    def summarise(self, batch: B) -> list[Any]:
        seen = self.view(batch)
        return [self.inner.summarise(seen)] if len(seen) else []

    def merge(self, left: list[Any], right: list[Any]) -> list[Any]:
        return [self.inner.merge(left[0], right[0])] if left and right else left or right

    def settle(self, summary: list[Any]) -> list[Any]:
        return list(map(self.inner.settle, summary))

    def finish(self, summary: list[Any]) -> Any:
        if not summary:
            raise InputError("Everyone is in one fold: use fewer folds, or more people or clusters.")
        return self.inner.finish(summary[0])


def merged(statistic: Statistic[Any, S, Any], summaries: Iterable[S | None]) -> S | None:
    """Merges in eights. A summary that grows then costs n log n, not n squared, and few are held at once."""
    totals: list[S] = []  # one for each digit of the count in base 8 that is not 0, the highest first
    for count, summary in enumerate((each for each in summaries if each is not None), start=1):
        while count % 8 == 0:  # the eighth of its size completes a total, which carries to the next digit
            summary, count = statistic.merge(totals.pop(), summary), count // 8
        totals.append(summary if count % 8 == 1 else statistic.merge(totals.pop(), summary))
    return statistic.settle(reduce(statistic.merge, totals)) if totals else None


def once(statistic: Statistic[Any, Any, R]) -> Computation[R]:
    """The plan of one statistic."""
    return (yield statistic)


def ready(result: R) -> Computation[R]:
    """The plan that needs no pass."""
    yield from ()
    return result


def together(*plans: Computation[Any]) -> Computation[list[Any]]:
    """Run plans in step, each pass serving all that still need one. Returns their results in order."""
    return in_step(plans, lambda asked: Several(list(asked.values())))


def in_step(
    plans: Sequence[Computation[Any]],
    combine: Callable[[dict[int, Statistic[Any, Any, Any]]], Statistic[Any, Any, list[Any]]],
) -> Computation[list[Any]]:
    """`combine` makes one statistic of those that the plans ask for, given by the plans' positions."""
    results: list[Any] = [None] * len(plans)
    replies: dict[int, Any] = dict.fromkeys(range(len(plans)))
    while True:
        asked = {}
        for index, reply in replies.items():
            try:
                asked[index] = plans[index].send(reply)
            except StopIteration as done:
                results[index] = done.value
        if not asked:
            return results
        replies = dict(zip(asked, (yield combine(asked)), strict=True))


def compute(plan: Computation[R], fold: Callable[[Statistic[Any, Any, Any]], Any]) -> R:
    """Drive a plan. `fold` makes one pass and returns the statistic's merged summary."""
    reply = None
    while True:
        try:
            statistic = plan.send(reply)
        except StopIteration as done:
            return done.value
        reply = statistic.finish(fold(statistic))
