"""The strata and the terms of the censoring model, fixed once for the whole cohort."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from riskspark.core.errors import InputError, JobError, listing
from riskspark.core.limits import Limits
from riskspark.core.statistic import Statistic
from riskspark.formulas.factor_values import FactorValues
from riskspark.formulas.formula import Formula
from riskspark.formulas.variables import Variables
from riskspark.inputs.strata import Strata
from riskspark.kernels.sums import patterns
from riskspark.statistics.batch import Batch
from riskspark.statistics.censoring_terms import CensoringTerms

STRATUM = "censoring stratum"
TERMS = "censoring terms"
"""The keys in `Sample.values` of each person's stratum, and of the design matrix as [term, person]."""


def _variables_of(batch: Batch) -> Variables:
    assert batch.censoring_variables is not None
    return batch.censoring_variables


@dataclass(frozen=True)
class CensoringCovariates:
    """The strata, and the formula with its levels and knots."""

    strata: Strata
    formula: Formula

    def values(self, batch: Batch) -> dict[Any, NDArray[Any]]:
        """Return the arrays that a sample needs for G(t | x)."""
        if not len(batch):
            return {STRATUM: np.zeros(0, dtype=np.int64), TERMS: np.zeros((len(self.formula.columns), 0))}
        variables = _variables_of(batch)
        return {STRATUM: self.strata.of(variables.labels, len(batch)), TERMS: self.formula.matrix(variables).T}


class _Seen(NamedTuple):
    factor_values: FactorValues
    strata: set[tuple[str, ...]]


@dataclass(frozen=True)
class FindCovariates(Statistic[Batch, _Seen, CensoringCovariates]):
    """Finds the strata that have anyone in them, and the formula's levels and knots."""

    terms: CensoringTerms
    limits: Limits

    def summarise(self, batch: Batch) -> _Seen:
        """Return what one batch shows."""
        variables = _variables_of(batch)
        columns = [variables.labels[name] for name in self.terms.strata]
        codes = np.array([column.codes for column in columns], dtype=np.float64).reshape(-1, len(batch))
        strata = set()
        for combination in patterns(codes)[0].T:
            coded = zip(columns, combination, strict=True)
            strata.add(tuple(str(column.levels[int(code)]) for column, code in coded))
        return self._within_limit(_Seen(FactorValues.of([self.terms.formula], variables), strata))

    def merge(self, left: _Seen, right: _Seen) -> _Seen:
        """Return what both have seen."""
        return self._within_limit(_Seen(left.factor_values + right.factor_values, left.strata | right.strata))

    def _within_limit(self, seen: _Seen) -> _Seen:
        most = self.limits.fit_strata
        if len(seen.strata) > most:
            raise InputError(
                f"censoring: the strata {listing(self.terms.strata)} have more than {most:,} values: "
                "merge some, or put a number in `formula`."
            )
        return seen

    def finish(self, summary: _Seen) -> CensoringCovariates:
        """Number the strata, and fix the formula. The strata absorb any term of their columns alone."""
        try:
            formula = summary.factor_values.fix(self.terms.formula, absorbed=self.terms.strata)
        except JobError as error:
            raise InputError(f"censoring: {error}") from None
        return CensoringCovariates(Strata.among(self.terms.strata, summary.strata), formula)
