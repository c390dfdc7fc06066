"""Folds and imputed sets as wrappers of a computation. A fold wraps its sets, and all of them share passes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from riskspark.core.errors import InputError
from riskspark.core.limits import Limits
from riskspark.core.statistic import Computation, Several, Statistic, Through, in_step
from riskspark.fitting.fitter import WHOLE, without_fold
from riskspark.statistics.batch import Batch

R = TypeVar("R")
Completion = Callable[[Batch], Batch]
"""A function that returns a batch as one imputed set completes it."""
_Asked = dict[int, Statistic[Any, Any, Any]]


@dataclass(frozen=True)
class CompletedSets:
    """The imputed sets for the fit to everyone, and for the fit without each fold."""

    by_left_out: Mapping[int, Sequence[Completion]]
    """The sets that a fold is left out of were imputed by models that never saw it."""
    events: float
    """The number of events in one set, which is what the driver's memory goes by."""

    @property
    def of_everyone(self) -> Sequence[Completion]:
        """The sets of the whole study. There are none if nothing is missing."""
        return self.by_left_out[WHOLE]

    def at_once(self, limits: Limits) -> int:
        """Return how many sets may share their passes."""
        return max(int(limits.imputed_events_at_once // max(self.events, 1)), 1)


def in_each(sets: Sequence[Completion], computation: Callable[[], Computation[R]]) -> Computation[list[R]]:
    """Run a computation on each completed set, with shared passes."""

    def on_their_sets(asked: _Asked) -> Several[Batch]:
        return Several([Through(statistic, sets[number]) for number, statistic in asked.items()])

    return in_step([computation() for _ in sets], on_their_sets)


def seeing(view: Callable[[Batch], Batch], computation: Computation[R]) -> Computation[R]:
    """Run a computation on what `view` makes of each batch. The view is made once in each pass."""

    def through_the_view(asked: _Asked) -> Through[Batch]:
        return Through(Several(list(asked.values())), view)

    (result,) = yield from in_step([computation], through_the_view)
    return result


def on_other_folds(left_out: int, computation: Computation[R]) -> Computation[R]:
    """Run a computation that sees no row of one fold."""
    try:
        return (yield from seeing(partial(without_fold, left_out), computation))
    except InputError as error:
        raise InputError(f"Without fold {left_out + 1}: {error}") from None
