"""A treatment's benefit against its harms, over several outcomes (Pfeiffer & Gail 2017, 6.40).

A person's chance of outcome k is P0[k] without the treatment and P1[k] with it. If c[k] is the weight of
that outcome, her net benefit is the sum over k of c[k] (P0[k] - P1[k]). Outcome 0 is the disease.

The book has P1[k] = RR[k] P0[k], which suits small chances. For an outcome that is given by a rate, RR[k]
multiplies the rate, so that P1[k] allows for death however large it is.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from riskspark.core.arrays import Floats
from riskspark.core.horizons import Horizon
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation
from riskspark.models.hazards import Scores
from riskspark.pipelines.plan.people import Outlook, PlanBatch
from riskspark.pipelines.plan.ratios import (
    PEOPLE,
    GroupTotals,
    Question,
    Ratio,
    Terms,
    TotalsByGroup,
    each_group,
)
from riskspark.pipelines.plan.sampling_variance import PopulationSample, SamplingVariances, estimate_columns
from riskspark.pipelines.plan.settings import DISEASE_TERM, TOTAL_TERM, WEIGHTED_TOTAL_TERM, Treatment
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
        scale="logit",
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

TREAT_NONE = "treat_none"
TREAT_ALL = "treat_all"
TREAT_BY_RISK = "treat_by_risk"
"""This strategy treats those whose net benefit is above 0. Someone who would just break even is not treated."""


class Effect(NamedTuple):
    """What a treatment would do for each person."""

    untreated: Floats
    """The chances P0, as [outcome, person]."""
    treated: Floats
    """The chances P1, as [outcome, person]."""
    net_benefit: Floats
    benefit_threshold: Floats
    """The risk of the disease above which her net benefit is positive."""

    def scores(self) -> Scores:
        """Return the columns of `scores`. Someone whose net benefit is not known has no threshold either."""
        return {
            "absolute_risk": self.treated[0],
            "risk_reduction": self.untreated[0] - self.treated[0],
            "net_benefit": self.net_benefit,
            "benefit_threshold": np.where(np.isnan(self.net_benefit), np.nan, self.benefit_threshold),
        }


@dataclass(frozen=True)
class Balance:
    """A treatment's outcomes, with the weight c of each. The disease is the first."""

    name: str
    outcomes: Sequence[str]
    relative_risk: float
    """That of the disease, RR[0]."""
    weights: Floats

    @classmethod
    def of(cls, name: str, treatment: Treatment) -> Self:
        """Return the balance that a treatment's keys describe."""
        others = treatment.outcomes.values()
        weights = [treatment.weight, *(outcome.weight for outcome in others)]
        return cls(name, [DISEASE_TERM, *treatment.outcomes], treatment.relative_risk, np.array(weights))

    def effect(self, outlook: Outlook) -> Effect:
        """Return each person's chances, her net benefit and her threshold.

        Her harm is the sum of c[k] (P1[k] - P0[k]) over the other outcomes. Her net benefit is then
        c[0] (1 - RR[0]) P0[0] - harm, which is positive where P0[0] is above harm / (c[0] (1 - RR[0])).
        """
        c = self.weights
        p0 = np.vstack([outlook.risk, outlook.other_outcomes[self.name]])
        p1 = np.vstack([self.relative_risk * outlook.risk, outlook.other_outcomes_if_treated[self.name]])

        gains = c[:, None] * (p0 - p1)
        harm = np.zeros(len(outlook.risk))
        for gain in gains[1:]:
            harm -= gain
        threshold = np.maximum(harm, 0) / (c[0] * (1 - self.relative_risk))
        return Effect(p0, p1, net_benefit=gains[0] - harm, benefit_threshold=threshold)


@dataclass(frozen=True)
class Strategies(Question):
    """The events to expect from treating nobody, everybody, or those who would gain."""

    balance: Balance

    def terms(self, batch: PlanBatch) -> Terms:
        """Return each person's threshold, whether she would gain, and her chances under each strategy."""
        effect = self.balance.effect(self.outlook(batch))
        gains = effect.net_benefit > 0
        by_risk = np.where(gains, effect.treated, effect.untreated)
        values = np.vstack([effect.benefit_threshold, gains, effect.untreated, effect.treated, by_risk])
        return Terms(values, selected=gains)

    def ratios(self, people: Floats, totals: Floats) -> list[Ratio]:
        """Return the results from the weighted totals of the terms."""
        thresholds, people_who_gain = totals[:2]
        events_untreated, events_treated, events_by_risk = np.split(totals[2:], 3)
        strategies = {
            TREAT_NONE: (np.zeros_like(people), events_untreated),
            TREAT_ALL: (people, events_treated),
            TREAT_BY_RISK: (people_who_gain, events_by_risk),
        }
        c = self.balance.weights

        results = [Ratio(PEOPLE, people), Ratio(BENEFIT_THRESHOLD, thresholds, people)]
        for strategy, (people_treated, events) in strategies.items():
            results.append(Ratio(SHARE_TREATED, people_treated, people, method=strategy))
            results.append(Ratio(MEAN_NET_BENEFIT, c @ (events_untreated - events), people, method=strategy))
            events_by_term = dict(zip(self.balance.outcomes, events, strict=True))
            events_by_term[TOTAL_TERM] = events.sum(axis=0)
            events_by_term[WEIGHTED_TOTAL_TERM] = c @ events
            for term, expected in events_by_term.items():
                results.append(Ratio(EXPECTED_EVENTS, expected, method=strategy, term=term))
        return results


def compare_strategies(
    model: str,
    horizon: Horizon,
    balance: Balance,
    groupings: Sequence[Grouping],
    sample: PopulationSample | None,
) -> Computation[ResultRows]:
    """Estimate each strategy's events and net benefit in each group. An empty group has only its size."""
    question = Strategies(model, horizon, balance)
    sums = yield TotalsByGroup(question, groupings)
    results = question.ratios(sums.people, sums.totals)
    variances = (yield SamplingVariances(question, groupings, results, sample)) if sample else None

    rows = ResultRows()
    for group, (grouping, label) in enumerate(each_group(groupings)):
        names = {"scenario": balance.name, "grouping": grouping.name, "group": label}
        for position, result in enumerate(results):
            if result.spec is not PEOPLE and not sums.people[group]:
                continue
            variance = None if variances is None else variances[position, group]
            rows.add(
                "metrics",
                metric=result.spec.name,
                method=result.method,
                term=result.term,
                cells=_cells(sums, group, result.method),
                **names,
                **estimate_columns(result.spec, result.estimate[group], grouping, variance),
            )
    return rows


def _cells(sums: GroupTotals, group: int, strategy: str | None) -> tuple[float, ...]:
    """Return the counts of people that a row reveals. Treating by risk splits the group in two."""
    if strategy != TREAT_BY_RISK:
        return sums.cells(group)
    treated = sums.rows_selected[group]
    return treated, sums.rows[group] - treated, sums.rows_without_risk[group]
