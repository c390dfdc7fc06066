"""The expected count `censoring_weighted`, with each person's own G(t | x).

The kernel integrates a model's hazards against one step function. With strata alone that is each stratum's G,
and the result is exact. With a formula the integral is a smooth function of log r. It is computed at nodes of
log r, and each person's is the cubic through the four nodes around hers, to about five digits.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import CAUSES, TIE, Floats, Ints
from riskspark.kernels.hazards import Steps, steps, weighted_risk
from riskspark.statistics.batch import Batch
from riskspark.statistics.censoring import Censoring
from riskspark.statistics.censoring_model.covariates import STRATUM, TERMS, CensoringCovariates
from riskspark.statistics.censoring_model.model import FittedCensoring, relative_hazard

NODES_PER_UNIT = 8
"""The nodes in each unit of log r."""
COX_STEPS = 2048
"""More Cox steps than this are pooled. Between those that are kept, the baseline hazard takes its mean."""


class _Baseline(NamedTuple):
    """One stratum's two cumulative hazards of censoring, between neighbouring knots."""

    knots: Floats
    product_limit_hazard: Floats
    cox_hazard: Floats

    def steps(self, relative: float) -> Steps:
        return steps(self.knots, np.exp(-self.product_limit_hazard - relative * self.cox_hazard))


def _baseline(fitted: FittedCensoring, stratum: int, own_steps: Ints, times: Ints) -> _Baseline:
    """Return a stratum's baseline up to its longest follow-up, given its steps and their times."""
    model = fitted.model
    longest = model.steps.longest[stratum]
    own_steps = own_steps[times < longest]
    starts = np.maximum(times[times < longest], 0)
    widths = np.diff(np.append(starts, longest))
    own_steps, starts, widths = own_steps[widths > 0], starts[widths > 0], widths[widths > 0]

    pooled = math.ceil(fitted.is_cox_step.sum() / COX_STEPS) or 1
    kept = np.flatnonzero(~fitted.is_cox_step[own_steps] | (np.arange(len(own_steps)) % pooled == 0))
    mean_hazard = np.add.reduceat(model.cox_hazard[own_steps] * widths, kept) / np.add.reduceat(widths, kept)
    knots = np.append(starts[kept], longest) * TIE
    return _Baseline(knots, model.product_limit_hazard[own_steps[kept]], mean_hazard)


def _cubic_weight(distance: Floats) -> Floats:
    """Return a node's weight in Lagrange's cubic through four even nodes, up to two nodes away from it."""
    d = np.abs(distance)
    return np.where(d <= 1, (1 + d) * (1 - d) * (2 - d) / 2, (1 - d) * (2 - d) * (3 - d) / 6)


@dataclass(frozen=True)
class CensoringGivenCovariates(Censoring):
    """The whole cohort's G(t | x)."""

    covariates: CensoringCovariates
    coefficients: Floats
    centre: Floats
    baselines: dict[int, _Baseline]

    @classmethod
    def of(cls, covariates: CensoringCovariates, fitted: FittedCensoring) -> "CensoringGivenCovariates":
        """Take from a fit what the executors need."""
        model = fitted.model
        times = model.steps.time
        by_stratum = np.split(np.arange(len(times)), np.flatnonzero(times < 0)[1:])
        baselines = {
            stratum: _baseline(fitted, stratum, own_steps, times[own_steps])
            for stratum, own_steps in enumerate(by_stratum)
            if model.steps.longest[stratum]
        }
        return cls(covariates, model.coefficients, model.centre, baselines)

    @cached_property
    def _steps_by_node(self) -> dict[tuple[int, int], Steps]:
        """The step functions that this process has built, by stratum and node."""
        return {}

    def _steps(self, stratum: int, node: int) -> Steps:
        if (stratum, node) not in self._steps_by_node:
            self._steps_by_node[stratum, node] = self.baselines[stratum].steps(math.exp(node / NODES_PER_UNIT))
        return self._steps_by_node[stratum, node]

    def weighted_risks(self, batch: Batch, model: str) -> Floats:
        """Return the integral of h S G(t | x), as [cause, person]."""
        values = self.covariates.values(batch)
        position = np.log(relative_hazard(self.coefficients, self.centre, values[TERMS])) * NODES_PER_UNIT
        hazards = batch.hazards(model)
        years = batch.years_in_range(model)
        risks = np.zeros((len(CAUSES), len(batch)))
        for stratum in self.baselines.keys() & np.unique(values[STRATUM]).tolist():
            in_stratum = np.flatnonzero(values[STRATUM] == stratum)
            positions = position[in_stratum]
            for node in np.unique(np.unique(np.floor(positions))[:, None] + [-1, 0, 1, 2]).astype(int).tolist():
                weight = np.where(np.abs(positions - node) < 2, _cubic_weight(positions - node), 0.0)
                rows = in_stratum[weight != 0]
                if len(rows):
                    at_node = self._steps(stratum, node)
                    risk = weighted_risk(hazards[rows].factored, batch.entry_age[rows], years[rows], at_node)
                    risks[:, rows] += weight[weight != 0] * risk
        return np.maximum(risks, 0.0)
