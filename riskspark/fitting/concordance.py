"""How often a case of a case-control study has a higher score than a control. A tie counts a half.

The score is the last column of the source's rows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from riskspark.core.arrays import Floats, Ints, rounded
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import Row
from riskspark.core.statistic import Computation
from riskspark.fitting.fitter import FitContext
from riskspark.fitting.influence import InfluenceValues, by_person, joint_covariance, no_estimates
from riskspark.fitting.risk_sets import RiskSets
from riskspark.fitting.row_source import RowSource
from riskspark.kernels.partial_likelihood import CASE, RegressionRows
from riskspark.kernels.sums import total_by
from riskspark.statistics.batch import Batch
from riskspark.statistics.inference import probability

MATCHED_CONCORDANCE = define_metric(
    MetricSpec(
        name="matched_concordance",
        label="concordance within matched sets",
        definition=(
            "The mean over the matched sets of the share of a set's controls whose out-of-fold relative risk "
            "is below that of its case. A tie counts a half."
        ),
        lowest=0.0,
        highest=1.0,
        reveals="the numbers of cases and of controls",
    )
)
CASE_CONTROL_AUC = define_metric(
    MetricSpec(
        name="case_control_auc",
        label="AUC of cases against controls",
        definition=(
            "The share of the pairs of a case and a control from the same fold in which the case has the "
            "higher out-of-fold relative risk. A tie counts a half."
        ),
        lowest=0.0,
        highest=1.0,
        reveals="the numbers of cases and of controls",
    )
)

NO_PAIRS = "not estimated: no fold has both a case and a control"
TOO_MANY_CASES = "not estimated: the cases are too many for the driver to rank"

SCORE_BITS = 36
"""Scores are compared to this many significant bits, so that those that are equal but for rounding tie."""


def _scores(rows: RegressionRows) -> Floats:
    return rounded(rows.x[:, -1], SCORE_BITS)


def _concordance_moments(rows: RegressionRows) -> Floats:
    """Return the sums of 1, c and c squared over the matched sets of these rows. No set is split."""
    score = _scores(rows)
    is_case = rows.ending == CASE
    sets, set_of_row = np.unique(rows.first_set, return_inverse=True)
    score_of_case = np.empty(len(sets))
    score_of_case[set_of_row[is_case]] = score[is_case]

    outranked = (score < score_of_case[set_of_row]) + (score == score_of_case[set_of_row]) / 2
    controls = np.where(is_case, 0.0, rows.multiplicity)
    c = total_by(set_of_row, controls * outranked) / total_by(set_of_row, controls)
    return np.array([len(c), c.sum(), c @ c])


def matched_concordance(source: RowSource) -> Computation[Row]:
    """Estimate the mean over the matched sets of c, the share of a set's controls that its case outranks.

    The sets are taken as independent, so the standard error is that of a mean: sd(c) / sqrt(sets).
    """
    moments = yield from source.total(_concordance_moments)
    sets, total, squares = moments.tolist()
    mean = total / sets
    variance_of_c = max(squares - sets * mean**2, 0.0) / max(sets - 1, 1)
    return {"metric": MATCHED_CONCORDANCE.name, **probability(mean, math.sqrt(variance_of_c / sets))}


def _scores_of_cases(folds: int, rows: RegressionRows) -> list[list[Floats]]:
    """Return the distinct scores of each fold's cases, in a list so that adding joins those of batches."""
    is_case = rows.ending == CASE
    score, fold = _scores(rows)[is_case], rows.fold[is_case]
    return [[np.unique(score[fold == each_fold]) for each_fold in range(folds)]]


@dataclass(frozen=True)
class _Ranks:
    """Whole numbers that put rows in order of fold and then of score, as finely as any pair needs.

    Within a fold, the rank is 2k + 1 for a score that equals the cases' score k, and 2k for one just below it.
    """

    case_scores: Sequence[Floats]
    """The distinct scores of each fold's cases, in increasing order."""

    @property
    def fold_edges(self) -> Ints:
        """The first rank of each fold, and then the number of ranks."""
        return np.cumsum([0] + [2 * len(scores) + 1 for scores in self.case_scores])

    def of(self, rows: RegressionRows) -> Ints:
        ranks = self.fold_edges[rows.fold]
        scores = _scores(rows)
        for fold, case_scores in enumerate(self.case_scores):
            in_fold = rows.fold == fold
            score = scores[in_fold]
            ranks[in_fold] += np.searchsorted(case_scores, score) + np.searchsorted(case_scores, score, "right")
        return ranks

    def weights(self, rows: RegressionRows) -> Floats:
        """Return the weight of the cases at each rank, and that of the controls."""
        ranks = self.of(rows)
        is_case = rows.ending == CASE
        size = int(self.fold_edges[-1])
        return np.array([total_by(ranks[who], rows.weight[who], size) for who in (is_case, ~is_case)])

    def below(self, weights: Floats) -> Floats:
        """Return the weight below each rank in its own fold, with half of that at the rank itself."""
        by_fold = np.split(weights, self.fold_edges[1:-1])
        return np.concatenate([np.cumsum(in_fold) - in_fold / 2 for in_fold in by_fold])

    def in_same_fold(self, weights: Floats) -> Floats:
        """Return the total weight of each rank's fold."""
        return np.repeat(np.add.reduceat(weights, self.fold_edges[:-1]), np.diff(self.fold_edges))


@dataclass(frozen=True)
class _AucInfluence:
    """The influence on the AUC of a case, and of a control, at each rank."""

    risk_sets: RiskSets
    ranks: _Ranks
    of_case: Floats
    of_control: Floats

    def __call__(self, batch: Batch, person: Ints, people: int) -> InfluenceValues:
        rows, origin = self.risk_sets.unweighted_rows(batch)
        rank = self.ranks.of(rows)
        values = np.where(rows.ending == CASE, self.of_case[rank], self.of_control[rank])
        return InfluenceValues(by_person(values[:, None], person[origin], people), no_estimates(people))


def within_fold_auc(source: RowSource, cases: int, context: FitContext) -> Computation[Row]:
    """Estimate the AUC from the pairs of a case and a control that share a fold.

    AUC = concordant pairs / pairs, where a pair counts the product of its two weights. A person's influence is
    (her concordant pairs - AUC times her pairs) / pairs. The driver holds the cases' distinct scores.
    """
    if cases > context.limits.events_on_driver:
        return {"metric": CASE_CONTROL_AUC.name, "note": TOO_MANY_CASES}
    by_batch = yield from source.total(partial(_scores_of_cases, context.folds))
    ranks = _Ranks([np.unique(np.concatenate(of_fold)) for of_fold in zip(*by_batch, strict=True)])
    case_weight, control_weight = yield from source.total(ranks.weights)

    controls_in_fold = ranks.in_same_fold(control_weight)
    cases_in_fold = ranks.in_same_fold(case_weight)
    controls_below = ranks.below(control_weight)
    cases_above = cases_in_fold - ranks.below(case_weight)
    pairs = case_weight @ controls_in_fold
    if not pairs:
        return {"metric": CASE_CONTROL_AUC.name, "note": NO_PAIRS}
    auc = float(case_weight @ controls_below / pairs)

    influence = _AucInfluence(
        source.risk_sets,
        ranks,
        of_case=(controls_below - auc * controls_in_fold) / pairs,
        of_control=(cases_above - auc * cases_in_fold) / pairs,
    )
    covariance = yield from joint_covariance([influence], context.design)
    se = math.sqrt(max(covariance.in_sample[0, 0], 0.0))
    return {"metric": CASE_CONTROL_AUC.name, **probability(auc, se)}
