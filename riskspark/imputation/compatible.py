"""Imputation that is compatible with the model to be fitted (Bartlett, Seaman, White & Carpenter 2015).

A missing number x is drawn from

    p(x | the other predictors w, the outcomes y) = a constant * p(x | w) * p(y | x, w).

- p(y | x, w) has the regressions of `outcome_models`, on the terms of the job's own formulas.
- p(x | w) takes x to be an increasing step function of a latent score, which has a normal linear regression on
  w. That function is estimated, so x may have any margin, such as one with many zeros.

Both are fitted to the completed rows. Their parameters are drawn by the Bayesian bootstrap: each row's weight
is multiplied by an exponential draw. That needs no normal approximation, which a long tail would spoil, and it
allows for sampling weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.formulas.formula import Formula
from riskspark.formulas.variables import Variables
from riskspark.imputation.model_terms import ModelTerms
from riskspark.imputation.outcome_models import Baseline, OutcomeModel, Response
from riskspark.imputation.regressions import PRIOR
from riskspark.imputation.variables import Variable
from riskspark.kernels import compatible as kernel
from riskspark.kernels.random import mixed
from riskspark.kernels.sums import total_by
from riskspark.statistics.regression.newton import Likelihood, maximise_at_hand, normal_prior

_LATENT_SCORES = np.linspace(-kernel.LATENT_LIMIT, kernel.LATENT_LIMIT, 1201)
_TIED_SHARE = 0.03
"""The rows at a value that holds more than this share of them have their latent scores drawn."""
_TOLERANCE = 1.0
"""The solver may stop this early, because its last step is still taken."""
_SMALLEST_SD = 0.01
_SMALLEST_SHARE = 1e-12


@dataclass(frozen=True)
class SubstantiveModel:
    """What is to be fitted to the completed sets, as far as the imputation needs to know."""

    formulas: Sequence[Formula]
    """Their levels and knots are fixed, and they have no factor of time."""
    predictors: Sequence[Variable]
    """All the variables that are no outcomes, the auxiliary ones too."""
    responses: Sequence[Response]
    weight: Floats
    """How many rows of the population each training row stands for."""


class DrawnOutcome(NamedTuple):
    """The parameters that were drawn for one outcome's regression."""

    response: Response
    beta: Floats
    baseline: Baseline | None


@dataclass(frozen=True)
class Support:
    """The values that one variable can be given, which are called its levels."""

    name: str
    terms: ModelTerms
    in_table: Floats
    """Each level as the chains' table holds it, in increasing order."""
    functions: Floats
    """The functions of the variable that the terms have, as [level, column that reads it]."""


@dataclass(frozen=True)
class CompatibleDraw:
    """The parameters from which one variable is drawn in one sweep."""

    support: Support
    alpha: Floats
    """The coefficients of the latent score. They are 0 for the columns that read the variable."""
    sd: float
    level_at_score: Ints
    outcomes: Sequence[DrawnOutcome]

    def values(self, variables: Variables, keys: Ints, stream: int) -> Floats:
        """Return a draw for each of these rows, as the chains' table holds it."""
        support = self.support
        x = support.terms.without(support.name, variables)
        own_columns = support.terms.reading(support.name)
        modifiers = x[own_columns].T
        x[own_columns] = 0

        shape = (variables.rows, len(self.outcomes))
        event = np.empty(shape, dtype=np.int8)
        rest = np.empty(shape)
        slope = np.empty((*shape, len(own_columns)))
        for number, (response, beta, baseline) in enumerate(self.outcomes):
            event[:, number] = response.event(variables)
            rest[:, number] = beta @ x + (baseline.log_hazard_met(variables) if baseline else 0.0)
            slope[:, number] = modifiers * beta[own_columns]

        are_hazards = any(outcome.response.is_hazard for outcome in self.outcomes)
        streams = mixed(np.arange(np.prod(kernel.STREAMS_SHAPE)), stream).reshape(kernel.STREAMS_SHAPE)
        scores = kernel.LatentScores(self.alpha @ x, self.sd, self.level_at_score)
        outcomes = kernel.Outcomes(event, rest, slope, support.functions, are_hazards)
        return support.in_table[kernel.draw_levels(keys, streams, scores, outcomes)]


class ChainState(NamedTuple):
    """Where one variable's regressions ended, which is where those of the next sweep start.

    The coefficients are those of standardised columns.
    """

    alpha: Floats
    sd: float
    betas: Sequence[Floats]


