"""Who was at risk at each event time, and the estimators that need no more than that.

The event times are shipped sorted, and each partition adds its people into the gaps between them. People in
one gap have the same influence on every curve, so the driver gets exact variances from the gaps' sums.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from riskspark.core.arrays import CENSORED, COMPETING, DISEASE, Floats, Ints, Mask
from riskspark.core.errors import InputError
from riskspark.core.statistic import Statistic
from riskspark.kernels.sums import Tally, accumulated, from_the_end, sum_by, total_by
from riskspark.statistics.samples import Sample
from riskspark.statistics.sampling import SamplingDesign

AT_END, BEYOND, _STATES = 3, 4, 5
"""Beside the event codes: censored exactly at the end, and followed past it."""
NO_END = 1 << 60
MOST_CELLS = 40_000_000
MOST_UNKNOWN = 0.01


def place(times: Ints, end: int, sample: Sample) -> tuple[Ints, Ints]:
    """At how many of the event times each person was at risk, and how their follow-up to `end` closed."""
    state = np.where((sample.time == end) & (sample.event == CENSORED), AT_END, sample.event)
    return np.searchsorted(times, sample.time, side="right"), np.where(sample.time > end, BEYOND, state)


@dataclass(frozen=True)
class Curve:
    """A step function of time. A person's influence on its value v is `alpha - v * beta`."""

    value: Floats
    """After none, one, ... of the event times."""
    alpha: Floats
    beta: Floats
    """Both [state, event times at risk for]."""

    def influence(self, slot: Ints, state: Ints, after: Ints) -> Floats:
        """[person, time], on the values after these numbers of event times."""
        at = np.where(slot[:, None] <= after, state[:, None], CENSORED), np.minimum(slot[:, None], after)
        return self.alpha[at] - self.value[after] * self.beta[at]


@dataclass(frozen=True)
class RiskSets:
    """People in cells of `slot`, `state` (both as from `place`) and sampling unit."""

    times: Ints
    slot: Ints
    state: Ints
    unit: Ints
    people: Floats
    weight: Floats
    own: Floats
    shared: Floats
    design: SamplingDesign

    @cached_property
    def _leaving(self) -> Floats:
        """[slot, state]"""
        cell = self.slot * _STATES + self.state
        return total_by(cell, self.weight, (len(self.times) + 1) * _STATES).reshape(-1, _STATES)

    @cached_property
    def at_risk(self) -> Floats:
        return from_the_end(self._leaving.sum(axis=1))[1:]

    def events(self, *causes: int) -> Floats:
        return self._leaving[1:, causes].sum(axis=1)

    def staying(self, *causes: int) -> Floats:
        """Those at risk less these events: exactly zero when nobody is left."""
        return np.append(self.at_risk, 0.0)[1:] + np.delete(self._leaving[1:], causes, axis=1).sum(axis=1)

    def survival(self, *causes: int) -> Floats:
        """Kaplan-Meier, after none, one, ... of the event times."""
        return np.concatenate([[1.0], np.cumprod(self.staying(*causes) / self.at_risk)])

    def reaches_end(self) -> bool:
        """Whether the risks by the end are known: someone got there, or in effect everyone had an event.

        If the last at risk have an event, the estimator gives their fate to all the censored that it had not
        yet given one. That is no knowledge unless those are few.
        """
        if (self.state >= AT_END).any():
            return True
        if not len(self.times) or self.staying(DISEASE, COMPETING)[-1] > 0:
            return False
        return bool(
            self.survival(DISEASE, COMPETING)[-2] - self.at_risk[-1] / self.weight.sum() <= MOST_UNKNOWN
        )

    def _by_state(self, at_risk: Floats, *at_events: tuple[int, Floats]) -> Floats:
        table = np.tile(accumulated(at_risk), (_STATES, 1))
        for cause, jump in at_events:
            table[cause, 1:] += jump
        return table

    def count(self, cause: int) -> Curve:
        """Brentnall & Cuzick 19."""
        none = np.zeros(len(self.times))
        return Curve(
            accumulated(self.events(cause)), self._by_state(none, (cause, none + 1)), self._by_state(none)
        )

    def nelson_aalen(self, cause: int) -> Curve:
        """Brentnall & Cuzick 21."""
        steps = self.events(cause) / self.at_risk
        alpha = self._by_state(-steps / self.at_risk, (cause, 1 / self.at_risk))
        return Curve(accumulated(steps), alpha, self._by_state(0 * steps))

    def aalen_johansen(self, cause: int, *causes: int) -> Curve:
        """Brentnall & Cuzick 25, with `causes` ending survival. This cause alone gives 1 - Kaplan-Meier."""
        before = self.survival(*causes)[:-1] / self.at_risk
        steps = before * self.events(cause)
        risk, per_stayer = np.cumsum(steps), inverse(self.staying(*causes))
        greenwood = self.events(*causes) / self.at_risk * per_stayer
        alpha = self._by_state(
            -steps / self.at_risk - risk * greenwood, (cause, before), *((c, risk * per_stayer) for c in causes)
        )
        beta = self._by_state(-greenwood, *((c, per_stayer) for c in causes))
        return Curve(np.minimum(accumulated(steps), 1.0), alpha, beta)

    def variance(self, influence: Floats) -> float:
        """Of an estimate with this influence in each cell."""
        between = self.design.between(self.design.by_unit(self.shared, self.unit, influence))
        return max(float(self.own @ influence**2 + between), 0.0)

    def variances(self, curve: Curve, after: Ints) -> Floats:
        """Of a curve's values after these increasing numbers of event times, at one look at each cell."""
        alpha, beta, value = (
            curve.alpha[self.state, self.slot],
            curve.beta[self.state, self.slot],
            curve.value[after],
        )
        still_at_risk = curve.alpha[CENSORED, after] - value * curve.beta[CENSORED, after]
        span, spans = np.searchsorted(after, self.slot), len(after) + 1
        own = sum_by(span, spans, self.own * np.stack([alpha**2, alpha * beta, beta**2, np.ones(len(span))]))
        aa, ab, bb = np.cumsum(own[:-1, :3], axis=0).T
        variance = aa - 2 * value * ab + value**2 * bb + from_the_end(own[1:, 3]) * still_at_risk**2
        variance[variance < 1e-13 * aa] = 0.0
        if units := self.design.units:
            parts = self.shared * np.stack([alpha, beta, np.ones(len(span))])
            sums = sum_by(span * units + self.unit, spans * units, parts).reshape(spans, units, 3)
            a, b = np.cumsum(sums[:-1, :, :2], axis=0).T
            variance += self.design.between(a - value * b + from_the_end(sums[1:, :, 2]).T * still_at_risk)
        return np.maximum(variance, 0.0)


