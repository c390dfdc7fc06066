"""The draw of a missing number from its own distribution times the likelihood of the row's outcomes.

The number has a latent score z ~ normal(mean, sd²), and a table gives its level at each z. It is drawn from

    p(z | the row) = a constant * normal(z; mean, sd²) * product over the outcomes of L(eta(level at z)).

With y = 1 for an event, L is at most 1, as rejection sampling needs:

    logistic   log L = y eta - log(1 + exp(eta))
    hazards    log L = y (eta + 1) - exp(eta), where exp(eta) is the cumulative hazard that the row met
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from riskspark.core.arrays import Floats, Ints
from riskspark.kernels.chained import keyed_uniform
from riskspark.kernels.jit import compiled

LATENT_LIMIT = 6.0
"""The table of levels has evenly spaced latent scores, from minus this to this."""
NOT_KNOWN = -1
"""The `event` of a row that says nothing about one outcome."""

_PROPOSALS = 6
_GRID_POINTS = 64
_GRID_SDS = 5.0
_ROWS_ON_GRID = 512
_LARGEST_ETA = 300.0
STREAMS_SHAPE = (_PROPOSALS + 1, 2)
"""The streams that `draw_levels` takes: two for each proposal, and then those of the grid."""


class LatentScores(NamedTuple):
    """The distribution of the number in each row, given the other predictors."""

    mean: Floats
    sd: float
    level_at_score: Ints


class Outcomes(NamedTuple):
    """The outcomes of some rows, and their linear predictors at each level of the number.

    eta = rest[row, outcome] + the sum over terms of slope[row, outcome, term] * at_level[level, term]
    """

    event: Ints
    """1, 0 or `NOT_KNOWN`, as [row, outcome]."""
    rest: Floats
    slope: Floats
    at_level: Floats
    are_hazards: bool


@compiled
def _levels_at(scores: LatentScores, rows: Ints, deviates: Floats) -> Ints:
    """Return each row's level at so many SDs from her mean score."""
    mean, sd, level_at_score = scores
    levels = np.empty(len(rows), np.int64)
    for n, row in enumerate(rows):
        share_of_table = min(max((mean[row] + sd * deviates[n]) / (2 * LATENT_LIMIT) + 0.5, 0.0), 1.0)
        levels[n] = level_at_score[int(share_of_table * (len(level_at_score) - 1) + 0.5)]
    return levels


@compiled
def _log_likelihoods(outcomes: Outcomes, rows: Ints, levels: Ints) -> Floats:
    """Return each row's sum of log L, at one level for each."""
    event, rest, slope, at_level, are_hazards = outcomes
    totals = np.zeros(len(rows))
    for n, row in enumerate(rows):
        for outcome in range(event.shape[1]):
            y = event[row, outcome]
            eta = rest[row, outcome]
            for term in range(at_level.shape[1]):
                eta += slope[row, outcome, term] * at_level[levels[n], term]
            eta = min(eta, _LARGEST_ETA)
            if y != NOT_KNOWN and are_hazards:
                totals[n] += y * (eta + 1) - math.exp(eta)
            elif y != NOT_KNOWN:
                totals[n] += y * eta - math.log(1 + math.exp(eta))
    return totals


@compiled
def _uniforms(keys: Ints, stream: int) -> Floats:
    draws = np.empty(len(keys))
    for n, key in enumerate(keys):
        draws[n] = keyed_uniform(key, stream)
    return draws


def draw_levels(keys: Ints, streams: Ints, scores: LatentScores, outcomes: Outcomes) -> Ints:
    """Return each row's level, by random numbers that are keyed by its key and the `streams`.

    A proposal from the normal distribution is accepted with the chance L. If a few all fail, as they do for the
    cases of a rare outcome, the score is drawn from a fine grid that is shifted at random.
    """
    levels = np.empty(len(keys), np.int64)
    rows = np.arange(len(keys))
    for of_proposal, of_acceptance in streams[:_PROPOSALS]:
        levels[rows] = _levels_at(scores, rows, ndtri(_uniforms(keys[rows], of_proposal)))
        chance = np.exp(_log_likelihoods(outcomes, rows, levels[rows]))
        rows = rows[_uniforms(keys[rows], of_acceptance) >= chance]
    for first in range(0, len(rows), _ROWS_ON_GRID):
        chunk = rows[first : first + _ROWS_ON_GRID]
        shift, u = (_uniforms(keys[chunk], stream) for stream in streams[_PROPOSALS])
        levels[chunk] = _from_grid(scores, outcomes, chunk, shift, u)
    return levels


def _from_grid(scores: LatentScores, outcomes: Outcomes, rows: Ints, shift: Floats, u: Floats) -> Ints:
    """Return the level at the first point of each row's grid at which her distribution function reaches u."""
    deviates = _GRID_SDS * (2 * (np.arange(_GRID_POINTS)[:, None] + shift) / _GRID_POINTS - 1)
    row_of_point = np.tile(rows, _GRID_POINTS)
    levels = _levels_at(scores, row_of_point, deviates.ravel())
    log_density = _log_likelihoods(outcomes, row_of_point, levels).reshape(deviates.shape) - deviates**2 / 2
    running_sum = np.cumsum(np.exp(log_density - log_density.max(axis=0)), axis=0)
    point = (running_sum < u * running_sum[-1]).sum(axis=0)
    return levels.reshape(deviates.shape)[point, np.arange(len(rows))]
