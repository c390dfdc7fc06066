"""The AUC of the risk at one exam, with its optimism by cross-validation.

With w the exams' weights and r their risks, and sums over the cases i and the non-cases j,

    AUC = sum w_i w_j [1(r_i > r_j) + 1(r_i = r_j) / 2] / (sum w_i * sum w_j).

A non-case's placement is the share of the cases that have a higher risk, and a case's is the share of the
non-cases that have a lower one. A tie counts a half. The AUC is the mean placement of either.

The places and the placements are those of `statistics.discrimination.ranking`. Only the sums are separate: that
AUC takes two passes over stored scores, and this one shares the single pass that scores the exams, in every
imputed set and fold at once. It can, because an exam's outcome is never censored.
"""

from dataclasses import dataclass

import numpy as np

from riskspark.core.arrays import Floats, Ints
from riskspark.core.horizons import Horizon
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows, Row
from riskspark.fitting.tables import OVERALL
from riskspark.kernels.pairs import positions
from riskspark.kernels.sums import total_by
from riskspark.statistics.discrimination.ranking import Ranking, RiskDistribution
from riskspark.statistics.discrimination.roc import AUC
from riskspark.statistics.few_cases import warning_on_whole_cohort
from riskspark.statistics.inference import NEEDS_BOTH, probability
from riskspark.statistics.interval_limits import Needs, Support, judge_interval
from riskspark.statistics.outcomes import CASE, NON_CASE
from riskspark.statistics.pooling import Pooled

CROSS_VALIDATED_AUC = define_metric(
    MetricSpec(
        name="auc_cross_validated",
        label="AUC, cross-validated",
        definition=(
            "The AUC at one exam in each fold, by the model that was fitted without that fold, as a mean over "
            "the folds. An exam that lacks a predictor has its mean risk over sets that were imputed without "
            "its outcome. It is given the standard error of the apparent AUC."
        ),
        lowest=0.0,
        highest=1.0,
        reveals="the number of cases",
    )
)
AUC_OPTIMISM = define_metric(
    MetricSpec(
        name="auc_optimism",
        label="optimism",
        definition=(
            "The apparent AUC at one exam less the cross-validated AUC. Where predictors are missing, it also "
            "holds the discrimination that is lost by not knowing them."
        ),
        lowest=-1.0,
        highest=1.0,
        reveals="the number of cases",
    )
)

_PLACES_OF_CASES = slice(1, None, 2)
"""The k-th distinct risk of the cases is place 2k + 1, and the risks just below it are place 2k."""
_AT_ONE_EXAM = ("screening", Horizon("years", 0.0))
"""What a `Ranking` is told that its risks are."""


@dataclass(frozen=True)
class PlacementSums:
    """The weighted sums over some non-cases that give the AUC and DeLong's variance. These add."""

    non_cases: float
    placements: float
    squared_placements: float
    below_case: Floats
    """The weight of the non-cases below each distinct risk of the cases. Those at it count a half."""

    def __add__(self, other: "PlacementSums") -> "PlacementSums":
        return PlacementSums(
            self.non_cases + other.non_cases,
            self.placements + other.placements,
            self.squared_placements + other.squared_placements,
            self.below_case + other.below_case,
        )

    @property
    def auc(self) -> float:
        """The mean placement of the non-cases. It is NaN without cases, or without non-cases."""
        has_both = self.non_cases > 0 and len(self.below_case) > 0
        return self.placements / self.non_cases if has_both else np.nan

    @property
    def case_placements(self) -> Floats:
        """The placement of a case at each distinct risk of the cases."""
        return self.below_case / self.non_cases


