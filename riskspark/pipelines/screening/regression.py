"""Logistic regressions for one round: of the outcome, and of a competing event before the next."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.special import expit, logit

from riskspark.core.arrays import Floats, Mask
from riskspark.core.errors import JobError
from riskspark.core.settings import FormulaText, Listed, Settings
from riskspark.core.statistic import Computation, Total, once
from riskspark.fitting.influence import by_person
from riskspark.formulas.formula import Formula
from riskspark.imputation.sample import Units
from riskspark.models.fitted.literature import Coefficients
from riskspark.pipelines.screening.exams import COMPETING, OUTCOME, UNKNOWN
from riskspark.statistics.regression.logistic import logistic_likelihood, with_intercept
from riskspark.statistics.regression.newton import CONVERGED, Fit, Likelihood, maximise, maximise_at_hand

RESPONSES = OUTCOME, COMPETING


class RoundModel:
    """An entry of a screening job's `models`."""

    reads_pedigrees = False

    class Keys(Settings):
        formula: FormulaText
        competing_formula: FormulaText | None = None
        robust: bool = False
        check_shape: Listed[str] = Field(default_factory=list)
        coefficients: Any = None
        competing_coefficients: Any = None

        @model_validator(mode="after")
        def _consistent(self) -> Self:
            if self.coefficients is not None and (self.robust or self.check_shape):
                raise ValueError("with your own coefficients nothing is fitted: remove robust and check_shape")
            if self.coefficients is None and self.competing_coefficients is not None:
                raise ValueError("competing_coefficients goes with coefficients: give both, or neither")
            if self.coefficients is not None and self.competing_formula and self.competing_coefficients is None:
                raise ValueError("competing_formula needs competing_coefficients here")
            return self

    def __init__(self, name: str, keys: Keys, folder: Path, categories: Collection[str]) -> None:
        self.name, self.keys = name, keys
        texts = keys.formula, keys.competing_formula or keys.formula
        tables = {"coefficients": keys.coefficients, "competing_coefficients": keys.competing_coefficients}
        self.given = [
            Coefficients(text, table, folder, key, intercept=True)
            for text, (key, table) in zip(texts, tables.items(), strict=True)
            if table is not None
        ]
        self.formulas = [it.formula for it in self.given] or [Formula.parse(text, categories) for text in texts]
        for formula in self.formulas:
            for column in {"outcome", "competing"} & {*formula.numbers, *formula.labels}:
                raise JobError(f"{column} is what the model predicts: take it out of the formula.")
            if "age" in formula.labels:
                raise JobError("age is a number that advances: for bands of it, write cut(age, [50, 60]).")
        for column in (column for column in keys.check_shape if column not in self.formulas[0].numbers):
            raise JobError(f"check_shape: the formula has no number {column!r}.")

    def describe(self) -> dict[str, Any]:
        own = self.keys.model_dump(exclude={"coefficients", "competing_coefficients"})
        return {"type": "screening", **own, "fitted": not self.given}


@dataclass(frozen=True)
class Regression:
    formula: Formula
    response: str
    centre: Floats

    def rows(self, units: Units) -> tuple[Floats, Mask, Floats, Floats]:
        """The design as [term, exam], the cases, the weights and the offset. Without complete capture an exam
        weighs nothing in the competing event's fit."""
        if (key := id(self.formula)) not in units.memo:
            design = with_intercept(self.formula.values(units.variables), self.centre, len(units))
            units.memo[key] = design, self.formula.offset(units.variables)
        response, (design, offset) = units.variables.numbers[self.response], units.memo[key]
        return design, response == 1, units.count * (response != UNKNOWN), offset

    def _likelihood(self, beta: Floats, units: Units) -> Likelihood:
        return logistic_likelihood(beta, *self.rows(units))

    def start(self, sample: Units) -> Floats:
        """From a weighted sample, under a weak prior so that there is always one."""
        _, case, weight, _ = self.rows(sample)
        size, prior = len(self.centre) + 1, 1e-2

        def evaluate(beta: Floats) -> Likelihood:
            of_prior = Likelihood(-prior * float(beta @ beta) / 2, -prior * beta, prior * np.eye(size))
            return self._likelihood(beta, sample) + of_prior

        level = np.append(logit((weight @ case + 0.5) / (weight.sum() + 1)), np.zeros(size - 1))
        fit = maximise_at_hand(evaluate, level)
        return level if fit.diverging.any() else fit.estimate

    def fit(self, start: Floats, tolerance: float = CONVERGED) -> Computation[Fit]:
        free = np.ones(len(start), dtype=bool)
        return maximise(lambda beta: once(Total(partial(self._likelihood, beta))), start, free, tolerance)

    def _of_scores(self, beta: Floats, units: Units) -> Floats:
        x, case, weight, offset = self.rows(units)
        women, woman = np.unique(units.person, return_inverse=True)
        sums = by_person((x * (weight * (case - expit(beta @ x + offset)))).T, woman, len(women))
        return sums.T @ sums

    def clustered(self, fit: Fit) -> Computation[Fit]:
        """With the sandwich of each woman's summed scores."""
        return fit.sandwich((yield Total(partial(self._of_scores, fit.estimate))))


def regressions(formulas: Sequence[Formula], sample: Units) -> list[Regression]:
    """Equal formulas share their design."""
    centres = [np.array([column.mean() for column in it.values(sample.variables)]) for it in formulas]
    found = [Regression(*each) for each in zip(formulas, RESPONSES, centres, strict=False)]
    same = len(found) > 1 and formulas[0].text == formulas[1].text
    return [found[0], replace(found[0], response=COMPETING)] if same else found
