"""Observed against expected through follow-up time. Brentnall & Cuzick 19 to 26, and their Figure 2.

Everything is computed on the event times, and then read at the times of a grid.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from riskspark.core.arrays import CAUSES, COMPETING, DISEASE, TIE, Floats, Ints, ticks
from riskspark.core.horizons import Horizon
from riskspark.core.metrics import MetricSpec, Scale, define_metric
from riskspark.core.result_rows import ResultRows, Row
from riskspark.core.statistic import Computation, Total, once, ready, together
from riskspark.statistics.batch import Batch
from riskspark.statistics.calibration.expected_curves import Expected, expected_curves
from riskspark.statistics.estimates import as_point
from riskspark.statistics.inference import poisson_limits, positive
from riskspark.statistics.risk_sets import NO_END, Curve, FindRiskSets, RiskSets, inverse, place
from riskspark.statistics.samples import Sample, View
from riskspark.statistics.sampling import SamplingDesign, Spread

MOST_STEPS = 40
SLICE_ROWS = 2048
_OBSERVED = {
    "count": "count",
    "hazard": "hazard",
    "net_risk_at_entry": "net_risk",
    "net_risk_at_risk": "net_risk",
    "absolute_risk": "absolute_risk",
}
"""Each expected curve, and the observed one that it is set against."""

_PEOPLE = "the people"
_EVENTS_SO_FAR = "the people, and the events before and after the point, in all and within its year"


def _define_curve(
    name: str, label: str, definition: str, reveals: str, highest: float = math.inf, scale: Scale = "log"
) -> MetricSpec:
    """Define a curve through follow-up time. None of them is ever negative."""
    return define_metric(
        MetricSpec(
            name=name,
            label=label,
            definition=definition,
            table="curves",
            lowest=0.0,
            highest=highest,
            scale=scale,
            reveals=reveals,
        )
    )


OBSERVED_IN_YEAR = _define_curve(
    "observed_in_year",
    "observed events in the year",
    "The number of events in follow-up year x.",
    "the people, and the events in the year",
    scale="natural",
)
OBSERVED_COUNT = _define_curve(
    "observed_count", "observed events", "The number of events by time x.", _EVENTS_SO_FAR, scale="natural"
)
OBSERVED_HAZARD = _define_curve(
    "observed_hazard",
    "observed cumulative hazard",
    "The Nelson-Aalen estimate of the cumulative hazard by time x.",
    _EVENTS_SO_FAR,
)
OBSERVED_NET_RISK = _define_curve(
    "observed_net_risk",
    "observed net risk",
    "One minus the Kaplan-Meier estimate at time x, with events of the other cause censored.",
    _EVENTS_SO_FAR,
    highest=1.0,
)
OBSERVED_ABSOLUTE_RISK = _define_curve(
    "observed_absolute_risk",
    "observed absolute risk",
    "The Aalen-Johansen estimate of the absolute risk by time x.",
    _EVENTS_SO_FAR,
    highest=1.0,
)

EXPECTED_IN_YEAR = _define_curve(
    "expected_in_year",
    "expected events in the year",
    "The model's hazard, summed over the time that people were at risk in follow-up year x.",
    _PEOPLE,
    scale="natural",
)
EXPECTED_COUNT = _define_curve(
    "expected_count",
    "expected events",
    "The model's hazard, summed over the time that people were at risk up to time x.",
    _PEOPLE,
    scale="natural",
)
EXPECTED_HAZARD = _define_curve(
    "expected_hazard",
    "expected cumulative hazard",
    "The model's mean hazard among those at risk, integrated up to time x.",
    _PEOPLE,
)
EXPECTED_NET_RISK_AT_ENTRY = _define_curve(
    "expected_net_risk_at_entry",
    "expected net risk, of everyone at entry",
    "The mean over everyone of 1 - exp(-H), where H is the person's cumulative hazard from entry to time x.",
    _PEOPLE,
    highest=1.0,
)
EXPECTED_NET_RISK_AT_RISK = _define_curve(
    "expected_net_risk_at_risk",
    "expected net risk, of those at risk",
    "It is 1 - exp(-H), where H is the expected cumulative hazard.",
    _PEOPLE,
    highest=1.0,
)
EXPECTED_ABSOLUTE_RISK = _define_curve(
    "expected_absolute_risk",
    "expected absolute risk",
    "The mean over everyone of the model's absolute risk from entry to time x.",
    _PEOPLE,
    highest=1.0,
)


@dataclass(frozen=True)
class CurvePair:
    """An expected curve, the observed curve that it is set against, and their ratio."""

    observed: MetricSpec
    expected: MetricSpec
    ratio: MetricSpec


def _define_pair(ratio_name: str, observed: MetricSpec, expected: MetricSpec) -> CurvePair:
    """Define the ratio of an observed curve to an expected one."""
    ratio = _define_curve(
        ratio_name,
        f"O/E of {expected.label.removeprefix('expected ')}",
        f"The curve `{observed.name}` divided by the curve `{expected.name}`.",
        _EVENTS_SO_FAR,
    )
    return CurvePair(observed, expected, ratio)


CURVE_PAIRS = (
    _define_pair("oe_count", OBSERVED_COUNT, EXPECTED_COUNT),
    _define_pair("oe_hazard", OBSERVED_HAZARD, EXPECTED_HAZARD),
    _define_pair("oe_net_risk_at_entry", OBSERVED_NET_RISK, EXPECTED_NET_RISK_AT_ENTRY),
    _define_pair("oe_net_risk_at_risk", OBSERVED_NET_RISK, EXPECTED_NET_RISK_AT_RISK),
    _define_pair("oe_absolute_risk", OBSERVED_ABSOLUTE_RISK, EXPECTED_ABSOLUTE_RISK),
)


class OneModel(View):
    """Follow-up cut at the model's last age, with the model's hazards."""

    def outcomes(self, batch: Batch) -> tuple[Floats, Ints]:
        return batch.followed(self.models[0])

    def risks(self, batch: Batch) -> dict[Any, Floats]:
        spans = {"years": self.outcomes(batch)[0], "years in range": batch.years_in_range(self.models[0])}
        return super().risks(batch) | spans

    def __call__(self, batch: Batch) -> Sample:
        return replace(super().__call__(batch), hazards=batch.predictions[self.models[0]].hazards)


def time_grid(longest: int) -> Floats:
    """Even steps from 0 to the longest follow-up or just past it, with every whole year among them."""
    years = longest * TIE
    per_year = next((k for k in (100, 20, 10, 4, 2) if years * k <= MOST_STEPS), 1)
    return np.arange(math.ceil(years * per_year - 1e-7) + 1) / per_year


def _observed(sets: RiskSets, cause: int) -> dict[str, Curve]:
    return {
        "count": sets.count(cause),
        "hazard": sets.nelson_aalen(cause),
        "net_risk": sets.aalen_johansen(cause, cause),
        "absolute_risk": sets.aalen_johansen(cause, DISEASE, COMPETING),
    }


@dataclass(frozen=True)
class _Ratios:
    """In a weighted sample the expected curves are estimates too, so a ratio's variance takes a pass."""

    design: SamplingDesign
    times: Ints
    after: Ints
    observed: dict[int, dict[str, Curve]]
    expected: Expected

    def __call__(self, sample: Sample) -> Spread:
        return reduce(add, map(self._spread, sample.slices(SLICE_ROWS)))

    def _spread(self, sample: Sample) -> Spread:
        """Of the log ratios, in the order [curve, cause, time]."""
        slot, state = place(self.times, NO_END, sample)
        columns = []
        curves = self.expected.curves().items()
        for (name, expected), on_expected in zip(curves, self.expected.influences(sample), strict=True):
            for cause, own in self.observed.items():
                curve = own[_OBSERVED[name]]
                on_observed = curve.influence(slot, state, self.after) * inverse(curve.value[self.after])
                columns.append(on_observed - on_expected[:, :, cause - 1] * inverse(expected[:, cause - 1]))
        return self.design.spread(sample.weight, sample.unit, np.nan_to_num(np.hstack(columns)), joint=False)


