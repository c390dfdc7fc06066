"""A statistic is a sum, and a computation is a sequence of statistics that shares its passes with others.

A computation is a generator. It yields a statistic, is sent that statistic's finished value after one pass over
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


_MERGED_AT_A_TIME = 8


class Statistic(ABC, Generic[B, S, R]):
    """A result `R` that is found by reducing each batch `B` to a summary `S`, and adding the summaries up.

    Instances are pickled and sent to the executors.
    """

    @abstractmethod
    def summarise(self, batch: B) -> S:
        """Reduce one batch on an executor. The batch is never empty, and must not be changed."""

    def merge(self, left: S, right: S) -> S:
        """Combine two summaries, by default with `+`. The result must not depend on their order."""
        return left + right  # type: ignore[operator]

    def settle(self, summary: S) -> S:
        """Do any work that was put off, after a partition's last batch and before its summary travels."""
        return summary

    @abstractmethod
    def finish(self, summary: S) -> R:
        """Turn the whole cohort's summary into the result, on the driver."""


Computation = Generator[Statistic[Any, Any, Any], Any, R]


@dataclass(frozen=True)
class Total(Statistic[B, S, S]):
    """The plain sum of `term(batch)`, for anything that has `+`."""

    term: Callable[[B], S]

    def summarise(self, batch: B) -> S:
        """Return the batch's term of the sum."""
        return self.term(batch)

    def finish(self, summary: S) -> S:
        """Return the sum."""
        return summary


@dataclass(frozen=True)
class Several(Statistic[B, list[Any], list[Any]]):
    """Statistics that share one pass."""

    parts: Sequence[Statistic[B, Any, Any]]

    def summarise(self, batch: B) -> list[Any]:
        """Return each statistic's summary of the batch."""
        return [part.summarise(batch) for part in self.parts]

    def merge(self, left: list[Any], right: list[Any]) -> list[Any]:
        """Merge each statistic's two summaries."""
        return [part.merge(one, other) for part, one, other in zip(self.parts, left, right, strict=True)]

    def settle(self, summary: list[Any]) -> list[Any]:
        """Settle each statistic's summary."""
        return [part.settle(total) for part, total in zip(self.parts, summary, strict=True)]

    def finish(self, summary: list[Any]) -> list[Any]:
        """Return each statistic's result."""
        return [part.finish(total) for part, total in zip(self.parts, summary, strict=True)]


@dataclass(frozen=True)
class Through(Statistic[B, list[Any], Any]):
    """A statistic of what `view` makes of each batch, such as the people outside one fold.

    That may have no rows, so the summary is a list which is empty until it holds the inner statistic's.
    """

    inner: Statistic[Any, Any, Any]
    view: Callable[[B], Any]

    def summarise(self, batch: B) -> list[Any]:
        """Summarise the view of the batch, if it has any rows."""
        viewed = self.view(batch)
        return [self.inner.summarise(viewed)] if len(viewed) else []

    def merge(self, left: list[Any], right: list[Any]) -> list[Any]:
        """Merge two summaries, either of which may be empty."""
        if left and right:
            return [self.inner.merge(left[0], right[0])]
        return left or right

    def settle(self, summary: list[Any]) -> list[Any]:
        """Settle the inner summary, if there is one."""
        return list(map(self.inner.settle, summary))

    def finish(self, summary: list[Any]) -> Any:
        """Return the inner statistic's result."""
        if not summary:
            raise InputError("Everyone is in one fold: use fewer folds, or more people or clusters.")
        return self.inner.finish(summary[0])


def merged(statistic: Statistic[Any, S, Any], summaries: Iterable[S | None]) -> S | None:
    """Merge and settle summaries, leaving out any None. Return None if that leaves none.

    They are merged in eights, as one counts in base 8: eight summaries make a total, eight totals make a larger
    one, and so on. A summary that grows then costs n log n and not n squared, and few are held at once.
    """
    totals: list[S] = []  # There is one for each digit of the count that is not 0, with the highest first.
    present = (summary for summary in summaries if summary is not None)
    for count, summary in enumerate(present, start=1):
        while count % _MERGED_AT_A_TIME == 0:  # It completes a total, which carries to the next digit.
            summary = statistic.merge(totals.pop(), summary)
            count //= _MERGED_AT_A_TIME
        starts_a_total = count % _MERGED_AT_A_TIME == 1
        totals.append(summary if starts_a_total else statistic.merge(totals.pop(), summary))
    return statistic.settle(reduce(statistic.merge, totals)) if totals else None


def once(statistic: Statistic[Any, Any, R]) -> Computation[R]:
    """Return the computation of one statistic."""
    return (yield statistic)


def ready(result: R) -> Computation[R]:
    """Return a computation that has its result already, and needs no pass."""
    yield from ()
    return result


def together(*computations: Computation[Any]) -> Computation[list[Any]]:
    """Run computations with shared passes, and return their results in order."""
    return in_step(computations, lambda statistics: Several(list(statistics.values())))


def in_step(
    computations: Sequence[Computation[Any]],
    combine: Callable[[dict[int, Statistic[Any, Any, Any]]], Statistic[Any, Any, list[Any]]],
) -> Computation[list[Any]]:
    """Run computations in step, and return their results in order.

    For each pass, `combine` is given the statistics that they ask for, by the computations' positions. It makes
    one statistic of them, whose result lists theirs.
    """
    results: list[Any] = [None] * len(computations)
    replies: dict[int, Any] = dict.fromkeys(range(len(computations)))
    while True:
        statistics = {}
        for position, reply in replies.items():
            try:
                statistics[position] = computations[position].send(reply)
            except StopIteration as finished:
                results[position] = finished.value
        if not statistics:
            return results
        values = yield combine(statistics)
        replies = dict(zip(statistics, values, strict=True))


def compute(computation: Computation[R], aggregate: Callable[[Statistic[Any, Any, Any]], Any]) -> R:
    """Run a computation to its result. `aggregate` makes one pass, and returns the merged summary."""
    reply = None
    while True:
        try:
            statistic = computation.send(reply)
        except StopIteration as finished:
            return finished.value
        reply = statistic.finish(aggregate(statistic))
