"""What the statistics of a plan job see of a batch, and sums of it by group."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from riskspark.core.arrays import Floats
from riskspark.core.horizons import Horizon
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import Row
from riskspark.core.statistic import Computation, Total
from riskspark.kernels.sums import sum_by
from riskspark.statistics.batch import Batch
from riskspark.statistics.groups import Grouping

PEOPLE = define_metric(
    MetricSpec(
        name="people",
        label="people",
        definition="The sum of the weights of a group's people, which is their number if there are no weights.",
        lowest=0.0,
        reveals="the people in the group",
    )
)


@dataclass(frozen=True)
class Outlook:
    """One model's risks over one horizon."""

    years: Floats
    risk: Floats
    under: dict[str, Floats]
    """By scenario."""
    others: dict[str, Floats]
    """By treatment: the chance of each of its other outcomes without it, as [outcome, person]."""
    in_trial: Floats | None
    """In the treated arm."""


@dataclass(frozen=True)
class Planned(Batch):
    outlooks: dict[tuple[str, Horizon], Outlook] = field(default_factory=dict)
    read: dict[tuple[str, str | None], Any] = field(default_factory=dict)
    """For a model with a covariance, by scenario: the people as it has read them."""


def _sums(groupings: Sequence[Grouping], measures: Callable[[Planned], Floats], batch: Planned) -> Floats:
    values = np.vstack([np.ones(len(batch)), batch.weight, batch.weight * measures(batch)])
    return np.vstack([sum_by(by.codes(batch), len(by), values) for by in groupings])


def by_group(
    groupings: Sequence[Grouping], measures: Callable[[Planned], Floats]
) -> Computation[Iterator[tuple[Row, float, Floats]]]:
    """For each group: the columns that name it, its weight, and the weighted sum of each measure."""
    sums = yield Total(partial(_sums, groupings, measures))
    groups = ({"grouping": by.name, "group": label} for by in groupings for label in by.labels)
    return (
        (it | {"cells": (rows,)}, weight, np.array(own))
        for it, (rows, weight, *own) in zip(groups, sums, strict=True)
    )
