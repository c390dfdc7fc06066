"""The one way to turn influence values into a variance, whatever way the people were sampled.

Let u be the derivative of an estimate in one person's weight w, and z = w u. The estimate's variance is:

- For a whole cohort, or people drawn independently: sum z², the infinitesimal jackknife.
- For a survey: that of the clusters' totals of z about their stratum's mean, as if they were drawn with
  replacement. A stratum with n clusters adds n / (n - 1) (sum total² - (sum total)² / n). Without clusters,
  each person is one.
- For a case-cohort or nested case-control sample: sum z² / w for the cohort, plus Hajek's variance of a draw of
  fixed size in each stratum. With q = 1 - 1/w, and n people whose q is above zero, a stratum adds
  n / (n - 1) (sum q z² - (sum q z)² / sum q).

Each of these has two parts: a sum over people of a u², and a quadratic form in the sampling units' sums of b u.
A sampling unit is a cluster, or else a stratum. A design gives the coefficients a and b, and that form.
"""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from riskspark.core.arrays import Floats, Ints
from riskspark.core.errors import InputError
from riskspark.core.limits import Limits
from riskspark.core.notes import Note
from riskspark.core.statistic import Statistic
from riskspark.inputs.values import Labels
from riskspark.kernels.sums import cross_products, patterns
from riskspark.statistics.batch import Batch
from riskspark.statistics.settings import Sampling

CERTAIN = 1e-9
"""A person with less chance than this of being left out was taken for certain, and is no draw."""

Terms = Any
"""An array [person, term] of influence values, dense or sparse."""
UnitSums = Any
"""An array [sampling unit, term], dense or sparse. It is 0 in a design without units."""


class OneCluster(InputError):
    """All of a survey's people are in one cluster, so no estimate has a variance."""


def sampling_units(columns: Sequence[Labels], people: int) -> Labels:
    """Label each person by the values of the strata and the cluster, as a JSON list."""
    # Coding a column by its own levels gives one code to the levels that are alike once trimmed.
    codes = np.array([column.coded_as(column.levels) for column in columns], dtype=np.float64)
    combinations, unit = patterns(codes.reshape(-1, people))
    names: list[str | None] = []
    for combination in combinations.T:
        values = [column.levels[int(code)] for column, code in zip(columns, combination, strict=True)]
        names.append(json.dumps(values))
    return Labels(unit, names)


class VarianceCoefficients(NamedTuple):
    """Each person's a and b, as the module's docstring defines them."""

    of_square: Floats
    in_unit_sum: Floats


@dataclass(frozen=True)
class VarianceSums:
    """The sums over people that give the variance of a weighted total of their terms u."""

    squares: Floats
    """The sum of a u u' as [term, term], or only its diagonal where no covariance is needed."""
    unit_sums: UnitSums
    """The sum of b u in each sampling unit."""

    def __add__(self, other: "VarianceSums") -> "VarianceSums":
        return VarianceSums(self.squares + other.squares, self.unit_sums + other.unit_sums)


class SamplingDesign:
    """People who were drawn independently. Without weights, they are the whole cohort."""

    units = 0
    """The number of sampling units."""
    clustered = False
    """Whether the sampling units are clusters."""
    stratum_of_unit: Ints = np.zeros(0, dtype=np.int64)
    two_phase = False
    """Whether the people were drawn from a cohort that is itself a sample."""
    notes: Sequence[Note] = ()

    def __init__(self, weighted: bool) -> None:
        self.weighted = weighted
        """Whether formulas that count each person once will not do."""

    def unit_of(self, batch: Batch) -> Ints:
        """Return the position of each person's sampling unit."""
        return np.zeros(len(batch), dtype=np.int32)

    def coefficients(self, weight: Floats, unit: Ints) -> VarianceCoefficients:
        """Return a = w² and b = w. There are no units here, so b adds nothing."""
        return VarianceCoefficients(weight**2, weight)

    def between(self, sums: UnitSums, joint: bool = False) -> Any:
        """Return what the units' sums add to each term's variance, or if `joint` to their covariance matrix."""
        return 0.0

    def by_unit(self, in_unit_sum: Floats, unit: Ints, terms: Terms) -> UnitSums:
        """Return the sum of b u in each sampling unit."""
        if not self.units:
            return 0
        people = np.arange(len(unit))
        return sparse.csr_array((in_unit_sum, (unit, people)), (self.units, len(unit))) @ terms

    def variance_sums(self, weight: Floats, unit: Ints, terms: Terms, joint: bool = True) -> VarianceSums:
        """Return these people's part of the terms' covariance matrix, or if not `joint` of their variances."""
        a, b = self.coefficients(weight, unit)
        if isinstance(terms, np.ndarray) and joint:
            unit_sums = sparse.csr_array(self.by_unit(b, unit, terms)) if self.units else 0
            return VarianceSums((terms.T * a) @ terms, unit_sums)
        terms = sparse.csr_array(terms)
        if joint:
            row_starts = terms.indptr.astype(np.int64, copy=False)
            columns = terms.indices.astype(np.int64, copy=False)
            squares = cross_products(row_starts, columns, terms.data, a, terms.shape[1])
        else:
            squares = terms.power(2).T @ a
        return VarianceSums(squares, self.by_unit(b, unit, terms))

    def variance(self, sums: VarianceSums) -> Floats:
        """Return the covariance matrix, or the variances, in the shape of `sums.squares`."""
        return sums.squares + self.between(sums.unit_sums, joint=sums.squares.ndim == 2)


