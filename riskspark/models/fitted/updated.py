"""Another model's hazard of the disease, times a factor for new markers. Pfeiffer & Gail 8.4.

The factor is computed from a design matrix `x`, which has the columns of the markers and then those of the risk
factors that the markers are conditional on.
"""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from riskspark.core.arrays import Floats, Mask
from riskspark.formulas.formula import Formula
from riskspark.formulas.reading import columns_of, read_variables
from riskspark.formulas.time_scale import SUPPLIED, TimeScale
from riskspark.inputs.people import People
from riskspark.models.base import AnyModel, Model
from riskspark.models.fitted.recalibrated import Recalibrated
from riskspark.models.fitted.saved import ANY_LENGTH, saved_array
from riskspark.models.hazards import Hazards

# The order of a marker's two distributions.
NON_CASES = 0
CASES = 1


@dataclass(frozen=True)
class MarkerColumn:
    """A marker's column of the design matrix, and the columns that its distribution depends on."""

    column: int
    conditional_on: Sequence[int]
    rivals: Sequence[int]
    """The columns of the earlier levels of its category."""

    def counts(self, x: Floats) -> Mask:
        """Return whom the column tells something of: those who have no earlier level of its category."""
        return x[:, list(self.rivals)].sum(axis=1) == 0


@dataclass(frozen=True)
class MarkerRatio(MarkerColumn):
    """A marker's regression on the columns that it is conditional on, among non-cases and among cases."""

    coefficients: Sequence[Sequence[float]]
    """For non-cases and then cases: an intercept, and a coefficient for each of `conditional_on`."""
    sd: Sequence[float] | None
    """For non-cases and then cases, the residual standard deviation. A binary marker has None."""

    def __call__(self, x: Floats) -> Floats:
        """Return the log likelihood ratio of each person's marker, of cases to non-cases.

        Pfeiffer & Gail 8.17 and 8.19, or 8.18 and 8.20.
        """
        log_ratio = self._log_density(x, CASES) - self._log_density(x, NON_CASES)
        return np.where(self.counts(x), log_ratio, 0.0)

    def _log_density(self, x: Floats, among: int) -> Floats:
        """Return the log density of the marker z, up to a constant that cases and non-cases share.

        With the regression's linear predictor m, it is z m - log(1 + exp(m)) for a binary marker, and
        -((z - m) / sd)^2 / 2 - log(sd) for a normal one.
        """
        intercept, *beta = self.coefficients[among]
        z = x[:, self.column]
        m = intercept + _linear(x, self.conditional_on, beta)
        if self.sd is None:
            return z * m - np.logaddexp(0, m)
        return -(((z - m) / self.sd[among]) ** 2) / 2 - math.log(self.sd[among])

    def document(self) -> dict[str, Any]:
        """Return its part of a saved model."""
        return {
            "column": self.column,
            "given": self.conditional_on,
            "rivals": self.rivals,
            "coefficients": self.coefficients,
            "sd": self.sd,
        }

    @classmethod
    def from_document(cls, document: Mapping[str, Any]) -> Self:
        """Make the ratio that `document` wrote down."""
        return cls(*(document[key] for key in ("column", "given", "rivals", "coefficients", "sd")))


@dataclass(frozen=True)
class Effect:
    """The log of the factor: level + x @ beta + shrinkage * (the sum of the log likelihood ratios)."""

    ratios: Sequence[MarkerRatio] = ()
    shrinkage: float = 1.0
    beta: Sequence[float] = ()
    level: float = 0.0

    def __call__(self, x: Floats) -> Floats:
        """Return the log of each person's factor."""
        log_likelihood_ratio = sum(ratio(x) for ratio in self.ratios)
        return self.level + _linear(x, range(len(self.beta)), self.beta) + self.shrinkage * log_likelihood_ratio

    def document(self) -> dict[str, Any]:
        """Return its part of a saved model."""
        ratios = [ratio.document() for ratio in self.ratios]
        return {"ratios": ratios, "shrinkage": self.shrinkage, "beta": self.beta, "level": self.level}

    @classmethod
    def from_document(cls, document: Mapping[str, Any]) -> Self:
        """Make the effect that `document` wrote down."""
        return cls(
            ratios=[MarkerRatio.from_document(ratio) for ratio in document["ratios"]],
            shrinkage=float(document["shrinkage"]),
            beta=saved_array(document["beta"], ANY_LENGTH).tolist(),
            level=float(document["level"]),
        )


