"""The residuals o - R e of a weighted table of O and E, for any ratio R, from sums that do not depend on R.

A person adds o and e to a group, before weighting. Each group's interval needs the residuals about its own
O/E. A test needs them about the ratio of its null hypothesis.
"""

from dataclasses import dataclass
from functools import cached_property
from math import comb
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from riskspark.core.arrays import Floats, Ints, over
from riskspark.kernels.sums import total_by
from riskspark.statistics.effective_size import cluster_df, effective_clusters, effective_number
from riskspark.statistics.sampling import SamplingDesign, VarianceSums

_LARGEST_RATIO = 1e60
"""The fourth power of a much greater O/E would overflow."""


class Entries(NamedTuple):
    """One cause's o and e. A person has an entry for each group that she passes through."""

    person: Ints
    group: Ints
    observed: Floats
    expected: Floats


@dataclass(frozen=True)
class ResidualSums:
    """The sums over people for one table and cause. All but the first have a value for each group."""

    products: VarianceSums
    """The terms are each group's o, and then each group's e. Its squares are a sparse matrix."""
    fourth_powers: Floats
    """The sum of w⁴ e^j o^(4 - j), as [j, group]."""
    squared_weight: Floats
    """The sum of w² e."""
    of_non_cases: Floats
    """The sums of w e and of w² e² over the people without an event, as [power, group]."""
    events: Floats
    """The unweighted sum of o."""

    @classmethod
    def of(
        cls, design: SamplingDesign, weight: Floats, unit: Ints, entries: Entries, groups: int
    ) -> "ResidualSums":
        """Add up the entries of a batch whose people have these weights and sampling units."""
        person, group, observed, expected = entries
        has_event = np.flatnonzero(observed)
        values = np.concatenate([observed[has_event], expected])
        rows = np.concatenate([person[has_event], person])
        columns = np.concatenate([group[has_event], groups + group])
        terms = sparse.csr_array((values, (rows, columns)), (len(weight), 2 * groups))
        a, b = design.coefficients(weight, unit)
        squares = terms.T.tocsr() @ (sparse.diags_array(a) @ terms)

        w = weight[person]
        we = w * expected
        we_of_non_case = we * (observed == 0)
        wo_of_event = w[has_event] * observed[has_event]
        fourth_powers = [
            total_by(group[has_event], we[has_event] ** j * wo_of_event ** (4 - j), groups) for j in range(4)
        ]
        fourth_powers.append(total_by(group, np.square(we**2), groups))
        return cls(
            products=VarianceSums(squares, design.by_unit(b, unit, terms)),
            fourth_powers=np.array(fourth_powers),
            squared_weight=total_by(group, w * we, groups),
            of_non_cases=np.array([total_by(group, x, groups) for x in (we_of_non_case, we_of_non_case**2)]),
            events=total_by(group, observed, groups),
        )

    def __add__(self, other: "ResidualSums") -> "ResidualSums":
        return ResidualSums(
            self.products + other.products,
            self.fourth_powers + other.fourth_powers,
            self.squared_weight + other.squared_weight,
            self.of_non_cases + other.of_non_cases,
            self.events + other.events,
        )


@dataclass(frozen=True)
class Residuals:
    """One table and cause of a weighted sample. A `ratio` is one R for all of the groups, or one for each."""

    design: SamplingDesign
    sums: ResidualSums
    observed: Floats
    expected: Floats
    """These two are the weighted totals O and E of each group."""

    @property
    def events(self) -> Floats:
        """The unweighted number of events in each group."""
        return self.sums.events

    @property
    def mean_weight(self) -> Floats:
        """Each group's sum w² e / sum w e. It is the dispersion if people were drawn whatever their outcome."""
        return over(self.sums.squared_weight, self.expected)

    @cached_property
    def effective_non_cases(self) -> Floats:
        """The effective number of the people without an event who make up each group's E."""
        return effective_number(*self.sums.of_non_cases)

    def effective_events(self) -> Floats:
        """Return each group's O^(4/3) / (sum z⁴)^(1/3) for the residuals z: its events, at equal weights."""
        ratio = over(self.observed, self.expected)
        return over(self.observed ** (4 / 3), np.cbrt(self.fourth_power(ratio)))

    def _about(self, ratio: Floats | float) -> VarianceSums:
        """Return the sums whose terms are the groups' residuals."""
        groups = len(self.observed)
        minus_ratio = sparse.diags_array(-ratio * np.ones(groups))
        to_residuals = sparse.vstack([sparse.eye_array(groups), minus_ratio], format="csr")
        products = self.sums.products
        unit_sums = products.unit_sums @ to_residuals if self.design.units else 0
        return VarianceSums(to_residuals.T @ products.squares @ to_residuals, unit_sums)

    def variance(self, ratio: Floats | float) -> Floats:
        """Return the design's variance of each group's O - R E."""
        sums = self._about(ratio)
        return sums.squares.diagonal() + self.design.between(sums.unit_sums)

    def covariance(self, ratio: float) -> Floats:
        """Return the design's covariance matrix of the groups' O - R E."""
        sums: Any = self._about(ratio)
        return sums.squares.toarray() + self.design.between(sums.unit_sums, joint=True)

    def fourth_power(self, ratio: Floats | float) -> Floats:
        """Return each group's sum of (w (o - R e))⁴ over its people, by the binomial theorem."""
        ratio_within_range = np.minimum(ratio, _LARGEST_RATIO)
        terms = [
            comb(4, j) * (-ratio_within_range) ** j * sums for j, sums in enumerate(self.sums.fourth_powers)
        ]
        return np.maximum(np.sum(terms, axis=0), 0.0)

    def of_clusters(self, ratio: float) -> Any:
        """Return each cluster's O - R E in each group, as a sparse array [cluster, group]."""
        return self._about(ratio).unit_sums

    @cached_property
    def expected_of_clusters(self) -> Any:
        """Each cluster's E in each group, as a sparse array [cluster, group]."""
        return self.sums.products.unit_sums[:, len(self.observed) :]

    @cached_property
    def cluster_df(self) -> Floats:
        """The degrees of freedom that each group's clusters give its variance. Without clusters, infinity."""
        if not self.design.clustered:
            return np.full(len(self.observed), np.inf)
        return cluster_df(self.design, self.expected_of_clusters)

    @property
    def cluster_df_of_all(self) -> float:
        """Those of all the groups together, in a clustered sample."""
        return float(
            cluster_df(self.design, sparse.csr_array(self.expected_of_clusters.sum(axis=1)[:, None]))[0]
        )

    def correction_for_own_ratio(self) -> Floats:
        """Return the factors that undo the loss of variance from fitting each group's R to its few clusters.

        With n clusters the loss is a factor (n - 1) / n. The design's variance makes up for it only so far as
        the group's clusters are those of whole strata.
        """
        if not self.design.clustered:
            return np.ones(len(self.observed))
        n = effective_clusters(self.expected_of_clusters)
        drawn = np.bincount(self.design.stratum_of_unit)[self.design.stratum_of_unit]
        inflation = drawn / np.maximum(drawn - 1, 1)
        made_up = over(inflation @ self.expected_of_clusters, self.expected)
        return np.maximum(over(n, (n - 1) * made_up), 1.0)
