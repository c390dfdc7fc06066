"""Totals that are weighted by 1 / G(t | x), with a variance that includes the fit of G.

A person's outcome is known if she has an event, or reaches the horizon. She then has the weight
v = 1 / G(t- | x), where t is her exit or the time at which she counts as followed to the horizon, whichever
comes first, up to the model's cap. The others have v = 0. Her influence on the total of w v f, its derivative
in her w, is

    v f + z' c,

where z is her row of `CensoringModel.influence_terms`, and c is from `FittedCensoring.influence`. Both parts
are linear in sums over people, so one pass gives the variance of any combination of the totals.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import reduce
from operator import add

import numpy as np
from scipy import sparse

from riskspark.core.arrays import CENSORED, Floats, Ints
from riskspark.core.statistic import Computation, Total
from riskspark.statistics.censoring_model.model import CensoringModel, FittedCensoring, HorizonCensoring
from riskspark.statistics.estimates import EstimateArray, as_estimates
from riskspark.statistics.samples import Sample
from riskspark.statistics.sampling import SamplingDesign, Terms, VarianceSums

_SLICE_ROWS = 1 << 16
"""Terms are built for this many people at a time, which bounds their memory."""
_VARIANCE_ROUNDING = 1e-12
"""A variance below this share of its parts' variances is rounding error."""

TermMaker = Callable[[Sample], Terms]
"""Gives some people's terms as a sparse matrix [person, term]. It is sent to the executors."""


def ones(sample: Sample) -> Terms:
    """Return one term, which is 1 for everyone."""
    return sparse.csr_array(np.ones((len(sample), 1)))


def in_columns(values: Floats, column: Ints, columns: int) -> Terms:
    """Return a sparse matrix [person, column] in which each person has her value in her column."""
    return sparse.csr_array((values, column, np.arange(len(column) + 1)), shape=(len(column), columns))


@dataclass(frozen=True)
class _Sums:
    """What the executors add up. Below, f stands for v f in a weighted term."""

    total: Floats
    """The sum of w f."""
    people: Floats
    """The number of rows that have each weighted term."""
    variance_sums: VarianceSums
    with_influence_terms: Terms
    """The sum of a z f', for the a of `sampling`."""
    by_last_step: Terms
    by_last_step_times_r: Terms
    in_coefficients: Floats
    """These three are the arguments of `FittedCensoring.influence`, with a column for each weighted term."""

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(*(getattr(self, member.name) + getattr(other, member.name) for member in fields(self)))


@dataclass(frozen=True)
class _SumTerms:
    model: CensoringModel
    followed_from: Ints
    design: SamplingDesign
    weighted_terms: TermMaker
    plain_terms: TermMaker

    def __call__(self, sample: Sample) -> _Sums:
        return reduce(add, map(self._sum_slice, sample.slices(_SLICE_ROWS)))

    def _sum_slice(self, sample: Sample) -> _Sums:
        model = self.model
        steps = model.steps
        stratum = model.stratum(sample)
        followed_from = self.followed_from[stratum]
        is_lost = (sample.event == CENSORED) & (sample.time < followed_from)
        last_step = steps.last_before(stratum, np.minimum(sample.time, followed_from))

        known_rows = np.flatnonzero(~is_lost)
        known = sample[known_rows]
        step = last_step[known_rows]
        relative = model.relative_hazard(known)
        v, v_in_hazard = model.weights_after(step, relative)
        f = self.weighted_terms(known)
        in_hazard = known.weight * v_in_hazard
        terms = sparse.hstack([in_columns(v, known_rows, len(sample)).T @ f, self.plain_terms(sample)], "csr")

        # Later steps weight nobody, so those who reach the horizon all have the influence of one exit class.
        influence_terms = model.influence_terms(sample, exit_class=2 * (last_step + is_lost) + is_lost)
        a, _ = self.design.coefficients(sample.weight, sample.unit)
        in_coefficients = model.centred_terms(known) * (in_hazard * relative * model.cox_hazard[step])
        return _Sums(
            total=terms.T @ sample.weight,
            people=np.bincount(f.indices, minlength=f.shape[1]).astype(np.float64),
            variance_sums=self.design.variance_sums(sample.weight, sample.unit, terms),
            with_influence_terms=influence_terms.T @ (sparse.diags_array(a) @ terms),
            by_last_step=in_columns(in_hazard, step, len(steps)).T @ f,
            by_last_step_times_r=in_columns(in_hazard * relative, step, len(steps)).T @ f,
            in_coefficients=(f.T @ in_coefficients.T).T,
        )


class WeightedTotals:
    """The totals of some weighted terms and of some plain ones, all divided by one constant `size`."""

    def __init__(self, fitted: FittedCensoring, design: SamplingDesign, sums: _Sums, size: float) -> None:
        self._fitted = fitted
        self._design = design
        self._sums = sums
        self._size = size
        self.people = sums.people
        """The number of rows that have each weighted term."""
        estimates = as_estimates(sums.total / size)
        self.weighted: EstimateArray = estimates[: len(self.people)]
        self.plain: EstimateArray = estimates[len(self.people) :]
        """Only a ratio of these estimates has a meaning, since the constant is arbitrary."""

    def variance(self, gradient: Floats) -> float:
        """Return the variance of an estimate that has this gradient in the totals."""
        sums = self._sums
        of_model = self._fitted.variance_sums
        g = gradient / self._size
        in_weighted = g[: len(self.people)]
        c = self._fitted.influence(
            sums.by_last_step @ in_weighted,
            sums.by_last_step_times_r @ in_weighted,
            sums.in_coefficients @ in_weighted,
        )
        squares = sums.variance_sums.squares
        variance = g @ squares @ g + c @ (2 * (sums.with_influence_terms @ g) + of_model.squares @ c)
        if self._design.units:
            variance += self._design.between(sums.variance_sums.unit_sums @ g + of_model.unit_sums @ c)
        return float(variance) if variance > _VARIANCE_ROUNDING * (g**2 @ np.diag(squares)) else 0.0


def weighted_totals(
    censoring: HorizonCensoring,
    design: SamplingDesign,
    weighted_terms: TermMaker,
    plain_terms: TermMaker = ones,
) -> Computation[WeightedTotals]:
    """Add up terms, in one pass. Only people whose outcome is known are given to `weighted_terms`.

    The `plain_terms` are everyone's, and have only sampling weights.
    """
    fitted, followed_from = censoring
    sums = yield Total(_SumTerms(fitted.model, followed_from, design, weighted_terms, plain_terms))
    return WeightedTotals(fitted, design, sums, size=float(np.abs(sums.total).max()) or 1.0)
