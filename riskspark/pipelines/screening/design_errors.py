"""The variances of the AUC and of O/E in a sample of exams, by their influence functions.

The sampling design gives the variance of a weighted total, sum w u, where u is the derivative of the estimate
in an exam's weight. The coefficients and the deciles' cuts are taken as given.

- For the AUC, u = (placement - AUC) / W, where W is the weight of all cases for a case, and else of all
  non-cases.
- For O/E in a group, u = (y - p O/E) / E inside the group and 0 outside, where y is the outcome and p the risk.
  E counts as an estimate: in a case-control sample it is E that the draw makes uncertain, and not O.

These need the estimates and the cuts, so a job with `sampling` makes one further pass for them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from riskspark.core.arrays import Floats, Ints, over
from riskspark.core.statistic import Statistic
from riskspark.fitting.fitter import WHOLE
from riskspark.imputation.sample import Units
from riskspark.kernels.sums import sum_by
from riskspark.pipelines.screening.calibration import (
    DECILES,
    CalibrationErrors,
    CalibrationTotals,
    with_overall,
)
from riskspark.pipelines.screening.discrimination import PlacementSums
from riskspark.pipelines.screening.exams import is_case, weight_of
from riskspark.pipelines.screening.sampling import Draws
from riskspark.pipelines.screening.validation import Validation, ValidationErrors
from riskspark.statistics.pooling import Pooled
from riskspark.statistics.sampling import SamplingDesign, VarianceSums

# The terms whose variances are found: the AUC, and then O/E overall and in each decile.
_AUC = 0
_OVERALL = 1
_FIRST_DECILE = 2
_TERMS = _FIRST_DECILE + DECILES


@dataclass(frozen=True)
class _SumsInSet:
    """The sums over some exams in one imputed set. These add."""

    variance_sums: VarianceSums
    totals: Floats
    """Each term's sum of w u."""
    case_squares: float
    """The sum of (w u)² of the AUC, over the cases."""
    counts: Floats
    """The numbers of exams and of cases in each decile, as [decile, count]."""

    def __add__(self, other: "_SumsInSet") -> "_SumsInSet":
        return _SumsInSet(
            self.variance_sums + other.variance_sums,
            self.totals + other.totals,
            self.case_squares + other.case_squares,
            self.counts + other.counts,
        )


@dataclass(frozen=True)
class DesignErrors(Statistic[Units, list[_SumsInSet], ValidationErrors]):
    """The variances of one model's validation under a sampling design. It is a statistic of single exams."""

    design: SamplingDesign
    validation: Validation
    placement_sums: Sequence[PlacementSums]
    """The sums of the apparent AUC over all exams, in each imputed set."""
    totals: CalibrationTotals

    def summarise(self, batch: Units) -> list[_SumsInSet]:
        """Return the sums of the influence values in each imputed set."""
        validation = self.validation
        apparent = validation.apparent_risks(batch)
        calibrated = np.broadcast_to(validation.calibrated_risks(batch, apparent), apparent.shape)
        draws = Draws.of(batch, self.design)
        case = is_case(batch)
        exam_and_case = np.stack([np.ones(len(batch)), case])

        sums = []
        for number, risk in enumerate(calibrated):
            decile = self.totals.decile_of(risk)
            on_auc = self._influence_on_auc(batch, apparent[number], number)
            influence = self._influence_values(on_auc, case.astype(np.float64), risk, decile)
            sums.append(
                _SumsInSet(
                    variance_sums=self.design.variance_sums(*draws, influence, joint=False),
                    totals=influence.T @ draws.weight,
                    case_squares=float(np.sum((draws.weight * on_auc)[case] ** 2)),
                    counts=sum_by(decile, DECILES, exam_and_case),
                )
            )
        return sums

    def _influence_on_auc(self, exams: Units, risk: Floats, set_number: int) -> Floats:
        cases = self.validation.cases[WHOLE][set_number]
        sums = self.placement_sums[set_number]
        case = is_case(exams)
        # If only some of the cases were ranked, any other takes the placement of the next ranked one.
        rank = np.minimum(np.searchsorted(cases.risks, risk[case]), len(cases.risks) - 1)
        influence = np.empty(len(exams))
        influence[case] = (sums.case_placements[rank] - sums.auc) / self.totals.observed[0]
        influence[~case] = (cases.placements(risk[~case], weight_of(exams)[~case]) - sums.auc) / sums.non_cases
        return influence

    def _influence_values(self, on_auc: Floats, y: Floats, p: Floats, decile: Ints) -> sparse.csr_array:
        """Return u as [exam, term]. That of an O/E is not yet divided by E."""
        ratio = over(self.totals.observed, self.totals.expected)
        overall_ratio, ratio_by_decile = ratio[0], ratio[1:]
        exams = len(y)
        values = np.concatenate([on_auc, y - p * overall_ratio, y - p * ratio_by_decile[decile]])
        exam = np.tile(np.arange(exams), 3)
        term = np.concatenate([np.full(exams, _AUC), np.full(exams, _OVERALL), _FIRST_DECILE + decile])
        return sparse.csr_array((values, (exam, term)), shape=(exams, _TERMS))

    def merge(self, left: list[_SumsInSet], right: list[_SumsInSet]) -> list[_SumsInSet]:
        """Add the sums of each set."""
        return [of_left + of_right for of_left, of_right in zip(left, right, strict=True)]

    def finish(self, summary: list[_SumsInSet]) -> ValidationErrors:
        """Return the AUC's variance in each set, and the variances of O/E pooled by Rubin's rules."""
        variances = np.array([self.design.variance(in_set.variance_sums) for in_set in summary])
        exams, cases = with_overall(np.mean([in_set.counts for in_set in summary], axis=0)).T

        # To rank a random share f of the cases adds (1 / f - 1) sum (w u)² over the cases.
        share_ranked = self.validation.ranked_case_count / cases[0]
        of_ranking = (1 / share_ranked - 1) * np.array([in_set.case_squares for in_set in summary])
        of_aucs = variances[:, _AUC] + of_ranking
        if min(cases[0], exams[0] - cases[0]) < 2:
            of_aucs = np.full(len(summary), np.nan)

        totals_by_set = np.array([in_set.totals[_OVERALL:] for in_set in summary])
        covariances = np.array([np.diag(in_set[_OVERALL:]) for in_set in variances])
        of_ratios = Pooled.of(totals_by_set, covariances).se ** 2
        return ValidationErrors(of_aucs, CalibrationErrors(of_ratios, exams, cases))
