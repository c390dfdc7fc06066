"""Observed against expected through follow-up time. Brentnall & Cuzick 19 to 26, and their Figure 2.

The observed curves are those of `survival_curves`, and the expected ones those of `expected_curves`. All are
computed on the event times, and then read at the times of a grid.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
from numpy.typing import NDArray

from riskspark.core.arrays import CAUSES, COMPETING, DISEASE, TIE, Floats, Ints
from riskspark.core.metrics import MetricSpec
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Total, once, ready, together
from riskspark.statistics.batch import Batch
from riskspark.statistics.calibration.expected_curves import (
    YEARS_FOLLOWED,
    YEARS_IN_RANGE,
    ExpectedCurves,
    expected_curves,
)
from riskspark.statistics.calibration.time_curve_rows import (
    CURVE_PAIRS,
    EXPECTED_ABSOLUTE_RISK,
    OBSERVED_ABSOLUTE_RISK,
    OBSERVED_COUNT,
    OBSERVED_HAZARD,
    OBSERVED_NET_RISK,
    CauseRows,
)
from riskspark.statistics.population import Population
from riskspark.statistics.risk_sets import ANY_EVENT, NO_END, FindRiskSets, RiskSets, exits_of, reciprocal
from riskspark.statistics.samples import RiskKey, Sample, View
from riskspark.statistics.sampling import SamplingDesign, VarianceSums
from riskspark.statistics.survival_curves import StepCurve, aalen_johansen, event_count, nelson_aalen

_STEPS_PER_YEAR = (100, 20, 10, 4, 2)
"""The grids that are tried, from the finest. If none is coarse enough, the step is a year."""
_STEP_ROUNDING = 1e-7
_SLICE_ROWS = 2048
"""The influences [person, time] are built for this many people at a time, which bounds their memory."""

_ObservedCurves = dict[MetricSpec, StepCurve]


class HazardView(View):
    """Gives one model's hazards, and follow-up that is cut at that model's last age."""

    def outcomes(self, batch: Batch) -> tuple[Floats, Ints]:
        """Return the follow-up and the event, censored at the model's last age."""
        return batch.followed(self.models[0])

    def values(self, batch: Batch) -> dict[Any, NDArray[Any]]:
        """Return the model's risks, the years of follow-up, and the years to the model's last age."""
        years_followed, _ = self.outcomes(batch)
        years = {YEARS_FOLLOWED: years_followed, YEARS_IN_RANGE: batch.years_in_range(self.models[0])}
        return super().values(batch) | years

    def __call__(self, batch: Batch) -> Sample:
        """Return the sample, with the model's hazards."""
        return replace(super().__call__(batch), hazards=batch.predictions[self.models[0]].hazards)


def time_grid(longest: int, most_steps: int) -> Floats:
    """Return even steps in years from 0 to the longest follow-up or just past it, with every whole year."""
    years = longest * TIE
    steps_per_year = next((steps for steps in _STEPS_PER_YEAR if years * steps <= most_steps), 1)
    return np.arange(math.ceil(years * steps_per_year - _STEP_ROUNDING) + 1) / steps_per_year


def _observed_curves(sets: RiskSets, cause: int) -> _ObservedCurves:
    return {
        OBSERVED_COUNT: event_count(sets, cause),
        OBSERVED_HAZARD: nelson_aalen(sets, cause),
        OBSERVED_NET_RISK: aalen_johansen(sets, cause, ending_survival=[cause]),
        OBSERVED_ABSOLUTE_RISK: aalen_johansen(sets, cause, ending_survival=ANY_EVENT),
    }


@dataclass(frozen=True)
class _SumRatioInfluences:
    """Adds up the influences on each log(O / E), in the order [pair of curves, cause, time].

    A person's influence is her influence on O over O, less her influence on E over E.
    """

    design: SamplingDesign
    event_times: Ints
    event_times_by_step: Ints
    observed: dict[int, _ObservedCurves]
    expected: ExpectedCurves

    def __call__(self, sample: Sample) -> VarianceSums:
        return reduce(add, map(self._sum_slice, sample.slices(_SLICE_ROWS)))

    def _sum_slice(self, sample: Sample) -> VarianceSums:
        exits = exits_of(sample, self.event_times, NO_END)
        steps = self.event_times_by_step
        influences = []
        expectations = zip(CURVE_PAIRS, self.expected.curves(), self.expected.influences(sample), strict=True)
        for pair, expected, on_expected in expectations:
            for cause, observed_curves in self.observed.items():
                observed = observed_curves[pair.observed]
                on_log_observed = observed.influence(exits, steps) * reciprocal(observed.value[steps])
                on_log_expected = on_expected[:, :, cause - 1] * reciprocal(expected[:, cause - 1])
                influences.append(on_log_observed - on_log_expected)
        return self.design.variance_sums(
            sample.weight, sample.unit, np.nan_to_num(np.hstack(influences)), joint=False
        )


