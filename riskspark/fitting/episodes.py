"""Each row's follow-up on a model's time scale, whole or split at cut points."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, Ints, Mask, ticks
from riskspark.fitting.fitter import study_of
from riskspark.formulas.time_scale import TimeScaleName
from riskspark.statistics.batch import Batch


def start_and_stop(batch: Batch, scale: TimeScaleName) -> tuple[Floats, Floats]:
    """Return the age, or the years since entry, at which each row starts and at which it stops."""
    start = batch.entry_age if scale == "age" else study_of(batch).start
    return start, start + batch.follow_up


class Episodes(NamedTuple):
    """Follow-up in pieces (start, stop], none of which crosses a cut point."""

    row: Ints
    """The row of the batch that each episode is part of."""
    band: Ints
    """The number of cut points at or before its start."""
    start: Floats
    stop: Floats
    is_last: Mask
    """Whether it ends where its row does, and so has the row's event."""

    def only(self, kept: Mask) -> "Episodes":
        """Return some of the episodes."""
        if kept.all():
            return self
        return Episodes(self.row[kept], self.band[kept], self.start[kept], self.stop[kept], self.is_last[kept])


def split_follow_up(start: Floats, stop: Floats, cuts: Sequence[float] | Floats) -> Episodes:
    """Split each row's (start, stop] at the cut points. A time that ties with a cut is in the band it ends."""
    rows = len(start)
    if not len(cuts):
        return Episodes(np.arange(rows), np.zeros(rows, np.int64), start, stop, np.ones(rows, bool))

    edges = np.array([-np.inf, *cuts, np.inf])
    cut_ticks = ticks(edges[1:-1])
    first_band = np.searchsorted(cut_ticks, ticks(start), side="right")
    last_band = np.maximum(np.searchsorted(cut_ticks, ticks(stop)), first_band)
    episodes_of_row = last_band - first_band + 1
    first_episode = np.cumsum(episodes_of_row) - episodes_of_row

    row = np.repeat(np.arange(rows), episodes_of_row)
    band = np.arange(len(row)) - (first_episode - first_band)[row]
    is_last = band == last_band[row]
    return Episodes(
        row,
        band,
        start=np.where(band == first_band[row], start[row], edges[band]),
        stop=np.where(is_last, stop[row], edges[band + 1]),
        is_last=is_last,
    )
