"""Exams as the statistics see them.

A row of the input may stand for a `count` of exams. Each of those has its own fold and its own imputed values,
so a batch is kept as rows, and is spelled out into single exams, a chunk at a time, whenever it is used.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.core.statistic import Statistic
from riskspark.imputation.sample import Units
from riskspark.kernels.random import drawn_fold, mixed

# These stand among an exam's variables, under names that no formula can have.
OUTCOME = " outcome"
COMPETING = " competing"
WEIGHT = " weight"
"""The sampling weight. Only a job with `sampling` has one."""

UNKNOWN = 2
"""The value of `COMPETING` where the woman's records end before the interval does."""
EXAMS_IN_CHUNK = 32_768

S = TypeVar("S")
R = TypeVar("R")


def is_case(exams: Units) -> Mask:
    """Mark the exams that have the outcome."""
    return exams.variables.numbers[OUTCOME] == 1


def weight_of(exams: Units) -> Floats:
    """Return the number of exams in the population that each row stands for: its count times its weight."""
    numbers = exams.variables.numbers
    return exams.count * numbers[WEIGHT] if WEIGHT in numbers else exams.count


def outcome_stratum(outcome: Floats, competing: Floats) -> Ints:
    """Return the strata of the driver's sample: the outcome adds 2, and a competing event adds 1."""
    return (2 * (outcome == 1) + (competing == 1)).astype(np.int8)


class Chunk(NamedTuple):
    """Some of a batch's exams, each with a count of 1."""

    exams: Units
    row: Ints
    """The row of the batch that each exam comes from."""


@dataclass(frozen=True)
class Exams:
    """A batch of accepted rows, each of which may stand for several exams."""

    rows: Units
    folds: int
    seed: int
    by_woman: bool
    """Whether the input says whose each exam is. If not, each exam counts as another woman's."""
    cluster: Ints | None = None
    """The key of each row's cluster, in a survey that drew clusters."""

    def chunks(self) -> Iterator[Chunk]:
        """Yield the single exams, with their folds. A woman's exams share a chunk.

        Folds are drawn as in a fit job: by cluster, or else by woman.
        """
        order = np.argsort(self.rows.person, kind="stable")
        # In that order the exams are numbered from 0, and each row has those from its start up to its end.
        ends = np.cumsum(self.rows.count[order].astype(np.int64))
        starts = np.append(0, ends[:-1])
        for first, after_last in pairwise([*self._chunk_starts(order, starts, ends), ends[-1]]):
            exam_number = np.arange(first, after_last)
            position = np.searchsorted(ends, exam_number, side="right")
            yield self._chunk(order[position], number_in_row=exam_number - starts[position])

    def _chunk_starts(self, order: Ints, starts: Ints, ends: Ints) -> Ints:
        """Return the number of each chunk's first exam, moved back to the first exam of its woman."""
        evenly_spaced = np.arange(0, ends[-1], EXAMS_IN_CHUNK)
        if not self.by_woman:
            return evenly_spaced
        women = self.rows.person[order]
        woman_at_start = women[np.searchsorted(ends, evenly_spaced, side="right")]
        return np.unique(starts[np.searchsorted(women, woman_at_start)])

    def _chunk(self, row: Ints, number_in_row: Ints) -> Chunk:
        repeated_rows = self.rows[row]
        key = mixed(repeated_rows.key, number_in_row)
        woman = repeated_rows.person if self.by_woman else key
        fold = self._fold(row, woman)
        return Chunk(replace(repeated_rows, key=key, person=woman, fold=fold, count=np.ones(len(row))), row)

    def _fold(self, row: Ints, woman: Ints) -> Ints:
        return drawn_fold(self.seed, woman if self.cluster is None else self.cluster[row], self.folds)

    def fold_of_rows(self) -> Floats:
        """Return each row's fold. It is NaN if the row stands for several exams that each drew their own."""
        row = np.arange(len(self.rows))
        fold = self._chunk(row, number_in_row=np.zeros_like(row)).exams.fold
        has_one_fold = (self.rows.count == 1) | self.by_woman | (self.cluster is not None)
        return np.where(has_one_fold, fold, np.nan)


def single_exams(batch: Exams) -> Iterator[Units]:
    """Yield a batch's exams, a chunk at a time."""
    return (chunk.exams for chunk in batch.chunks())


@dataclass(frozen=True)
class OverExams(Statistic[Exams, S, R]):
    """A statistic of single exams, or of what `view` makes of them, as a statistic of batches of rows."""

    inner: Statistic[Any, S, R]
    view: Callable[[Units], Any] | None = None

    def summarise(self, batch: Exams) -> S:
        """Summarise each chunk in turn, so that only one exists at a time."""
        chunks = single_exams(batch) if self.view is None else map(self.view, single_exams(batch))
        return reduce(self.merge, map(self.inner.summarise, chunks))

    def merge(self, left: S, right: S) -> S:
        """Merge as the inner statistic does."""
        return self.inner.merge(left, right)

    def finish(self, summary: S) -> R:
        """Return the inner statistic's result."""
        return self.inner.finish(summary)
