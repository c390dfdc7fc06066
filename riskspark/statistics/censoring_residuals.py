"""Observed and expected censoring in each tenth of predicted risk, before one horizon.

A person's expected number of censorings is the cumulative hazard of censoring over her own follow-up. Where the
weights' model of censoring holds, observed minus expected has the mean zero in any group of risk.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from riskspark.core.arrays import CENSORED, DISEASE, TIE, Floats, Ints, over, risk_bits
from riskspark.core.horizons import Horizon
from riskspark.kernels.sums import accumulated, from_the_end, total_by
from riskspark.statistics.batch import Batch
from riskspark.statistics.censoring_model.model import CensoringModel
from riskspark.statistics.horizon_cuts import start_of_last_days
from riskspark.statistics.samples import View
from riskspark.statistics.sampling import SamplingDesign, VarianceSums

GROUPS = 10
FIFTHS = 5
HALVES = 2
"""Each half of the time to the horizon is looked at, since early and late losses may cancel."""

_TIME_STEPS = 512
_DROPPED_BITS = 44
"""A risk without these bits is known to one part in 256."""
_LOWEST_BIN, _HIGHEST_BIN = risk_bits(np.array([2.0**-30, 1.0])) >> _DROPPED_BITS


def end_of_losses(horizon: Horizon) -> float:
    """Return the years after which censoring is no loss, as it may be a cut at the horizon."""
    return (start_of_last_days(horizon) - 1) * TIE


def _risk_bins(batch: Batch, model: str) -> Ints:
    bins = risk_bits(batch.predictions[model].risk) >> _DROPPED_BITS
    return bins.clip(_LOWEST_BIN, _HIGHEST_BIN) - _LOWEST_BIN


def weight_by_risk(model: str, batch: Batch) -> Floats:
    """Return the weight in each narrow bin of a model's risk."""
    return total_by(_risk_bins(batch, model), batch.sampling_weight, _HIGHEST_BIN - _LOWEST_BIN + 1)


@dataclass(frozen=True)
class Tenths:
    """Tenths of one model's risk. Equal risks stay together, in the tenth of their middle rank."""

    model: str
    of_bin: Ints

    @classmethod
    def of(cls, model: str, weight_in_bin: Floats) -> "Tenths":
        """Return the tenths, from the total of `weight_by_risk`."""
        middle_rank = (np.cumsum(weight_in_bin) - weight_in_bin / 2) / weight_in_bin.sum()
        return cls(model, np.minimum(GROUPS * middle_rank + TIE, GROUPS - 1).astype(np.int64))

    def __call__(self, batch: Batch) -> Ints:
        """Return each person's tenth, from 0."""
        return self.of_bin[_risk_bins(batch, self.model)]


class Exposure(NamedTuple):
    """What a model of censoring says of each person."""

    by_halfway: Floats
    by_end: Floats
    """These two are her expected numbers of censorings."""
    uncensored: Floats
    """G(t- | x), where t is her exit or the end, whichever is first."""


class CensoringCurve(Protocol):
    """The model of censoring that the weights use."""

    def exposure(self, batch: Batch, end: float) -> Exposure:
        """Return what it says of each person, up to `end` years."""


def _last_step_at_risk(batch: Batch, end: float) -> Ints:
    """Return the last step of time in which each person could be censored. Events come first at a tie."""
    exit_step = np.ceil(np.minimum(batch.follow_up * (_TIME_STEPS / end), _TIME_STEPS + 1) - TIE)
    return np.maximum(exit_step, 1).astype(np.int64) - (batch.event != CENSORED)


def life_table(end: float, batch: Batch) -> Floats:
    """Return, as [last step at risk, reason], the weight that leaves by an event and that which is censored."""
    cell = 2 * _last_step_at_risk(batch, end) + (batch.event == CENSORED)
    return total_by(cell, batch.sampling_weight, 2 * (_TIME_STEPS + 2)).reshape(-1, 2)


