"""One likelihood for Cox, Fine-Gray, matched sets and piecewise-constant hazards, with its influence values.

Profiling the bands' rates out of a Poisson likelihood leaves Breslow's partial likelihood, with years at risk
as weights. An evaluation takes two sums over the rows: the risk sets, and then the information given the
baseline.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from riskspark.core.arrays import Floats, Ints, Mask, over
from riskspark.core.statistic import Computation
from riskspark.fitting.influence import by_person
from riskspark.fitting.risk_sets import Slots
from riskspark.fitting.source import RegressionRows
from riskspark.fitting.subdistribution import SubdistributionWeights, ThroughWeights
from riskspark.kernels import partial_likelihood as kernel
from riskspark.kernels.partial_likelihood import CASE, OTHER_EVENT, Cells
from riskspark.kernels.sums import accumulated, total_by
from riskspark.statistics.batch import Batch
from riskspark.statistics.regression.newton import Fit, Likelihood, maximise

Ties = Literal["efron", "breslow"]


@dataclass(frozen=True)
class Tallies:
    """What does not depend on the coefficients."""

    ending: Floats
    """[event, slot]: the weight of the rows that end so."""
    entering: Floats
    """The weight of the rows that start in each slot."""
    cases: Floats
    """By slot, unweighted."""
    x: Floats
    """The cases' weighted sum."""

    def __add__(self, other: "Tallies") -> "Tallies":
        return Tallies(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))

    def at_risk(self, opens: Mask) -> Floats:
        changes = self.ending.sum(axis=0) - np.append(self.entering[1:] * ~opens[1:], 0)
        return kernel.within_strata(changes[:, None], opens, True)[:, 0]


def _tallies(slots: int, left_out: int, centre: Floats, c: Cells) -> Tallies:
    weight, case = c.weight * (c.fold != left_out), (c.event == CASE) & (c.fold != left_out)
    ending = total_by(c.event.astype(np.int64) * slots + c.after - 1, weight, 4 * slots).reshape(4, slots)
    cases = total_by(c.after[case] - 1, 1.0 * c.rows[case], slots)
    return Tallies(ending, total_by(c.first, weight, slots), cases, weight[case] @ (c.x[case] - centre))


def _changes(left_out: int, beta: Floats, centre: Floats, opens: Mask, marked: int, c: Cells) -> Floats:
    return kernel.risk_changes(c, left_out, beta, centre, opens, marked)


def _squares(
    left_out: int, beta: Floats, centre: Floats, running: Floats, more: Floats, marked: int, c: Cells
) -> Floats:
    return kernel.expected_squares(c, left_out, beta, centre, running, more, marked)


@dataclass(frozen=True)
class _State:
    """The risk sets at some coefficients, as `kernel.at_events` gives them."""

    beta: Floats
    means: Floats
    steps: Floats
    more: Floats
    """What a row that ends with the marked event has beyond the steps of its own slots."""
    marked_sums: Floats


@dataclass(frozen=True)
class Solved:
    fit: Fit
    hazard: Floats
    """The baseline at the centre in each slot: a step, or a band's rate."""
    cases: Floats
    """In each slot, unweighted."""
    occupied: Mask
    """Whether any row starts in each slot."""
    influence: "Influence | None"


