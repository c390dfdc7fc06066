"""The rows of a regression: who is at risk in which event time, band or matched set."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from riskspark.core.arrays import CENSORED, DISEASE, Floats, Ints, Mask, ticks
from riskspark.fitting.data_summary import on_clock
from riskspark.fitting.fitter import study_of
from riskspark.formulas.expressions import Variables
from riskspark.formulas.formula import Formula
from riskspark.formulas.time_scale import TimeScale
from riskspark.inputs.strata import Strata
from riskspark.kernels.pairs import at_or_below
from riskspark.kernels.partial_likelihood import CASE, CENSORED_AT_SLOT, NO_EVENT, OTHER_EVENT, Cells
from riskspark.statistics.batch import Batch

TIME_BITS = 36
"""A slot's key is its stratum, then this many bits for its time in ticks."""


class Episodes(NamedTuple):
    """Follow-up in pieces (start, stop].

    Piece i is of row `row[i]`, and lies in the band that ends at cut `band[i]`.
    """

    row: Ints
    band: Ints
    start: Floats
    stop: Floats
    final: Mask

    def only(self, kept: Mask) -> "Episodes":
        return self if kept.all() else Episodes(*(part[kept] for part in self))  # type: ignore[arg-type]


def episodes(start: Floats, stop: Floats, cuts: Sequence[float] | Floats) -> Episodes:
    if not len(cuts):
        return Episodes(
            np.arange(len(start)), np.zeros(len(start), np.int64), start, stop, np.ones(len(start), bool)
        )
    edges = np.array([-np.inf, *cuts, np.inf])
    first = np.searchsorted(ticks(edges[1:-1]), ticks(start), side="right")
    last = np.maximum(np.searchsorted(ticks(edges[1:-1]), ticks(stop)), first)
    row = np.repeat(np.arange(len(start)), pieces := last - first + 1)
    band = np.arange(len(row)) - (np.cumsum(pieces) - pieces - first)[row]
    final = band == last[row]
    begins = np.where(band == first[row], start[row], edges[band])
    return Episodes(row, band, begins, np.where(final, stop[row], edges[band + 1]), final)


@dataclass(frozen=True, eq=False)
class Slots(ABC):
    """One cause's regression. The columns of its formulas stand side by side."""

    formulas: Sequence[Formula]
    clock: TimeScale
    strata: Strata
    event: int
    keys: Ints
    """Of the slots, in order."""

    @property
    def stratum(self) -> Ints:
        return self.keys >> TIME_BITS

    @property
    def opens(self) -> Mask:
        """Whether nobody is at risk in both a slot and the one before it."""
        return np.ones(len(self.keys), dtype=bool)

    @abstractmethod
    def _place(self, batch: Batch, stratum: Ints) -> tuple[Episodes, Ints, Ints, Floats | float]:
        """The pieces that are ever at risk, their first slots, the slots after their last, and their
        exposure."""

    def _during(self, variables: Variables, pieces: Episodes) -> Variables:
        return self.clock.during(variables, self.clock.period(pieces.stop))

    def _censored(self, pieces: Episodes, after: Ints) -> Ints | int:
        return NO_EVENT

    def cells(self, batch: Batch, weight: Floats) -> tuple[Cells, Ints]:
        """With the row of the batch that each is of."""
        study = study_of(batch)
        pieces, first, after, exposure = self._place(batch, self.strata.of(study.variables.labels, len(batch)))
        unsplit = len(pieces.row) == len(batch) and pieces.final.all()
        row: Any = slice(None) if unsplit else pieces.row  # which copies nothing
        variables = self._during(study.variables if unsplit else study.variables[row], pieces)
        x = [formula.matrix(variables) for formula in self.formulas]
        exposure = exposure * weight[row] * np.exp(sum(formula.offset(variables) for formula in self.formulas))
        happened = [~pieces.final, batch.event[row] == self.event, batch.event[row] != CENSORED]
        event = np.select(happened, [NO_EVENT, CASE, OTHER_EVENT], self._censored(pieces, after))
        codes = first.astype(np.int32), after.astype(np.int32), event.astype(np.int8), study.fold[row]
        rows = np.ones(len(first), dtype=np.int32)
        return Cells(x[0] if len(x) == 1 else np.hstack(x), *codes, exposure, weight[row], rows), pieces.row


class AtEventTimes(Slots):
    @property
    def times(self) -> Ints:
        return self.keys & ((1 << TIME_BITS) - 1)

    @property
    def opens(self) -> Mask:
        return np.diff(self.stratum, prepend=-1) > 0

    def _place(self, batch: Batch, stratum: Ints) -> tuple[Episodes, Ints, Ints, float]:
        pieces = episodes(*on_clock(batch, self.clock.scale), self.clock.cuts)
        own = stratum[pieces.row] << TIME_BITS
        first, after = (at_or_below(self.keys, own | ticks(it)) for it in (pieces.start, pieces.stop))
        return pieces.only(kept := first < after), first[kept], after[kept], 1.0

    def _censored(self, pieces: Episodes, after: Ints) -> Ints:
        return np.where(
            self.keys[after - 1] & ((1 << TIME_BITS) - 1) == ticks(pieces.stop), CENSORED_AT_SLOT, NO_EVENT
        )


@dataclass(frozen=True, eq=False)
class InBands(Slots):
    breaks: Floats

    def _place(self, batch: Batch, stratum: Ints) -> tuple[Episodes, Ints, Ints, Floats]:
        pieces = episodes(*on_clock(batch, self.clock.scale), cuts := np.union1d(self.breaks, self.clock.cuts))
        band = np.searchsorted(self.breaks, np.append(cuts, np.inf))[pieces.band] - 1
        pieces, band = pieces.only(kept := (band >= 0) & (band < len(self.breaks) - 1)), band[kept]
        slot = stratum[pieces.row] * (len(self.breaks) - 1) + band
        return pieces, slot, slot + 1, pieces.stop - pieces.start


class InSets(Slots):
    """A case-control study, whose `keys` are those of its matched sets; unmatched, it has one."""

    def _during(self, variables: Variables, pieces: Episodes) -> Variables:
        return variables.setting(self.clock.variable, pieces.start)

    def _place(self, batch: Batch, stratum: Ints) -> tuple[Episodes, Ints, Ints, float]:
        slot = np.minimum(np.searchsorted(self.keys, study_of(batch).person), len(self.keys) - 1)
        return episodes(*on_clock(batch, "age"), ()), slot, slot + 1, 1.0


def matched_sets(batch: Batch) -> list[Ints]:
    return [study_of(batch).person[batch.event == DISEASE]]
