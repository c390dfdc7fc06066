"""A baseline times the exponential of a formula, for each cause. Pfeiffer & Gail 4.4, 4.24 and 5.3."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from riskspark.core.arrays import CAUSES, TIE, Floats, Ints, Mask
from riskspark.core.errors import listing
from riskspark.core.horizons import Horizon
from riskspark.formulas.expressions import Variables
from riskspark.formulas.formula import Predictor
from riskspark.formulas.reading import columns_of, read_variables
from riskspark.formulas.time_scale import SUPPLIED, VARIABLES, TimeScale
from riskspark.inputs.people import People
from riskspark.inputs.strata import Strata
from riskspark.kernels.projection import Grid, project, quadratic_forms, sensitivities
from riskspark.models.base import Model, RiskModel
from riskspark.models.fitted.baseline import Baseline, Uncertainty
from riskspark.models.fitted.reference import Reference
from riskspark.models.fitted.saved import Saved, array
from riskspark.models.hazards import LARGEST_RELATIVE, Hazards, Scores, as_scores

AT_ONCE = 4096
"""How many people's gradients are held."""


def _in_parts(people: int) -> list[Ints]:
    return np.array_split(np.arange(people), people // AT_ONCE + 1)


@dataclass(frozen=True)
class _Read:
    """A batch of people, as the kernels take them."""

    variables: Variables
    stratum: Ints
    relative: Floats
    """[person, cause, period]; NaN where a risk factor is missing."""
    start: Floats

    def __getitem__(self, rows: Mask | Ints) -> "_Read":
        return _Read(self.variables[rows], self.stratum[rows], self.relative[rows], self.start[rows])


@dataclass(eq=False, repr=False)
class Proportional(Saved):
    kind: str
    clock: TimeScale
    strata: Strata
    predictors: Sequence[Predictor]
    """The disease's, then the competing event's if it has a hazard."""
    baseline: Baseline
    uncertainty: Uncertainty | None = None
    reference: Reference | None = None

    def __post_init__(self) -> None:
        self._formulas = [predictor.formula for predictor in self.predictors]
        self.columns: Sequence[Any] = [*columns_of(self._formulas, SUPPLIED), *self.strata.columns]
        pure = len(self.predictors) == 1 and isinstance(self, Model)
        self.notes: Sequence[str] = ["it has no competing hazard, so its absolute risk is the pure risk"] * pure

    def read(self, people: People) -> _Read:
        supplied = self.clock.supplied(people.entry_age)
        variables = read_variables(self._formulas, people, supplied, missing=self.reference is not None)
        reason = f"{self.name} has no baseline for this combination of {listing(self.strata.columns)}"
        stratum = np.maximum(self.strata.read(people, reason), 0)
        relative = np.ones((len(people), 2, len(self.clock.middles)))
        for period in range(relative.shape[2]):
            for cause, predictor in enumerate(self.predictors):
                relative[:, cause, period] = np.exp(predictor(self.clock.during(variables, period)))
        return _Read(variables, stratum, relative, people.entry_age * (self.clock.scale == "age"))

    def _on_grid(self, by_cell: Any, absent: float) -> Any:
        """An array [cause, stratum, cell] with both causes, on the cells of `_grid`."""
        both = np.concatenate([by_cell, np.full_like(by_cell, absent)])[:2]
        return np.ascontiguousarray(both[..., self.baseline.cells(self.clock.cuts)[2]])

    @cached_property
    def _grid(self) -> Grid:
        starts, ends, _ = self.baseline.cells(self.clock.cuts)
        heights, steps = self._on_grid(self.baseline.heights, 0), self.baseline.steps
        return Grid(starts, ends, heights, self.clock.period(ends), steps, steps and isinstance(self, Model))

    def _project(self, read: _Read, years: Floats) -> Scores:
        hazard, risk = project(self._grid, read.stratum, read.relative, read.start, read.start + years)
        scores = as_scores(hazard, risk, len(self.predictors) > 1)
        if self.uncertainty is None:
            return scores
        parts = _in_parts(len(years))
        se = np.concatenate([self._errors(self.uncertainty, read[rows], years[rows]) for rows in parts])
        with np.errstate(all="ignore"):  # on the scale of log(-log(risk)), as riskRegression has it
            power = np.exp(np.where(se == 0, 0, ndtri(0.975) * se / (risk[0] * -np.log(risk[0]))))
            limits = {"absolute_risk_lower": risk[0] ** power, "absolute_risk_upper": risk[0] ** (1 / power)}
        return scores | {"absolute_risk_se": se} | {k: np.where(se > 0, v, np.nan) for k, v in limits.items()}

    def _gradients(self, known: Uncertainty, read: _Read, years: Floats) -> tuple[Floats, Floats]:
        """Of each person's risk, in the coefficients and the blocks; and the variance that blocks leave out."""
        blocks = len(known.covariance) - sum(len(predictor.beta) for predictor in self.predictors)
        own = self._on_grid(np.zeros(known.block.shape) if known.own is None else known.own, 0)
        people = read.stratum, read.relative, read.start, read.start + years
        by_period, by_block, alone = sensitivities(
            self._grid, *people, self._on_grid(known.block, -1), blocks, own
        )
        by_term = [
            sum(
                by_period[:, cause, period, None]
                * (it.formula.matrix(self.clock.during(read.variables, period)) - it.centre)
                for period in range(by_period.shape[2])
            )
            for cause, it in enumerate(self.predictors)
        ]
        gradients = np.column_stack([*by_term, by_block])
        gradients[np.isnan(read.relative).any(axis=(1, 2))] = np.nan
        return gradients, alone

    def _errors(self, known: Uncertainty, read: _Read, years: Floats) -> Floats:
        """The delta method, whose covariance is that of the influence values. Pfeiffer & Gail 4.36 and 5.12."""
        gradients, alone = self._gradients(known, read, years)
        return np.sqrt(np.maximum(quadratic_forms(gradients, known.covariance) + alone, 0))

    def summed_gradients(self, read: _Read, years: Floats, factors: Any) -> Floats:
        """Of the sums of risk times each row of the sparse `factors`, in the terms of `block_covariance`."""
        assert self.uncertainty
        factors = factors.tocsc()
        return sum(  # type: ignore[return-value]
            factors[:, rows] @ self._gradients(self.uncertainty, read[rows], years[rows])[0]
            for rows in _in_parts(len(years))
        )

    def block_covariance(self) -> Floats:
        """For a sum over many people, in which the cells of a block move together."""
        known, baseline = self.uncertainty, self.baseline
        assert known
        if known.own is None:
            return known.covariance
        some, terms = known.block >= 0, sum(len(it.beta) for it in self.predictors)
        hazard = (baseline.heights * (1 if baseline.steps else np.diff(baseline.times)))[some]
        squares, totals = (np.bincount(known.block[some], it) for it in (known.own[some] * hazard**2, hazard))
        return known.covariance + np.diag(np.append(np.zeros(terms), squares / totals**2))

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"time_scale": self.clock.scale, "formula": self._formulas[0].text}

    def parameters(self) -> dict[str, Any]:
        return {
            "form": "hazards" if isinstance(self, Model) else "subdistribution",
            "time_scale": self.clock.scale,
            "cuts": self.clock.cuts,
            **{cause: it.document() for cause, it in zip(CAUSES, self.predictors, strict=False)},
            "strata": {"columns": self.strata.columns, "values": self.strata.keys},
            "baseline": self.baseline.document(),
            "uncertainty": self.uncertainty and self.uncertainty.document(),
            "reference": self.reference and self.reference.document(),
        }

    @classmethod
    def from_document(cls, given: Mapping[str, Any]) -> "Proportional":
        clock = TimeScale(given["time_scale"], tuple(sorted(array(given["cuts"], -1).tolist())))
        if clock.scale not in VARIABLES:
            raise ValueError("its time_scale is unknown")
        strata = Strata(given["strata"]["columns"], list(map(tuple, given["strata"]["values"])))
        predictors = [Predictor.from_document(given[cause]) for cause in CAUSES[: 1 + ("competing" in given)]]
        baseline = Baseline.from_document(given["baseline"], len(predictors), len(strata))
        sizes = baseline.heights.shape, sum(len(it.beta) for it in predictors)
        uncertainty = given["uncertainty"] and Uncertainty.from_document(given["uncertainty"], *sizes)
        reference = given["reference"] and Reference.from_document(given["reference"])
        return cls(given["type"], clock, strata, predictors, baseline, uncertainty, reference)


