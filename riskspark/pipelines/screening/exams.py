"""Exams as the statistics see them: one at a time, or as patterns, and completed by each set."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any, TypeVar

import numpy as np

from riskspark.core.arrays import Ints
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.statistic import Computation, Several, Statistic, compute, in_step
from riskspark.fitting.fitter import WHOLE
from riskspark.imputation.chains import Chain, ImputationDesign, Incomplete
from riskspark.imputation.sample import Units
from riskspark.imputation.variables import Variable
from riskspark.kernels.random import drawn_fold, mixed
from riskspark.kernels.sums import patterns, total_by

EXAM_COUNT = define_metric(
    MetricSpec(
        name="exams",
        label="exams",
        definition="The number of accepted exams, without weights. A row with a `count` stands for that many.",
        lowest=0.0,
        reveals="the number of exams",
    )
)

OUTCOME, COMPETING = " outcome", " competing"
"""Among the variables, under names that no formula has."""
UNKNOWN = 2
"""The value of `COMPETING` without complete capture."""
OUTCOMES = Variable(OUTCOME, "binary", values=(0, 1)), Variable(COMPETING, "nominal", values=(0, 1, UNKNOWN))
AT_ONCE = 32_768

R = TypeVar("R")


@dataclass(frozen=True)
class Exams:
    """A batch of rows, each of which may stand for several exams."""

    rows: Units
    folds: int
    seed: int
    by_woman: bool

    def each(self) -> Iterator[tuple[Ints, Units]]:
        """The exams one by one, some at a time, with the row of each. A woman's stay together."""
        rows = self.rows
        order = np.argsort(rows.person, kind="stable")
        ends = np.cumsum(rows.count[order].astype(np.int64))
        starts = np.append(0, ends[:-1])
        cuts = np.arange(0, ends[-1], AT_ONCE)
        if self.by_woman:
            cuts = np.unique(
                starts[
                    np.searchsorted(
                        rows.person[order], rows.person[order[np.searchsorted(ends, cuts, "right")]]
                    )
                ]
            )
        for first, after in zip(cuts, [*cuts[1:], ends[-1]], strict=True):
            at = np.searchsorted(ends, number := np.arange(first, after), side="right")
            units = rows[order[at]]
            key = mixed(units.key, number - starts[at])
            person = units.person if self.by_woman else key
            yield (
                order[at],
                replace(
                    units,
                    key=key,
                    person=person,
                    fold=drawn_fold(self.seed, person, self.folds),
                    count=np.ones(len(at)),
                ),
            )


def one_by_one(exams: Exams) -> Iterator[Units]:
    return (units for _, units in exams.each())


def over_exams(term: Callable[[Units], R], exams: Exams) -> R:
    return reduce(add, map(term, one_by_one(exams)))


@dataclass(frozen=True)
class Sets:
    """The imputed sets of each training set. With nothing missing there is one, whose chain is empty."""

    design: ImputationDesign
    chains: dict[int, Sequence[Chain]]
    """By the fold left out."""

    def __len__(self) -> int:
        return len(self.chains[WHOLE])

    def as_patterns(self, units: Units) -> Units:
        """With the complete exams that are alike as one row."""
        columns = np.array([*(it.encoded(units.variables) for it in self.design.variables), units.fold])
        complete = np.flatnonzero(~np.isnan(columns).any(axis=0))
        pattern = patterns(columns[:, complete])[1]
        count, first = units.count.copy(), complete[np.unique(pattern, return_index=True)[1]]
        count[complete], count[first] = 0, total_by(pattern, units.count[complete])
        return replace(units, count=count)[count > 0]

    def completed(self, units: Units, left_out: int, held_out: bool = False) -> Callable[[int], Units]:
        """From a set's number to the training exams as it completes them, or those of the fold left out."""
        ready = Incomplete(
            self.design, units if left_out == WHOLE else units[(units.fold == left_out) == held_out]
        )
        return lambda number: ready.completed(self.chains[left_out][number])


@dataclass(frozen=True)
class _InSets(Statistic[Exams, list[Any], list[Any]]):
    """A statistic for each of some sets. One completed copy of some thousand exams exists at a time."""

    sets: Sets
    which: Sequence[tuple[int, int]]
    inner: Several[Units]
    by_woman: bool

    def summarise(self, batch: Exams) -> list[Any]:
        return reduce(self.merge, map(self._each, one_by_one(batch)))

    def _each(self, units: Units) -> list[Any]:
        units, found, current = units if self.by_woman else self.sets.as_patterns(units), [], None
        for (left_out, number), part in zip(self.which, self.inner.parts, strict=True):
            if left_out != current:
                current, completed = left_out, self.sets.completed(units, left_out)
            found.append(part.summarise(completed(number)))
        return found

    def merge(self, left: list[Any], right: list[Any]) -> list[Any]:
        return self.inner.merge(left, right)

    def finish(self, summary: list[Any]) -> list[Any]:
        return self.inner.finish(summary)


def in_sets(
    sets: Sets, plans: dict[tuple[int, int], Computation[R]], held: Units | None, by_woman: bool = False
) -> Computation[dict[tuple[int, int], R]]:
    """Carry out a plan in each (fold left out, set): on the driver if it holds all the exams, or else in
    shared passes."""
    which = list(plans)
    if held is None:

        def shared(asked: dict[int, Any]) -> _InSets:
            return _InSets(sets, [which[at] for at in asked], Several(list(asked.values())), by_woman)

        return dict(zip(which, (yield from in_step(list(plans.values()), shared)), strict=True))
    held, found, current = held if by_woman else sets.as_patterns(held), {}, None
    for (left_out, number), plan in plans.items():
        if left_out != current:
            current, completed = left_out, sets.completed(held, left_out)
        found[left_out, number] = compute(plan, partial(_summary, completed(number)))
    return found


def _summary(units: Units, statistic: Statistic[Units, Any, Any]) -> Any:
    return statistic.summarise(units)
