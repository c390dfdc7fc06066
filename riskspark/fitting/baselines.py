"""From a fit's risk sets to the baseline that a saved model keeps, and to the blocks of its covariance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from riskspark.core.arrays import CAUSES, DAYS_PER_YEAR, TIE, Floats, Ints
from riskspark.core.errors import listing
from riskspark.core.limits import Limits
from riskspark.core.notes import Note
from riskspark.fitting.data_summary import DataSummary
from riskspark.fitting.partial_likelihood import PartialLikelihoodFit
from riskspark.fitting.risk_sets import EventTimeRiskSets, RiskSets
from riskspark.formulas.formula import Predictor
from riskspark.formulas.time_scale import TimeScale, TimeScaleName
from riskspark.kernels.sums import total_by
from riskspark.models.fitted.baseline import Baseline, Uncertainty
from riskspark.models.fitted.saved import NO_HAZARD

SMALLEST_TOTAL = 1e-300
"""What stands for a total of zero, so that the shares of a stratum without cases are zero."""
BLOCK_NUDGE = 1e-6
"""It keeps a share that falls exactly on the edge of two blocks in the same one, however it was rounded."""
YEARS_IN_A_NOTE = 12
"""A note lists no more years than this."""


@dataclass(frozen=True)
class CauseFit:
    """The regression of one cause, fitted to everyone or without one fold."""

    risk_sets: RiskSets
    centre: Floats
    solution: PartialLikelihoodFit

    @property
    def name(self) -> str:
        """The name of the cause."""
        return CAUSES[self.risk_sets.event - 1]

    @property
    def predictor(self) -> Predictor:
        """The log hazard ratio against the centre."""
        return Predictor(self.risk_sets.formulas[0], self.solution.fit.estimate, self.centre)

    @property
    def step_variances(self) -> Floats:
        """The Poisson variance of the baseline in each risk set: its square over the number of cases."""
        return self.solution.baseline**2 / np.maximum(self.solution.cases, 1)


@dataclass(frozen=True)
class BaselineGrid:
    """The cells of a saved baseline, which all causes, strata and folds share.

    A cell is a band of a piecewise model, an event time, or a short band into which event times are pooled.
    """

    times: Floats
    """The times of the steps, or else the edges of the bands."""
    is_steps: bool
    span: Floats | None
    """From when to when each stratum has a hazard. It is None for the bands of a piecewise model."""
    limits: Limits

    @classmethod
    def of_bands(cls, breaks: Floats, limits: Limits) -> Self:
        """Make the grid of a piecewise model."""
        return cls(breaks, False, None, limits)

    @classmethod
    def of_event_times(cls, summary: DataSummary, causes: int, time_scale: TimeScale) -> Self:
        """Make the grid with a step at each event time, or with short bands if those are too many."""
        limits = summary.limits
        all_ticks = [times for stratum in summary.follow_up for times in stratum.event_times[:causes]]
        event_ticks = np.unique(np.concatenate(all_ticks))
        span = np.array([[stratum.first, stratum.last] for stratum in summary.follow_up])
        if time_scale.scale != "age":
            span[:, 0] = 0.0
        if len(event_ticks) <= min(limits.baseline_steps, limits.baseline_heights // len(span)):
            return cls(event_ticks / (1 / TIE), True, span, limits)

        # The width is a power of two, so whole years are among the edges. Rounding outwards adds two bands.
        width = 2.0 ** math.ceil(math.log2(np.ptp(span) / (limits.baseline_bands - 2)))
        span = np.column_stack([np.floor(span[:, 0] / width), np.ceil((span[:, 1] - TIE) / width)]) * width
        edges = np.arange(span.min(), span.max() + width / 2, width)
        cuts_within = np.clip(time_scale.cuts, edges[0], edges[-1])
        return cls(np.union1d(edges, cuts_within), False, span, limits)

    @property
    def cells(self) -> int:
        """The number of cells in each stratum."""
        return len(self.times) if self.is_steps else len(self.times) - 1

    def _cell_of_set(self, risk_sets: RiskSets) -> Ints:
        """Return each risk set's cell, counting on through the strata."""
        if not isinstance(risk_sets, EventTimeRiskSets):
            return np.arange(risk_sets.size)
        ends = self.times if self.is_steps else self.times[1:]
        just_before = (risk_sets.time_ticks - 0.5) * TIE
        cell = np.minimum(np.searchsorted(ends, just_before), self.cells - 1)
        return risk_sets.stratum * self.cells + cell

    def _by_cell(self, risk_sets: RiskSets, values: Floats) -> Floats:
        """Add the values of the risk sets into [stratum, cell]."""
        totals = total_by(self._cell_of_set(risk_sets), values, len(risk_sets.strata) * self.cells)
        return totals.reshape(-1, self.cells)

    def baseline(self, causes: Sequence[CauseFit]) -> Baseline:
        """Return the baseline hazards of the causes, on this grid."""
        heights = np.array([self._by_cell(cause.risk_sets, cause.solution.baseline) for cause in causes])
        if self.span is None:
            is_followed = causes[0].solution.is_entered.reshape(-1, self.cells)
            return Baseline.of_rates(self.times, np.where(is_followed, heights, np.nan))
        if not self.is_steps:
            heights = heights / np.diff(self.times)
        return Baseline(self.times, heights, self.span, self.is_steps)

    def block_edges(self, cause: CauseFit) -> Ints:
        """Return the risk sets at which the blocks of the covariance start, and the last one ends.

        Each block has cases, all of one stratum. It is one cell, unless too many cells have cases.
        """
        cases = cause.solution.cases
        with_cases = np.flatnonzero(cases)
        block_label = self._block_labels(cause).ravel()[self._cell_of_set(cause.risk_sets)[with_cases]]
        starts = with_cases[np.diff(block_label, prepend=-1) > 0]
        return np.array([0, *starts[1:], len(cases)])

    def _block_labels(self, cause: CauseFit) -> Ints:
        """Give each [stratum, cell] a number that increases from one block to the next.

        Blocks have about equal shares of the cases and the variance together, so a large step stands alone.
        """
        cases = self._by_cell(cause.risk_sets, cause.solution.cases)
        cell_numbers = np.arange(cases.size).reshape(cases.shape)
        if np.count_nonzero(cases) <= self.limits.baseline_covariance_cells:
            return cell_numbers

        variances = self._by_cell(cause.risk_sets, cause.step_variances)
        shares = (_shares_of_stratum(cases) + _shares_of_stratum(variances)) / 2
        middles = np.cumsum(shares, axis=1) - shares / 2
        blocks_each = max(self.limits.baseline_covariance_blocks // len(cases), 1)
        block_in_stratum = (blocks_each * middles + BLOCK_NUDGE).clip(0, blocks_each - 1).astype(int)
        return cell_numbers[:, :1] + block_in_stratum

    def uncertainty(self, causes: Sequence[CauseFit], covariance: Floats) -> Uncertainty:
        """Return what a saved model needs for intervals, from the covariance of coefficients and log blocks.

        A risk may cover only part of a block. So a block of several cells gives up the part of its variance
        that they would have if they were independent, and each cell keeps its own part of that.
        """
        block_of_cell = []
        cell_variances = []
        independent_variances: list[float] = []
        for cause in causes:
            edges = self.block_edges(cause)
            block_of_cell.append(self._block_of_cell(cause, edges, first_block=len(independent_variances)))

            # The variance of a log is the variance over the square.
            baseline = cause.solution.baseline
            in_cell = self._by_cell(cause.risk_sets, baseline)
            variance_in_cell = self._by_cell(cause.risk_sets, cause.step_variances)
            cell_variances.append(variance_in_cell / np.where(in_cell > 0, in_cell, 1) ** 2)
            in_block = np.add.reduceat(baseline, edges[:-1])
            variance_in_block = np.add.reduceat(cause.step_variances, edges[:-1])
            independent_variances.extend(variance_in_block / in_block**2)

        each_block_is_one_cell = np.count_nonzero(cell_variances) == len(independent_variances)
        if each_block_is_one_cell:
            return Uncertainty(covariance, np.array(block_of_cell))
        coefficients = len(covariance) - len(independent_variances)
        given_up = np.diag(np.append(np.zeros(coefficients), independent_variances))
        return Uncertainty(covariance - given_up, np.array(block_of_cell), np.array(cell_variances))

    def _block_of_cell(self, cause: CauseFit, edges: Ints, first_block: int) -> Ints:
        """Return the block of each [stratum, cell], or -1 for a cell without cases."""
        has_cases = cause.solution.cases > 0
        block_of_set = first_block + np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        block = np.full(len(cause.risk_sets.strata) * self.cells, -1)
        block[self._cell_of_set(cause.risk_sets)[has_cases]] = block_of_set[has_cases]
        return block.reshape(-1, self.cells)


def _shares_of_stratum(values: Floats) -> Floats:
    return values / np.maximum(values.sum(axis=1, keepdims=True), SMALLEST_TOTAL)


def step_baseline_notes(grid: BaselineGrid, summary: DataSummary) -> list[Note]:
    """Say where a baseline of steps at the event times was pooled, and where it has no hazard."""
    notes = []
    if not grid.is_steps:
        template = (
            "it has too many event times to keep each step, "
            "so its baseline is constant over {days:.3g} days at a time"
        )
        notes.append(Note("baseline_pooled", template, days=DAYS_PER_YEAR * np.diff(grid.times).max()))
    for stratum, follow_up in enumerate(summary.follow_up):
        where = f" in the stratum {summary.strata.label(stratum)}" if summary.strata.columns else ""
        years = follow_up.years_followed
        gaps = sorted(set(range(min(years), max(years))) - years)
        if gaps:
            template = NO_HAZARD + "{where} where nobody was followed, in the whole years {years}"
            notes.append(
                Note("years_not_followed", template, where=where, years=listing(gaps, YEARS_IN_A_NOTE))
            )
        if not follow_up.events[0]:
            template = NO_HAZARD + "{where}, which has no case, so its risks there are 0"
            notes.append(Note("stratum_without_cases", template, where=where))
    return notes


def late_start_notes(scale: TimeScaleName, summary: DataSummary) -> list[Note]:
    """Say so if a model on time since entry has no follow-up from the very start."""
    earliest_start, _ = summary.span
    if scale == "age" or earliest_start <= TIE:
        return []
    template = "nobody was followed in the first {years:.3g} years, so it has no hazard there"
    return [Note("first_years_not_followed", template, years=earliest_start)]
