"""The hazards of a batch of people, as a baseline times a relative hazard for each cause."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, Ints, Mask


class Factored(NamedTuple):
    """Person i's hazard of cause c in band k is `baselines[c][stratum[i], k] * relatives[c][i, period[k]]`.

    Cause 0 is the one of interest. The causes are tuples, and not an axis of one array, so that the compiler
    knows how many there are and unrolls each loop over them. Every array must be C-contiguous.
    """

    ages: Floats
    """The edges of the bands. The kernels carry the first and the last band on beyond them."""
    baselines: tuple[Floats, ...]
    """For each cause, the baseline hazards as [stratum, band]."""
    stratum: Ints
    """Each person's row of the baselines."""
    period: Ints
    """For each band, the column of the relative hazards that applies."""
    relatives: tuple[Floats, ...]
    """For each cause, the relative hazards as [person, period]. A single column stands for every period."""
    from_entry: bool = False
    """Whether `ages` are years since entry."""
    years_elapsed: Floats = np.empty(0)
    """With `from_entry`, each person's years since entry when her risk starts. Empty stands for 0."""

    def start(self, entry_age: Floats) -> Floats:
        """Return what the time scale reads when each person's risk starts, which is at this age."""
        if not self.from_entry:
            return entry_age
        return self.years_elapsed if len(self.years_elapsed) else np.zeros(len(entry_age))

    def with_baseline(self, cause: int, baseline: Floats) -> "Factored":
        """Return these hazards with another baseline for one cause."""
        return self._replace(baselines=_replaced(self.baselines, cause, baseline))

    def with_relative(self, cause: int, relative: Floats) -> "Factored":
        """Return these hazards with other relative hazards for one cause."""
        return self._replace(relatives=_replaced(self.relatives, cause, relative))

    def for_people(self, rows: Mask | Ints) -> "Factored":
        """Return the hazards of some of the people."""
        relatives = tuple(relative[rows] for relative in self.relatives)
        years_elapsed = self.years_elapsed[rows] if len(self.years_elapsed) else self.years_elapsed
        return self._replace(stratum=self.stratum[rows], relatives=relatives, years_elapsed=years_elapsed)

    def with_period_for_each_band(self) -> "Factored":
        """Return the same hazards, with a column of relative hazards for every band."""
        relatives = []
        for relative in self.relatives:
            columns = np.minimum(self.period, relative.shape[1] - 1)
            relatives.append(np.ascontiguousarray(relative[:, columns]))
        return self._replace(period=np.arange(len(self.period)), relatives=tuple(relatives))

    @staticmethod
    def joined(parts: Sequence["Factored"]) -> "Factored":
        """Return the people of several batches that share their bands. Each batch keeps its own strata."""
        assert all(np.array_equal(part.ages, parts[0].ages) for part in parts)
        if not all(np.array_equal(part.period, parts[0].period) for part in parts):
            parts = [part.with_period_for_each_band() for part in parts]

        renumbered_strata = []
        earlier_strata = 0
        for part in parts:
            renumbered_strata.append(part.stratum + earlier_strata)
            earlier_strata += len(part.baselines[0])
        return parts[0]._replace(
            baselines=_concatenated([part.baselines for part in parts]),
            stratum=np.concatenate(renumbered_strata),
            relatives=_concatenated([part.relatives for part in parts]),
            years_elapsed=np.concatenate([part.years_elapsed for part in parts]),
        )


def _replaced(by_cause: tuple[Floats, ...], cause: int, array: Floats) -> tuple[Floats, ...]:
    """Return the arrays of the causes with one of them replaced."""
    arrays = list(by_cause)
    arrays[cause] = np.ascontiguousarray(array, dtype=np.float64)
    return tuple(arrays)


def _concatenated(by_batch: Sequence[tuple[Floats, ...]]) -> tuple[Floats, ...]:
    """Return one array for each cause, from one for each batch and cause."""
    return tuple(np.concatenate(of_cause) for of_cause in zip(*by_batch, strict=True))
