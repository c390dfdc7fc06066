"""The one way to put people in groups: everyone, by predicted risk, or by a column."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from riskspark.core.arrays import Floats, Ints, risk_bits
from riskspark.core.errors import InputError
from riskspark.core.result_rows import Row
from riskspark.core.statistic import Computation, Statistic, Total, together
from riskspark.inputs.values import level_order, range_labels
from riskspark.kernels.sums import Tally, total_by
from riskspark.statistics.batch import Batch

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

    @property
    def key(self) -> tuple[str, ...]:
        """Tells it from other groupings, such as another model's deciles."""
        return "group", self.name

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

    @property
    def key(self) -> tuple[str, ...]:
        return "group", self.name, self._model

    def codes(self, batch: Batch) -> Ints:
        return np.searchsorted(self._cuts, batch.predictions[self._model].risk, self._side)


def age_labels(cuts: Sequence[float]) -> list[str]:
    return range_labels([f"{age:.10g}" for age in cuts])


def risk_groups(model: str, cuts: Sequence[float]) -> ByRisk:
    return ByRisk(
        "risk_group", range_labels([f"{100 * cut:.10g}%" for cut in cuts]), cuts, model, closed="left"
    )


class Deciles(ByRisk):
    def __init__(self, model: str, cuts: Sequence[float], highest: float) -> None:
        super().__init__("decile", [str(k) for k in range(1, 11)], cuts, model, closed="right")
        self.ends = (0, int(np.searchsorted(cuts, highest)))
        """The lowest and the highest decile with anyone in it: ties can leave the tenth empty."""

    def quintiles(self) -> ByRisk:
        return ByRisk("quintile", list("12345"), self._cuts[1::2].tolist(), self._model, closed="right")


def tally_risks(model: str, leading: int = 0, shift: int = 63) -> Total[Batch, Tally]:
    """The weight at each risk whose bits start with `leading`, to as many bits as there is room for."""
    return Total(partial(_tally_risks, model, leading, shift))


def _tally_risks(model: str, leading: int, shift: int, batch: Batch) -> Tally:
    bits = risk_bits(batch.predictions[model].risk)
    inside = bits >> shift == leading
    keys, key = np.unique(bits[inside], return_inverse=True)
    return Tally.of(keys, total_by(key, batch.weight[inside])[:, None], TALLY_ROWS)


def deciles(model: str, tally: Tally) -> Computation[Deciles]:
    """Cut k is the smallest risk with at least k/10 of the weight at or below it, so ties stay together.

    If the first pass could not tally all of the risks' bits, another looks inside the bins that hold the cuts.
    """
    weight = tally.sums.sum()
    *cuts, highest = yield from together(
        *(_ranked(model, tally, weight * (k / 10 - 1e-12)) for k in range(1, 11))
    )
    return Deciles(model, cuts, highest)


def _ranked(model: str, tally: Tally, rank: float) -> Computation[float]:
    while True:
        running: Floats = np.cumsum(tally.sums)
        at = min(int(np.searchsorted(running, rank)), len(running) - 1)
        if tally.shift == 0:
            return float(tally.keys[at].view(np.float64))
        rank -= running[at] - tally.sums[at, 0]
        tally = yield tally_risks(model, int(tally.keys[at]), tally.shift)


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
        return ByColumn(self.column, sorted(summary, key=level_order))
