"""The joint covariance of a model's estimates under the sampling design, from each person's influence.

A person's influence on an estimate is the derivative of that estimate in her weight. The sampling design turns
those derivatives into a covariance. In a whole cohort that is the sum of their outer products: the sandwich, or
infinitesimal jackknife. Pfeiffer & Gail 4.6.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from riskspark.core.arrays import Floats, Ints
from riskspark.core.statistic import Computation, Statistic, Through
from riskspark.fitting.fitter import WHOLE, study_of, without_fold
from riskspark.statistics.batch import Batch
from riskspark.statistics.sampling import SamplingDesign, VarianceSums

PEOPLE_AT_ONCE = 16_384
"""The people whose influence values are held together."""


class InfluenceValues(NamedTuple):
    """The derivatives of some estimates in each person's weight, [person, estimate]."""

    on_coefficients: Floats
    on_levels: Floats
    """On the logs of baseline hazards or of other ratios, with the coefficients held fixed."""


Influence = Callable[[Batch, Ints, int], InfluenceValues]
"""A function of a batch, the person of each of its rows (numbered from 0), and the number of people."""


def no_estimates(people: int) -> Floats:
    """Return the influence values of no estimates at all."""
    return np.zeros((people, 0))


@dataclass(frozen=True)
class SelectedInfluence:
    """The influence on some of a fit's coefficients."""

    influence: Influence
    kept: Sequence[int]

    def __call__(self, batch: Batch, person: Ints, people: int) -> InfluenceValues:
        """Return the influence values, without those of the other coefficients."""
        values = self.influence(batch, person, people)
        return InfluenceValues(values.on_coefficients[:, list(self.kept)], values.on_levels)


def by_person(values: Floats, person: Ints, people: int) -> Floats:
    """Add [row, measure] into [person, measure]."""
    rows = len(person)
    membership = sparse.csc_array((np.ones(rows), person, np.arange(rows + 1)), (people, rows))
    return membership @ values


def each_once(batch: Batch) -> Batch:
    """Return the first row of each person."""
    _, first_rows = np.unique(study_of(batch).person, return_index=True)
    is_first = np.zeros(len(batch), dtype=bool)
    is_first[first_rows] = True
    return batch if is_first.all() else batch[is_first]


class JointCovariance(NamedTuple):
    """The covariance of all the influences' coefficients, followed by all of their levels."""

    in_sample: Floats
    in_whole_cohort: Floats
    """What it would be had the whole cohort been sampled. It is empty unless the design has two phases."""


class _InfluenceSums(NamedTuple):
    in_sample: VarianceSums
    in_whole_cohort: Floats


@dataclass(frozen=True)
class _SumInfluence(Statistic[Batch, _InfluenceSums, JointCovariance]):
    influences: Sequence[Influence]
    design: SamplingDesign

    def summarise(self, batch: Batch) -> _InfluenceSums:
        _, first_rows, sorted_person = np.unique(study_of(batch).person, return_index=True, return_inverse=True)
        order_of_appearance = np.argsort(np.argsort(first_rows))
        person = order_of_appearance[sorted_person]
        chunk_of_row = person // PEOPLE_AT_ONCE
        chunks = (chunk_of_row == chunk for chunk in range(chunk_of_row.max() + 1))
        return reduce(self.merge, (self._sums(batch[rows], person[rows] % PEOPLE_AT_ONCE) for rows in chunks))

    def _sums(self, batch: Batch, person: Ints) -> _InfluenceSums:
        people = int(person.max()) + 1
        row_of_person = np.zeros(people, dtype=np.int64)
        row_of_person[person] = np.arange(len(person))
        weight = batch.weight[row_of_person]
        unit = self.design.unit_of(batch)[row_of_person]

        parts = [influence(batch, person, people) for influence in self.influences]
        values = np.hstack([part.on_coefficients for part in parts] + [part.on_levels for part in parts])
        in_whole_cohort = (values.T * weight) @ values if self.design.two_phase else np.zeros(0)
        return _InfluenceSums(self.design.variance_sums(weight, unit, values), in_whole_cohort)

    def merge(self, left: _InfluenceSums, right: _InfluenceSums) -> _InfluenceSums:
        return _InfluenceSums(left.in_sample + right.in_sample, left.in_whole_cohort + right.in_whole_cohort)

    def finish(self, summary: _InfluenceSums) -> JointCovariance:
        return JointCovariance(self.design.variance(summary.in_sample), summary.in_whole_cohort)


def joint_covariance(
    influences: Sequence[Influence], design: SamplingDesign, left_out: int = WHOLE
) -> Computation[JointCovariance]:
    """Find the covariance of estimates from their influence values, in one pass.

    The people of the fold `left_out` have no influence. The others are a domain of the whole sample, so they
    keep its numbers of draws in each sampling stratum.
    """
    statistic = _SumInfluence(influences, design)
    if left_out == WHOLE:
        return (yield statistic)
    return (yield Through(statistic, partial(without_fold, left_out)))
