"""Fine and Gray's likelihood with the weights of `cox_weights`, and its influence with that of their fit.

An estimate depends on the Cox model of censoring through its coefficients gamma, and through the increments D
of its baseline between one event time and the next. So a person's influence has the further part

    (d estimate / d D) (her influence on D, with gamma fixed) + (d estimate / d gamma) (her influence on gamma)
"""

from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from riskspark.core.arrays import Floats, Ints
from riskspark.core.statistic import Computation, together
from riskspark.fitting.cox_weights import (
    NODE_SPACING,
    CompetingRows,
    CoxWeights,
    LaterStepsByBlock,
    competing_positions,
)
from riskspark.fitting.influence import InfluenceValues, by_person
from riskspark.fitting.partial_influence import PartialLikelihoodInfluence, ScoredRows
from riskspark.fitting.partial_likelihood import (
    Evaluation,
    PartialLikelihoodFit,
    RiskSetCounts,
    RowSums,
)
from riskspark.fitting.row_source import RowSource
from riskspark.fitting.stratified_weights import CellInfluence, CellLikelihood
from riskspark.kernels.partial_likelihood import (
    CASE,
    HAZARD,
    NO_EVENT,
    OTHER_EVENT,
    OVER_S0,
    TIMES_MEAN,
    RegressionRows,
    running_sums,
    sums_before,
)
from riskspark.kernels.sums import accumulated
from riskspark.statistics.batch import Batch
from riskspark.statistics.regression.newton import Likelihood


@dataclass(frozen=True)
class CensoringFit:
    """The Cox model of censoring, and where its risk sets lie among the cells."""

    influence: PartialLikelihoodInfluence
    cell_before: Ints
    """For each of its risk sets, the last cell at or before that time.

    Before a stratum's first cell, that is the last cell of another stratum, whose increment weights nobody.
    """

    def by_cell(self, cells: int) -> Floats:
        """Return the sums of its steps dL (1, E, 1 / S0) from each cell's time until the next one's."""
        steps = np.diff(self.influence.cumulative_steps, axis=0)
        return by_person(steps, self.cell_before % cells, cells)


class _ThroughCensoring:
    """Each person's influence on some estimates by way of the Cox model of censoring."""

    def __init__(self, fit: CensoringFit, in_increments: Floats, in_predictor: Floats) -> None:
        """Take the derivatives in D, [cell, estimate], and those in gamma with D fixed, [term, estimate]."""
        steps = fit.by_cell(len(in_increments))
        self._fit = fit
        self._in_increments = in_increments
        self._in_gamma = in_predictor - steps[:, TIMES_MEAN].T @ in_increments
        self._cumulative = sums_before(in_increments * steps[:, OVER_S0, None])

    def __call__(self, batch: Batch, person: Ints, people: int) -> Floats:
        influence = self._fit.influence
        scored = influence.scored_rows(batch)
        rows = scored.rows
        last_set = rows.end_set - 1

        # Her influence on a step of L is (dN - rho dL) / S0.
        at_risk = self._up_to(rows.end_set, last_set) - self._up_to(rows.first_set, rows.first_set)
        of_censoring = influence.step_per_case[last_set]
        if influence.tracked_ending == CASE:
            of_censoring = of_censoring - scored.risk * influence.extra_steps[last_set, OVER_S0]
        of_censoring = of_censoring * (rows.ending == CASE)
        values = of_censoring[:, None] * self._in_increments[self._fit.cell_before[last_set]]
        values -= scored.risk[:, None] * at_risk

        on_gamma = influence.score_residuals(scored) @ influence.fit.covariance
        return by_person(values + on_gamma @ self._in_gamma, person[scored.origin], people)

    def _up_to(self, end_set: Ints, risk_set: Ints) -> Floats:
        """Sum the derivative in D times dL / S0 before `end_set`, the start or the end of `risk_set`."""
        cell_before = self._fit.cell_before
        cell = cell_before[risk_set]
        cumulative = self._fit.influence.cumulative_steps[:, OVER_S0]
        since_cell = cumulative[end_set] - cumulative[np.searchsorted(cell_before, cell)]
        return self._cumulative[np.maximum(cell, 0)] + since_cell[:, None] * self._in_increments[cell]


