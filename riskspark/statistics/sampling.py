"""The one way to turn influence values into a variance, whatever way the people were sampled.

With u the derivative of an estimate in one person's weight w, and z = w u, the variance is

- for a whole cohort, or people drawn independently: sum z^2, the infinitesimal jackknife;
- for a case-cohort or nested case-control sample: sum z^2 / w for the cohort, plus Hajek's variance of a draw
  of fixed size in each stratum, sum (1 - 1/w) (z - mean)^2;
- for a survey: that of the clusters' totals about their stratum's mean, as if drawn with replacement.

Each is a sum over people of `own` u^2, plus a quadratic form in the sums of `shared` u over the sampling units.
"""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from riskspark.core.arrays import Floats, Ints
from riskspark.core.errors import InputError
from riskspark.core.statistic import Statistic
from riskspark.inputs.values import Labels
from riskspark.kernels.sums import cross_products, patterns
from riskspark.statistics.batch import Batch
from riskspark.statistics.settings import Sampling

MOST_UNITS = 200_000

Terms = Any
"""An array [person, term], dense or sparse."""


def sampling_units(columns: Sequence[Labels], people: int) -> Labels:
    """One label for each combination of the strata's and the cluster's values."""
    codes = [column.coded_as(column.levels) for column in columns]  # one code for levels that trim alike
    keys, unit = patterns(np.array(codes, dtype=np.float64).reshape(-1, people))
    names = [json.dumps([c.levels[int(code)] for c, code in zip(columns, key, strict=True)]) for key in keys.T]
    return Labels(unit, list(names))


@dataclass(frozen=True)
class Spread:
    """The sums over people that give the variance of a weighted total of their terms."""

    own: Floats
    """[term, term]; or [term] where no covariance is needed."""
    shared: Any
    """Sparse [unit, term]; 0 in a design without units."""

    def __add__(self, other: "Spread") -> "Spread":
        return Spread(self.own + other.own, self.shared + other.shared)


class SamplingDesign:
    """People drawn independently; without weights, the whole cohort."""

    units = 0
    two_phase = False
    notes: Sequence[str] = ()

    def __init__(self, weighted: bool) -> None:
        self.weighted = weighted
        """Whether formulas that count each person once will not do."""

    def unit_of(self, batch: Batch) -> Ints:
        return np.zeros(len(batch), dtype=np.int32)

    def coefficients(self, weight: Floats, unit: Ints) -> tuple[Floats, Floats]:
        """Each person's `own` and `shared`."""
        return weight**2, weight

    def between(self, sums: Any, joint: bool = False) -> Any:
        """What the units' sums [unit, term] add to the variance of each term, or to their covariance matrix."""
        return 0.0

    def by_unit(self, shared: Floats, unit: Ints, terms: Any) -> Any:
        """The sums of `shared` times the terms, as [unit, term]."""
        people = np.arange(len(unit))
        return sparse.csr_array((shared, (unit, people)), (self.units, len(unit))) @ terms if self.units else 0

    def spread(self, weight: Floats, unit: Ints, terms: Terms, joint: bool = True) -> Spread:
        own, shared = self.coefficients(weight, unit)
        if isinstance(terms, np.ndarray) and joint:
            sums = self.by_unit(shared, unit, terms)
            return Spread((terms.T * own) @ terms, sparse.csr_array(sums) if self.units else 0)
        terms = sparse.csr_array(terms)
        if joint:
            rows = (part.astype(np.int64, copy=False) for part in (terms.indptr, terms.indices))
            squares = cross_products(next(rows), next(rows), terms.data, own, terms.shape[1])
        else:
            squares = terms.power(2).T @ own
        return Spread(squares, self.by_unit(shared, unit, terms))

    def variance(self, spread: Spread) -> Floats:
        """In the shape of `spread.own`."""
        return spread.own + self.between(spread.shared, joint=spread.own.ndim == 2)


class _Stratified(SamplingDesign):
    def __init__(self, sampling: Sampling, drawn: Counter[str], mass: Counter[str]) -> None:
        super().__init__(weighted=True)
        self._levels: list[str | None] = [*sorted(drawn)]
        self.two_phase, self._clustered = sampling.design != "survey", bool(sampling.cluster)
        self.units = len(self._levels)
        strata = [json.dumps(json.loads(unit)[: len(sampling.strata)]) for unit in sorted(drawn)]
        stratum = np.unique(strata, return_inverse=True)[1]
        draws, masses = (
            np.bincount(stratum, [1 if self._clustered else each[unit] for unit in sorted(drawn)])
            for each in (drawn, mass)
        )
        inflation = np.where(draws > 1, draws / np.maximum(draws - 1, 1), 1.0)
        centring = np.divide(inflation, masses, out=np.zeros(len(draws)), where=draws > 1)
        self._inflation = inflation[stratum]
        self._totals = sparse.csr_array((np.ones(self.units), (stratum, np.arange(self.units))))
        self._factors = -centring
        if self._clustered:
            self._totals = sparse.vstack([self._totals, sparse.eye_array(self.units)], format="csr")
            self._factors = np.concatenate([-centring, self._inflation])
            if self.units < 2:
                raise InputError(f"The column {sampling.cluster} names one cluster: a variance needs several.")
        if lonely := int((draws == 1).sum()):
            self.notes = [
                f"Sampling strata with a single draw: {lonely:,}. Their variance is taken about zero, which "
                "overstates it: merge them with others."
            ]

    def unit_of(self, batch: Batch) -> Ints:
        assert batch.units is not None
        return batch.units.coded_as(self._levels).astype(np.int32)

    def coefficients(self, weight: Floats, unit: Ints) -> tuple[Floats, Floats]:
        if self.two_phase:
            return weight + self._inflation[unit] * weight * (weight - 1), weight - 1
        return self._inflation[unit] * weight**2 * (not self._clustered), weight

    def between(self, sums: Any, joint: bool = False) -> Any:
        totals = self._totals @ sums
        if joint:
            return (totals.T @ (totals * self._factors[:, None])).toarray()
        return (totals * totals).T @ self._factors


_Drawn = tuple[Counter[str], Counter[str]]


@dataclass(frozen=True)
class FindSamplingDesign(Statistic[Batch, _Drawn, SamplingDesign]):
    """The design of a stratified or clustered sample, with the number drawn in each unit."""

    sampling: Sampling

    def summarise(self, batch: Batch) -> _Drawn:
        assert batch.units is not None
        chance_left = np.ones(len(batch)) if self.sampling.design == "survey" else 1 - 1 / batch.weight
        names = [str(name) for name in batch.units.levels]
        drawn, mass = (np.bincount(batch.units.codes, part) for part in (chance_left > 1e-9, chance_left))
        return Counter(dict(zip(names, drawn, strict=True))), Counter(dict(zip(names, mass, strict=True)))

    def merge(self, left: _Drawn, right: _Drawn) -> _Drawn:
        drawn, mass = left[0].copy(), left[1].copy()
        drawn.update(right[0])
        mass.update(right[1])
        if len(drawn) > MOST_UNITS:
            raise InputError(f"The sampling has more than {MOST_UNITS:,} strata or clusters: use broader ones.")
        return drawn, mass

    def finish(self, summary: _Drawn) -> SamplingDesign:
        return _Stratified(self.sampling, *summary)
