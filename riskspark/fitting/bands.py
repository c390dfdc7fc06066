"""Bands of age or of follow-up: their default breaks, their names, and what falls outside them."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from riskspark.core.arrays import CENSORED, TIE, Floats, Mask
from riskspark.core.notes import Note, PeopleCount
from riskspark.core.statistic import Computation, Total
from riskspark.fitting.episodes import start_and_stop
from riskspark.formulas.time_scale import TimeScaleName
from riskspark.inputs.strata import Strata
from riskspark.inputs.values import range_labels
from riskspark.statistics.batch import Batch

DEFAULT_WIDTH: dict[TimeScaleName, float] = {"age": 5.0, "follow_up": 1.0}
"""The years in a band, unless a model has `breaks`."""
MOST_BREAKS = 1000
"""The longest list that `breaks` may be."""
BANDS_IN_A_NOTE = 8
"""A note names no more bands than this."""


def default_breaks(scale: TimeScaleName, first: float, last: float) -> Floats:
    """Return the multiples of the default width that just cover the times from `first` to `last`."""
    width = DEFAULT_WIDTH[scale]
    return width * np.arange(math.floor(first / width + TIE), math.ceil(last / width - TIE) + 1.0)


def names_around(cuts: Sequence[float]) -> list[str]:
    """Name the bands that cut points make, including those before the first and after the last."""
    if not len(cuts):
        return ["all ages"]
    return range_labels([f"{cut:.10g}" for cut in cuts])


def names_between(breaks: Floats) -> list[str]:
    """Name the bands from the first break to the last."""
    return names_around(breaks.tolist())[1:-1]


def names_in_strata(bands: list[str], strata: Strata) -> list[str]:
    """Name each band of each stratum, with the strata changing slowest."""
    if not strata.columns:
        return bands
    return [f"{strata.label(stratum)}: {band}" for stratum in range(len(strata)) for band in bands]


def first_gap(is_known: Mask) -> int | None:
    """Find the first band of [stratum, band] that is not known, though bands on both sides of it are.

    The answer counts on through the strata. It is None if there is no such band.
    """
    known_before = np.maximum.accumulate(is_known, axis=1)
    known_after = np.maximum.accumulate(is_known[:, ::-1], axis=1)[:, ::-1]
    gaps = np.flatnonzero(known_before & known_after & ~is_known)
    return int(gaps[0]) if len(gaps) else None


def _sums_outside(scale: TimeScaleName, model: str | None, first: float, last: float, batch: Batch) -> Floats:
    """Count the rows, person-years and events that lie outside (first, last]."""
    start, stop = start_and_stop(batch, scale)
    if model:
        start = batch.hazards(model).factored.start(batch.entry_age)
        stop = start + batch.follow_up
    years_inside = np.clip(stop, first, last) - np.clip(start, first, last)
    years_outside = batch.follow_up - years_inside
    partly_outside = years_outside > TIE
    ends_outside = (stop <= first + TIE) | (stop > last + TIE)
    event_outside = (batch.event != CENSORED) & ends_outside
    return np.array([partly_outside.sum(), years_outside[partly_outside].sum(), event_outside.sum()])


def note_follow_up_outside(
    scale: TimeScaleName, breaks: Floats, model: str | None = None
) -> Computation[list[Note]]:
    """Count the follow-up that lies outside the breaks, in one pass, and note it if there is any.

    If the breaks are on the time scale of an existing `model`, years since entry are as that model counts them.
    """
    sums = yield Total(partial(_sums_outside, scale, model, breaks[0], breaks[-1]))
    rows, years, events = sums.tolist()
    if not rows:
        return []
    note = Note(
        "follow_up_outside_breaks",
        "outside its breaks, {years:,.1f} person-years of {people:,.0f} people were left out, "
        "with {events:,.0f} events",
        years=years,
        people=PeopleCount(rows),
        events=PeopleCount(events),
    )
    return [note]
