"""The last pass: each exam's cumulative risks, and every sum that needs the fitted models."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from riskspark.core.arrays import Floats
from riskspark.fitting.fitter import WHOLE
from riskspark.imputation.sample import Units
from riskspark.pipelines.screening.accuracy import AccuracySums, placements, risk_tally
from riskspark.pipelines.screening.cumulative import RoundRisk, Scenario, cumulative_risks
from riskspark.pipelines.screening.exams import OUTCOME, Exams, Sets
from riskspark.pipelines.screening.population import PopulationStrata
from riskspark.pipelines.screening.spread import Binner, ExamGroups, RiskDistribution


@dataclass(frozen=True)
class Sums:
    spread: RiskDistribution
    judged: AccuracySums | None

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.spread + other.spread, self.judged and other.judged and self.judged + other.judged)


@dataclass(frozen=True)
class Projection:
    """Of one model."""

    sets: Sets
    risks: Sequence[RoundRisk]
    """Of the outcome, then of a competing event if there is one."""
    judges: Mapping[int, RoundRisk]
    """The outcome's, by the fold left out; empty without outcomes."""
    cases: Mapping[int, Sequence[Floats]]
    """Each judge's sorted risks of the cases that it is judged on, in each set."""
    scenarios: Sequence[Scenario]
    held: Mapping[str, Any]
    groups: ExamGroups
    standard: tuple[PopulationStrata, Floats] | None

    def __call__(self, exams: Exams) -> tuple[Floats, Sums]:
        """With each row's mean risks as [scenario, row]."""
        means, total = np.zeros((len(self.scenarios), len(exams.rows))), None
        for row, units in exams.each():
            risks, sums = self._some(units)
            means += [np.bincount(row, each, len(exams.rows)) for each in risks] if len(risks) else 0
            total = total + sums if total else sums
        assert total
        return means / exams.rows.count, total

    def _some(self, units: Units) -> tuple[Floats, Sums]:
        completed, binner = self.sets.completed(units, WHOLE), Binner(self.groups)
        total, own = np.zeros((len(self.scenarios), len(units))), []
        for number in range(len(self.sets)):
            filled = completed(number)
            risks = cumulative_risks(self.risks, number, filled.variables, self.scenarios, self.held)
            binner.add(
                filled, risks, self.standard[1][self.standard[0].of(filled)] if self.standard else filled.count
            )
            total += risks[:, 0]
            own += [self.judges[WHOLE].pooled(filled.variables)] if self.judges else []
        return total / len(self.sets), Sums(binner.spread(), self._judged(units, own) if self.judges else None)

    def _judged(self, units: Units, own: list[Floats]) -> AccuracySums:
        case, folds = units.variables.numbers[OUTCOME] == 1, [k for k in self.judges if k != WHOLE]
        apparent = [placements(cases, risk[~case]) for cases, risk in zip(self.cases[WHOLE], own, strict=True)]
        held_out = np.zeros((len(folds), len(own), 2))
        for k in folds:
            completed, rows = self.sets.completed(units, k, held_out=True), units.fold == k
            for number, risk in enumerate(own):
                risk[rows] = self.judges[k].pooled(completed(number).variables)
                held_out[k, number] = placements(self.cases[k][number], risk[rows & ~case])[:2]
        return AccuracySums(apparent, held_out, risk_tally(np.concatenate(own), np.tile(case, len(own))))


def case_risks(sets: Sets, judges: Mapping[int, RoundRisk], cases: Units) -> dict[int, list[Floats]]:
    completed = {k: sets.completed(cases, k, held_out=True) for k in judges}
    return {
        k: [np.sort(it.pooled(completed[k](m).variables)) for m in range(len(sets))] for k, it in judges.items()
    }
