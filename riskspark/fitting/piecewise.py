"""The fit `piecewise`: Poisson regression on bands of time, for each cause."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field

from riskspark.core.arrays import Floats
from riskspark.core.errors import listing
from riskspark.core.notes import Note
from riskspark.core.statistic import Computation
from riskspark.fitting.attributable import levels_at_zero
from riskspark.fitting.bands import (
    BANDS_IN_A_NOTE,
    MOST_BREAKS,
    default_breaks,
    first_gap,
    names_between,
    names_in_strata,
    note_follow_up_outside,
)
from riskspark.fitting.baselines import BaselineGrid, CauseFit, late_start_notes
from riskspark.fitting.cause_specific import CauseSpecificFitter, CauseSpecificKeys
from riskspark.fitting.data_summary import DataSummary
from riskspark.fitting.fitter import WHOLE, Estimates, FitContext, Fitted, FitterSetup
from riskspark.fitting.partial_likelihood import PartialLikelihood, RiskSetCounts
from riskspark.fitting.proportional_hazards import CohortFit, CohortLayout
from riskspark.fitting.risk_sets import BandRiskSets, RiskSets
from riskspark.fitting.row_source import RowSource
from riskspark.formulas.formula import Formula
from riskspark.formulas.time_scale import TimeScale
from riskspark.models.fitted.registry import Cuts


class PiecewiseKeys(CauseSpecificKeys):
    """Poisson regression for each cause, with a baseline hazard that is constant within bands of time."""

    breaks: Cuts | None = Field(default=None, min_length=2, max_length=MOST_BREAKS)
    """The edges of the bands. By default they are every 5 years of age, or every year of follow-up."""


class PiecewiseFitter(CauseSpecificFitter):
    """The piecewise exponential model: in band k the hazard is h_k exp(beta x). Pfeiffer & Gail 4.1.4.

    Given the coefficients, the Poisson likelihood is largest at

        h_k = cases in band k / sum of (years at risk in band k) exp(beta x)

    Putting that back leaves Breslow's partial likelihood with each band as one risk set, which the coefficients
    maximise. A band is (start, end], so an event at a break counts in the band that ends there.
    """

    type_name = "piecewise"
    needs_event_times = False

    def __init__(self, keys: PiecewiseKeys, setup: FitterSetup) -> None:
        super().__init__(keys, setup)
        self._given_breaks = keys.breaks

    def _breaks(self, summary: DataSummary) -> Floats:
        return (
            np.array(self._given_breaks) if self._given_breaks else default_breaks(self._scale, *summary.span)
        )

    def _risk_sets(self, summary: DataSummary, formula: Formula, time_scale: TimeScale, event: int) -> RiskSets:
        return BandRiskSets.between(self._breaks(summary), formula, time_scale, summary.strata, event)

    def _likelihood(
        self, source: RowSource, counts: RiskSetCounts, context: FitContext, left_out: int
    ) -> PartialLikelihood:
        return PartialLikelihood(source, counts, left_out, "breslow")

    def _baseline_grid(self, summary: DataSummary, causes: int, time_scale: TimeScale) -> BaselineGrid:
        return BaselineGrid.of_bands(self._breaks(summary), self._limits)

    def _baseline_absorbs_time(self, summary: DataSummary, time_scale: TimeScale) -> bool:
        return set(time_scale.cuts) <= set(self._breaks(summary))

    def _note_unused_follow_up(self, layout: CohortLayout) -> Computation[list[Note]]:
        return note_follow_up_outside(self._scale, layout.grid.times)

    def _baseline_notes(self, layout: CohortLayout) -> list[Note]:
        return late_start_notes(self._scale, layout.summary) if self._has_own_baseline else []

    def _reports_bands(self, layout: CohortLayout) -> bool:
        """Say whether each band's rate goes into `coefficients`. It does if each is a block of its own."""
        bands = layout.grid.cells * len(layout.summary.strata)
        return self._has_own_baseline and bands <= self._limits.baseline_covariance_cells

    def _needs_baseline_covariance(self, layout: CohortLayout) -> bool:
        return self._keeps_baseline_covariance or self._reports_bands(layout)

    def _model_on_own_baseline(self, layout: CohortLayout, fit: CohortFit) -> Fitted:
        bands = names_in_strata(names_between(layout.grid.times), layout.summary.strata)
        gap = first_gap(fit.causes[0].solution.is_entered.reshape(-1, layout.grid.cells))
        if gap is not None:
            raise self.refusal(f"nobody is followed in the band {bands[gap]}: widen its breaks.", fit.left_out)

        fitted = super()._model_on_own_baseline(layout, fit)
        if fit.left_out == WHOLE and self._reports_bands(layout):
            assert fit.covariance is not None
            fitted.estimates += _log_rates(fit.causes, fit.covariance.joint, bands)
        fitted.notes += _eventless_band_notes(fit.causes, bands)
        return fitted


def _log_rates(causes: Sequence[CauseFit], joint: Floats, bands: list[str]) -> list[Estimates]:
    """Report each cause's log baseline rate in the bands that have events. Each is one block of `joint`."""
    estimates = []
    next_coefficient = 0
    next_block = sum(len(cause.centre) for cause in causes)
    for cause in causes:
        has_events = cause.solution.cases > 0
        coefficients = next_coefficient + np.arange(len(cause.centre))
        blocks = next_block + np.arange(np.count_nonzero(has_events))
        next_coefficient += len(coefficients)
        next_block += len(blocks)

        of_cause = np.concatenate([coefficients, blocks])
        log_rates = levels_at_zero(
            f"{cause.name}_baseline",
            terms=np.array(bands)[has_events].tolist(),
            levels=cause.solution.baseline[has_events],
            predictor=cause.predictor,
            covariance=joint[np.ix_(of_cause, of_cause)],
            events=cause.solution.cases[has_events],
        )
        estimates.append(log_rates)
    return estimates


def _eventless_band_notes(causes: Sequence[CauseFit], bands: list[str]) -> list[Note]:
    notes = []
    for cause in causes:
        is_eventless = cause.solution.is_entered & (cause.solution.cases == 0)
        if is_eventless.any():
            template = "its {cause} hazard is zero where there was no event, in {bands}"
            names = listing(np.array(bands)[is_eventless], BANDS_IN_A_NOTE)
            notes.append(Note("bands_without_events", template, cause=cause.name, bands=names))
    return notes