class CauseSpecific(Proportional, Model):
    @cached_property
    def _rates(self) -> tuple[Floats, Floats]:
        return self.baseline.as_rates(self.clock.cuts)

    def hazards(self, people: People) -> Hazards:
        read, (edges, rates) = self.read(people), self._rates
        period, relative = self.clock.period(edges[1:]), read.relative[:, 0]
        competing = read.relative[:, 1] if len(self.predictors) > 1 and self._formulas[1].factors else None
        unknown = np.isnan(relative).any(axis=1) & people.rejections.accepted
        if self.reference and unknown.any():
            people.note(unknown, f"{self.name} averaged missing risk factors over its reference population")
            some, relative = read[unknown], relative[:, period]
            relative[unknown] = self.reference.averaged(
                self.predictors[0], self.clock, some.variables, some.stratum, some.start, edges, rates[0]
            )
            period = np.arange(len(period))
        found = Hazards(
            edges, *rates, stratum=read.stratum, relative=relative, competing_relative=competing, period=period
        )
        found.from_entry = self.clock.scale == "follow_up"
        if self.baseline.steps or self.uncertainty:
            found.projection = partial(self._own_scores, read)
        return found

    def _own_scores(self, read: _Read, rows: Mask, years: Floats) -> Scores:
        scores = self._project(read[rows], years)
        return {k: v for k, v in scores.items() if self.baseline.steps or k.startswith("absolute_risk_")}


class Subdistribution(Proportional, RiskModel):
    """Fine and Gray's model gives risk from the start of its time scale, and no hazard of either cause."""

    def covers(self, horizon: Horizon) -> bool:
        return horizon.kind != "exit"

    def scores(self, people: People, horizon: Horizon) -> Scores:
        read, years = self.read(people), horizon.years(people.entry_age, None)
        first, last = self.baseline.span[read.stratum].T
        people.reject(
            ~(np.abs(read.start - first) <= TIE),
            None,
            f"{self.name} is a Fine-Gray model on age, so it gives risk only from its youngest age at entry: "
            "use cox, or time_scale: follow_up with entry_age in the formula",
        )
        beyond = f"the horizon {horizon} ends beyond the follow-up that {self.name} was fitted to"
        people.reject(read.start + years > last + TIE, None, f"{beyond}: choose a nearer one")
        invalid = ~(read.relative < LARGEST_RELATIVE).all(axis=(1, 2))
        people.reject(invalid, None, f"{self.name} gives this row no valid risk: check {listing(self.columns)}")
        accepted = people.rejections.accepted
        scores = self._project(read, np.where(accepted, years, 0.0))
        return {name: each for name, each in scores.items() if name.startswith("absolute_risk")}
