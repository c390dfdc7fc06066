"""The variance of a plan's totals and ratios that comes from seeing only a sample of the population.

A person's influence value u is the derivative of a result in her weight: her y for a total, and (y - R x) / X
for a ratio, in the letters of `ratios.py`. The job's sampling design turns the influence values into a
variance, as `statistics/sampling.py` sets out. R and X must be known first, so this takes one more pass.

A group is a domain of the whole sample, and so are the people who have a risk at a later horizon. Everyone else
has u = 0, and still counts as a draw in her stratum.

A case-cohort or nested case-control design takes its cohort as a sample too, whose size is a Poisson count. So
does `twophase` in R's survey package.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from riskspark.core.arrays import Floats, Ints
from riskspark.core.errors import InputError
from riskspark.core.limits import Limits
from riskspark.core.metrics import MetricSpec
from riskspark.core.notes import Note
from riskspark.core.result_rows import Row
from riskspark.core.statistic import Computation, Statistic
from riskspark.pipelines.plan.people import PlanBatch
from riskspark.pipelines.plan.ratios import Question, Ratio, with_interval
from riskspark.statistics.groups import Deciles, Grouping
from riskspark.statistics.sampling import FindSamplingDesign, SamplingDesign, VarianceSums
from riskspark.statistics.settings import Sampling

_ROUNDING_ERROR = 1e-14
"""A variance below this share of its estimate's square is what rounding leaves of zero."""

_NOTHING_VARIED = Note("no_sampling_variance", "no sampling variance: nothing varied among the sample's draws")
_FIXED_CUTS = Note("decile_cuts_fixed", "the interval takes the cuts between the deciles as fixed")


@dataclass(frozen=True)
class PopulationSample:
    """How a plan's people were drawn from their population."""

    design: SamplingDesign
    most_unit_sums: int
    """How many sums by sampling unit, group and result the driver may hold for one question."""


def find_sample(sampling: Sampling, limits: Limits, questions: int) -> Computation[PopulationSample]:
    """Find the design in one pass. The job's `questions` share passes, and so share the driver's memory."""
    design = yield FindSamplingDesign(sampling, limits)
    return PopulationSample(design, limits.risk_set_cells // max(questions, 1))


@dataclass(frozen=True)
class SamplingVariances(Statistic[PlanBatch, list[VarianceSums], Floats]):
    """The sampling variance of each of a question's results in each group, as [result, group]."""

    question: Question
    groupings: Sequence[Grouping]
    results: Sequence[Ratio]
    """What the question's `ratios` made of the groups' totals."""
    sample: PopulationSample

    def summarise(self, batch: PlanBatch) -> list[VarianceSums]:
        """Return, for each result, the design's sums of this batch's influence values in each group."""
        design = self.sample.design
        unit = design.unit_of(batch)
        has_risk = self.question.outlook(batch).has_risk
        terms = self.question.terms_of_those_with_risk(batch)
        changes = self.question.ratios(has_risk.astype(np.float64), terms.values)
        groups = self._groups_of_each_person(batch)

        sums = []
        for result, change in zip(self.results, changes, strict=True):
            influence = [result.derivative(change, group) for group in groups]
            by_group = _in_columns_of_groups(influence, groups, len(result.estimate))
            sums.append(design.variance_sums(batch.weight, unit, by_group, joint=False))
        return self._within_budget(sums)

    def merge(self, left: list[VarianceSums], right: list[VarianceSums]) -> list[VarianceSums]:
        """Add each result's sums."""
        return self._within_budget([one + other for one, other in zip(left, right, strict=True)])

    def finish(self, summary: list[VarianceSums]) -> Floats:
        """Return the variances."""
        return np.array([self._variance(*pair) for pair in zip(self.results, summary, strict=True)])

    def _variance(self, result: Ratio, sums: VarianceSums) -> Floats:
        """Return one result's variance in each group, which is NaN where the result is."""
        variance = self.sample.design.variance(sums)
        variance = np.where(variance < _ROUNDING_ERROR * result.estimate**2, 0.0, variance)
        return np.where(np.isnan(result.estimate), np.nan, variance)

    def _groups_of_each_person(self, batch: PlanBatch) -> list[Ints]:
        """Return, for each grouping, the position of each person's group among the groups of all groupings."""
        groups: list[Ints] = []
        earlier_groups = 0
        for grouping in self.groupings:
            groups.append(earlier_groups + grouping.codes(batch).astype(np.int64))
            earlier_groups += len(grouping)
        return groups

    def _within_budget(self, sums: list[VarianceSums]) -> list[VarianceSums]:
        if sum(result.unit_sums.nnz for result in sums) > self.sample.most_unit_sums:
            raise InputError(
                f"The sampling has {self.sample.design.units:,} strata or clusters, too many for the variances "
                "of so many results: ask for fewer scenarios, treatments, horizons or groups in one job."
            )
        return sums


def _in_columns_of_groups(influence: list[Floats], groups: list[Ints], columns: int) -> sparse.csr_array:
    """Return the influence values as [person, group], given each person's value and group in each grouping."""
    people = len(groups[0])
    values = np.column_stack(influence).ravel()
    column_of_value = np.column_stack(groups).ravel()
    row_starts = len(groups) * np.arange(people + 1)
    return sparse.csr_array((values, column_of_value, row_starts), shape=(people, columns))


def estimate_columns(
    spec: MetricSpec,
    estimate: float,
    grouping: Grouping,
    sampling_variance: float | None,
    model_variance: float | None = None,
) -> Row:
    """Return an estimate with the interval from whichever variances it has, and with a note on what that omits.

    The two variances are added, which takes the model as fitted to people other than this sample.
    """
    variances = [variance for variance in (sampling_variance, model_variance) if variance is not None]
    row = with_interval(spec, estimate, variances)
    if sampling_variance is None or "se" not in row:
        return row
    if sampling_variance == 0:
        row["note"] = _NOTHING_VARIED
    elif isinstance(grouping, Deciles):
        row["note"] = _FIXED_CUTS
    return row
