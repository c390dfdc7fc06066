"""Fine and Gray's likelihood with weights by stratum, as in cmprsk's `crr` with `cengroup`.

Each stratum has its own W, which `subdistribution` estimates from its own censorings and entries. The strata
share the model's risk sets and its baseline.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from riskspark.core.arrays import Floats, Ints, over
from riskspark.core.statistic import Computation
from riskspark.fitting.censoring_cells import CellBlocks, CensoringCells
from riskspark.fitting.partial_influence import PartialLikelihoodInfluence
from riskspark.fitting.partial_likelihood import Evaluation, PartialLikelihood, PartialLikelihoodFit
from riskspark.fitting.subdistribution import BaselineInfluence
from riskspark.kernels.partial_likelihood import (
    CASE,
    HAZARD,
    OTHER_EVENT,
    OVER_S0,
    TIMES_MEAN,
    RegressionRows,
    RiskSetSums,
    risk_set_sums,
)
from riskspark.statistics.regression.newton import Fit


@dataclass(frozen=True, kw_only=True)
class CellInfluence(PartialLikelihoodInfluence):
    """The influence on a fit whose rows are in cells. Its arrays have a row for each cell."""

    risk_sets: CensoringCells
    steps: Floats
    """dH (1, E, 1 / S0) of the risk set that each cell is part of."""
    on_baseline: BaselineInfluence | None = None
    """What the weights of strata add to the baseline's influence."""
    blocks: CellBlocks | None = None

    def in_blocks(self, block_edges: Ints) -> "CellInfluence":
        """Return the influence that also covers the baseline, in these blocks of the model's risk sets."""
        return replace(self, block_edges=block_edges, blocks=self.risk_sets.in_blocks(block_edges))

    def _steps_by_block(self) -> Floats:
        """Return the sums of dH (1, E, 1 / S0) in each block, in which a risk set counts once."""
        assert self.blocks is not None
        set_of_cell = self.risk_sets.set_of_cell
        return self.blocks.total(self.steps / np.bincount(set_of_cell)[set_of_cell, None])

    def level_slopes(self) -> Floats:
        """Return the derivative of each block's log baseline in each coefficient: minus its mean of E."""
        if self.blocks is None:
            return super().level_slopes()
        in_block = self._steps_by_block()
        return -in_block[:, TIMES_MEAN] / in_block[:, HAZARD, None]

    def _on_log_baseline(
        self, edges: Ints, rows: RegressionRows, risk: Floats, person: Ints, people: int
    ) -> Floats:
        blocks = self.blocks
        assert blocks is not None
        on_baseline = np.zeros((people, blocks.blocks))

        # Being at risk gives -r dH / S0, and being a case gives dN / S0.
        cumulative = self.cumulative_steps[:, OVER_S0].copy()
        blocks.subtract(rows.first_set, rows.end_set, risk, cumulative, person, on_baseline)
        is_case = rows.ending == CASE
        cell_of_case = rows.end_set[is_case] - 1
        block_of_case = blocks.block_of_run[blocks.run_of_cell[cell_of_case]]
        np.add.at(on_baseline, (person[is_case], block_of_case), self.step_per_case[cell_of_case])

        self._add_weighted_part(rows, risk, person, on_baseline)
        return on_baseline / self._steps_by_block()[:, HAZARD]

    def _add_weighted_part(self, rows: RegressionRows, risk: Floats, person: Ints, on_baseline: Floats) -> None:
        """Add the effect of staying at risk after a competing event, and that of moving the weights."""
        blocks, effects = self.blocks, self.on_baseline
        assert blocks is not None and effects is not None
        first, end = rows.first_set, rows.end_set
        last = end - 1
        stratum = self.risk_sets.stratum
        end_of_stratum = np.searchsorted(stratum, stratum[last], side="right").astype(np.int32)

        of_entry = effects.of_entry[first]
        of_exit = effects.of_exit[rows.ending, last]
        of_staying = (rows.ending == OTHER_EVENT) * risk * effects.inverse_weight[last]
        after_exit = of_exit - of_entry + of_staying
        blocks.subtract(first, end, np.ones(len(risk)), effects.while_at_risk, person, on_baseline)
        blocks.subtract(first, end, -of_entry, effects.weighted_steps, person, on_baseline)
        blocks.subtract(end, end_of_stratum, after_exit, effects.weighted_steps, person, on_baseline)


class CellLikelihood(PartialLikelihood):
    """Breslow's partial likelihood, where each risk set is the sum of its cells."""

    @property
    def _cells(self) -> CensoringCells:
        cells = self._source.risk_sets
        assert isinstance(cells, CensoringCells)
        return cells

    def solve(self, with_influence: bool) -> Computation[PartialLikelihoodFit]:
        """Maximise the likelihood, and give the baseline in the model's own risk sets."""
        by_cell = yield from super().solve(with_influence)
        cells = self._cells
        return replace(
            by_cell,
            baseline=cells.of_each_set(by_cell.baseline),
            cases=cells.pool(by_cell.cases),
            is_entered=cells.pool(self._counts.entering) > 0,
        )

    def _risk_set_sums(self, at_risk: Floats, tied: Floats) -> RiskSetSums:
        """Sum over the model's risk sets, and give each cell the mean and the step of its own."""
        cells = self._cells
        pooled = cells.pool(at_risk)
        turns = (cells.pool(self._counts.cases) > 0).astype(np.int64)
        sums = risk_set_sums(pooled, np.zeros_like(pooled), cells.pool(self._case_weight), turns)
        steps = sums.steps[cells.set_of_cell]
        return sums._replace(
            mean_covariates=sums.mean_covariates[cells.set_of_cell],
            steps=steps,
            tied_corrections=np.zeros_like(steps),
        )

    def _influence(self, fit: Fit, latest: Evaluation) -> CellInfluence:
        cells = self._cells
        by_cell = super()._influence(fit, latest)
        parts = {field.name: getattr(by_cell, field.name) for field in fields(by_cell)}
        case_weight = cells.pool(self._case_weight)[cells.set_of_cell]
        parts["step_per_case"] = over(latest.steps[:, HAZARD], case_weight)
        on_baseline = None
        if self._subdistribution:
            on_baseline = self._subdistribution.on_baseline(latest.tracked_sums[:, 0], latest.steps[:, OVER_S0])
        return CellInfluence(**parts, steps=latest.steps, on_baseline=on_baseline)
