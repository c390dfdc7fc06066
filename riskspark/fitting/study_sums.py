"""Means and covariances of a case-control study's terms, from which its design is checked without a new fit.

With the difference d between the cases' and the controls' means, and the covariance S within the groups, the
log odds ratios are about S⁻¹ d. That is exact for normal terms, and near enough to tell how far a fit would
move.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, Ints
from riskspark.core.statistic import Statistic
from riskspark.fitting.fitter import study_of
from riskspark.fitting.influence import by_person
from riskspark.fitting.risk_sets import RiskSets
from riskspark.inputs.strata import Strata
from riskspark.kernels.partial_likelihood import CASE
from riskspark.statistics.batch import Batch

MOST_STRATA = 50
"""With more strata of the rates than this, the checks allow for age alone."""
_AGE_POWERS = 3
_ROUNDING = 1e-8
"""A column whose variance is below this share of its mean square does not vary."""


class Moments(NamedTuple):
    """The covariance of some columns, and how their means differ between the cases and the controls."""

    covariance: Floats
    difference: Floats

    def slopes(self, columns: list[int], of: Floats) -> Floats:
        """Return S⁻¹ `of`, where S is the covariance of these columns. One that does not vary gets 0."""
        covariance = self.covariance[np.ix_(columns, columns)]
        sd = np.sqrt(np.maximum(np.diag(covariance), 0))
        per_sd = np.divide(1, sd, out=np.zeros(len(sd)), where=sd > 0)
        scale = np.outer(per_sd, per_sd)
        return np.linalg.pinv(covariance * scale, _ROUNDING, hermitian=True) * scale @ of

    def beyond(self, columns: list[int]) -> "Moments":
        """Return the moments of what is left of every column after its regression on these."""
        slopes = self.slopes(columns, self.covariance[columns])
        covariance = self.covariance - self.covariance[:, columns] @ slopes
        varies = np.diag(covariance) > _ROUNDING * np.diag(self.covariance)
        difference = self.difference - self.difference[columns] @ slopes
        return Moments(covariance * np.outer(varies, varies), difference)


@dataclass(frozen=True)
class StudySums:
    """A study's sums. Its columns are those of the regression, and then those of age and the rates' strata."""

    products: Floats
    """The sum of w v v' for v = (1, the columns), as [control or case, 1 + column, 1 + column]."""
    squared_weights: Floats
    """The sum of w², for the controls and for the cases."""
    of_sets: Floats | None
    """The sum over matched sets of v v', for v = (1, the case's columns, her controls' mean columns)."""
    within_sets: Floats | None
    """The same as `products`, with each column taken about its set's mean."""
    terms: int
    """The number of the regression's columns."""

    def __add__(self, other: "StudySums") -> "StudySums":
        def add(left: Floats | None, right: Floats | None) -> Floats | None:
            return None if left is None or right is None else left + right

        return StudySums(
            self.products + other.products,
            self.squared_weights + other.squared_weights,
            add(self.of_sets, other.of_sets),
            add(self.within_sets, other.within_sets),
            self.terms,
        )

    @property
    def columns_of_rates(self) -> list[int]:
        """The positions of the columns of age and of the strata."""
        return list(range(self.terms, self.products.shape[1] - 1))

    @property
    def sizes(self) -> Floats:
        """The effective numbers of controls and of cases, (sum of w)² / sum of w²."""
        return self.products[:, 0, 0] ** 2 / self.squared_weights

    @property
    def effective_size(self) -> float:
        """The number of independent rows that the covariance of `moments` is as precise as."""
        return float(4 / (1 / self.sizes).sum() if self.within_sets is None else self.sizes[0])

    def moments(self) -> Moments:
        """Return the moments, whose covariance is the mean of the two groups', within any matched sets."""
        products = self.products if self.within_sets is None else self.within_sets
        weight = products[:, 0, 0]
        means = products[:, 0, 1:] / weight[:, None]
        by_group = products[:, 1:, 1:] / weight[:, None, None] - means[:, :, None] * means[:, None, :]
        covariance = by_group.mean(axis=0)
        if self.within_sets is not None:  # Each set's mean has used one degree of freedom, and has one case.
            covariance *= weight.sum() / weight[0]
        mean_squares = np.diag(self.products.sum(axis=0))[1:] / weight.sum()
        varies = np.diag(covariance) > _ROUNDING * mean_squares
        return Moments(covariance * np.outer(varies, varies), means[1] - means[0])

    def moments_of_sets(self) -> Moments:
        """Return the covariance over the matched sets of the case's columns, followed by her controls'."""
        assert self.of_sets is not None
        sets = self.of_sets[0, 0]
        means = self.of_sets[0, 1:] / sets
        return Moments(self.of_sets[1:, 1:] / sets - np.outer(means, means), np.zeros(len(means)))


def _products(columns: Floats, weight: Floats) -> Floats:
    with_one = np.column_stack([np.ones(len(columns)), columns])
    return (with_one.T * weight) @ with_one


@dataclass(frozen=True)
class SumStudy(Statistic[Batch, StudySums, StudySums]):
    """The sums of a case-control study whose rates are by age and by these strata."""

    risk_sets: RiskSets
    strata: Strata

    def summarise(self, batch: Batch) -> StudySums:
        """Return the sums of one batch, which holds whole matched sets."""
        rows, origin = self.risk_sets.rows(batch, batch.weight)
        columns = np.hstack([rows.x, self._columns_of_rates(batch, origin)])
        groups = np.stack([rows.ending != CASE, rows.ending == CASE]) * rows.weight
        of_sets = within_sets = None
        if self.risk_sets.is_matched:
            sets, matched_set = np.unique(rows.first_set, return_inverse=True)
            of_controls, of_case = (
                by_person(columns * is_in[:, None], matched_set, len(sets)) for is_in in groups
            )
            people = np.bincount(matched_set)[:, None]
            of_sets = _products(np.hstack([of_case, of_controls / (people - 1)]), np.ones(len(sets)))
            centred = columns - ((of_case + of_controls) / people)[matched_set]
            within_sets = np.stack([_products(centred, weight) for weight in groups])
        products = np.stack([_products(columns, weight) for weight in groups])
        return StudySums(products, (groups**2).sum(axis=1), of_sets, within_sets, terms=rows.x.shape[1])

    def _columns_of_rates(self, batch: Batch, origin: Ints) -> Floats:
        """Return a cubic in age, and an indicator of each stratum but the first."""
        decades_from_55 = (batch.entry_age[origin] - 55) / 10
        of_age = np.vander(decades_from_55, _AGE_POWERS + 1, increasing=True)[:, 1:]
        if len(self.strata) > MOST_STRATA:
            return of_age
        stratum = self.strata.of(study_of(batch).variables.labels, len(batch))[origin]
        return np.hstack([of_age, stratum[:, None] == np.arange(1, len(self.strata))])

    def finish(self, summary: StudySums) -> StudySums:
        """Return the sums."""
        return summary
