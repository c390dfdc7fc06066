"""The one way to put people in groups: everyone together, by predicted risk, or by a column."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from riskspark.core.arrays import Floats, Ints, risk_bits
from riskspark.core.errors import InputError
from riskspark.core.limits import Limits
from riskspark.core.result_rows import Row
from riskspark.core.statistic import Computation, Statistic, Total, together
from riskspark.inputs.values import level_order, range_labels
from riskspark.kernels.sums import Tally, total_by
from riskspark.statistics.batch import Batch

_BITS_AFTER_THE_SIGN = 63
_ROUNDING = 1e-12
"""A running weight that is short of a decile's share by less than this has reached it."""


@dataclass(frozen=True)
class Groups:
    """The groups of one grouping, as the tables name them."""

    name: str
    labels: Sequence[str | None]
    edges: Sequence[float] | None = None
    """If the groups are ranges, group k runs from `edges[k]` to `edges[k + 1]`."""

    def __len__(self) -> int:
        return len(self.labels)

    def columns(self, group: int) -> Row:
        """Return the columns of `calibration` that name the group at this position."""
        columns: Row = {"grouping": self.name, "group": self.labels[group], "group_order": group + 1}
        if self.edges:
            columns |= {"group_lower": self.edges[group], "group_upper": self.edges[group + 1]}
        return columns


class Grouping(Groups, ABC):
    """Groups such that each person is in exactly one, for the whole of follow-up."""

    @property
    def key(self) -> tuple[str, ...]:
        """What tells this grouping from others, such as another model's deciles."""
        return "group", self.name

    @abstractmethod
    def codes(self, batch: Batch) -> Ints:
        """Return the position of each person's group."""


class Everyone(Grouping):
    """The whole cohort as one group."""

    def __init__(self) -> None:
        super().__init__("overall", ["all"])

    def codes(self, batch: Batch) -> Ints:
        """Put everyone in group 0."""
        return np.zeros(len(batch), dtype=np.int64)


class ByColumn(Grouping):
    """One group for each value of the column that the grouping is named after."""

    def codes(self, batch: Batch) -> Ints:
        """Return the position of each person's value among the labels."""
        return batch.labels[self.name].coded_as(list(self.labels))


class ByRisk(Grouping):
    """Ranges of one model's predicted risk over the first horizon.

    A risk that equals a cut goes to the group above if the ranges are closed on the left, and to the group
    below if they are closed on the right.
    """

    def __init__(
        self, name: str, labels: list[str], cuts: Sequence[float], model: str, closed: Literal["left", "right"]
    ) -> None:
        super().__init__(name, labels, [0.0, *cuts, 1.0])
        self._cuts = np.array(cuts)
        self._model = model
        self._side_of_a_tie: Literal["left", "right"] = "right" if closed == "left" else "left"

    @property
    def key(self) -> tuple[str, ...]:
        """What tells this grouping from others. Each model has its own."""
        return "group", self.name, self._model

    def codes(self, batch: Batch) -> Ints:
        """Return the position of the range that holds each person's risk."""
        return np.searchsorted(self._cuts, batch.predictions[self._model].risk, self._side_of_a_tie)


def age_labels(cuts: Sequence[float]) -> list[str]:
    """Return the labels of the age bands that these cuts make."""
    return range_labels([f"{age:.10g}" for age in cuts])


def risk_groups(model: str, cuts: Sequence[float]) -> ByRisk:
    """Return the groups at fixed cuts of risk. A risk that equals a cut is in the higher group."""
    labels = range_labels([f"{100 * cut:.10g}%" for cut in cuts])
    return ByRisk("risk_group", labels, cuts, model, closed="left")


class Deciles(ByRisk):
    """The tenths of the cohort by predicted risk. A risk that equals a cut is in the lower decile."""

    def __init__(self, model: str, cuts: Sequence[float], highest: float) -> None:
        super().__init__("decile", [str(k) for k in range(1, 11)], cuts, model, closed="right")
        self.ends = (0, int(np.searchsorted(cuts, highest)))
        """The lowest and the highest decile with anyone in it: ties can leave the tenth empty."""

    def quintiles(self) -> ByRisk:
        """Return the fifths of the cohort, each of which is two neighbouring deciles."""
        every_second_cut = self._cuts[1::2].tolist()
        return ByRisk("quintile", [str(k) for k in range(1, 6)], every_second_cut, self._model, closed="right")


def tally_risks(model: str, limits: Limits) -> Total[Batch, Tally]:
    """Return the statistic that adds up the weight at each risk, to as many bits as there is room for."""
    return Total(partial(_tally_in_bin, model, 0, _BITS_AFTER_THE_SIGN, limits.risk_tally_rows))


def _tally_in_bin(model: str, leading_bits: int, shift: int, most_bins: int, batch: Batch) -> Tally:
    """Tally the risks whose bits, without the last `shift` of them, are `leading_bits`."""
    bits = risk_bits(batch.predictions[model].risk)
    in_bin = bits >> shift == leading_bits
    distinct, position = np.unique(bits[in_bin], return_inverse=True)
    return Tally.of(distinct, total_by(position, batch.weight[in_bin])[:, None], most_bins)


def deciles(model: str, tally: Tally, limits: Limits) -> Computation[Deciles]:
    """Find the exact deciles from the result of `tally_risks`.

    Cut k is the smallest risk that has at least k/10 of the weight at or below it, so ties stay together. If
    the tally could not keep all of the risks' bits, another pass looks inside the bins that hold the cuts.
    """
    weight = tally.sums.sum()
    ranks = [weight * (k / 10 - _ROUNDING) for k in range(1, 11)]
    *cuts, highest = yield from together(*(_risk_at_rank(model, tally, rank, limits) for rank in ranks))
    return Deciles(model, cuts, highest)


def _risk_at_rank(model: str, tally: Tally, rank: float, limits: Limits) -> Computation[float]:
    """Find the smallest risk that has at least the weight `rank` at or below it."""
    while True:
        running_weight: Floats = np.cumsum(tally.sums)
        position = min(int(np.searchsorted(running_weight, rank)), len(running_weight) - 1)
        key = tally.keys[position]
        if tally.shift == 0:
            return float(key.view(np.float64))
        rank -= running_weight[position] - tally.sums[position, 0]
        tally = yield Total(partial(_tally_in_bin, model, int(key), tally.shift, limits.risk_tally_rows))


@dataclass(frozen=True)
class Levels(Statistic[Batch, set[str | None], ByColumn]):
    """A column's values, fixed once for all partitions. More than `most` of them are an error."""

    column: str
    most: int

    def summarise(self, batch: Batch) -> set[str | None]:
        """Return the values in this batch."""
        return self._checked(batch.labels[self.column].present())

    def merge(self, left: set[str | None], right: set[str | None]) -> set[str | None]:
        """Return the values in either."""
        return self._checked(left | right)

    def finish(self, summary: set[str | None]) -> ByColumn:
        """Put the values in order: numbers, then text, then the blank."""
        return ByColumn(self.column, sorted(summary, key=level_order))

    def _checked(self, levels: set[str | None]) -> set[str | None]:
        if len(levels) > self.most:
            raise InputError(
                f"The column {self.column} has more than {self.most:,} values, too many to treat as groups: "
                "put them in broader groups first."
            )
        return levels