@dataclass(frozen=True)
class _UnitSizes:
    """The size of each sampling unit, by its label."""

    draws: Counter[str]
    """The people who were drawn by chance. In a survey that is everyone."""
    sum_of_q: Counter[str]
    """The sum of q = 1 - 1/w. In a survey, which is drawn as if with replacement, every q is 1."""


class _StratifiedDesign(SamplingDesign):
    """A survey, a case-cohort sample or a nested case-control sample.

    The quadratic form is a sum of squared totals, each times a factor. A stratum's total has the factor
    -n / (n - 1) / sum q, and a cluster's total has n / (n - 1).
    """

    def __init__(self, sampling: Sampling, sizes: _UnitSizes) -> None:
        super().__init__(weighted=True)
        labels = sorted(sizes.draws)
        self._labels: list[str | None] = list(labels)
        self.clustered = bool(sampling.cluster)
        self.two_phase = sampling.design != "survey"
        self.units = len(labels)
        if self.clustered and self.units < 2:
            raise OneCluster(f"The column {sampling.cluster} names one cluster: a variance needs several.")

        stratum = _stratum_of_each_unit(labels, len(sampling.strata))
        self.stratum_of_unit = stratum
        if self.clustered:
            n = sum_of_q = np.bincount(stratum, np.ones(self.units))
        else:
            n = np.bincount(stratum, [sizes.draws[label] for label in labels])
            sum_of_q = np.bincount(stratum, [sizes.sum_of_q[label] for label in labels])
        # A stratum with a single draw has no mean to vary about, so its variance is taken about zero.
        inflation = np.where(n > 1, n / np.maximum(n - 1, 1), 1.0)
        self._inflation = inflation[stratum]
        self._factors = -np.divide(inflation, sum_of_q, out=np.zeros(len(n)), where=n > 1)
        self._units_in_total = sparse.csr_array((np.ones(self.units), (stratum, np.arange(self.units))))
        if self.clustered:
            clusters = sparse.eye_array(self.units)
            self._units_in_total = sparse.vstack([self._units_in_total, clusters], format="csr")
            self._factors = np.concatenate([self._factors, self._inflation])
        self.notes = _notes_on_single_draws(int((n == 1).sum()))

    def unit_of(self, batch: Batch) -> Ints:
        assert batch.units is not None
        return batch.units.coded_as(self._labels).astype(np.int32)

    def coefficients(self, weight: Floats, unit: Ints) -> VarianceCoefficients:
        if self.two_phase:  # z² / w = w u², q z² = w (w - 1) u², and q z = (w - 1) u.
            return VarianceCoefficients(weight + self._inflation[unit] * weight * (weight - 1), weight - 1)
        if self.clustered:
            return VarianceCoefficients(np.zeros(len(weight)), weight)
        return VarianceCoefficients(self._inflation[unit] * weight**2, weight)

    def between(self, sums: UnitSums, joint: bool = False) -> Any:
        totals = self._units_in_total @ sums
        if joint:
            return (totals.T @ (totals * self._factors[:, None])).toarray()
        return (totals * totals).T @ self._factors


def _stratum_of_each_unit(labels: list[str], strata_columns: int) -> Ints:
    """Number the strata. A unit's label lists its strata's values first, and then its cluster."""
    strata = [json.dumps(json.loads(label)[:strata_columns]) for label in labels]
    return np.unique(strata, return_inverse=True)[1]


def _notes_on_single_draws(strata: int) -> list[Note]:
    if not strata:
        return []
    template = (
        "Sampling strata with a single draw: {strata:,}. "
        "Their variance is taken about zero, which overstates it: merge them with others."
    )
    return [Note("strata_with_one_draw", template, strata=strata)]


@dataclass(frozen=True)
class FindSamplingDesign(Statistic[Batch, _UnitSizes, SamplingDesign]):
    """The design of a stratified or clustered sample, from the number drawn in each sampling unit."""

    sampling: Sampling
    limits: Limits

    def summarise(self, batch: Batch) -> _UnitSizes:
        """Count this batch's draws in each unit."""
        assert batch.units is not None
        q = np.ones(len(batch)) if self.sampling.design == "survey" else 1 - 1 / batch.weight
        labels = [str(label) for label in batch.units.levels]
        unit = batch.units.codes
        # A part of a batch, such as the people outside one fold, keeps the labels of the units that it lacks.
        draws = dict(zip(labels, np.bincount(unit, q > CERTAIN, minlength=len(labels)), strict=True))
        sum_of_q = dict(zip(labels, np.bincount(unit, q, minlength=len(labels)), strict=True))
        return _UnitSizes(Counter(draws), Counter(sum_of_q))

    def merge(self, left: _UnitSizes, right: _UnitSizes) -> _UnitSizes:
        """Add the counts. Unlike `+`, `update` keeps the units that have no draw."""
        sizes = _UnitSizes(left.draws.copy(), left.sum_of_q.copy())
        sizes.draws.update(right.draws)
        sizes.sum_of_q.update(right.sum_of_q)
        most = self.limits.sampling_units
        if len(sizes.draws) > most:
            raise InputError(f"The sampling has more than {most:,} strata or clusters: use broader ones.")
        return sizes

    def finish(self, summary: _UnitSizes) -> SamplingDesign:
        """Return the design."""
        return _StratifiedDesign(self.sampling, summary)
