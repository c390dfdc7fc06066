"""The analysis `calibration`: one model's O/E tables, its Poisson regressions, and heterogeneity."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from riskspark.core.arrays import CAUSES, TIE
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, once, together
from riskspark.models.base import AnyModel, Model
from riskspark.statistics.batch import Batch
from riskspark.statistics.calibration.biases import FindBiases
from riskspark.statistics.calibration.count_sums import ByPerson, ByTime, CompleteFollowUp
from riskspark.statistics.calibration.expected import HAZARD_METHODS
from riskspark.statistics.calibration.follow_up_cut import FollowUpCut
from riskspark.statistics.calibration.heterogeneity import heterogeneity
from riskspark.statistics.calibration.joint import joint_calibration
from riskspark.statistics.calibration.observed_expected import CountTable
from riskspark.statistics.calibration.observed_risk import CensoringByPopulation, aalen_johansen_method
from riskspark.statistics.calibration.slope import calibration_slope, in_the_large
from riskspark.statistics.censoring import Censoring
from riskspark.statistics.events import WHOLE_COHORT
from riskspark.statistics.groups import ByColumn, Deciles, Everyone, Grouping, risk_groups
from riskspark.statistics.sampling import SamplingDesign
from riskspark.statistics.settings import ValidationSettings


@dataclass(frozen=True)
class CountCalibration:
    """What the first pass of a validation found, and that every model's calibration by counts needs."""

    job: ValidationSettings
    methods: Sequence[str]
    columns: Mapping[str, ByColumn]
    """The groups of each `group_by` column and each categorical covariate."""
    censoring: Censoring | None
    events: Sequence[Batch]
    """The people with an event, for the method `aalen_johansen`."""
    design: SamplingDesign
    by_population: CensoringByPopulation

    def of(self, model: AnyModel, by_decile: Deciles) -> Computation[ResultRows]:
        """Compute one model's rows. A model that has only risks gets only the methods at a horizon."""
        name = model.name
        horizon = self.job.horizons[0]
        groupings = self._groupings(name, by_decile)
        computations = []
        if isinstance(model, Model):
            computations += [
                self._from_hazards(name, groupings),
                calibration_slope(name, self.design),
                self._joint_regression(name),
                once(FollowUpCut(name)),
            ]
        if "complete_follow_up" in self.methods:
            computations.append(self._complete_follow_up(name, groupings))
        if "aalen_johansen" in self.methods:
            computations.append(
                aalen_johansen_method(
                    name, horizon, groupings, self.events, self.design, self.job.size_limits, self.by_population
                )
            )
        biases, *results = yield from together(once(FindBiases(name, self._cut)), *computations)
        return biases.label(ResultRows().include(*results))

    @property
    def _cut(self) -> float:
        """The years from which a censored person of the cohort counts as followed to the first horizon."""
        by_horizon = self.by_population.followed_from.get(WHOLE_COHORT, {})
        return by_horizon.get(self.job.horizons[0], np.inf) * TIE

    def _groupings(self, model: str, by_decile: Deciles) -> list[Grouping]:
        groupings: list[Grouping] = [Everyone(), by_decile]
        if self.job.quintiles:
            groupings.append(by_decile.quintiles())
        groupings.append(risk_groups(model, self.job.risk_groups))
        return groupings + [self.columns[column] for column in self.job.group_by]

    def _joint_regression(self, model: str) -> Computation[ResultRows]:
        factors: list[Grouping] = [risk_groups(model, self.job.risk_groups)]
        factors += [self.columns[column] for column in self.job.covariates("categorical")]
        return joint_calibration(
            model, factors, self.job.covariates("numeric"), self.design, self.job.size_limits
        )

    def _complete_follow_up(self, model: str, groupings: list[Grouping]) -> Computation[ResultRows]:
        tables = yield from CompleteFollowUp(model, str(self.job.horizons[0]), groupings, self._cut).tables(
            self.design
        )
        return ResultRows().include(*(table.result_rows() for table in tables))

    def _from_hazards(self, model: str, groupings: list[Grouping]) -> Computation[ResultRows]:
        by_person, by_time = yield from together(
            ByPerson(model, self.methods, groupings, self.censoring).tables(self.design),
            ByTime(model, self.methods, self.job.age_bands).tables(self.design),
        )
        results = ResultRows()
        for table in sorted(by_person + by_time, key=lambda table: HAZARD_METHODS.index(table.method)):
            if table.method in self.methods:
                results.include(table.result_rows())
        for table in by_person:
            if table.method == "cumulative_hazard":
                results.include(_estimates_from(table))
        return results


def _estimates_from(table: CountTable) -> ResultRows:
    """Return what follows from the disease's O and E: calibration in the large, or a column's heterogeneity."""
    observed, expected, events, dispersion = table.of_cause(CAUSES.index("disease"))
    if isinstance(table.groups, Everyone):
        factor = 1.0 if dispersion is None else dispersion.factor[0]
        return in_the_large(observed[0] / factor, expected[0] / factor, events[0])
    if isinstance(table.groups, ByColumn):
        # The people with a blank are no site.
        is_site = np.array([label is not None for label in table.groups.labels])
        site_events = events[is_site].sum()
        return heterogeneity(table.groups.name, observed, expected * is_site, site_events, dispersion)
    return ResultRows()
