"""How much more a weighted O - E varies than a Poisson count would.

O and E divided by this dispersion are the counts that the sample is worth. Every interval and test of a count
is made with those, so that it is the usual one when nothing is weighted.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from riskspark.core.arrays import Floats, Ints, over
from riskspark.core.statistic import Statistic
from riskspark.kernels.hazards import PEOPLE, person_time
from riskspark.kernels.sums import total_by
from riskspark.statistics.batch import Batch
from riskspark.statistics.sampling import SamplingDesign, Spread

SLICE_ROWS = 4096

Shares = tuple[Ints, Ints, Floats, Floats]
"""Entries of one table: whose each is, its group, and its unweighted O and E as [cause, entry]."""


def own_cells(
    batch: Batch, model: str, origin: Floats, edges: Floats, with_risks: bool
) -> tuple[Ints, Ints, Floats]:
    """`person_time` for each person apart and unweighted: the person, the interval, and [measure, entry]."""
    follow_up, event = batch.followed(model)
    edges = edges[: np.searchsorted(edges, (origin + follow_up).max()) + 2]
    parts = []
    for rows in np.array_split(np.arange(len(batch)), 1 + len(batch) // SLICE_ROWS):
        people = (batch.hazards(model)[rows].factored, batch.entry_age[rows], follow_up[rows], event[rows])
        cells = person_time(
            *people, np.ones(len(rows)), origin[rows], edges, rows - rows[0], len(rows), with_risks
        )
        person, interval = np.nonzero(cells[:, :, PEOPLE])
        parts.append((rows[person], interval, cells[person, interval].T))
    person, interval, measures = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
    return person, interval, measures


_Summary = list[tuple[Spread, Floats]]


@dataclass(frozen=True)
class Dispersions(Statistic[Batch, _Summary, list[tuple[Floats, Floats]]]):
    """For each table, its dispersions and its unweighted events, both as [group, cause]."""

    design: SamplingDesign
    shares: Callable[[Batch], Iterator[Shares]]
    totals: Sequence[tuple[Floats, Floats]]
    """Each table's weighted O and E."""

    def summarise(self, batch: Batch) -> _Summary:
        found, unit = [], self.design.unit_of(batch)
        for (person, group, o, e), (observed, expected) in zip(self.shares(batch), self.totals, strict=True):
            ratio = over(observed, expected)
            column = (2 * group + np.arange(2)[:, None]).ravel()
            residuals = (o - np.nan_to_num(e) * ratio[group].T).ravel()
            terms = sparse.csr_array((residuals, (np.tile(person, 2), column)), (len(batch), ratio.size))
            events = total_by(column, o.ravel(), ratio.size)
            found.append((self.design.spread(batch.weight, unit, terms, joint=False), events))
        return found

    def merge(self, left: _Summary, right: _Summary) -> _Summary:
        return [(a[0] + b[0], a[1] + b[1]) for a, b in zip(left, right, strict=True)]

    def finish(self, summary: _Summary) -> list[tuple[Floats, Floats]]:
        found = []
        for (spread, events), (observed, _) in zip(summary, self.totals, strict=True):
            variance = self.design.variance(spread).reshape(-1, 2)
            known = (observed > 0) & (variance > 1e-12 * observed**2 / np.maximum(events.reshape(-1, 2), 1))
            # A group without events, or with nothing that varies, takes the dispersion of the others.
            pooled = [
                variance[k, c].sum() / observed[k, c].sum() if k.any() else np.nan
                for c, k in enumerate(known.T)
            ]
            found.append(
                (np.where(known, variance / np.where(known, observed, 1), pooled), events.reshape(-1, 2))
            )
        return found
