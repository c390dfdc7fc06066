"""The terms of the joint calibration regression, and the follow-up that it is fitted to.

Follow-up is added up by covariate pattern: one year of follow-up, one level of each factor, and one value of
each numeric covariate.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from riskspark.core.arrays import DISEASE, OLDEST_AGE, Floats, Mask
from riskspark.core.statistic import Statistic
from riskspark.kernels.hazards import HAZARD, OBSERVED, person_time
from riskspark.kernels.sums import patterns, sum_by
from riskspark.statistics.batch import Batch
from riskspark.statistics.calibration.dispersion import person_intervals
from riskspark.statistics.groups import Grouping
from riskspark.statistics.regression.newton import Likelihood
from riskspark.statistics.regression.poisson import poisson_likelihood
from riskspark.statistics.sampling import SamplingDesign, VarianceSums

TIME_TERMS = ("intercept", "year_1", "year_trend")
INTERCEPT, YEAR_1, YEAR_TREND = range(len(TIME_TERMS))


@dataclass(frozen=True)
class PatternCounts:
    """The disease's weighted O and E in each covariate pattern."""

    variables: Floats
    """[variable, pattern]: the year counted from 1, each factor's code, and then each numeric covariate."""
    observed: Floats
    expected: Floats

    def __add__(self, other: "PatternCounts") -> "PatternCounts":
        variables, pattern = patterns(np.hstack([self.variables, other.variables]))
        counts = np.block([[self.observed, other.observed], [self.expected, other.expected]])
        observed, expected = np.ascontiguousarray(sum_by(pattern, variables.shape[1], counts).T)
        return PatternCounts(variables, observed, expected)