class PartialLikelihood:
    def __init__(
        self,
        source: RegressionRows,
        tallies: Tallies,
        left_out: int,
        ties: Ties,
        weights: SubdistributionWeights | None,
    ) -> None:
        self._source, self._tallies, self._left_out, self._weights = source, tallies, left_out, weights
        efron = ties == "efron" and tallies.cases.max() > 1
        self._count = (tallies.cases if efron else tallies.cases > 0).astype(np.int64)
        self._marked = OTHER_EVENT if weights else CASE * int(efron)
        self._state: _State | None = None

    @staticmethod
    def tally(source: RegressionRows, left_out: int) -> Computation[Tallies]:
        return source.total(partial(_tallies, len(source.slots.keys), left_out, source.centre))

    def _evaluate(self, beta: Floats) -> Computation[Likelihood]:
        source, cases, weights = self._source, self._tallies.ending[CASE], self._weights
        at, opens = (self._left_out, beta, source.centre), source.slots.opens
        self._state = None
        sums = yield from source.total(partial(_changes, *at, opens, self._marked))
        with np.errstate(all="ignore"):  # a step too far is shortened by the solver
            at_risk = kernel.within_strata(sums[0], opens, True) + (weights.carried(sums[1]) if weights else 0)
            logs, squares, means, steps, own = kernel.at_events(at_risk, sums[-1], cases, self._count)
            more = weights.onwards(steps) if weights else own
            self._state = _State(beta, means, steps, more, sums[-1])
            running, value = accumulated(steps[:, 0]), float(beta @ self._tallies.x - logs)
        if not (len(beta) and np.isfinite(value)):
            return Likelihood(value if np.isfinite(value) else -np.inf, 0 * beta, np.zeros_like(squares))
        second = yield from source.total(partial(_squares, *at, running, more[:, 0].copy(), self._marked))
        # Of a column that is constant in every risk set, the difference leaves only rounding.
        varies = np.diag(second - squares) > 1e-11 * np.diag(second) + 1e-22 * source.centre**2 * cases.sum()
        return Likelihood(value, self._tallies.x - cases @ means, (second - squares) * np.outer(varies, varies))

    def solve(self, with_influence: bool) -> Computation[Solved]:
        size = len(self._source.centre)
        fit = yield from maximise(self._evaluate, np.zeros(size), np.ones(size, dtype=bool))
        state, self._state = self._state, None
        assert state is not None
        with np.errstate(invalid="ignore"):
            # The second term allows for the last, tiny Newton step.
            hazard = state.steps[:, 0] - state.steps[:, 1:-1] @ (fit.estimate - state.beta)
        sound = with_influence and not fit.diverging.any()
        influence = self._influence(fit, state) if sound else None
        return Solved(fit, hazard, self._tallies.cases, self._tallies.entering > 0, influence)

    def _influence(self, fit: Fit, state: _State) -> "Influence":
        weights, cases = self._weights, self._tallies.ending[CASE]
        return Influence(
            self._source.slots,
            self._source.centre,
            fit,
            state.means,
            kernel.before_each(state.steps),
            self._marked,
            state.more if self._marked else np.zeros((0, 0)),
            over(state.steps[:, 0], cases),
            weights.weight if weights else None,
            weights.influence(state.marked_sums, state.steps[:, :-1], state.more[:, :-1]) if weights else None,
        )


@dataclass(frozen=True)
class Influence:
    """Derivatives in a person's weight: of the coefficients, and of the log baseline in each block of slots."""

    slots: Slots
    centre: Floats
    fit: Fit
    means: Floats
    running: Floats
    """[slot + 1, measure]: the sums of the steps times (1, E, 1 / S0)."""
    marked: int
    more: Floats
    per_case: Floats
    weights: Floats | None
    through_weights: ThroughWeights | None
    edges: Ints | None = None
    """The slots at which the blocks start, and the last one ends."""

    def in_blocks(self, edges: Ints) -> "Influence":
        return replace(self, edges=edges)

    def by_term(self) -> Floats:
        """[block, term]: how the log baseline follows the coefficients."""
        sums = np.diff(self.running[self.edges], axis=0) if self.edges is not None else self.running[:0]
        return -sums[:, 1:-1] / sums[:, :1]

    def __call__(self, batch: Batch, person: Ints, people: int) -> tuple[Floats, Floats]:
        """Pfeiffer & Gail 4.39 and 4.40, each as [person, term or block]."""
        c, row = self.slots.cells(batch, np.ones(len(batch)))
        x, last, case, marked = c.x - self.centre, c.after - 1, c.event == CASE, c.event == (self.marked or -1)
        risk, hazard = c.exposure * np.exp(x @ self.fit.estimate), self.running[c.after] - self.running[c.first]
        if self.marked:
            hazard[marked] += self.more[last[marked]]
        score = risk[:, None] * (hazard[:, 1:-1] - x * hazard[:, :1])
        score[case] += x[case] - self.means[last[case]]
        if self.through_weights:
            score += self.through_weights(c)
        of_terms = by_person(score, person[row], people) @ self.fit.covariance
        return of_terms, np.zeros((people, 0)) if self.edges is None else self._levels(
            c, risk, person[row], people
        )

    def _levels(self, c: Cells, risk: Floats, person: Ints, people: int) -> Floats:
        assert self.edges is not None
        edges, running, case = self.edges, self.running[:, -1].copy(), c.event == CASE
        block, found = np.repeat(np.arange(len(edges) - 1), np.diff(edges)), np.zeros((people, len(edges) - 1))
        kernel.block_residuals(c.first, c.after, risk, running, block, edges, person, found)
        last = c.after[case] - 1
        own = self.per_case[last] - (risk[case] * self.more[last, -1] if self.marked == CASE else 0)
        np.add.at(found, (person[case], block[last]), own)
        if self.weights is not None:
            rows, stratum = c.event == OTHER_EVENT, self.slots.stratum
            after, onwards = c.after[rows], accumulated(np.diff(running) * self.weights)
            end = np.searchsorted(stratum, stratum[after - 1], side="right").astype(np.int32)
            kernel.block_residuals(
                after, end, risk[rows] / self.weights[after - 1], onwards, block, edges, person[rows], found
            )
        return found / np.diff(self.running[edges, 0])