@dataclass(frozen=True)
class _Derivatives:
    """The sums over the competing events that the influence needs. Those of separate rows add."""

    by_node: Floats
    """r (1, x), [cell, node, 1 + term]."""
    of_score: Floats
    """The derivative of the score in gamma, with D fixed, [term of censoring, term]."""
    of_s0: Floats
    """Likewise that of each cell's S0, [cell, term of censoring]."""

    def __add__(self, other: "_Derivatives") -> "_Derivatives":
        return _Derivatives(
            self.by_node + other.by_node, self.of_score + other.of_score, self.of_s0 + other.of_s0
        )


@dataclass(frozen=True)
class _CompetingSums:
    """The sums over the competing events at one value of the coefficients. It travels to the executors."""

    weights: CoxWeights
    left_out: int
    beta: Floats

    def still_at_risk(self, rows: RegressionRows) -> Floats:
        """Return what they add to each cell's (S0, S1)."""
        total = np.zeros((len(self.weights.increments), 1 + len(self.beta)))
        with np.errstate(all="ignore"):  # a step too far is shortened by the solver
            for position in competing_positions(rows, self.left_out):
                part = self._competing(rows, position)
                total += self.weights.still_at_risk(self.weights.by_node(part, part.moments)).sum(axis=1)
        return total

    def products(self, hazard: Floats, rows: RegressionRows) -> Floats:
        """Return the sum of x x' times the events that each is expected to have after her competing event."""
        later_hazard = self.weights.later(hazard[:, None])
        total = np.zeros((len(self.beta), len(self.beta)))
        for position in competing_positions(rows, self.left_out):
            part = self._competing(rows, position)
            expected = part.risk * self.weights.of_rows(part, later_hazard)[:, 0]
            total += (part.x.T * expected) @ part.x
        return total

    def derivatives(self, steps: Floats, rows: RegressionRows) -> _Derivatives:
        """Differentiate by way of each row's u. `steps` is dH (1, E)."""
        weights = self.weights
        part = self._competing(rows, np.concatenate(competing_positions(rows, self.left_out)))
        later = weights.of_rows(part, weights.later(steps), derivative=True)
        of_score = part.risk[:, None] * (later[:, 1:] - part.x * later[:, :1])
        of_s0 = np.zeros((len(steps), part.z.shape[1]))
        for term, z in enumerate(part.z.T):
            by_node = weights.by_node(part, (part.risk * z)[:, None], derivative=True)
            of_s0[:, term] = weights.still_at_risk(by_node).sum(axis=(1, 2))
        return _Derivatives(weights.by_node(part, part.moments), part.z.T @ of_score, of_s0)

    def _competing(self, rows: RegressionRows, position: Ints) -> CompetingRows:
        return self.weights.predictor.competing(rows, position, self.beta)


@dataclass(frozen=True, kw_only=True)
class CoxWeightedInfluence(CellInfluence):
    """The influence on a Fine-Gray fit whose weights are from a Cox model of censoring."""

    weights: CoxWeights
    censoring: CensoringFit
    later_steps: Floats
    """The weighted sums of the later dH (1, E), [cell, node, 1 + term]."""
    leaving: Floats
    """The weighted sum of r that goes on from each cell to the next, times rho, [cell, node]."""
    s0_in_predictor: Floats
    """The derivative of each cell's S0 in gamma, with D fixed."""
    on_score: _ThroughCensoring
    on_blocks: _ThroughCensoring | None = None
    later_by_block: LaterStepsByBlock | None = None

    def in_blocks(self, block_edges: Ints) -> "CoxWeightedInfluence":
        """Return the influence that also covers the baseline. A step falls by dH / S0 as S0 rises."""
        blocks = self.risk_sets.in_blocks(block_edges)
        over_s0 = self.steps[:, OVER_S0]
        later_by_block = LaterStepsByBlock(self.weights, blocks, over_s0)
        in_increments = np.zeros((len(over_s0), blocks.blocks))
        for leaving, node in zip(self.leaving.T, self.weights.nodes, strict=True):
            cells = np.flatnonzero(leaving)
            later = later_by_block(cells, np.full(len(cells), NODE_SPACING * node))
            in_increments[cells] += leaving[cells, None] * later
        in_predictor = -blocks.total(over_s0[:, None] * self.s0_in_predictor).T
        on_blocks = _ThroughCensoring(self.censoring, in_increments, in_predictor)
        return replace(
            self, block_edges=block_edges, blocks=blocks, on_blocks=on_blocks, later_by_block=later_by_block
        )

    def __call__(self, batch: Batch, person: Ints, people: int) -> InfluenceValues:
        """Return the influence values of a batch's people."""
        on_coefficients, on_levels = super().__call__(batch, person, people)
        on_coefficients += self.on_score(batch, person, people) @ self.fit.covariance
        if self.on_blocks:
            on_levels += self.on_blocks(batch, person, people) / self._steps_by_block()[:, HAZARD]
        return InfluenceValues(on_coefficients, on_levels)

    def score_residuals(self, scored: ScoredRows, case_factor: Floats | None = None) -> Floats:
        """Return each row's sum of (x - E) (dN - r dH), with the weighted steps after a competing event."""
        residuals = super().score_residuals(scored, case_factor)
        competing = self._competing(scored.rows)
        later = self.weights.of_rows(competing, self.later_steps)
        residuals[competing.position] += competing.risk[:, None] * (later[:, 1:] - competing.x * later[:, :1])
        return residuals

    def _add_weighted_part(self, rows: RegressionRows, risk: Floats, person: Ints, on_baseline: Floats) -> None:
        assert self.later_by_block is not None
        competing = self._competing(rows)
        of_staying = competing.risk[:, None] * self.later_by_block(competing.cell, competing.u)
        on_baseline -= by_person(of_staying, person[competing.position], len(on_baseline))

    def _competing(self, rows: RegressionRows) -> CompetingRows:
        position = np.flatnonzero(rows.ending == OTHER_EVENT)
        return self.weights.predictor.competing(rows, position, self.fit.estimate)


