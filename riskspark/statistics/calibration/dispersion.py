"""How much more a weighted O varies than a Poisson count would.

Take one group and cause, with the weighted totals O and E and their ratio R = O / E. A person who adds o and e
to them has the residual o - R e. The dispersion is the sampling design's variance of the weighted total of
those residuals, divided by O.

O and E divided by the dispersion are the effective counts: what the sample is worth. Every interval and test of
a count is made with those, so that it is the usual one when nothing is weighted.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from riskspark.core.arrays import CAUSES, Floats, Ints, over
from riskspark.core.statistic import Statistic
from riskspark.kernels.hazards import PEOPLE, person_time
from riskspark.kernels.sums import total_by
from riskspark.statistics.batch import Batch
from riskspark.statistics.sampling import SamplingDesign, VarianceSums

SLICE_ROWS = 4096
"""People whose follow-up is split at a time, in a dense array [person, interval, measure]."""
ONLY_ROUNDING = 1e-12
"""A variance below this share of O² / events is zero but for rounding."""


class Contributions(NamedTuple):
    """What people add to one table. A person has an entry for each group that she passes through."""

    person: Ints
    group: Ints
    observed: Floats
    expected: Floats
    """These two are unweighted, as [cause, entry]."""


class PersonIntervals(NamedTuple):
    """Follow-up split into one entry for each person and interval of time."""

    person: Ints
    interval: Ints
    measures: Floats
    """The unweighted measures of `person_time`, as [measure, entry]."""


class WeightedTotals(NamedTuple):
    """One table's O and E, each as [group, cause]."""

    observed: Floats
    expected: Floats


class Dispersion(NamedTuple):
    """What a weighted table needs beside its totals, each as [group, cause]."""

    factor: Floats
    """The dispersion, or NaN if no group shows any variance."""
    events: Floats
    """The unweighted number of events."""


def person_intervals(
    batch: Batch, model: str, origin: Floats, edges: Floats, with_risks: bool
) -> PersonIntervals:
    """Split each person's follow-up at the `edges` of a time scale that reads `origin` at entry."""
    follow_up, event = batch.followed(model)
    last_edge_needed = np.searchsorted(edges, (origin + follow_up).max()) + 1
    edges = edges[: last_edge_needed + 1]
    slices = []
    for rows in np.array_split(np.arange(len(batch)), 1 + len(batch) // SLICE_ROWS):
        hazards = batch.hazards(model)[rows].factored
        outcomes = (batch.entry_age[rows], follow_up[rows], event[rows], np.ones(len(rows)))
        group_for_each = np.arange(len(rows))
        sums = person_time(hazards, *outcomes, origin[rows], edges, group_for_each, len(rows), with_risks)
        person, interval = np.nonzero(sums[:, :, PEOPLE])
        slices.append(PersonIntervals(rows[person], interval, sums[person, interval].T))
    return PersonIntervals(
        np.concatenate([part.person for part in slices]),
        np.concatenate([part.interval for part in slices]),
        np.concatenate([part.measures for part in slices], axis=1),
    )


@dataclass(frozen=True)
class _ResidualSums:
    """One table's sums, with a term for each group and cause."""

    variance_sums: VarianceSums
    events: Floats

    def __add__(self, other: "_ResidualSums") -> "_ResidualSums":
        return _ResidualSums(self.variance_sums + other.variance_sums, self.events + other.events)


@dataclass(frozen=True)
class Dispersions(Statistic[Batch, list[_ResidualSums], list[Dispersion]]):
    """The dispersions of several tables, in one pass."""

    design: SamplingDesign
    contributions: Callable[[Batch], Iterator[Contributions]]
    totals: Sequence[WeightedTotals]
    """Both give the tables in the same order."""

    def summarise(self, batch: Batch) -> list[_ResidualSums]:
        """Add up each table's squared residuals."""
        unit = self.design.unit_of(batch)
        tables = zip(self.contributions(batch), self.totals, strict=True)
        return [self._residual_sums(batch, unit, entries, totals) for entries, totals in tables]

    def _residual_sums(
        self, batch: Batch, unit: Ints, entries: Contributions, totals: WeightedTotals
    ) -> _ResidualSums:
        ratio = over(totals.observed, totals.expected)
        residuals = entries.observed - np.nan_to_num(entries.expected) * ratio[entries.group].T
        causes = len(CAUSES)
        person = np.tile(entries.person, causes)
        term = (causes * entries.group + np.arange(causes)[:, None]).ravel()
        by_person = sparse.csr_array((residuals.ravel(), (person, term)), (len(batch), ratio.size))
        return _ResidualSums(
            self.design.variance_sums(batch.weight, unit, by_person, joint=False),
            total_by(term, entries.observed.ravel(), ratio.size),
        )

    def merge(self, left: list[_ResidualSums], right: list[_ResidualSums]) -> list[_ResidualSums]:
        """Add the sums, table by table."""
        return [a + b for a, b in zip(left, right, strict=True)]

    def finish(self, summary: list[_ResidualSums]) -> list[Dispersion]:
        """Return each table's dispersions."""
        dispersions = []
        for sums, totals in zip(summary, self.totals, strict=True):
            variance = self.design.variance(sums.variance_sums).reshape(totals.observed.shape)
            events = sums.events.reshape(totals.observed.shape)
            dispersions.append(Dispersion(_variance_over_mean(variance, totals.observed, events), events))
        return dispersions


def _variance_over_mean(variance: Floats, observed: Floats, events: Floats) -> Floats:
    """Return variance / O. A group without events, or in which nothing varies, takes that of the others."""
    shows_variance = (observed > 0) & (variance > ONLY_ROUNDING * observed**2 / np.maximum(events, 1))
    of_the_others = np.full(len(CAUSES), np.nan)
    for cause, groups in enumerate(shows_variance.T):
        if groups.any():
            of_the_others[cause] = variance[groups, cause].sum() / observed[groups, cause].sum()
    return np.where(shows_variance, over(variance, observed), of_the_others)