class CompatibleRegressions:
    """The regressions among the training rows. The incomplete rows come first."""

    def __init__(self, terms: ModelTerms, responses: Sequence[Response], filled: Variables, weight: Floats):
        """`filled` has the training rows, with any of a variable's values in its blanks."""
        self._terms = terms
        self._weight = weight
        self._responses = [response for response in responses if (response.event(filled) == 1).any()]
        self._models = [response.model(filled) for response in self._responses]
        x = terms.matrix(filled)
        self._centre = np.append(0.0, x[1:].mean(axis=1))
        self._scale = np.append(1.0, x[1:].std(axis=1))
        self._x = self._standardised(x)
        self._levels_of_complete: dict[str, Ints] = {}

    @property
    def cells(self) -> int:
        """The size of the design matrix, of which each running chain has a few copies."""
        return self._x.size

    def _standardised(self, x: Floats) -> Floats:
        return (x - self._centre[:, None]) / self._scale[:, None]

    def _unstandardised(self, beta: Floats) -> Floats:
        of_columns = beta / self._scale
        of_columns[0] -= of_columns @ self._centre
        return of_columns

    def _levels(self, support: Support, in_table: Floats, incomplete_rows: int) -> Ints:
        """Return the level that is nearest to each row's value. Those of the complete rows are found once."""
        midpoints = (support.in_table[:-1] + support.in_table[1:]) / 2
        if support.name not in self._levels_of_complete:
            self._levels_of_complete[support.name] = np.searchsorted(midpoints, in_table[incomplete_rows:])
        of_incomplete = np.searchsorted(midpoints, in_table[:incomplete_rows])
        return np.append(of_incomplete, self._levels_of_complete[support.name])

    def start(self) -> ChainState:
        """Return the state in which nothing depends on anything."""
        zeros = np.zeros(len(self._x))
        return ChainState(zeros, 1.0, [zeros] * len(self._models))

    def draw(
        self,
        support: Support,
        incomplete: Variables,
        in_table: Floats,
        state: ChainState,
        random: np.random.Generator,
    ) -> tuple[CompatibleDraw, ChainState]:
        """Draw one variable's parameters, given the `incomplete` rows and its column as they now stand."""
        x = self._x.copy()
        x[:, : incomplete.rows] = self._standardised(self._terms.matrix(incomplete))
        bootstrap = random.exponential(size=len(self._weight))

        betas = []
        outcomes = []
        for response, model, start in zip(self._responses, self._models, state.betas, strict=True):
            weight = bootstrap * self._weight / self._weight[model.event == 1].mean()
            beta = _posterior_mode(model, x, weight, start)
            betas.append(beta)
            outcomes.append(DrawnOutcome(response, self._unstandardised(beta), model.baseline(beta, x, weight)))

        x[self._terms.reading(support.name)] = 0
        weight = bootstrap * self._weight / (bootstrap @ self._weight)
        level = self._levels(support, in_table, incomplete.rows)
        shares = total_by(level, weight, len(support.in_table))
        scores = _latent_scores(level, shares, state.alpha @ x, state.sd, weight, random)
        alpha, sd = _linear_regression(x, scores, weight)
        level_at_score = np.searchsorted(np.cumsum(shares)[:-1], _share_below(alpha @ x, sd, weight))

        drawn = CompatibleDraw(
            support, self._unstandardised(alpha), sd, level_at_score.astype(np.int16), outcomes
        )
        return drawn, ChainState(alpha, sd, betas)


def _posterior_mode(model: OutcomeModel, x: Floats, weight: Floats, start: Floats) -> Floats:
    """Fit one outcome's regression under the weak prior. If that fails, it stays at its `start`."""

    def log_posterior(beta: Floats) -> Likelihood:
        return model.likelihood(beta, x, weight) + normal_prior(beta, PRIOR)

    fit = maximise_at_hand(log_posterior, start, _TOLERANCE)
    return start if fit.diverging.any() else fit.estimate


def _share_below(mean: Floats, sd: float, weight: Floats) -> Floats:
    """Return the margin of the latent score at each z of `_LATENT_SCORES`: sum of w Phi((z - mean) / sd)."""
    points = len(_LATENT_SCORES)
    spacing = _LATENT_SCORES[1] - _LATENT_SCORES[0]
    nearest = np.clip(np.rint((mean - _LATENT_SCORES[0]) / spacing), 0, points - 1).astype(np.int64)
    at_each_distance = ndtr(np.arange(1 - points, points) * spacing / sd)
    shares = np.convolve(np.bincount(nearest, weight, points), at_each_distance, mode="valid")
    return np.clip(shares, _SMALLEST_SHARE, 1 - _SMALLEST_SHARE)


def _latent_scores(
    level: Ints, shares: Floats, mean: Floats, sd: float, weight: Floats, random: np.random.Generator
) -> Floats:
    """Return each row's latent score, standardised. `shares` is the share of the weight at each level.

    A level takes up the same share of the scores' margin as of the rows. A row has the score at the middle of
    that share. Where many rows are tied, each is drawn from her own normal distribution within it.
    """
    share_below = _share_below(mean, sd, weight)
    up_to_level = np.cumsum(shares)
    scores = np.interp(up_to_level - shares / 2, share_below, _LATENT_SCORES)[level]
    for tied in np.flatnonzero(shares > _TIED_SHARE):
        rows = np.flatnonzero(level == tied)
        ends = np.interp([up_to_level[tied] - shares[tied], up_to_level[tied]], share_below, _LATENT_SCORES)
        low, high = ndtr((ends[:, None] - mean[rows]) / sd)
        drawn = mean[rows] + sd * ndtri(low + (high - low) * random.random(len(rows)))
        scores[rows] = np.clip(drawn, *ends)
    scores -= weight @ scores
    return scores / np.sqrt(weight @ scores**2)


def _linear_regression(x: Floats, y: Floats, weight: Floats) -> tuple[Floats, float]:
    """Return the coefficients and the residual SD, under the weak prior. The weights add up to 1."""
    weighted = x * weight
    information = weighted @ x.T + PRIOR / len(y) * np.eye(len(x))
    alpha = np.linalg.solve(information, weighted @ y).astype(np.float64)
    return alpha, max(float(np.sqrt(weight @ (y - alpha @ x) ** 2)), _SMALLEST_SD)


def weight_as_predictor(name: str, sample: Variables, is_case: Mask) -> list[Variable]:
    """Return the log sampling weight as a predictor, unless it mostly tells the cases from the others."""
    log_weight = sample.numbers[name]
    if not (np.ptp(log_weight) > 0 and 0 < is_case.sum() < len(is_case)):
        return []
    gap = abs(log_weight[is_case].mean() - log_weight[~is_case].mean())
    sd_within_outcomes = np.sqrt((log_weight[is_case].var() + log_weight[~is_case].var()) / 2)
    return [Variable(name, "continuous")] if gap < sd_within_outcomes else []
