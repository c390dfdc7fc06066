"""The AUC of one round's risk with its optimism, and E/O by decile: the paper's eFigure."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from riskspark.core.arrays import Floats, Mask, risk_bits
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows
from riskspark.kernels.sums import Tally, from_the_end, sum_by, total_by
from riskspark.statistics.inference import NEEDS_BOTH, Z, probability
from riskspark.statistics.pooling import Pooled

CROSS_VALIDATED_AUC = define_metric(
    MetricSpec(
        name="auc_cross_validated",
        label="AUC, cross-validated",
        definition=(
            "The AUC at one exam in each fold, by the model that was fitted without that fold, as a mean over "
            "the folds and the imputed sets. It is given the standard error of the apparent AUC."
        ),
        lowest=0.0,
        highest=1.0,
        reveals="the number of cases",
    )
)
AUC_OPTIMISM = define_metric(
    MetricSpec(
        name="auc_optimism",
        label="optimism of the AUC",
        definition="The apparent AUC at one exam less the cross-validated AUC.",
        lowest=-1.0,
        highest=1.0,
        reveals="the number of cases",
    )
)

TALLY_ROWS = 1 << 17


def placements(cases: Floats, risk: Floats) -> Floats:
    """For these non-cases against the sorted cases, with a tie as a half: their number; the sum and the sum of
    squares of the share of cases above each; and how many are below each case."""
    risk = np.sort(risk)
    below, up_to = np.searchsorted(cases, risk), np.searchsorted(cases, risk, side="right")
    share = 1 - (below + up_to) / (2 * max(len(cases), 1))
    above = from_the_end(total_by(below, None, len(cases) + 1) + total_by(up_to, None, len(cases) + 1))[1:] / 2
    return np.concatenate([[len(risk), share.sum(), share @ share], len(risk) - above])


def _auc(sums: Floats) -> tuple[float, float]:
    """With DeLong's variance."""
    (others, total, squares), of_cases = sums[:3], sums[3:]
    if others < 2 or len(of_cases) < 2:
        return (total / others if others and len(of_cases) else np.nan), np.nan
    auc = total / others
    return auc, (squares / others - auc**2) / (others - 1) + np.var(of_cases / others, ddof=1) / len(of_cases)


def risk_tally(risk: Floats, case: Mask) -> Tally:
    """The exams, their cases and their summed risk, at each risk."""
    keys, key = np.unique(risk_bits(risk), return_inverse=True)
    return Tally.of(keys, sum_by(key, len(keys), np.stack([np.ones(len(risk)), case, risk])), TALLY_ROWS)


@dataclass(frozen=True)
class AccuracySums:
    """One model's sums. These add."""

    apparent: Sequence[Floats]
    """`placements` in each set."""
    held_out: Floats
    """[fold, set]: the first two of those."""
    risks: Tally
    """Held out, if there are folds."""

    def __add__(self, other: "AccuracySums") -> "AccuracySums":
        apparent = [a + b for a, b in zip(self.apparent, other.apparent, strict=True)]
        return AccuracySums(apparent, self.held_out + other.held_out, self.risks + other.risks)

    def findings(self, cases: Sequence[Sequence[Floats]], method: str) -> ResultRows:
        """`cases` has the risks of the cases as `risks` has them, by fold and set."""
        found, (aucs, variances) = ResultRows(), np.transpose(list(map(_auc, self.apparent)))
        pooled, count = Pooled.of(aucs[:, None], variances[:, None, None]), len(self.apparent[0]) - 3
        auc, se = float(pooled.estimate[0]), float(np.sqrt(max(pooled.covariance[0, 0], 0)))
        about = {"grouping": "overall", "group": "all", "cause": "disease", "cells": (count,)}
        if np.isnan(auc):
            found.add("metrics", metric="auc", note=f"not estimated: {NEEDS_BOTH}", **about)
            return found
        found.add("metrics", metric="auc", **probability(auc, se), **about)
        if len(self.held_out):
            usable = np.array([len(fold[0]) > 0 for fold in cases]) & (self.held_out[:, 0, 0] > 0)
            checked = (
                float(np.mean(self.held_out[usable, :, 1] / self.held_out[usable, :, 0]))
                if usable.any()
                else np.nan
            )
            note = None if usable.all() else "leaves out the folds that lack cases or non-cases"
            found.add("metrics", metric="auc_cross_validated", **probability(checked, se), note=note, **about)
            found.add("metrics", metric="auc_optimism", estimate=auc - checked, note=note, **about)
        return found.include(
            self._deciles([np.concatenate(each) for each in zip(*cases, strict=True)]),
            method=method,
            cause="disease",
            biased=False,
        )

    def _deciles(self, cases: Sequence[Floats]) -> ResultRows:
        """Wald's interval for the observed share, with its variance between the sets; E counts as known."""
        found, tally, sets = ResultRows(), self.risks, len(cases)
        running = np.cumsum(tally.sums[:, 0])
        cuts = tally.keys[np.searchsorted(running, running[-1] * (np.arange(1, 10) / 10 - 1e-12))]
        sums = sum_by(np.searchsorted(cuts, tally.keys), 10, np.ascontiguousarray(tally.sums.T)) / sets
        by_set = np.array(
            [total_by(np.searchsorted(cuts, risk_bits(it) >> tally.shift), None, 10) for it in cases]
        )
        between = np.diag(
            Pooled.of(by_set * sums[:, 1].sum() / len(cases[0]), np.zeros((sets, 10, 10))).between
        )
        groups = [("overall", "all", 1), *(("decile", str(k), k) for k in range(1, 11))]
        for (grouping, group, order), (n, observed, expected), more in zip(
            groups, [sums.sum(axis=0), *sums], [0, *between], strict=True
        ):
            row = {
                "n": round(n),
                "observed": observed,
                "expected": expected,
                "cells": (n, observed, n - observed),
            }
            if expected > 0:
                margin = Z * np.sqrt(observed * (1 - observed / n) + more)
                limits = {
                    "oe_lower": max(observed - margin, 0) / expected,
                    "oe_upper": (observed + margin) / expected,
                }
                row |= {"oe": observed / expected} | (limits if margin else {})
            found.add("calibration", grouping=grouping, group=group, group_order=order, **row)
        return found
