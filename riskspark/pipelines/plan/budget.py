"""The best use of a fixed budget (Pfeiffer & Gail 2017, 10.7 and 10.8).

The share g of the people have their risk assessed, and the share p of those, from the highest risk down, are
treated. Of the people who were not assessed, the share m are treated at random. The problem is to

    maximise  g PCF(p) + (1 - g) m   subject to   g k + g p + (1 - g) m <= h.

PCF(p) is the proportion of the cases who are among the share p at highest risk. An assessment costs k times as
much as a treatment, and the budget could treat the share h of the people.

To assess everyone costs k + p and gains PCF(p). To treat at random costs m and gains m. Every strategy mixes
one of each, so the best lie on the upper hull of those points: a tangent from treating nobody, then a part of
the curve (k + p, PCF(p)), then a tangent to treating everyone.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, risk_bits
from riskspark.core.horizons import Horizon
from riskspark.core.limits import Limits
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.notes import Note
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Total
from riskspark.kernels.sums import Tally, accumulated
from riskspark.pipelines.plan.people import PlanBatch
from riskspark.pipelines.plan.settings import Budget

ASSESSED = define_metric(
    MetricSpec(
        name="budget_assessed",
        label="assess",
        definition="The share g of the people, drawn at random, whose risk is assessed in the best use of a "
        "budget.",
        lowest=0.0,
        highest=1.0,
        as_percentage=True,
    )
)
TREATED_OF_ASSESSED = define_metric(
    MetricSpec(
        name="budget_treated_of_assessed",
        label="of whom treat",
        definition="The share p of the assessed people who are then treated, from the highest risk down.",
        lowest=0.0,
        highest=1.0,
        as_percentage=True,
    )
)
TREATED_OF_OTHERS = define_metric(
    MetricSpec(
        name="budget_treated_of_others",
        label="of others treat",
        definition="The share m of the people who were not assessed who are treated at random.",
        lowest=0.0,
        highest=1.0,
        as_percentage=True,
    )
)
BENEFIT = define_metric(
    MetricSpec(
        name="budget_benefit",
        label="benefit",
        definition="The share of the expected cases who are treated in the best use of a budget, g PCF(p) + "
        "(1 - g) m. Treating everyone gives 1.",
        lowest=0.0,
        highest=1.0,
        as_percentage=True,
    )
)
LOWEST_RISK = define_metric(
    MetricSpec(
        name="budget_lowest_risk",
        label="down to risk",
        definition="The lowest risk at which an assessed person is treated in the best use of a budget.",
        lowest=0.0,
        highest=1.0,
        as_percentage=True,
    )
)
BENEFIT_CURVE = define_metric(
    MetricSpec(
        name="budget_benefit",
        label="the best use",
        definition="The share y of the expected cases who are treated in the best use of a budget that could "
        "treat the share x of the people.",
        table="curves",
        lowest=0.0,
        highest=1.0,
        as_percentage=True,
    )
)
PREDICTED_PCF = define_metric(
    MetricSpec(
        name="predicted_pcf",
        label="were assessment free",
        definition="The share y of the expected cases who are among the share x of the people at highest risk.",
        table="curves",
        lowest=0.0,
        highest=1.0,
        as_percentage=True,
    )
)

_CURVE_POINTS = 101
_ROUNDING = 1e-12
"""Shares that differ by less than this are equal."""


class Allocation(NamedTuple):
    """One use of a budget: g, p, m and the benefit. If nobody is assessed, p is NaN."""

    assessed: float
    treated_of_assessed: float
    treated_of_others: float
    benefit: float


@dataclass(frozen=True)
class Lorenz:
    """The corners of the curve PCF(p), from (0, 0) to (1, 1). It is straight across a tie in risk."""

    people: Floats
    """The share p of the people, from the highest risk down."""
    cases: Floats
    """Their share PCF(p) of the expected cases."""

    def pcf(self, p: float) -> float:
        """Return the share of the expected cases who are among the share p of the people at highest risk."""
        return float(np.interp(p, self.people, self.cases))

    def best(self, h: float, k: float) -> Allocation:
        """Return the best use of the budget h when an assessment costs k. In a tie, nobody is assessed."""
        most_gained_by_assessing = (self.cases - self.people).max()
        if h >= 1 or most_gained_by_assessing <= k + _ROUNDING:
            return Allocation(assessed=0.0, treated_of_assessed=np.nan, treated_of_others=h, benefit=h)

        cost = k + self.people
        with np.errstate(all="ignore"):
            slope_from_nobody = np.where(cost > 0, self.cases / cost, 0)
            slope_to_everyone = np.where(cost < 1 - _ROUNDING, (1 - self.cases) / (1 - cost), np.inf)
        first_tangent = np.argmax(slope_from_nobody)
        last_tangent = np.argmin(slope_to_everyone)

        if k and h < cost[first_tangent]:  # The money is too little to assess everyone.
            g = h / cost[first_tangent]
            return self._allocation(g, p=self.people[first_tangent], m=0.0)
        if k and h > cost[last_tangent]:  # It is so much that some are best treated without an assessment.
            g = (1 - h) / (1 - cost[last_tangent])
            return self._allocation(g, p=self.people[last_tangent], m=1.0)
        return self._allocation(g=1.0, p=h - k, m=0.0)

    def _allocation(self, g: float, p: float, m: float) -> Allocation:
        return Allocation(g, p, m, benefit=g * self.pcf(p) + (1 - g) * m)  # Equation 10.7.

    def last_step_treated(self, p: float) -> int:
        """Return which distinct risk, counting from the highest, the last of the share p of the people has."""
        return int(np.searchsorted(self.people[1:-1], p - _ROUNDING))


def _tally_people_and_cases(model: str, horizon: Horizon, most_rows: int, batch: PlanBatch) -> Tally:
    """Add up the weight, and the expected cases, at each distinct risk."""
    outlook = batch.outlooks[model, horizon]
    risk = outlook.risk[outlook.has_risk]
    weight = batch.weight[outlook.has_risk]
    return Tally.of(risk_bits(risk), np.column_stack([weight, weight * risk]), most_rows)


def allocate(model: str, horizon: Horizon, budget: Budget, limits: Limits) -> Computation[ResultRows]:
    """Find the best use of each of the job's budgets, and the benefit of every budget from 0 to 1."""
    tally = yield Total(partial(_tally_people_and_cases, model, horizon, limits.risk_tally_rows))
    highest_risk_first = tally.sums[::-1].T
    people_at_risk, cases_at_risk = highest_risk_first
    people, cases = accumulated(highest_risk_first)

    rows = ResultRows()
    if not cases[-1]:
        template = "{model} gives nobody any risk at the horizon {horizon}, so there is no budget to share."
        rows.notes.append(Note("no_risk_for_budget", template, model=model, horizon=horizon))
        return rows
    curve = Lorenz(people / people[-1], cases / cases[-1])
    risks = cases_at_risk / people_at_risk  # Where the tally merged neighbouring risks, this is their mean.

    for share in budget.share:
        best = curve.best(share, budget.assessment_cost)
        lowest_risk = risks[curve.last_step_treated(best.treated_of_assessed)] if best.assessed else np.nan
        estimates = {
            ASSESSED: best.assessed,
            TREATED_OF_ASSESSED: best.treated_of_assessed,
            TREATED_OF_OTHERS: best.treated_of_others,
            BENEFIT: best.benefit,
            LOWEST_RISK: lowest_risk,
        }
        for spec, estimate in estimates.items():
            rows.add("metrics", metric=spec.name, threshold=share, estimate=float(estimate))
    for x in np.linspace(0, 1, _CURVE_POINTS):
        rows.add("curves", curve=BENEFIT_CURVE.name, x=x, y=curve.best(x, budget.assessment_cost).benefit)
        rows.add("curves", curve=PREDICTED_PCF.name, x=x, y=curve.pcf(x))
    return ResultRows().include(rows, grouping="overall", group="all")
