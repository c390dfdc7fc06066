"""O/E at one exam, overall and by decile of risk, as in the eFigure of Sprague et al. (2023).

O is the weighted number of cases and E the weighted sum of the risks, each as a mean over the imputed sets.
The interval is Wald's, (O ± 1.96 se) / E, and stops at 0. With few cases Wald's does not cover, and the
interval is the exact Poisson one of the count that has the same variance.

The deciles are cut by `statistics.groups.deciles`, so a risk that equals a cut is in the lower one. The sums
are separate from a validate job's: its O is a Poisson count over follow-up, which it adds up in a pass after
the cuts are known. Here O is binomial, and one tally by risk gives the cuts and the sums in the scoring pass.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, Ints, Mask, over, risk_bits
from riskspark.core.limits import Limits
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows, Row
from riskspark.core.statistic import compute
from riskspark.kernels.sums import Tally, sum_by, total_by
from riskspark.pipelines.screening.discrimination import RankedCases
from riskspark.statistics.calibration.observed_expected import OE
from riskspark.statistics.groups import Everyone, deciles
from riskspark.statistics.inference import Z, poisson_ratio
from riskspark.statistics.pooling import Pooled

WEIGHTED_EXAMS = define_metric(
    MetricSpec(
        name="weighted_exams",
        label="weighted exams",
        definition=(
            "The sum of the sampling weights of the exams, overall or in a decile of risk. "
            "O and E of `calibration`, divided by it, are the observed and the expected risk at one exam."
        ),
        lowest=0.0,
        reveals="the group's exams, its cases, and its exams without the outcome",
    )
)

DECILES = 10
FEWEST_CASES_FOR_WALD = 10
TALLY_ROWS = 1 << 17
"""The distinct risks that the tally keeps apart. With more, a cut falls between bins of nearly equal risks."""


def tally_by_risk(risk: Floats, case: Mask, weight: Floats) -> Tally:
    """Return the weight of the exams, O and E at each risk."""
    keys, position = np.unique(risk_bits(risk), return_inverse=True)
    measures = np.stack([weight, weight * case, weight * risk])
    return Tally.of(keys, sum_by(position, len(keys), measures), TALLY_ROWS)


def with_overall(by_decile: Floats) -> Floats:
    """Return the sum over the deciles, which are on the first axis, followed by the deciles themselves."""
    return np.concatenate([by_decile.sum(axis=0, keepdims=True), by_decile])


@dataclass(frozen=True)
class CalibrationTotals:
    """The weighted sums of each group. The first group is all exams, and the others are the deciles."""

    cuts: Floats
    """The highest risk that each decile but the last may hold."""
    exams: Floats
    observed: Floats
    expected: Floats

    @classmethod
    def of(cls, tally: Tally, sets: int, limits: Limits) -> "CalibrationTotals":
        """Cut a tally of all the imputed sets into deciles."""
        # Each bin is taken as the highest risk that it can hold, so `deciles` asks for no pass to look inside.
        top_of_bin = ((tally.keys + 1) << tally.shift) - 1
        weight_by_risk = Tally(top_of_bin, tally.sums[:, :1], shift=0, budget=tally.budget)
        edges = compute(deciles("screening", weight_by_risk, limits), lambda _: None).edges
        cuts = np.array(edges)[1:-1]

        decile_of_bin = np.searchsorted(cuts, top_of_bin.view(np.float64))
        by_decile = sum_by(decile_of_bin, DECILES, np.ascontiguousarray(tally.sums.T)) / sets
        return cls(cuts, *with_overall(by_decile).T)

    def decile_of(self, risk: Floats) -> Ints:
        """Return the decile of each risk, from 0."""
        return np.searchsorted(self.cuts, risk)


class CalibrationErrors(NamedTuple):
    """The variance of each group of `CalibrationTotals`, and the counts that the group reveals."""

    variance: Floats
    """The variance of O/E, times E²."""
    exams: Floats
    cases: Floats
    """The numbers of exams and of cases, without weights."""


def binomial_errors(totals: CalibrationTotals, cases: Sequence[Sequence[RankedCases]]) -> CalibrationErrors:
    """Return the variances without sampling weights, which take E as known and the exams as independent.

    Among n exams the variance of O is O (1 - O / n). A decile adds Rubin's variance of O between the imputed
    sets. `cases` has the cases of each fold, or of all exams, in each set.
    """
    sets = len(cases[0])
    cases_by_decile = np.zeros((sets, DECILES))
    for of_fold in cases:
        for number, ranked in enumerate(of_fold):
            cases_by_decile[number] += total_by(totals.decile_of(ranked.risks), ranked.weight, DECILES)
    # The ranked cases may be a sample of all of them.
    observed_by_set = cases_by_decile * totals.observed[0] / cases_by_decile[0].sum()
    between_sets = np.diag(Pooled.of(observed_by_set, np.zeros((sets, DECILES, DECILES))).between)

    binomial = totals.observed * (1 - over(totals.observed, totals.exams))
    return CalibrationErrors(binomial + np.append(0.0, between_sets), totals.exams, totals.observed)


def calibration_results(
    totals: CalibrationTotals, errors: CalibrationErrors, method: str, weighted: bool
) -> ResultRows:
    """Return the rows of `calibration`, whose `n` has no weights, and the `weighted_exams` of a sample."""
    groups: list[Row] = [Everyone().columns(0)]
    groups += [{"grouping": "decile", "group": str(k), "group_order": k} for k in range(1, DECILES + 1)]

    results = ResultRows()
    for position, group in enumerate(groups):
        exams = errors.exams[position]
        cases = errors.cases[position]
        observed = totals.observed[position]
        expected = totals.expected[position]
        shared = {"method": method, "cause": "disease", "cells": (exams, cases, exams - cases)}
        counts = {"n": round(exams), "observed": observed, "expected": expected}
        ratio = _ratio(observed, expected, errors.variance[position])
        if cases < FEWEST_CASES_FOR_WALD:
            ratio = _ratio_of_few_cases(observed, expected, errors.variance[position], weighted)
        results.add("calibration", **group, **counts, **ratio, **shared, biased=False)
        if weighted:
            name = {"metric": WEIGHTED_EXAMS.name, "grouping": group["grouping"], "group": group["group"]}
            results.add("metrics", **name, estimate=float(totals.exams[position]), **shared)
    return results


def _ratio_of_few_cases(observed: float, expected: float, variance: float, weighted: bool) -> Row:
    """Return O/E with Poisson limits. A weighted sample without a case says nothing of its variance."""
    if observed > 0 and variance > 0:
        return poisson_ratio(observed, expected, variance / observed)
    return poisson_ratio(observed, expected, np.nan if weighted else 1.0)


def _ratio(observed: float, expected: float, variance: float) -> Row:
    """Return O/E, with its limits unless nothing varied."""
    if not expected > 0:
        return {}
    row = {OE.name: observed / expected}
    if variance > 0:
        margin = Z * np.sqrt(variance)
        row["oe_lower"] = OE.within_range((observed - margin) / expected)
        row["oe_upper"] = (observed + margin) / expected
    return row
