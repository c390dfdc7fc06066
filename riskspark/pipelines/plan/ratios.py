"""Weighted totals, and ratios of them, in groups of people. Most of a plan's results are one or the other.

Let w be a person's weight, and y and x two of her terms, such as her reduction in risk and her risk. A group
has the totals Y = sum w y and X = sum w x, and the ratio R = Y / X. That is the mean of y if every x is 1.

When the totals move by dY and dX, the ratio moves by dR = (dY - R dX) / X to first order. Both kinds of
variance come from that one formula. For the model's variance, dY and dX are gradients in the model's
parameters. For the sampling variance they are derivatives in one person's weight, and those are just her y and
x.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.core.horizons import Horizon
from riskspark.core.metrics import MetricSpec, Scale, define_metric
from riskspark.core.result_rows import Row
from riskspark.core.statistic import Statistic
from riskspark.kernels.sums import sum_by
from riskspark.pipelines.plan.people import Outlook, PlanBatch
from riskspark.statistics.groups import Grouping
from riskspark.statistics.inference import Interval, normal, positive, proportion

PEOPLE = define_metric(
    MetricSpec(
        name="people",
        label="people",
        definition="The sum of the weights of a group's people, which is their number if there are no weights.",
        lowest=0.0,
        reveals="the people in the group",
    )
)

_INTERVALS: dict[Scale, Interval] = {"natural": normal, "log": positive, "logit": proportion}


@dataclass(frozen=True)
class Ratio:
    """A result Y / X, or the total Y if there is no X. The arrays' last axis is that of groups or of people."""

    spec: MetricSpec
    numerator: Floats
    denominator: Floats | None = None
    method: str | None = None
    term: str | None = None
    """With `method`, this tells apart the rows of `metrics` that have the same measure."""

    @cached_property
    def estimate(self) -> Floats:
        """The result in each group. A ratio is NaN in a group that has nobody in it."""
        if self.denominator is None:
            return self.numerator
        with np.errstate(all="ignore"):
            return self.numerator / self.denominator

    def derivative(self, change: "Ratio", groups: Ints) -> Floats:
        """Return dR = (dY - R dX) / X, where `change` holds dY and dX, and `groups` says whose they are."""
        if self.denominator is None or change.denominator is None:
            return change.numerator
        with np.errstate(all="ignore"):
            return (change.numerator - self.estimate[groups] * change.denominator) / self.denominator[groups]


class Terms(NamedTuple):
    """What each person of a batch adds to a question's totals, before she is weighted."""

    values: Floats
    """The terms, as [term, person]."""
    selected: Mask
    """The people whom the question picks out, such as those who are treated. Disclosure control counts them."""


@dataclass(frozen=True)
class Question(ABC):
    """Something that a plan asks of one model's risks over one horizon, and answers with totals and ratios."""

    model: str
    horizon: Horizon

    @abstractmethod
    def terms(self, batch: PlanBatch) -> Terms:
        """Return each person's terms. Those of someone who has no risk at the horizon are not used."""

    @abstractmethod
    def ratios(self, people: Floats, totals: Floats) -> list[Ratio]:
        """Return the results, given the total weight and the terms' totals, whose first axis is the term.

        Every numerator and denominator must be linear in the arguments. Given the totals' derivatives in place
        of the totals, this method then returns each result's dY and dX.
        """

    def outlook(self, batch: PlanBatch) -> Outlook:
        """Return the risks that the question is about."""
        return batch.outlooks[self.model, self.horizon]

    def terms_of_those_with_risk(self, batch: PlanBatch) -> Terms:
        """Return the terms, with zeros for anyone who has no risk at the horizon."""
        terms = self.terms(batch)
        has_risk = self.outlook(batch).has_risk
        if has_risk.all():
            return terms
        return Terms(np.where(has_risk, terms.values, 0.0), terms.selected & has_risk)


class GroupTotals(NamedTuple):
    """A question's sums in each group. The groups of all the groupings follow each other on the last axis."""

    rows: Floats
    """The number of people who have a risk at the horizon, without their weights."""
    rows_without_risk: Floats
    rows_selected: Floats
    people: Floats
    """The total weight of those who have a risk at the horizon."""
    totals: Floats
    """The weighted total of each term, as [term, group]."""

    def cells(self, group: int) -> tuple[float, ...]:
        """Return the counts that a group's results reveal. The first horizon's give away who lacks a risk."""
        return self.rows[group], self.rows_without_risk[group]


@dataclass(frozen=True)
class TotalsByGroup(Statistic[PlanBatch, Floats, GroupTotals]):
    """A question's weighted totals in every group."""

    question: Question
    groupings: Sequence[Grouping]

    def summarise(self, batch: PlanBatch) -> Floats:
        """Return this batch's sums as [group, sum], in the order of the fields of `GroupTotals`."""
        has_risk = self.question.outlook(batch).has_risk
        terms = self.question.terms_of_those_with_risk(batch)
        weight = batch.weight
        addends = np.vstack([has_risk, ~has_risk, terms.selected, weight * has_risk, weight * terms.values])
        sums = [sum_by(grouping.codes(batch), len(grouping), addends) for grouping in self.groupings]
        return np.vstack(sums)

    def finish(self, summary: Floats) -> GroupTotals:
        """Name the sums."""
        rows, rows_without_risk, rows_selected, people, *totals = summary.T
        return GroupTotals(rows, rows_without_risk, rows_selected, people, np.array(totals))


def each_group(groupings: Sequence[Grouping]) -> Iterator[tuple[Grouping, str | None]]:
    """Yield each group's grouping and label, in the order of the groups in `GroupTotals`."""
    for grouping in groupings:
        for label in grouping.labels:
            yield grouping, label


def with_interval(spec: MetricSpec, estimate: float, variances: Sequence[float]) -> Row:
    """Return an estimate's columns, with the standard error and interval from the sum of its variances.

    It has neither if there is no variance, or if one of them is not known. The limits keep to the measure's
    range.
    """
    variance = sum(variances)
    if not (variances and math.isfinite(variance)):
        return {"estimate": float(estimate)}
    row = _INTERVALS[spec.scale](float(estimate), math.sqrt(max(variance, 0.0)))
    for limit in ("lower", "upper"):
        if limit in row:
            row[limit] = spec.within_range(row[limit])
    return row
