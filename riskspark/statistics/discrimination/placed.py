"""People with a time and a place in a ranking, and the weight of those whom each of them is paired with.

A count of pairs is an array [count, person]. Its first row has the weight of all of a person's partners, who
are in her stratum. Its second row has the weight of those with a lower risk, and a tie counts a half.
"""

from dataclasses import dataclass, replace

import numpy as np

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.kernels.pairs import earlier_in_stratum
from riskspark.kernels.sums import total_by
from riskspark.statistics.discrimination.ranking import Ranking
from riskspark.statistics.samples import Sample


@dataclass(frozen=True)
class Placed:
    """Some people in time order, with their places in one ranking."""

    ranking: Ranking
    time: Ints
    place: Ints
    weight: Floats

    @classmethod
    def of(cls, ranking: Ranking, sample: Sample) -> "Placed":
        """Place a sample's people, with their sampling weights."""
        return cls(ranking, sample.time, ranking.places(sample), sample.weight)

    def __getitem__(self, rows: Mask | Ints) -> "Placed":
        return Placed(self.ranking, self.time[rows], self.place[rows], self.weight[rows])

    def weighted(self, weight: Floats) -> "Placed":
        """Return the same people with other weights."""
        return replace(self, weight=weight)

    def before(self, others: "Placed", or_tied: bool = False) -> Floats:
        """Count, for each of the `others`, her pairs with those of these people who are earlier."""
        return earlier_in_stratum(
            self.time, self.place, self.weight, others.time + or_tied, others.place, self.ranking.stratum_starts
        )

    def after(self, others: "Placed", or_tied: bool = False) -> Floats:
        """Count, for each of the `others`, her pairs with those of these people who are later."""
        return _backwards(self).before(_backwards(others), or_tied)[:, ::-1]

    def by_place(self) -> Floats:
        """Count the pairs with all of these people, for someone at each place."""
        return pairs_by_place(self.ranking, total_by(self.place, self.weight, self.ranking.size))


def _backwards(people: Placed) -> Placed:
    """Return the people with time running backwards. The compiled sweep takes contiguous arrays."""
    return Placed(people.ranking, -people.time[::-1], people.place[::-1].copy(), people.weight[::-1].copy())


def pairs_by_place(ranking: Ranking, weight_at_place: Floats) -> Floats:
    """Count the pairs with people who have this weight at each place, for someone at each place."""
    return np.stack([ranking.in_stratum(weight_at_place), ranking.below(weight_at_place)])


def surplus_of_case(pairs: Floats, concordance: float) -> Floats:
    """Return each case's concordant pairs, less the share `concordance` of all her pairs."""
    comparable, lower = pairs
    return lower - concordance * comparable


def surplus_of_partner(pairs: Floats, concordance: float) -> Floats:
    """Return the same for people who are paired with cases. Here the cases with a lower risk are discordant."""
    comparable, lower = pairs
    return (1 - concordance) * comparable - lower
