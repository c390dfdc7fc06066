"""A treatment's benefit against its harms, over several outcomes. Pfeiffer & Gail 6.40."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from riskspark.core.arrays import Floats
from riskspark.core.horizons import Horizon
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation
from riskspark.models.hazards import Scores
from riskspark.pipelines.plan.people import Outlook, Planned, by_group
from riskspark.pipelines.plan.settings import Treatment
from riskspark.statistics.groups import Grouping

BENEFIT_THRESHOLD = define_metric(
    MetricSpec(
        name="benefit_threshold",
        label="mean threshold",
        definition="The mean, over a group's people, of the risk above which a person's net benefit from the "
        "treatment is positive.",
        lowest=0.0,
        as_percentage=True,
        reveals="the people in the group",
    )
)
SHARE_TREATED = define_metric(
    MetricSpec(
        name="share_treated",
        label="share treated",
        definition="The share of a group's people whom a strategy treats.",
        lowest=0.0,
        highest=1.0,
        as_percentage=True,
        reveals="the people in the group, and those whom treating by risk would treat and leave",
    )
)
MEAN_NET_BENEFIT = define_metric(
    MetricSpec(
        name="mean_net_benefit",
        label="mean net benefit",
        definition="The weighted events that a strategy prevents, less those that it causes, for each person "
        "in the group.",
        reveals="the people in the group, and those whom treating by risk would treat and leave",
    )
)
EXPECTED_EVENTS = define_metric(
    MetricSpec(
        name="expected_events",
        label="expected events",
        definition="The events that a group is expected to have under a strategy: of one outcome, of all "
        "outcomes, or of all with each times its weight.",
        lowest=0.0,
        reveals="the people in the group, and those whom treating by risk would treat and leave",
    )
)


@dataclass(frozen=True)
class Balance:
    """Its outcomes are the disease, then the others."""

    name: str
    outcomes: Sequence[str]
    relative_risks: Floats
    weights: Floats

    @classmethod
    def of(cls, name: str, keys: Treatment) -> "Balance":
        each = np.array(
            [
                (keys.relative_risk, keys.weight),
                *((it.relative_risk, it.weight) for it in keys.outcomes.values()),
            ]
        )
        return cls(name, ["disease", *keys.outcomes], *each.T)

    def chances(self, outlook: Outlook) -> tuple[Floats, Floats]:
        """Without treatment and with it, as [outcome, person]."""
        untreated = np.vstack([outlook.risk, outlook.others[self.name]])
        return untreated, np.minimum(untreated * self.relative_risks[:, None], np.maximum(untreated, 1))

    def scores(self, outlook: Outlook) -> Scores:
        untreated, treated = self.chances(outlook)
        gains = self.weights[:, None] * (untreated - treated)
        harm = sum((-gain for gain in gains[1:]), np.zeros(gains.shape[1]))
        return {
            "absolute_risk": treated[0],
            "risk_reduction": untreated[0] - treated[0],
            "net_benefit": gains[0] - harm,
            "benefit_threshold": np.maximum(harm, 0) / (self.weights[0] * (1 - self.relative_risks[0])),
        }


def _measures(model: str, horizon: Horizon, balance: Balance, batch: Planned) -> Floats:
    outlook = batch.outlooks[model, horizon]
    (untreated, treated), scores = balance.chances(outlook), balance.scores(outlook)
    chosen = scores["net_benefit"] > 0
    return np.vstack(
        [scores["benefit_threshold"], chosen, untreated, treated, np.where(chosen, treated, untreated)]
    )


def strategies(
    model: str, horizon: Horizon, balance: Balance, groupings: Sequence[Grouping]
) -> Computation[ResultRows]:
    """To treat by risk is to treat those whose risk is above their own threshold."""
    found, groups = ResultRows(), (yield from by_group(groupings, partial(_measures, model, horizon, balance)))
    for group, people, sums in groups:
        add = partial(found.add, "metrics", scenario=balance.name, **group)
        (threshold, chosen), events = sums[:2], sums[2:].reshape(3, -1)
        add(metric="people", estimate=people)
        if not people:
            continue
        add(metric="benefit_threshold", estimate=threshold / people)
        share = chosen / people
        for method, treated, own in zip(
            ("treat_none", "treat_all", "treat_by_risk"), (0.0, 1.0, share), events, strict=True
        ):
            counts = (
                {"cells": tuple(round(group["cells"][0] * it) for it in (share, 1 - share))}
                if method == "treat_by_risk"
                else {}
            )
            add(metric="share_treated", method=method, estimate=treated, **counts)
            add(
                metric="mean_net_benefit",
                method=method,
                estimate=balance.weights @ (events[0] - own) / people,
                **counts,
            )
            terms = [*balance.outcomes, "total", "weighted total"]
            for term, count in zip(terms, [*own, own.sum(), balance.weights @ own], strict=True):
                add(metric="expected_events", method=method, term=term, estimate=count, **counts)
    return found