def _band(name: str, value: float, se: float, weighted: bool) -> Row:
    if name != "count":
        return as_point(positive(value, se, math.inf if name == "hazard" else 1.0))
    if weighted and not se:
        return {"y": value}
    lower, upper = poisson_limits(value, se**2 / value if weighted else 1.0)
    return {"y": value, "lower": lower, "upper": upper}


def _profile(keys: list[Any], sample: Sample) -> "_Profile":
    competing = bool(sample.hazards and sample.hazards.has_competing)
    sums = np.array([sample.weight @ sample.values[key] for key in keys])
    return _Profile(int(sample.time.max(initial=0)), competing, sums)


@dataclass(frozen=True)
class _Profile:
    longest: int
    expects_competing: bool
    risks: Floats

    def __add__(self, other: "_Profile") -> "_Profile":
        competing = self.expects_competing or other.expects_competing
        return _Profile(max(self.longest, other.longest), competing, self.risks + other.risks)


def time_curves(
    events: Sample,
    design: SamplingDesign,
    grid: Floats,
    exits: Ints | None,
    horizons: Sequence[tuple[str, Horizon]],
    both_causes: bool,
) -> Computation[ResultRows]:
    """For one population. A model without hazards has no `exits`, and expects a risk only at its `horizons`."""
    sets, profile, expected = yield from together(
        once(FindRiskSets(events, design)),
        once(Total(partial(_profile, list(horizons)))),
        ready(None) if exits is None else expected_curves(grid, exits),
    )
    found = ResultRows()
    if not profile.longest:
        return found
    after = np.searchsorted(sets.times, ticks(grid[1:]), side="right")
    causes = [DISEASE, *[COMPETING] * (both_causes and profile.expects_competing)]
    observed = {cause: _observed(sets, cause) for cause in causes}
    log_variances = None
    if expected and design.weighted:
        spread = yield Total(_Ratios(design, sets.times, after, observed, expected))
        log_variances = np.maximum(design.variance(spread), 0).reshape(len(_OBSERVED), len(causes), -1)

    for index, cause in enumerate(causes):
        rows = _Rows(sets, cause, grid, after, profile.longest)
        bands = {name: rows.observed(name, curve) for name, curve in observed[cause].items()}
        for k, (name, values) in enumerate(expected.curves().items() if expected else ()):
            variance = None if log_variances is None else log_variances[k, index]
            rows.expected(name, values[:, cause - 1], bands[_OBSERVED[name]], variance)
        rows.by_year(expected.count[:, cause - 1] if expected else None)
        found.include(rows, cause=CAUSES[cause - 1])
    people = {"cells": (sets.people.sum(),)}
    for (_, horizon), total in zip(horizons, profile.risks, strict=True) if exits is None else ():
        point = {"x": horizon.value, "y": total / sets.weight.sum(), "cause": "disease"}
        found.add("curves", curve="expected_absolute_risk", **point, **people)
    return found