class Updated(Recalibrated, Model):
    """The base model with its hazard of the disease multiplied by exp(effect).

    `formulas` are that of the markers, and that of the risk factors that they are conditional on.
    """

    kind = "updated"

    def __init__(
        self, base: AnyModel, entry: Mapping[str, Any], method: str, formulas: Sequence[Formula], effect: Effect
    ) -> None:
        super().__init__(base, entry)
        self.method = method
        self.formulas = formulas
        self.effect = effect
        self.columns = [*base.columns, *columns_of(formulas, SUPPLIED)]

    def hazards(self, people: People) -> Hazards:
        """Return the base model's hazards, with each person's factor on that of the disease."""
        hazards = copy(self.base_hazards(people))
        reads_age = any("entry_age" in formula.numbers for formula in self.formulas)
        entry_age = self.age_at_entry(people) if reads_age else people.entry_age
        variables = read_variables(self.formulas, people, TimeScale("age").supplied(entry_age))
        x = np.hstack([formula.matrix(variables) for formula in self.formulas])
        self._reject_unless_binary(people, x)

        factor = np.exp(self.effect(x))
        relative, *competing_relatives = hazards.relatives
        if relative.ndim == 2:
            factor = factor[:, None]
        hazards.relatives = (relative * factor, *competing_relatives)
        hazards.projection = None  # It would give the base model's scores.
        return hazards

    def _reject_unless_binary(self, people: People, x: Floats) -> None:
        """Reject the rows in which a marker that was fitted as binary is neither 0 nor 1."""
        markers = self.formulas[0]
        for ratio in self.effect.ratios:
            if ratio.sd is None:
                factor, _ = markers.columns[ratio.column][0]
                column = markers.factors[factor].reads[0]
                reason = f"{self.name} was fitted to 0 and 1 here: write one of them"
                people.reject(~np.isin(x[:, ratio.column], (0, 1)), column, reason)

    def describe(self) -> dict[str, Any]:
        """Return what the table `runs` records, with the method and the markers' formula."""
        return super().describe() | {"method": self.method, "formula": self.formulas[0].text}

    def parameters(self) -> dict[str, Any]:
        """Return the formulas, the effect and the base model's entry."""
        markers, conditional_on = self.formulas
        return {
            "form": "updated",
            "method": self.method,
            "markers": markers.document(),
            "given": conditional_on.document(),
            **self.effect.document(),
            "model": self.entry,
        }

    @classmethod
    def from_document(cls, document: Mapping[str, Any], base: AnyModel) -> Self:
        """Make the model that `parameters` wrote down."""
        formulas = [Formula.from_document(document["markers"]), Formula.from_document(document["given"])]
        effect = Effect.from_document(document)
        columns = sum(len(formula.columns) for formula in formulas)
        if not np.isfinite(effect(np.zeros((1, columns)))).all():
            raise ValueError("its factor is not a number")
        return cls(base, document["model"], str(document["method"]), formulas, effect)


def _linear(x: Floats, columns: Sequence[int], beta: Sequence[float]) -> Floats:
    """Return `x[:, columns] @ beta`."""
    # Terms are added one by one, as a matrix product may round a person by her place in the batch.
    total = np.zeros(len(x))
    for column, coefficient in zip(columns, beta, strict=True):
        total += coefficient * x[:, column]
    return total
