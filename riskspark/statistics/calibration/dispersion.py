"""How much more a weighted O varies than a Poisson count would.

Take one group and cause, with the weighted totals O and E and their ratio R = O / E. A person who adds o and e
to them has the residual o - R e. The dispersion is the sampling design's variance of the weighted total of
those residuals, divided by O.

O and E divided by the dispersion are the effective counts: what the sample is worth. Every interval and test of
a count is made with those, so that it is the usual one when nothing is weighted.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from operator import add
from typing import NamedTuple

import numpy as np
from scipy import special

from riskspark.core.arrays import Floats, Ints, Mask, over
from riskspark.core.statistic import Statistic
from riskspark.kernels.hazards import PEOPLE, person_time
from riskspark.statistics.batch import Batch
from riskspark.statistics.calibration.residuals import Entries, Residuals, ResidualSums
from riskspark.statistics.inference import LARGE_SAMPLE, TAIL, Z
from riskspark.statistics.sampling import SamplingDesign

SLICE_ROWS = 4096
"""People whose follow-up is split at a time, in a dense array [person, interval, measure]."""
ONLY_ROUNDING = 1e-12
"""A variance below this share of O² / events is zero but for rounding."""
BORROWED_DF = 6
"""The most degrees of freedom that a group with few clusters takes from the other groups' clusters."""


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
    """What a weighted table needs beside its totals, for one cause. Each array has a value for each group."""

    factor: Floats
    """The group's own dispersion, or NaN if no group shows any variance."""
    for_interval: Floats
    """The dispersion that gives its interval. In a large group it is the same."""
    residuals: Residuals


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


_SumsByTable = list[list[ResidualSums]]
"""The sums of each table, and in it of each cause."""


@dataclass(frozen=True)
class Dispersions(Statistic[Batch, _SumsByTable, list[list[Dispersion]]]):
    """The dispersions of several tables, each with one for each cause, in one pass."""

    design: SamplingDesign
    contributions: Callable[[Batch], Iterator[Contributions]]
    totals: Sequence[WeightedTotals]
    """Both give the tables in the same order."""

    def summarise(self, batch: Batch) -> _SumsByTable:
        """Add up the products of what each person adds to O and to E."""
        unit = self.design.unit_of(batch)
        by_table = []
        for entries, totals in zip(self.contributions(batch), self.totals, strict=True):
            by_cause = []
            for observed, expected in zip(entries.observed, np.nan_to_num(entries.expected), strict=True):
                of_cause = Entries(entries.person, entries.group, observed, expected)
                by_cause.append(
                    ResidualSums.of(self.design, batch.weight, unit, of_cause, len(totals.observed))
                )
            by_table.append(by_cause)
        return by_table

    def merge(self, left: _SumsByTable, right: _SumsByTable) -> _SumsByTable:
        """Add the sums, table by table and cause by cause."""
        return [list(map(add, *of_table)) for of_table in zip(left, right, strict=True)]

    def finish(self, summary: _SumsByTable) -> list[list[Dispersion]]:
        """Return each table's dispersions."""
        by_table = []
        for sums, totals in zip(summary, self.totals, strict=True):
            by_cause = zip(sums, totals.observed.T, np.nan_to_num(totals.expected.T), strict=True)
            by_table.append([dispersion_of(Residuals(self.design, *of_cause)) for of_cause in by_cause])
        return by_table


def dispersion_of(residuals: Residuals) -> Dispersion:
    """Return variance / O. A group without events, or in which nothing varies, takes that of the others."""
    observed = residuals.observed
    variance = residuals.variance(over(observed, residuals.expected))
    rounding = ONLY_ROUNDING * observed**2 / np.maximum(residuals.events, 1)
    shows_variance = (observed > 0) & (variance > rounding)
    if not shows_variance.any():
        unknown = np.full(len(observed), np.nan)
        return Dispersion(unknown, unknown, residuals)
    of_the_others = variance[shows_variance].sum() / observed[shows_variance].sum()
    factor = np.where(shows_variance, over(variance, observed), of_the_others)
    return Dispersion(factor, _for_intervals(residuals, factor, shows_variance), residuals)


def _for_intervals(residuals: Residuals, factor: Floats, shows_variance: Mask) -> Floats:
    """Return each group's dispersion, raised where its own rests on too little.

    A group whose heavily weighted people happened to stay well looks more precise than it is. So a small
    group's dispersion is at least the usual one for its weights: its mean weight m = sum w² e / sum w e, times
    the ratio of the variance to O m in all of the groups.

    With few clusters, the dispersion is also multiplied by (t / 1.96)². Student's t has
    the group's degrees of freedom, and up to `BORROWED_DF` more from the other groups.
    """
    corrected = np.where(shows_variance, factor, 0.0) * residuals.correction_for_own_ratio()
    mean_weight = residuals.mean_weight
    observed = np.where(shows_variance, residuals.observed, 0.0)
    usual = mean_weight * over(corrected @ observed, np.array(mean_weight @ observed))
    raised = np.maximum(corrected, np.where(usual > 0, usual, factor))

    df = residuals.cluster_df
    if residuals.design.clustered:
        of_the_others = np.maximum(residuals.cluster_df_of_all - df, 0.0)
        t = special.stdtrit(np.maximum(df + np.minimum(of_the_others, BORROWED_DF), 1.0), 1 - TAIL)
        raised *= (t / Z) ** 2
    is_large = (residuals.effective_events() >= LARGE_SAMPLE) & (df >= LARGE_SAMPLE)
    return np.where(is_large, factor, raised)