class OneCurve:
    """The Kaplan-Meier curve of censoring for everyone, on a fine grid of time."""

    def __init__(self, table: Floats) -> None:
        """Take the total of `life_table`."""
        hazard = over(table[:, 1], from_the_end(table.sum(axis=1)))[1 : _TIME_STEPS + 1]
        self._cumulative_hazard = accumulated(hazard)
        self._survival = np.cumprod(np.append(1.0, 1 - hazard))

    def exposure(self, batch: Batch, end: float) -> Exposure:
        """Return what the curve says of each person. `end` is that of the life table."""
        step = np.minimum(_last_step_at_risk(batch, end), _TIME_STEPS)
        by_end = self._cumulative_hazard[step]
        by_halfway = np.minimum(by_end, self._cumulative_hazard[_TIME_STEPS // 2])
        return Exposure(by_halfway, by_end, self._survival[step])


@dataclass(frozen=True)
class DeclaredCurves:
    """The G(t | x) that the job key `censoring` asks for, with the view that gives each person's x."""

    model: CensoringModel
    view: View

    def exposure(self, batch: Batch, end: float) -> Exposure:
        """Return what the model says of each person."""
        sample = self.view(batch)
        last_tick = round(end / TIE)
        return Exposure(
            by_halfway=self.model.cumulative_hazard(sample, last_tick // 2),
            by_end=self.model.cumulative_hazard(sample, last_tick),
            uncensored=self.model.capped_survival_before(sample, np.minimum(sample.time, last_tick + 1)),
        )


@dataclass(frozen=True)
class CensoringSums:
    """Weighted sums over people, as [half, tenth] unless stated."""

    observed: Floats
    expected: Floats
    years: Floats
    """The years of follow-up."""
    cases: Floats
    """The cases, each weighted by 1 / G(T- | x)."""
    non_cases: Floats
    """By tenth: those with a competing event or followed to the end, weighted likewise."""
    people: Floats
    """By tenth: everyone."""
    expected_squares: Floats
    """The sum of w² times the expected number, which is the variance of observed minus expected in theory."""
    variance_sums: VarianceSums | None
    """The sums for its variance in each fifth under the sampling design, in a weighted or clustered sample."""

    def __add__(self, other: "CensoringSums") -> "CensoringSums":
        sums = {
            name: None if mine is None else mine + getattr(other, name) for name, mine in vars(self).items()
        }
        return CensoringSums(**sums)  # type: ignore[arg-type]


def censoring_sums(
    curve: CensoringCurve, end: float, tenths: Tenths, design: SamplingDesign, batch: Batch
) -> CensoringSums:
    """Return one batch's sums, for one model and the time up to `end` years."""
    exposure = curve.exposure(batch, end)
    tenth = tenths(batch)
    weight = batch.sampling_weight

    def total(values: Floats, weight: Floats | None = weight) -> Floats:
        return total_by(tenth, values if weight is None else values * weight, GROUPS)

    def by_half(by_halfway: Floats, by_end: Floats, weight: Floats | None = weight) -> Floats:
        first_half = total(by_halfway, weight)
        return np.stack([first_half, total(by_end, weight) - first_half])

    # Each person's exit is in the first half, in the second, or after the end.
    period = (batch.follow_up > end / 2).astype(np.int8) + (batch.follow_up > end)
    is_lost = (batch.event == CENSORED) & (period < HALVES)
    is_case = (batch.event == DISEASE) & (period < HALVES)
    lost = np.flatnonzero(is_lost)
    cases = np.flatnonzero(is_case)

    def exits(rows: Ints, values: Floats) -> Floats:
        return total_by(GROUPS * period[rows] + tenth[rows], values, HALVES * GROUPS).reshape(HALVES, GROUPS)

    inverse_probability = over(1.0, exposure.uncensored)
    expected = by_half(exposure.by_halfway, exposure.by_end)
    variance_sums = None
    if weight is not None or design.units:
        first_half = (is_lost & (period == 0)) - exposure.by_halfway
        variance_sums = _variance_sums(design, batch, tenth // 2, first_half, is_lost - exposure.by_end)
    return CensoringSums(
        observed=exits(lost, batch.weight[lost]),
        expected=expected,
        years=by_half(np.minimum(batch.follow_up, end / 2), np.minimum(batch.follow_up, end)),
        cases=exits(cases, batch.weight[cases] * inverse_probability[cases]),
        non_cases=total(inverse_probability * ~(is_lost | is_case)),
        people=total_by(tenth, weight, GROUPS),
        expected_squares=expected
        if weight is None
        else by_half(exposure.by_halfway, exposure.by_end, weight**2),
        variance_sums=variance_sums,
    )


def _variance_sums(
    design: SamplingDesign, batch: Batch, fifth: Ints, first_half: Floats, whole: Floats
) -> VarianceSums:
    """Return the sums for the variances of each fifth's residuals: in each half, and then in both."""
    residuals = np.column_stack([first_half, whole - first_half, whole])
    periods = residuals.shape[1]
    columns = fifth[:, None] + FIFTHS * np.arange(periods)
    row_starts = periods * np.arange(len(batch) + 1)
    terms = sparse.csr_array((residuals.ravel(), columns.ravel(), row_starts), (len(batch), periods * FIFTHS))
    return design.variance_sums(batch.weight, design.unit_of(batch), terms, joint=False)
