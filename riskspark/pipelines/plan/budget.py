"""The best use of a fixed budget. Pfeiffer & Gail 10.7 and 10.8.

To assess everyone and treat the share p at highest risk costs k + p and gains PCF(p). To treat the share m at
random costs and gains m. Every strategy mixes one of each, so the best lie on the upper hull of those points.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, risk_bits
from riskspark.core.horizons import Horizon
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Total
from riskspark.kernels.sums import Tally, accumulated
from riskspark.pipelines.plan.people import Planned
from riskspark.pipelines.plan.settings import Budget
from riskspark.statistics.groups import TALLY_ROWS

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


class Allocation(NamedTuple):
    assessed: float
    treated_of_assessed: float
    treated_of_others: float
    benefit: float


@dataclass(frozen=True)
class Lorenz:
    """From the highest risk down, the share of people and their share of the expected cases."""

    people: Floats
    cases: Floats

    def best(self, budget: float, cost: float) -> Allocation:
        people, cases = self.people, self.cases
        if budget >= 1 or (cases - people).max() <= cost + 1e-12:
            return Allocation(0.0, np.nan, budget, budget)
        spent = cost + people
        with np.errstate(all="ignore"):
            # The tangents from treating nobody, and from treating all.
            low = np.argmax(np.where(spent > 0, cases / spent, 0))
            high = np.argmin(np.where(spent < 1 - 1e-12, (1 - cases) / (1 - spent), np.inf))
        if cost and budget < spent[low]:
            g, p, m = budget / spent[low], people[low], 0.0
        elif cost and budget > spent[high]:
            g, p, m = (1 - budget) / (1 - spent[high]), people[high], 1.0
        else:
            g, p, m = 1.0, budget - cost, 0.0
        return Allocation(g, p, m, g * float(np.interp(p, people, cases)) + (1 - g) * m)


def _tally(model: str, horizon: Horizon, batch: Planned) -> Tally:
    risk = batch.outlooks[model, horizon].risk
    return Tally.of(risk_bits(risk), np.column_stack([batch.weight, batch.weight * risk]), TALLY_ROWS)


def allocation(model: str, horizon: Horizon, keys: Budget) -> Computation[ResultRows]:
    found, tally = ResultRows(), (yield Total(partial(_tally, model, horizon)))
    people, cases = accumulated(tally.sums[::-1].T)
    if not cases[-1]:
        found.notes.append(
            f"{model} gives nobody any risk at the horizon {horizon}, so there is no budget to share."
        )
        return found
    curve, risks = Lorenz(people / people[-1], cases / cases[-1]), (tally.sums[:, 1] / tally.sums[:, 0])[::-1]
    for share in keys.share:
        best = curve.best(share, keys.assessment_cost)
        last = np.searchsorted(curve.people[1:-1], best.treated_of_assessed - 1e-12)
        for name, value in (best._asdict() | {"lowest_risk": risks[last] if best.assessed else np.nan}).items():
            found.add("metrics", metric=f"budget_{name}", threshold=share, estimate=float(value))
    for x in np.linspace(0, 1, 101):
        found.add("curves", curve="budget_benefit", x=x, y=curve.best(x, keys.assessment_cost).benefit)
        found.add("curves", curve="predicted_pcf", x=x, y=np.interp(x, curve.people, curve.cases))
    return ResultRows().include(found, grouping="overall", group="all")
