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
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Total
from riskspark.kernels.sums import Tally, accumulated
from riskspark.pipelines.plan.people import Planned
from riskspark.pipelines.plan.settings import Budget
from riskspark.statistics.groups import TALLY_ROWS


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
