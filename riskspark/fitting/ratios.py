"""Ratios of two weighted sums in each band: a rate, an O/E, or one less an attributable risk."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, Ints
from riskspark.core.statistic import Computation, Total
from riskspark.fitting.fitter import study_of
from riskspark.kernels.sums import sum_by
from riskspark.statistics.batch import Batch


class Parts(NamedTuple):
    row: Ints
    group: Ints
    values: Floats
    """[measure, part]: its share of the numerator and of the denominator, its events, then any others."""


class Ratio(ABC):
    groups: int

    @abstractmethod
    def parts(self, batch: Batch) -> Parts: ...

    def _sums(self, left_out: int, batch: Batch) -> Floats:
        if id(self) not in batch.memo:
            batch.memo[id(self)] = self.parts(batch)
        row, group, values = batch.memo[id(self)]
        counted = (study_of(batch).fold != left_out)[row]
        weighted = values * (counted * batch.weight[row])
        weighted[2] = values[2] * counted
        return sum_by(group, self.groups, weighted)

    def total(self, left_out: int) -> Computation["Summed"]:
        return Summed(self, (yield Total(partial(self._sums, left_out))))


@dataclass(frozen=True)
class Summed:
    ratio: Ratio
    sums: Floats
    """[group, measure]"""

    @property
    def value(self) -> Floats:
        """NaN in a group with no denominator."""
        above, below = self.sums.T[:2]
        return np.divide(above, below, out=np.full(len(above), np.nan), where=below > 0)

    @property
    def events(self) -> Floats:
        return self.sums[:, 2]

    def __call__(self, batch: Batch, person: Ints, people: int) -> tuple[Floats, Floats]:
        """Each person's influence on the ratios' logs."""
        row, group, values = self.ratio.parts(batch)
        scales = np.divide(
            [1, -1], self.sums[:, :2], out=np.zeros((len(self.sums), 2)), where=self.sums[:, :2] > 0
        )
        found = np.zeros((people, len(self.sums)))
        np.add.at(found, (person[row], group), (values[:2].T * scales[group]).sum(axis=1))
        return np.zeros((people, 0)), found
