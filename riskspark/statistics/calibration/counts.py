"""The analysis `calibration`: one model's O/E tables, its Poisson regressions, and heterogeneity."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, once, together
from riskspark.models.base import AnyModel, Model
from riskspark.statistics.batch import Batch
from riskspark.statistics.calibration.biases import FindBiases
from riskspark.statistics.calibration.expected import HAZARD_METHODS
from riskspark.statistics.calibration.heterogeneity import heterogeneity
from riskspark.statistics.calibration.joint import joint_calibration
from riskspark.statistics.calibration.observed_expected import (
    ByPerson,
    ByTime,
    CompleteFollowUp,
    Counts,
    FollowUpCut,
)
from riskspark.statistics.calibration.observed_risk import aalen_johansen_method
from riskspark.statistics.calibration.slope import calibration_slope, in_the_large
from riskspark.statistics.censoring import Censoring
from riskspark.statistics.groups import ByColumn, Deciles, Everyone, Grouping, risk_groups
from riskspark.statistics.sampling import SamplingDesign
from riskspark.statistics.settings import ValidationSettings


@dataclass(frozen=True)
class CountCalibration:
    job: ValidationSettings
    methods: Sequence[str]
    columns: Mapping[str, ByColumn]
    censoring: Censoring | None
    events: Sequence[Batch]
    design: SamplingDesign

    def of(self, model: AnyModel, by_decile: Deciles) -> Computation[ResultRows]:
        job, name, horizon = self.job, model.name, self.job.horizons[0]
        by_risk = risk_groups(name, job.risk_groups)
        groupings = [Everyone(), by_decile, *[by_decile.quintiles()] * job.quintiles, by_risk]
        groupings += [self.columns[column] for column in job.group_by]
        plans = []
        if isinstance(model, Model):
            factors = [by_risk, *(self.columns[column] for column in job.covariates("categorical"))]
            plans += [
                self._from_hazards(name, groupings),
                calibration_slope(name, self.design),
                joint_calibration(name, factors, job.covariates("numeric"), self.design),
                once(FollowUpCut(name)),
            ]
        if "complete_follow_up" in self.methods:
            plans.append(_tabulated(CompleteFollowUp(name, str(horizon), groupings).plan(self.design)))
        if "aalen_johansen" in self.methods:
            plans.append(aalen_johansen_method(name, horizon, groupings, self.events, self.design))
        biases, *found = yield from together(once(FindBiases(name)), *plans)
        return biases.label(ResultRows().include(*found))

    def _from_hazards(self, model: str, groupings: list[Grouping]) -> Computation[ResultRows]:
        by_person, by_time = yield from together(
            ByPerson(model, self.methods, groupings, self.censoring).plan(self.design),
            ByTime(model, self.methods, self.job.age_bands).plan(self.design),
        )
        tables: list[Counts] = sorted(
            by_person + by_time, key=lambda counts: HAZARD_METHODS.index(counts.method)
        )
        found = ResultRows().include(*(counts.findings() for counts in tables if counts.method in self.methods))
        for counts in by_person:
            if counts.method == "cumulative_hazard":
                named = np.array([label is not None for label in counts.groups.labels])
                observed, expected, events = (part[named] for part in counts.worth(0))
                if isinstance(counts.groups, Everyone):
                    found.include(in_the_large(observed[0], expected[0], events[0]))
                elif isinstance(counts.groups, ByColumn):
                    found.include(heterogeneity(counts.groups.name, observed, expected, events.sum()))
        return found


def _tabulated(plan: Computation[list[Counts]]) -> Computation[ResultRows]:
    return ResultRows().include(*(counts.findings() for counts in (yield from plan)))