@dataclass(frozen=True)
class RankedCases:
    """The cases that non-cases are compared with, in one imputed set."""

    risks: Floats
    """Their distinct risks, in increasing order."""
    weight: Floats
    """The weight of the cases at each of those. Without sampling weights, it is their number."""

    @classmethod
    def of(cls, risk: Floats, weight: Floats) -> "RankedCases":
        """Rank the cases that have these risks and weights."""
        distinct_risks, position = np.unique(risk, return_inverse=True)
        return cls(distinct_risks, total_by(position, weight, len(distinct_risks)))

    def _distribution(self, non_case_place: Ints, non_case_weight: Floats) -> RiskDistribution:
        ranking = Ranking(_AT_ONE_EXAM, age_cuts=(), case_risks=[self.risks])
        weight_at_place = np.zeros((2, ranking.size))
        weight_at_place[CASE, _PLACES_OF_CASES] = self.weight
        weight_at_place[NON_CASE] = total_by(non_case_place, non_case_weight, ranking.size)
        return RiskDistribution(ranking, shares=weight_at_place, people=weight_at_place)

    def placements(self, risk: Floats, weight: Floats) -> Floats:
        """Return the placement of each non-case, given their risks and weights."""
        place = positions(self.risks, risk)
        return 1 - self._distribution(place, weight).share_below(CASE)[place]

    def placement_sums(self, risk: Floats, weight: Floats) -> PlacementSums:
        """Return the sums over the non-cases that have these risks and weights."""
        distribution = self._distribution(positions(self.risks, risk), weight)
        weight_at_place = distribution.shares[NON_CASE]
        placement_at_place = 1 - distribution.share_below(CASE)
        non_cases = float(weight_at_place.sum())
        return PlacementSums(
            non_cases=non_cases,
            placements=float(weight_at_place @ placement_at_place),
            squared_placements=float(weight_at_place @ placement_at_place**2),
            below_case=non_cases * distribution.share_below(NON_CASE)[_PLACES_OF_CASES],
        )


def delong_variance(sums: PlacementSums, cases: RankedCases) -> float:
    """Return DeLong's variance of an AUC without sampling weights, which takes the exams as independent.

    It is s0² / n0 + s1² / n1, where s0² is the sample variance of the placements of the n0 non-cases, and s1²
    is that of the n1 cases.
    """
    n0 = sums.non_cases
    n1 = cases.weight.sum()
    if n0 < 2 or n1 < 2:
        return np.nan
    of_non_cases = (sums.squared_placements / n0 - sums.auc**2) / (n0 - 1)
    of_cases = (cases.weight @ (sums.case_placements - sums.auc) ** 2 / n1) / (n1 - 1)
    return float(of_non_cases + of_cases)


def auc_not_estimated(cases: int) -> ResultRows:
    """Return the row that stands for the AUC of exams that are all cases, or all non-cases."""
    results = ResultRows()
    note = f"not estimated: {NEEDS_BOTH}"
    results.add("metrics", metric=AUC.name, note=note, cause="disease", cells=(cases,), **OVERALL)
    return results


_IMPUTED_FROM_OUTCOMES = "it is raised by values that were imputed from the outcomes: use auc_cross_validated"


def auc_results(aucs: Floats, variances: Floats, held_out_aucs: Floats, cases: int) -> ResultRows:
    """Return the rows of the apparent AUC and, if there are folds, of the cross-validated one and the optimism.

    aucs: the apparent AUC in each imputed set. These are pooled by Rubin's rules, with their `variances`.
    held_out_aucs: the AUC in each fold, which is NaN in one that lacks cases or non-cases.
    cases: the number of cases that were ranked, without weights.
    """
    results = ResultRows()
    shared: Row = {"cause": "disease", "cells": (cases,), **OVERALL}
    pooled = Pooled.of_scalar(aucs, variances)
    apparent = float(pooled.estimate[0])
    se = float(pooled.se[0])
    caveat = _IMPUTED_FROM_OUTCOMES if len(aucs) > 1 else None
    results.add("metrics", metric=AUC.name, **probability(apparent, se), **shared, note=caveat)
    if not len(held_out_aucs):
        return _with_sound_intervals(results, cases)

    is_usable = ~np.isnan(held_out_aucs)
    cross_validated = float(held_out_aucs[is_usable].mean()) if is_usable.any() else np.nan
    shared["note"] = None if is_usable.all() else "leaves out the folds that lack cases or non-cases"
    results.add("metrics", metric=CROSS_VALIDATED_AUC.name, **probability(cross_validated, se), **shared)
    results.add("metrics", metric=AUC_OPTIMISM.name, estimate=apparent - cross_validated, **shared)
    return _with_sound_intervals(results, cases)


def _with_sound_intervals(results: ResultRows, cases: int) -> ResultRows:
    """Take away or widen the intervals of AUCs that rest on few cases."""
    support = Support(cases)
    for row in results.rows["metrics"]:
        judge_interval(row, support, Needs.RANKS, AUC)
    if support.why_no_interval(Needs.RANKS):
        results.notes.append(warning_on_whole_cohort("cases"))
    return results