class CoxWeightedLikelihood(CellLikelihood):
    """The partial likelihood in which those with a competing event stay at risk with the `CoxWeights`."""

    def __init__(
        self, source: RowSource, counts: RiskSetCounts, left_out: int, weights: CoxWeights, fit: CensoringFit
    ) -> None:
        super().__init__(source, counts, left_out)
        self._weights = weights
        self._censoring = fit

    def solve(self, with_influence: bool) -> Computation[PartialLikelihoodFit]:
        """Maximise the likelihood. The influence takes one more sum over the rows."""
        solution = yield from super().solve(with_influence)
        by_cell = solution.influence
        if not isinstance(by_cell, CellInfluence):
            return solution
        weights = self._weights
        steps = by_cell.steps[:, :OVER_S0]
        competing_sums = _CompetingSums(weights, self._left_out, solution.fit.estimate)
        derivatives = yield from self._source.total(partial(competing_sums.derivatives, steps))

        # Raising an increment D lowers by rho the log of every weight that is carried across it.
        carried = weights.still_at_risk(derivatives.by_node) + derivatives.by_node
        leaving = carried * weights.relative_hazards[:, None]
        later = weights.later(steps)
        in_increments = (leaving[..., 1:] * later[..., :1] - leaving[..., :1] * later[..., 1:]).sum(axis=1)
        influence = CoxWeightedInfluence(
            **{field.name: getattr(by_cell, field.name) for field in fields(by_cell)},
            weights=weights,
            censoring=self._censoring,
            later_steps=later,
            leaving=leaving[..., 0].copy(),
            s0_in_predictor=derivatives.of_s0,
            on_score=_ThroughCensoring(self._censoring, in_increments, derivatives.of_score),
        )
        return replace(solution, influence=influence)

    def _evaluate(self, beta: Floats) -> Computation[Likelihood]:
        """Find the log likelihood, the score and the information, in two sums over the rows."""
        source = self._source
        restarts = source.risk_sets.restarts
        followed = RowSums(self._left_out, beta, source.centre, NO_EVENT)
        competing = _CompetingSums(self._weights, self._left_out, beta)
        (changes,), still_at_risk = yield from together(
            source.total(partial(followed.changes, restarts)), source.total(competing.still_at_risk)
        )
        with np.errstate(all="ignore"):  # a step too far is shortened by the solver
            at_risk = running_sums(changes, restarts, True) + still_at_risk
            sums = self._risk_set_sums(at_risk, changes)
            log_likelihood = float(beta @ self._counts.case_covariates - sums.log_denominator)
        self._latest = Evaluation(
            beta, at_risk, sums.mean_covariates, sums.steps, sums.tied_corrections, changes
        )
        if not np.isfinite(log_likelihood):
            return Likelihood(-np.inf, np.zeros_like(beta), np.zeros_like(sums.mean_products))

        score = self._counts.case_covariates - self._case_weight @ sums.mean_covariates
        hazard = sums.steps[:, HAZARD].copy()
        of_followed, of_competing = yield from together(
            source.total(partial(followed.products, accumulated(hazard), hazard)),
            source.total(partial(competing.products, hazard)),
        )
        return Likelihood(
            log_likelihood, score, self._information(of_followed + of_competing, sums.mean_products)
        )
