"""Each person's influence on the coefficients and the baseline of a partial likelihood."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, Ints
from riskspark.fitting.influence import InfluenceValues, by_person, no_estimates
from riskspark.fitting.risk_sets import RiskSets
from riskspark.fitting.subdistribution import WeightsInfluence
from riskspark.kernels.partial_likelihood import (
    CASE,
    HAZARD,
    NO_EVENT,
    OTHER_EVENT,
    OVER_S0,
    TIMES_MEAN,
    RegressionRows,
    subtract_by_block,
)
from riskspark.kernels.sums import accumulated
from riskspark.statistics.batch import Batch
from riskspark.statistics.regression.newton import Fit


class ScoredRows(NamedTuple):
    """A batch's regression rows with weights of 1, at a fit's coefficients."""

    rows: RegressionRows
    origin: Ints
    """The row of the batch that each comes from."""
    x: Floats
    """The design matrix about its centre."""
    risk: Floats
    """The risk score r."""


@dataclass(frozen=True)
class PartialLikelihoodInfluence:
    """The derivatives of a fit in one person's weight. Pfeiffer & Gail 4.39 and 4.40.

    Let dN be 1 in the risk set where she is a case, and dH the baseline's step. In the notation of
    `kernels.partial_likelihood`, with sums over her own risk sets, her influence is

        on the coefficients:              (inverse information) sum of (x - E) (dN - r dH)
        on the log baseline of a block:   sum within the block of (dN - r dH) / S0, over the block's sum of dH

    A block is a run of risk sets. The second line holds the coefficients fixed; `level_slopes` gives the rest.
    """

    risk_sets: RiskSets
    centre: Floats
    fit: Fit
    mean_covariates: Floats
    """E in each risk set."""
    cumulative_steps: Floats
    """The sums of dH (1, E, 1 / S0) before each risk set, and then over all."""
    step_per_case: Floats
    """1 / S0 in each risk set that has a case, averaged over Efron's turns."""
    tracked_ending: int
    extra_steps: Floats
    """By last risk set, what a row with the `tracked_ending` has beyond the steps of its own risk sets."""
    through_weights: WeightsInfluence | None
    """What Fine and Gray's weights add."""
    block_edges: Ints | None = None
    """The risk sets at which the blocks start, and the last one ends. Without them there are no levels."""

    def in_blocks(self, block_edges: Ints) -> "PartialLikelihoodInfluence":
        """Return the influence that also covers the baseline, in these blocks."""
        return replace(self, block_edges=block_edges)

    def level_slopes(self) -> Floats:
        """Return the derivative of each block's log baseline in each coefficient: minus its mean of E."""
        if self.block_edges is None:
            return np.zeros((0, len(self.centre)))
        in_block = np.diff(self.cumulative_steps[self.block_edges], axis=0)
        return -in_block[:, TIMES_MEAN] / in_block[:, HAZARD, None]

    def __call__(self, batch: Batch, person: Ints, people: int) -> InfluenceValues:
        """Return the influence values of a batch's people."""
        scored = self.scored_rows(batch)
        person = person[scored.origin]
        score = by_person(self.score_residuals(scored), person, people)
        on_coefficients = score @ self.fit.covariance
        if self.block_edges is None:
            return InfluenceValues(on_coefficients, no_estimates(people))
        on_levels = self._on_log_baseline(self.block_edges, scored.rows, scored.risk, person, people)
        return InfluenceValues(on_coefficients, on_levels)

    def scored_rows(self, batch: Batch) -> ScoredRows:
        """Return a batch's rows with their risk scores. The influences of one pass make the rows once."""
        key = (self.risk_sets, "unweighted")
        if key not in batch.memo:
            batch.memo[key] = self.risk_sets.unweighted_rows(batch)
        rows, origin = batch.memo[key]
        x = self.risk_sets.design(rows) - self.centre
        return ScoredRows(rows, origin, x, rows.exposure * np.exp(x @ self.fit.estimate))

    def score_residuals(self, scored: ScoredRows, case_factor: Floats | None = None) -> Floats:
        """Return each row's sum of (x - E) (dN - r dH). `case_factor` multiplies dN in each risk set."""
        rows, _, x, risk = scored
        last_set = rows.end_set - 1
        steps = self.cumulative_steps[rows.end_set] - self.cumulative_steps[rows.first_set]
        if self.tracked_ending != NO_EVENT:
            is_tracked = rows.ending == self.tracked_ending
            steps[is_tracked] += self.extra_steps[last_set[is_tracked]]

        residuals = risk[:, None] * (steps[:, TIMES_MEAN] - x * steps[:, HAZARD, None])
        is_case = rows.ending == CASE
        schoenfeld = x[is_case] - self.mean_covariates[last_set[is_case]]
        if case_factor is not None:
            schoenfeld *= case_factor[last_set[is_case], None]
        residuals[is_case] += schoenfeld
        if self.through_weights:
            residuals += self.through_weights.on_score(rows)
        return residuals

    def _on_log_baseline(
        self, edges: Ints, rows: RegressionRows, risk: Floats, person: Ints, people: int
    ) -> Floats:
        blocks = len(edges) - 1
        columns = np.arange(blocks)
        block_of_set = np.repeat(columns, np.diff(edges))
        on_baseline = np.zeros((people, blocks))

        # Being at risk gives -r dH / S0.
        cumulative = self.cumulative_steps[:, OVER_S0].copy()
        subtract_by_block(
            rows.first_set, rows.end_set, risk, cumulative, block_of_set, edges, columns, person, on_baseline
        )

        # Being a case gives dN / S0.
        is_case = rows.ending == CASE
        set_of_case = rows.end_set[is_case] - 1
        of_case = self.step_per_case[set_of_case]
        if self.tracked_ending == CASE:
            of_case = of_case - risk[is_case] * self.extra_steps[set_of_case, OVER_S0]
        np.add.at(on_baseline, (person[is_case], block_of_set[set_of_case]), of_case)

        # After a competing event at T, one stays at risk to the stratum's end with the weight W(t) / W(T).
        if self.through_weights:
            weight = self.through_weights.weight
            is_competing = rows.ending == OTHER_EVENT
            next_set = rows.end_set[is_competing]
            stratum = self.risk_sets.stratum
            end_of_stratum = np.searchsorted(stratum, stratum[next_set - 1], side="right").astype(np.int32)
            subtract_by_block(
                next_set,
                end_of_stratum,
                risk[is_competing] / weight[next_set - 1],
                accumulated(np.diff(cumulative) * weight),
                block_of_set,
                edges,
                columns,
                person[is_competing],
                on_baseline,
            )
        return on_baseline / np.diff(self.cumulative_steps[edges, HAZARD])
