"""The effective size of the whole sample and of each group of a column, under weights and clusters."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from riskspark.core.arrays import DISEASE, Floats, over
from riskspark.core.statistic import Statistic
from riskspark.kernels.sums import sum_by
from riskspark.statistics.batch import Batch
from riskspark.statistics.effective_size import cluster_df, effective_number
from riskspark.statistics.events import GroupName
from riskspark.statistics.groups import Grouping
from riskspark.statistics.sampling import SamplingDesign


class GroupSize(NamedTuple):
    """What weights and clusters do to one group. The defaults are those of a whole cohort."""

    efficiency: float = 1.0
    """The effective number of its cases, over their number."""
    cluster_df: float = math.inf


GroupSizes = Mapping[GroupName, GroupSize]


@dataclass(frozen=True)
class _SizeSums:
    """The sums for one grouping."""

    of_cases: Floats
    """The sums of 1, w and w² over the cases, as [group, power]."""
    of_clusters: Any
    """The sum of w as a sparse array [cluster, group], or 0 without clusters."""

    def __add__(self, other: "_SizeSums") -> "_SizeSums":
        return _SizeSums(self.of_cases + other.of_cases, self.of_clusters + other.of_clusters)


@dataclass(frozen=True)
class FindGroupSizes(Statistic[Batch, list[_SizeSums], GroupSizes]):
    """The `GroupSize` of each group of these groupings."""

    design: SamplingDesign
    groupings: Sequence[Grouping]

    def summarise(self, batch: Batch) -> list[_SizeSums]:
        """Add up the weights of each group's cases, and of its clusters."""
        is_case = batch.event == DISEASE
        powers = batch.weight[is_case] ** np.arange(3)[:, None]
        unit = self.design.unit_of(batch)
        sums = []
        for grouping in self.groupings:
            group = grouping.codes(batch)
            of_clusters = 0
            if self.design.clustered:
                of_clusters = sparse.csr_array(
                    (batch.weight, (unit, group)), (self.design.units, len(grouping))
                )
            sums.append(_SizeSums(sum_by(group[is_case], len(grouping), powers), of_clusters))
        return sums

    def merge(self, left: list[_SizeSums], right: list[_SizeSums]) -> list[_SizeSums]:
        """Add the sums, grouping by grouping."""
        return [one + other for one, other in zip(left, right, strict=True)]

    def finish(self, summary: list[_SizeSums]) -> GroupSizes:
        """Return the sizes, by the groups' names."""
        sizes = {}
        for grouping, sums in zip(self.groupings, summary, strict=True):
            cases, weight, squared_weight = sums.of_cases.T
            efficiency = np.where(cases > 0, over(effective_number(weight, squared_weight), cases), 1.0)
            df = np.full(len(grouping), np.inf)
            if self.design.clustered:
                df = cluster_df(self.design, sums.of_clusters)
            for label, *size in zip(grouping.labels, efficiency.tolist(), df.tolist(), strict=True):
                sizes[grouping.name, label] = GroupSize(*size)
        return sizes