@dataclass(frozen=True)
class JointDesign:
    """The terms: those of time, an indicator for every level of every factor, and then the numeric ones.

    In year k of follow-up, `year_1` is 1 if k is 1, and `year_trend` is max(k - 2, 0). So the intercept is
    that of year 2.
    """

    model: str
    factors: Sequence[Grouping]
    numeric: Sequence[str]
    centres: Floats | None = None
    """What is subtracted from each term. Centring keeps the digits of a covariate such as a calendar year."""

    def terms(self) -> list[str]:
        """Return the terms' names."""
        names = list(TIME_TERMS)
        for factor in self.factors:
            names += [f"{factor.name}[{'' if level is None else level}]" for level in factor.labels]
        return [*names, *self.numeric]

    def terms_by_variable(self) -> dict[str, range]:
        """Return the positions of each factor's terms, and of each numeric covariate's one term."""
        sizes = {factor.name: len(factor) for factor in self.factors} | dict.fromkeys(self.numeric, 1)
        positions = {}
        start = len(TIME_TERMS)
        for name, size in sizes.items():
            positions[name] = range(start, start + size)
            start += size
        return positions

    def terms_by_factor(self) -> list[range]:
        """Return the positions of each factor's terms."""
        return list(self.terms_by_variable().values())[: len(self.factors)]

    def is_numeric(self) -> Mask:
        """Mark the terms of the numeric covariates."""
        terms = len(self.terms())
        return np.arange(terms) >= terms - len(self.numeric)

    def pattern_counts(self, batch: Batch) -> PatternCounts:
        """Add up a batch's follow-up in the patterns that have any O or E."""
        covariates, group = patterns(self._covariates(batch))
        hazards = batch.hazards(self.model).factored
        follow_up, event = batch.followed(self.model)
        outcomes = (batch.entry_age, follow_up, event, batch.weight)
        year_edges = np.arange(math.ceil(follow_up.max()) + 2.0)
        at_entry = np.zeros(len(batch))
        sums = person_time(hazards, *outcomes, at_entry, year_edges, group, covariates.shape[1], False)
        group, year = np.nonzero(sums[:, :, HAZARD] + sums[:, :, OBSERVED])
        variables = np.vstack([year + 1.0, covariates[:, group]])
        return PatternCounts(variables, sums[group, year, OBSERVED], sums[group, year, HAZARD])

    def matrix(self, variables: Floats) -> sparse.csr_array:
        """Return the design matrix [pattern, term]. A row has an entry for each time term and covariate."""
        year, *covariates = variables
        ones = np.ones(len(year))
        entry_terms = [INTERCEPT * ones, YEAR_1 * ones, YEAR_TREND * ones]
        entry_values = [ones, year == 1, np.maximum(year - 2, 0)]
        for (name, terms), values in zip(self.terms_by_variable().items(), covariates, strict=True):
            if name in self.numeric:
                centre = 0 if self.centres is None else self.centres[terms.start]
                entry_terms.append(terms.start * ones)
                entry_values.append(values - centre)
            else:
                entry_terms.append(terms.start + values)
                entry_values.append(ones)
        data = np.column_stack(entry_values).ravel()
        columns = np.column_stack(entry_terms).ravel().astype(np.int64)
        row_starts = np.arange(len(year) + 1) * len(entry_terms)
        return sparse.csr_array((data, columns, row_starts), shape=(len(year), len(self.terms())))

    def likelihood(self, beta: Floats, batch: Batch) -> Likelihood:
        """Return a batch's part of the Poisson likelihood."""
        counts = self.pattern_counts(batch)
        return poisson_likelihood(self.matrix(counts.variables), counts.observed, counts.expected, beta)

    def score_sums(self, sampling: SamplingDesign, beta: Floats, batch: Batch) -> VarianceSums:
        """Return the sums for the variance of the score. Each person adds sum (O - mean) x over her years."""
        year_edges = np.arange(OLDEST_AGE + 1)
        years = person_intervals(batch, self.model, np.zeros(len(batch)), year_edges, with_risks=False)
        matrix = self.matrix(np.vstack([years.interval + 1.0, self._covariates(batch)[:, years.person]]))
        residuals = years.measures[OBSERVED] - years.measures[HAZARD] * np.exp(matrix @ beta)
        entries = np.arange(len(residuals))
        by_person = sparse.csr_array((residuals, (years.person, entries)), shape=(len(batch), len(entries)))
        return sampling.variance_sums(batch.weight, sampling.unit_of(batch), by_person @ matrix)

    def case_weights(self, batch: Batch) -> Floats:
        """Return the sum of each term over a batch's cases, as [term, power]: unweighted, and times w²."""
        cases = batch[batch.event == DISEASE]
        sums = np.zeros((len(self.terms()), 2))
        if len(cases):
            for power, weight in enumerate((None, cases.weight**2)):
                counts = self.pattern_counts(replace(cases, sampling_weight=weight))
                sums[:, power] = self.matrix(counts.variables).T @ counts.observed
        return sums

    def _covariates(self, batch: Batch) -> Floats:
        codes = [factor.codes(batch) for factor in self.factors]
        return np.array([*codes, *(batch.numbers[name] for name in self.numeric)], dtype=np.float64)


class JointSums(NamedTuple):
    """The cohort's follow-up, as the regression needs it."""

    observed: Floats
    expected: Floats
    """The sums of O and of E, times each term. The intercept's are the totals."""
    counts: PatternCounts | None
    """It is None if there are too many patterns for the driver."""


@dataclass(frozen=True)
class SumByPattern(Statistic[Batch, JointSums, JointSums]):
    """O and E under each term, and in each covariate pattern unless there are more than `most_patterns`."""

    design: JointDesign
    most_patterns: int

    def summarise(self, batch: Batch) -> JointSums:
        """Add up one batch."""
        counts = self.design.pattern_counts(batch)
        by_term = self.design.matrix(counts.variables).T
        return JointSums(by_term @ counts.observed, by_term @ counts.expected, self._within_budget(counts))

    def merge(self, left: JointSums, right: JointSums) -> JointSums:
        """Add the sums. Once either side has given up its patterns, they are lost."""
        counts = None
        if left.counts is not None and right.counts is not None:
            counts = self._within_budget(left.counts + right.counts)
        return JointSums(left.observed + right.observed, left.expected + right.expected, counts)

    def finish(self, summary: JointSums) -> JointSums:
        """Return the sums as they are."""
        return summary

    def _within_budget(self, counts: PatternCounts) -> PatternCounts | None:
        return counts if len(counts.observed) <= self.most_patterns else None
