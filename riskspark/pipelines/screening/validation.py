"""The validation of the risk at one exam: which risks are judged, and the sums that judge them.

An exam's apparent risk is by the pooled coefficients of the fit to all exams, in each set that it was fitted
to. Its held-out risk is by the fit that was made without its fold. If it lacks a predictor, that is its mean
risk over sets that were imputed without any outcome, by chains that were trained on the other folds.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats
from riskspark.core.result_rows import ResultRows
from riskspark.fitting.fitter import WHOLE
from riskspark.imputation.sample import Units
from riskspark.kernels.sums import Tally
from riskspark.pipelines.screening.calibration import (
    CalibrationErrors,
    CalibrationTotals,
    binomial_errors,
    calibration_results,
    tally_by_risk,
)
from riskspark.pipelines.screening.cumulative import RoundRisk
from riskspark.pipelines.screening.discrimination import (
    PlacementSums,
    RankedCases,
    auc_results,
    delong_variance,
)
from riskspark.pipelines.screening.exams import is_case, weight_of
from riskspark.pipelines.screening.imputed_sets import ImputedSets
from riskspark.pipelines.screening.repeats import ResidualProducts


@dataclass(frozen=True)
class ValidationSums:
    """One model's sums over some exams. These add."""

    apparent: Sequence[PlacementSums]
    """The sums of the apparent AUC in each imputed set."""
    held_out_non_cases: Floats
    """The weight of each fold's non-cases."""
    held_out_placements: Floats
    """The weighted sum of their placements among the same fold's cases."""
    by_risk: Tally
    """The exams by their held-out risk, or without folds those of all sets by their apparent risk."""
    residual_products: ResidualProducts

    def __add__(self, other: "ValidationSums") -> "ValidationSums":
        return ValidationSums(
            [left + right for left, right in zip(self.apparent, other.apparent, strict=True)],
            self.held_out_non_cases + other.held_out_non_cases,
            self.held_out_placements + other.held_out_placements,
            self.by_risk + other.by_risk,
            self.residual_products + other.residual_products,
        )

    @property
    def aucs(self) -> Floats:
        """The apparent AUC in each imputed set."""
        return np.array([in_set.auc for in_set in self.apparent])

    @property
    def has_cases_and_non_cases(self) -> bool:
        """Whether there is anything to judge the model by."""
        return not np.isnan(self.apparent[0].auc)


class ValidationErrors(NamedTuple):
    """The variances of a validation."""

    of_aucs: Floats
    """That of the apparent AUC in each imputed set."""
    of_calibration: CalibrationErrors


