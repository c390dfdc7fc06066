"""The analysis `calibration`: one model's O/E tables, its Poisson regressions, and heterogeneity."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from riskspark.batch import Batch
from riskspark.job import Job
from riskspark.models.base import AnyModel, Model
from riskspark.sampling import Design
from riskspark.statistic import Plan, once, together
from riskspark.tables import Findings
from riskspark.validation.biases import FindBiases
from riskspark.validation.calibration import ByPerson, ByTime, CompleteFollowUp, Counts, FollowUpCut
from riskspark.validation.censoring import Censoring
from riskspark.validation.expected import HAZARD_METHODS
from riskspark.validation.groups import ByColumn, Deciles, Everyone, Grouping, risk_groups
from riskspark.validation.heterogeneity import heterogeneity
from riskspark.validation.joint import joint_calibration
from riskspark.validation.observed_risk import aalen_johansen_method
from riskspark.validation.slope import calibration_slope, in_the_large


@dataclass(frozen=True)
class CountCalibration:
    job: Job
    methods: Sequence[str]
    columns: Mapping[str, ByColumn]
    censoring: Censoring | None
    events: Sequence[Batch]
    design: Design

    def of(self, model: AnyModel, by_decile: Deciles) -> Plan[Findings]:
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
        return biases.label(Findings().include(*found))

    def _from_hazards(self, model: str, groupings: list[Grouping]) -> Plan[Findings]:
        by_person, by_time = yield from together(
            ByPerson(model, self.methods, groupings, self.censoring).plan(self.design),
            ByTime(model, self.methods, self.job.age_bands).plan(self.design),
        )
        tables: list[Counts] = sorted(
            by_person + by_time, key=lambda counts: HAZARD_METHODS.index(counts.method)
        )
        found = Findings().include(*(counts.findings() for counts in tables if counts.method in self.methods))
        for counts in by_person:
            if counts.method == "cumulative_hazard":
                named = np.array([label is not None for label in counts.groups.labels])
                observed, expected, events = (part[named] for part in counts.worth(0))
                if isinstance(counts.groups, Everyone):
                    found.include(in_the_large(observed[0], expected[0], events[0]))
                elif isinstance(counts.groups, ByColumn):
                    found.include(heterogeneity(counts.groups.name, observed, expected, events.sum()))
        return found


def _tabulated(plan: Plan[list[Counts]]) -> Plan[Findings]:
    return Findings().include(*(counts.findings() for counts in (yield from plan)))