def inverse(values: Floats) -> Floats:
    """1 / value, or 0 where the value is 0."""
    return np.divide(1.0, values, out=np.zeros(np.shape(values)), where=values != 0)


class FindRiskSets(Statistic[Sample, Tally, RiskSets]):
    """The executors count only those without an event by the end: the driver has the others already."""

    def __init__(self, events: Sample, design: SamplingDesign, end: int = NO_END) -> None:
        events = events[(events.time <= end) & (events.event != CENSORED)]
        self._times = np.unique(events.time)
        self._design, self._end, self._units = design, end, max(design.units, 1)
        self._of_events = self._cells(events)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_of_events"}

    def _cells(self, sample: Sample, counted: Mask | slice = slice(None)) -> Tally:
        slot, state = place(self._times, self._end, sample)
        cell = ((slot * _STATES + state) * self._units + sample.unit)[counted]
        sums = [np.ones(len(cell))]
        if self._design.weighted:
            weight = sample.weight[counted]
            sums += [weight, *self._design.coefficients(weight, sample.unit[counted])]
        return Tally.of(cell, np.column_stack(sums))

    def summarise(self, batch: Sample) -> Tally:
        return self._cells(batch, (batch.event == CENSORED) | (batch.time > self._end))

    def merge(self, left: Tally, right: Tally) -> Tally:
        if len((both := left + right).keys) > MOST_CELLS:
            raise InputError(
                f"Event times by sampling units make more than {MOST_CELLS:,} cells: use broader strata or "
                "clusters, or give follow-up in whole days."
            )
        return both

    def finish(self, summary: Tally) -> RiskSets:
        summary += self._of_events
        cell, unit = np.divmod(summary.keys, self._units)
        sums = list(np.ascontiguousarray(summary.sums.T))
        people, weight, own, shared = sums if self._design.weighted else sums * 4
        return RiskSets(
            self._times, cell // _STATES, cell % _STATES, unit, people, weight, own, shared, self._design
        )