@dataclass(frozen=True)
class Validation:
    """What the executors need to validate one model."""

    sets: ImputedSets
    sets_for_scores: ImputedSets | None
    """The sets that never see an outcome. There are none if no exam lacks a predictor."""
    risks: Mapping[int, RoundRisk]
    """The risk of the outcome, by the fold that its fit left out. `WHOLE` has the fit to all exams."""
    cases: Mapping[int, Sequence[RankedCases]]
    """The cases that each of those is judged on: all of them in each imputed set, or those of its fold once."""
    ranked_case_count: int

    @classmethod
    def of(
        cls,
        sets: ImputedSets,
        sets_for_scores: ImputedSets | None,
        risks: Mapping[int, RoundRisk],
        cases: Units,
    ) -> "Validation":
        """Rank the cases, which the driver holds, by each of the risks."""
        unranked = cls(sets, sets_for_scores, risks, {}, len(cases))
        ranked = {WHOLE: [RankedCases.of(risk, weight_of(cases)) for risk in unranked.apparent_risks(cases)]}
        for fold in unranked.folds:
            of_fold = cases[cases.fold == fold]
            ranked[fold] = [RankedCases.of(unranked.held_out_risk(of_fold, fold), weight_of(of_fold))]
        return replace(unranked, cases=ranked)

    @property
    def folds(self) -> list[int]:
        """The folds, of which there are none without cross-validation."""
        return [fold for fold in self.risks if fold != WHOLE]

    def apparent_risk(self, completed: Units) -> Floats:
        """Return the risks of exams that one imputed set has completed, by the fit to all exams."""
        return self.risks[WHOLE].pooled(completed.variables)

    def apparent_risks(self, exams: Units) -> Floats:
        """Return the risks of some exams by the fit to all exams, as [set, exam]."""
        complete = self.sets.completer(exams)
        return np.array([self.apparent_risk(complete(number)) for number in range(len(self.sets))])

    def held_out_risk(self, exams: Units, fold: int) -> Floats:
        """Return the risks of some of one fold's exams, from a fit and chains that saw none of its outcomes."""
        risk = self.risks[fold]
        if self.sets_for_scores is None:
            return risk.pooled(exams.variables)
        complete = self.sets_for_scores.completer(exams, left_out=fold)
        sets = len(self.sets_for_scores)
        return (
            sum((risk.pooled(complete(number).variables) for number in range(sets)), np.zeros(len(exams)))
            / sets
        )

    @property
    def calibrated_sets(self) -> int:
        """The number of risks that each exam has in the calibration."""
        return 1 if self.folds else len(self.sets)

    def calibrated_risks(self, exams: Units, apparent: Floats) -> Floats:
        """Return the risks whose calibration is judged: one row of held-out ones, or the `apparent`."""
        if not self.folds:
            return apparent
        held_out = np.empty((1, len(exams)))
        for fold in self.folds:
            in_fold = exams.fold == fold
            held_out[0, in_fold] = self.held_out_risk(exams[in_fold], fold)
        return held_out

    def sums(self, exams: Units, apparent: Floats) -> ValidationSums:
        """Return the sums over some single exams, whose `apparent` risks are [set, exam]."""
        case = is_case(exams)
        weight = weight_of(exams)
        non_cases = np.flatnonzero(~case)
        apparent_sums = [
            cases.placement_sums(risk[non_cases], weight[non_cases])
            for cases, risk in zip(self.cases[WHOLE], apparent, strict=True)
        ]

        calibrated = self.calibrated_risks(exams, apparent)
        held_out_non_cases = np.zeros(len(self.folds))
        held_out_placements = np.zeros(len(self.folds))
        for fold in self.folds:
            rows = non_cases[exams.fold[non_cases] == fold]
            held_out_non_cases[fold] = weight[rows].sum()
            (cases,) = self.cases[fold]
            held_out_placements[fold] = weight[rows] @ cases.placements(calibrated[0, rows], weight[rows])

        sets = self.calibrated_sets
        by_risk = tally_by_risk(calibrated.ravel(), np.tile(case, sets), np.tile(weight, sets))
        products = ResidualProducts.of(exams, apparent[0])
        return ValidationSums(apparent_sums, held_out_non_cases, held_out_placements, by_risk, products)

    def errors_without_design(self, sums: ValidationSums, totals: CalibrationTotals) -> ValidationErrors:
        """Return the variances that take the exams as independent, and as having no sampling weights."""
        of_aucs = np.array(list(map(delong_variance, sums.apparent, self.cases[WHOLE])))
        calibrated_cases = [self.cases[fold] for fold in self.folds or [WHOLE]]
        return ValidationErrors(of_aucs, binomial_errors(totals, calibrated_cases))

    def results(
        self, sums: ValidationSums, totals: CalibrationTotals, errors: ValidationErrors, weighted: bool
    ) -> ResultRows:
        """Return the rows of the AUCs and of `calibration`."""
        held_out_aucs = np.full_like(sums.held_out_placements, np.nan)
        for fold in self.folds:
            has_cases = len(self.cases[fold][0].risks) > 0
            if has_cases and sums.held_out_non_cases[fold] > 0:
                held_out_aucs[fold] = sums.held_out_placements[fold] / sums.held_out_non_cases[fold]
        results = auc_results(sums.aucs, errors.of_aucs, held_out_aucs, self.ranked_case_count)
        method = "cross_validated" if self.folds else "apparent"
        return results.include(calibration_results(totals, errors.of_calibration, method, weighted))
