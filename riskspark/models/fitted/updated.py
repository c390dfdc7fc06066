"""Another model's hazard of the disease, times a factor for new markers. Pfeiffer & Gail 8.4."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from riskspark.core.arrays import Floats, Mask
from riskspark.formulas.formula import Formula
from riskspark.formulas.reading import columns_of, read_variables
from riskspark.formulas.time_scale import SUPPLIED, TimeScale
from riskspark.inputs.people import People
from riskspark.models.base import AnyModel, Model
from riskspark.models.fitted.recalibrated import Recalibrated
from riskspark.models.fitted.saved import array
from riskspark.models.hazards import Hazards


def linear(x: Floats, columns: Sequence[int], beta: Sequence[float] | Floats) -> Floats:
    """Term by term: a matrix product may round a person differently according to their place in a batch."""
    return sum((b * x[:, k] for k, b in zip(columns, beta, strict=True)), np.zeros(len(x)))


@dataclass(frozen=True)
class MarkerColumn:
    """A column of the design matrix, and those that its distribution is conditional on."""

    column: int
    given: Sequence[int]
    rivals: Sequence[int]
    """The earlier levels of its category: it tells nothing of someone who has one of those."""

    def counts(self, x: Floats) -> Mask:
        return x[:, list(self.rivals)].sum(axis=1) == 0


@dataclass(frozen=True)
class MarkerRatio(MarkerColumn):
    coefficients: Sequence[Sequence[float]]
    """Among non-cases, then cases: an intercept, and one for each of `given`."""
    sd: Sequence[float] | None
    """Likewise; None for a binary marker."""

    def __call__(self, x: Floats) -> Floats:
        """The log likelihood ratio: 8.17 and 8.19, or 8.18 and 8.20."""
        z, logs = x[:, self.column], []
        for case, (intercept, *beta) in enumerate(self.coefficients):
            mean = intercept + linear(x, self.given, beta)
            if self.sd is None:
                logs.append(z * mean - np.logaddexp(0, mean))
            else:
                logs.append(-(((z - mean) / self.sd[case]) ** 2) / 2 - math.log(self.sd[case]))
        return np.where(self.counts(x), logs[1] - logs[0], 0.0)


@dataclass(frozen=True)
class Effect:
    """The log of the factor, from the columns of the markers and then of what they are given."""

    ratios: Sequence[MarkerRatio] = ()
    shrinkage: float = 1.0
    beta: Sequence[float] = ()
    level: float = 0.0

    def __call__(self, x: Floats) -> Floats:
        return (
            self.level
            + linear(x, range(len(self.beta)), self.beta)
            + self.shrinkage * sum(it(x) for it in self.ratios)
        )


class Updated(Recalibrated, Model):
    kind = "updated"

    def __init__(
        self, base: AnyModel, entry: Any, method: str, formulas: Sequence[Formula], effect: Effect
    ) -> None:
        super().__init__(base, entry)
        self.method, self.formulas, self.effect = method, formulas, effect
        self.columns = [*base.columns, *columns_of(formulas, SUPPLIED)]

    def hazards(self, people: People) -> Hazards:
        new = copy(self.base_hazards(people))
        variables = read_variables(self.formulas, people, TimeScale("age").supplied(people.entry_age))
        x, markers = np.hstack([it.matrix(variables) for it in self.formulas]), self.formulas[0]
        for at in (it.column for it in self.effect.ratios if it.sd is None):
            name = markers.factors[markers.columns[at][0][0]].reads[0]
            people.reject(
                ~np.isin(x[:, at], (0, 1)), name, f"{self.name} was fitted to 0 and 1 here: write one of them"
            )
        factor, own = np.exp(self.effect(x)), new.relatives[0]
        new.relatives = (own * (factor[:, None] if own.ndim == 2 else factor), *new.relatives[1:])
        new.projection = None
        return new

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"method": self.method, "formula": self.formulas[0].text}

    def parameters(self) -> dict[str, Any]:
        formulas = {name: it.document() for name, it in zip(("markers", "given"), self.formulas, strict=True)}
        return {
            "form": "updated",
            "method": self.method,
            **formulas,
            **asdict(self.effect),
            "model": self.entry,
        }

    @classmethod
    def from_document(cls, given: Mapping[str, Any], base: AnyModel) -> "Updated":
        formulas = [Formula.from_document(given[name]) for name in ("markers", "given")]
        ratios, size = [MarkerRatio(**it) for it in given["ratios"]], sum(len(it.columns) for it in formulas)
        effect = Effect(
            ratios, float(given["shrinkage"]), array(given["beta"], -1).tolist(), float(given["level"])
        )
        if not np.isfinite(effect(np.zeros((1, size)))).all():
            raise ValueError("its factor is not a number")
        return cls(base, given["model"], str(given["method"]), formulas, effect)