class _Rows(ResultRows):
    """One cause's curves. Counts run to the first step past the longest follow-up; the rest stop before."""

    def __init__(self, sets: RiskSets, cause: int, grid: Floats, after: Ints, longest: int) -> None:
        super().__init__()
        self._sets, self._cause, self._grid, self._after = sets, cause, grid, after
        self._counted, self._followed = (
            int((ticks(grid[:-1]) < longest).sum()),
            int((ticks(grid[1:]) <= longest).sum()),
        )
        self._per_year, own = round(1 / grid[1]), sets.state == cause
        self._people = sets.people.sum()
        self._events = np.cumsum(np.bincount(sets.slot[own], sets.people[own], len(sets.times) + 1))[after]

    def _point(self, curve: str, k: int, point: Row) -> None:
        so_far = self._events[k]
        start = k - k % self._per_year  # the yearly counts are published too, so those within a year matter
        year = np.append(0, self._events)[[start, min(start + self._per_year, len(self._events))]]
        parts = [so_far, self._events[-1] - so_far, so_far - year[0], year[1] - so_far]
        cells = {"running": [so_far], "cells": [self._people, *parts]}
        self.add("curves", curve=curve, x=self._grid[k + 1], **point, **cells)

    def observed(self, name: str, curve: Curve) -> list[Row]:
        values, errors = curve.value[self._after], np.sqrt(self._sets.variances(curve, self._after))
        steps = range(self._counted if name == "count" else self._followed)
        bands = [_band(name, values[k], errors[k], self._sets.design.weighted) for k in steps]
        for k, band in enumerate(bands):
            self._point(f"observed_{name}", k, band)
        return bands

    def expected(self, name: str, values: Floats, bands: list[Row], log_variance: Floats | None) -> None:
        for k, band in enumerate(bands):
            if not math.isnan(values[k]):
                self.add(
                    "curves",
                    curve=f"expected_{name}",
                    x=self._grid[k + 1],
                    y=values[k],
                    cells=[self._people],
                )
            if values[k] > 0:
                ratio = {column: value / values[k] for column, value in band.items() if value is not None}
                if log_variance is not None:
                    ratio = _band(
                        "count" if name == "count" else "hazard",
                        ratio["y"],
                        ratio["y"] * math.sqrt(log_variance[k]),
                        True,
                    )
                self._point(f"oe_{name}", k, ratio)

    def by_year(self, expected: Floats | None) -> None:
        sets, per_year = self._sets, self._per_year
        ends = [min(k + per_year, len(self._after)) - 1 for k in range(0, self._counted, per_year)]
        own = sets.state == self._cause
        for year, (start, end) in enumerate(zip([-1, *ends], ends, strict=False), start=1):
            during = (
                own & (sets.slot <= self._after[end]) & (sets.slot > (self._after[start] if start >= 0 else 0))
            )
            se = math.sqrt(sets.variance(during * 1.0)) if sets.design.weighted else 0.0
            band = _band("count", float(sets.weight[during].sum()), se, sets.design.weighted)
            cells = {"cells": [self._people, sets.people[during].sum()]}
            self.add("curves", curve="observed_in_year", x=float(year), **band, **cells)
            if expected is not None:
                count = expected[end] - (expected[start] if start >= 0 else 0.0)
                self.add("curves", curve="expected_in_year", x=float(year), y=count, cells=[self._people])