@dataclass(frozen=True)
class _Overview:
    """What decides which curves a population gets, and how far they run."""

    longest: int
    """The longest follow-up within the model's ages, in ticks."""
    expects_competing: bool
    """Whether the model has a hazard of the competing event."""
    total_risks: Floats
    """The sum of the risks at each horizon."""

    @classmethod
    def of(cls, risk_keys: Sequence[RiskKey], sample: Sample) -> "_Overview":
        return cls(
            longest=int(sample.time.max(initial=0)),
            expects_competing=bool(sample.hazards and sample.hazards.has_competing),
            total_risks=np.array([sample.weight @ sample.values[key] for key in risk_keys]),
        )

    def __add__(self, other: "_Overview") -> "_Overview":
        return _Overview(
            longest=max(self.longest, other.longest),
            expects_competing=self.expects_competing or other.expects_competing,
            total_risks=self.total_risks + other.total_risks,
        )


def _mean_risk_rows(sets: RiskSets, risk_keys: Sequence[RiskKey], total_risks: Floats) -> ResultRows:
    """Return the expected absolute risk at each horizon, which is all that a model without hazards gives."""
    rows = ResultRows()
    for (_, horizon), total in zip(risk_keys, total_risks, strict=True):
        if math.isnan(total):  # Some people have no risk there, so there is no mean over everyone.
            continue
        point = {"x": horizon.value, "y": total / sets.weight.sum(), "cells": (sets.people.sum(),)}
        rows.add("curves", curve=EXPECTED_ABSOLUTE_RISK.name, cause="disease", **point)
    return rows


def time_curves(
    population: Population,
    grid: Floats,
    exit_times: Ints | None,
    risk_keys: Sequence[RiskKey],
    both_causes: bool,
) -> Computation[ResultRows]:
    """Give one model's observed and expected curves in one population, and their ratios.

    A model without hazards has no `exit_times`, and expects a risk only at the horizons of its `risk_keys`.
    In a weighted sample the expected curves are estimates too, so the ratios' variances take a second pass.
    """
    design = population.design
    sets, overview, expected = yield from together(
        once(FindRiskSets(population.events, design, population.limits)),
        once(Total(partial(_Overview.of, risk_keys))),
        ready(None) if exit_times is None else expected_curves(grid, exit_times),
    )
    rows = ResultRows()
    if not overview.longest:
        return rows
    causes = [DISEASE, COMPETING] if both_causes and overview.expects_competing else [DISEASE]
    observed = {cause: _observed_curves(sets, cause) for cause in causes}

    log_ratio_variances = None
    if expected and design.weighted:
        steps = sets.event_times_by(grid[1:])
        variance_sums = yield Total(_SumRatioInfluences(design, sets.event_times, steps, observed, expected))
        log_ratio_variances = np.maximum(design.variance(variance_sums), 0).reshape(
            len(CURVE_PAIRS), len(causes), -1
        )

    for cause_index, cause in enumerate(causes):
        cause_rows = CauseRows(sets, cause, grid, overview.longest)
        points = {spec: cause_rows.add_observed(spec, curve) for spec, curve in observed[cause].items()}
        if expected:
            for pair_index, (pair, curve) in enumerate(zip(CURVE_PAIRS, expected.curves(), strict=True)):
                variances = (
                    None if log_ratio_variances is None else log_ratio_variances[pair_index, cause_index]
                )
                cause_rows.add_expected(pair, curve[:, cause_index], points[pair.observed], variances)
        cause_rows.add_yearly_counts(expected.count[:, cause_index] if expected else None)
        rows.include(cause_rows, cause=CAUSES[cause_index])
    if not expected:
        rows.include(_mean_risk_rows(sets, risk_keys, overview.total_risks))
    return rows
