"""The joint covariance of a model's estimates under the sampling design, from each person's influence."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import sparse

from riskspark.core.arrays import Floats, Ints
from riskspark.core.statistic import Statistic, Through
from riskspark.fitting.fitter import WHOLE, study_of
from riskspark.statistics.batch import Batch
from riskspark.statistics.sampling import SamplingDesign, Spread

AT_ONCE = 16_384

Influences = Callable[[Batch, Ints, int], tuple[Floats, Floats]]
"""From a batch, each row's person and the number of people: derivatives of coefficients, and of log levels."""


def by_person(values: Floats, person: Ints, people: int) -> Floats:
    return (
        sparse.csc_array((np.ones(len(person)), person, np.arange(len(person) + 1)), (people, len(person)))
        @ values
    )


def each_once(batch: Batch) -> Batch:
    """One row of each person."""
    first = np.zeros(len(batch), dtype=bool)
    first[np.unique(study_of(batch).person, return_index=True)[1]] = True
    return batch if first.all() else batch[first]


def _without_fold(left_out: int, batch: Batch) -> Batch:
    return batch[study_of(batch).fold != left_out]


_Sums = tuple[Spread, Floats]


@dataclass(frozen=True)
class Covariances(Statistic[Batch, _Sums, tuple[Floats, Floats]]):
    """Of all the parts' coefficients, then all their levels.

    Also what it would be had everyone been sampled.
    """

    parts: Sequence[Influences]
    design: SamplingDesign

    def without(self, left_out: int) -> Statistic[Batch, Any, Any]:
        """Return the covariances of estimates that were made without a fold."""
        return self if left_out == WHOLE else Through(self, partial(_without_fold, left_out))

    def summarise(self, batch: Batch) -> _Sums:
        _, first, person = np.unique(study_of(batch).person, return_index=True, return_inverse=True)
        person = np.argsort(np.argsort(first))[person]  # in the batch's order
        chunk = person // AT_ONCE
        return reduce(
            self.merge,
            (self._sums(batch[chunk == k], person[chunk == k] % AT_ONCE) for k in range(chunk.max() + 1)),
        )

    def _sums(self, batch: Batch, person: Ints) -> _Sums:
        row = np.zeros(person.max() + 1, dtype=np.int64)
        row[person] = np.arange(len(person))
        terms, levels = zip(*(part(batch, person, len(row)) for part in self.parts), strict=True)
        values, weight = np.hstack([*terms, *levels]), batch.weight[row]
        in_cohort = (values.T * weight) @ values if self.design.two_phase else np.zeros(0)
        return self.design.spread(weight, self.design.unit_of(batch)[row], values), in_cohort

    def merge(self, left: _Sums, right: _Sums) -> _Sums:
        return left[0] + right[0], left[1] + right[1]

    def finish(self, summary: _Sums) -> tuple[Floats, Floats]:
        return self.design.variance(summary[0]), summary[1]
