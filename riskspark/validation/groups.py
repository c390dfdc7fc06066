"""The one way to put people in groups: everyone, by predicted risk, or by a column."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Literal

import numpy as np

from riskspark.arrays import Floats, Ints
from riskspark.batch import Batch
from riskspark.errors import InputError
from riskspark.kernels.sums import Tally
from riskspark.statistic import Plan, Statistic, Total, together
from riskspark.tables import Row

TALLY_ROWS = 1 << 16


@dataclass(frozen=True)
class Groups:
    """The groups of one grouping, as the tables name them."""

    name: str
    labels: Sequence[str | None]
    edges: Sequence[float] | None = None

    def __len__(self) -> int:
        return len(self.labels)

    def columns(self, group: int) -> Row:
        bounds = {"group_lower": self.edges[group], "group_upper": self.edges[group + 1]} if self.edges else {}
        return {"grouping": self.name, "group": self.labels[group], "group_order": group + 1, **bounds}


class Grouping(Groups, ABC):
    """Groups that each person is in one of."""

    @abstractmethod
    def codes(self, batch: Batch) -> Ints: ...


class Everyone(Grouping):
    def __init__(self) -> None:
        super().__init__("overall", ["all"])

    def codes(self, batch: Batch) -> Ints:
        return np.zeros(len(batch), dtype=np.int64)


class ByColumn(Grouping):
    def codes(self, batch: Batch) -> Ints:
        return batch.labels[self.name].coded_as(list(self.labels))


class ByRisk(Grouping):
    def __init__(
        self, name: str, labels: list[str], cuts: Sequence[float], model: str, closed: Literal["left", "right"]
    ) -> None:
        super().__init__(name, labels, [0.0, *cuts, 1.0])
        self._cuts, self._model = np.array(cuts), model
        self._side: Literal["left", "right"] = "right" if closed == "left" else "left"

    def codes(self, batch: Batch) -> Ints:
        return np.searchsorted(self._cuts, batch.predictions[self._model].risk, self._side)


def range_labels(cuts: Sequence[str]) -> list[str]:
    return [
        f"<{cuts[0]}",
        *(f"{low} to <{high}" for low, high in pairwise(cuts)),
        f"{cuts[-1]}+",
    ]


def risk_groups(model: str, cuts: Sequence[float]) -> ByRisk:
    return ByRisk(
        "risk_group", range_labels([f"{100 * cut:.10g}%" for cut in cuts]), cuts, model, closed="left"
    )


def deciles(model: str) -> Plan[ByRisk]:
    """Cut k is the smallest risk with at least k/10 of the people at or below it, so ties stay together.

    The bits of a non-negative float sort as the float does. One pass tallies their leading bits; if that
    is not all of them, another looks inside the nine bins that hold the cuts.
    """
    tally = yield Total(partial(_tally_risks, model, 0, 63))
    people = int(tally.sums.sum())
    cuts = yield from together(*(_ranked(model, tally, -(-k * people // 10)) for k in range(1, 10)))
    return ByRisk("decile", [str(k) for k in range(1, 11)], cuts, model, closed="right")


def _tally_risks(model: str, leading: int, shift: int, batch: Batch) -> Tally:
    bits = (batch.predictions[model].risk + 0.0).view(np.int64)  # adding zero turns -0.0 into 0.0
    keys, counts = np.unique(bits[bits >> shift == leading], return_counts=True)
    return Tally.of(keys, counts[:, None].astype(np.float64), TALLY_ROWS)


def _ranked(model: str, tally: Tally, rank: float) -> Plan[float]:
    while True:
        running: Floats = np.cumsum(tally.sums)
        at = int(np.searchsorted(running, rank))
        if tally.shift == 0:
            return float(tally.keys[at].view(np.float64))
        rank -= running[at] - tally.sums[at, 0]
        tally = yield Total(partial(_tally_risks, model, int(tally.keys[at]), tally.shift))


@dataclass(frozen=True)
class Levels(Statistic[Batch, set[str | None], ByColumn]):
    """A column's values, fixed once for all partitions: numbers in order, then text, then the blank."""

    column: str
    most: int

    def summarise(self, batch: Batch) -> set[str | None]:
        return self.merge(batch.labels[self.column].present(), set())

    def merge(self, left: set[str | None], right: set[str | None]) -> set[str | None]:
        if len(levels := left | right) > self.most:
            raise InputError(
                f"The column {self.column} has more than {self.most:,} values, too many to treat as groups: "
                "put them in broader groups first."
            )
        return levels

    def finish(self, summary: set[str | None]) -> ByColumn:
        def order(level: str | None) -> tuple[bool, float, str]:
            try:
                number = float(level or "")
            except ValueError:
                number = math.inf
            return level is None, math.inf if math.isnan(number) else number, level or ""

        return ByColumn(self.column, sorted(summary, key=order))
