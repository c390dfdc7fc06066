"""Proportional hazards: a baseline times the exponential of a formula, for each cause.

Pfeiffer & Gail 4.4, 4.24 and 5.3.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import ndtri

from riskspark.core.arrays import CAUSES, TIE, Floats, Ints, Mask
from riskspark.core.errors import listing
from riskspark.core.horizons import Horizon
from riskspark.core.notes import Note
from riskspark.formulas.formula import Predictor
from riskspark.formulas.reading import columns_of, read_variables
from riskspark.formulas.time_scale import SUPPLIED, VARIABLES, TimeScale
from riskspark.formulas.variables import Variables
from riskspark.inputs.people import BeyondHorizon, People, Rejections
from riskspark.inputs.strata import Strata
from riskspark.kernels.projection import Grid, project, quadratic_forms, sensitivities
from riskspark.models.base import Model, RiskModel
from riskspark.models.fitted.baseline import BandRates, Baseline, Uncertainty
from riskspark.models.fitted.donors import Matching, averaged_over_donors
from riskspark.models.fitted.reference import Reference
from riskspark.models.fitted.saved import ANY_LENGTH, Saved, saved_array, saved_causes
from riskspark.models.hazards import LARGEST_RELATIVE, Hazards, HazardsByCause, Scores, as_scores

GRADIENTS_AT_ONCE = 4096
"""The most people whose gradients are held at a time."""


@dataclass(frozen=True)
class RiskFactors:
    """What a proportional model reads of a batch of people."""

    variables: Variables
    stratum: Ints
    relative: Floats
    """The relative hazards as [person, cause, period], with NaN where a risk factor is missing."""
    start: Floats
    """What the model's time scale reads when each person's risk starts."""

    def __getitem__(self, rows: Mask | Ints) -> "RiskFactors":
        return RiskFactors(self.variables[rows], self.stratum[rows], self.relative[rows], self.start[rows])


class RiskGradients(NamedTuple):
    """What the delta method needs of each person's absolute risk."""

    by_parameter: Floats
    """Its gradient in the coefficients and the log levels of the blocks, as [person, parameter]."""
    cell_variance: Floats
    """The part of its variance that comes from each cell alone, which the blocks leave out."""


@dataclass(eq=False, repr=False)
class Proportional(Saved):
    """A model in which the hazard of cause c at time t is

        baseline_c(stratum, t) * exp(predictor_c(risk factors, t)).

    Each predictor is constant within a period of the time scale.
    """

    kind: str
    time_scale: TimeScale
    strata: Strata
    predictors: Sequence[Predictor]
    """The linear predictor of each cause that has a baseline. The first is the disease's."""
    baseline: Baseline
    uncertainty: Uncertainty | None = None
    """The covariance of the parameters, if each risk is to have an interval."""
    reference: Reference | None = None
    """The sample of the population that stands in for missing risk factors, if there is one."""

    form: ClassVar[str]
    """The `form` in a saved model, which says what the baseline is a hazard of."""
    product_limit: ClassVar[bool]
    """Whether the steps of a baseline are taken as probabilities, as in Aalen and Johansen's estimator."""

    def __post_init__(self) -> None:
        self.formulas = [predictor.formula for predictor in self.predictors]
        self.columns: Sequence[str | tuple[str, ...]] = [
            *columns_of(self.formulas, SUPPLIED),
            *self.strata.columns,
        ]

    @property
    def terms(self) -> int:
        """The number of coefficients, over all causes."""
        return sum(len(predictor.beta) for predictor in self.predictors)

    def read(self, people: People) -> RiskFactors:
        """Read each person's risk factors and stratum, and work out her relative hazards."""
        reads_age = any("entry_age" in formula.numbers for formula in self.formulas)
        supplied = self.time_scale.supplied(self.age_at_entry(people) if reads_age else people.entry_age)
        variables = read_variables(self.formulas, people, supplied, missing=self.reference is not None)
        reason = f"{self.name} has no baseline for this combination of {listing(self.strata.columns)}"
        stratum = np.maximum(self.strata.read(people, reason), 0)

        periods = len(self.time_scale.middles)
        relative = np.empty((len(people), len(self.predictors), periods))
        for period in range(periods):
            in_period = self.time_scale.during(variables, period)
            for cause, predictor in enumerate(self.predictors):
                relative[:, cause, period] = np.exp(predictor(in_period))

        return RiskFactors(variables, stratum, relative, self.start_of_risk(people))

    def start_of_risk(self, people: People) -> Floats:
        """Return what the model's time scale reads when each person's risk starts."""
        return people.entry_age if self.time_scale.scale == "age" else self.years_elapsed(people)

    def summed_gradients(self, people: RiskFactors, years: Floats, factors: sparse.sparray) -> Floats:
        """Return the gradient of each sum `factors @ risk`, in the parameters of `block_covariance`."""
        assert self.uncertainty
        factors = factors.tocsc()
        sums = np.zeros((factors.shape[0], len(self.uncertainty.covariance)))
        for rows in _in_parts(len(years)):
            sums += factors[:, rows] @ self._gradients(self.uncertainty, people[rows], years[rows]).by_parameter
        return sums

    def block_covariance(self) -> Floats:
        """Return the parameters' covariance for a sum over many people, in which a block moves as one.

        A block whose cells have the cumulative hazards h, and alone the variances v of their logs, gains the
        variance sum(v h^2) / sum(h)^2.
        """
        uncertainty, baseline = self.uncertainty, self.baseline
        assert uncertainty
        if uncertainty.cell_variance is None:
            return uncertainty.covariance
        estimated = uncertainty.block >= 0
        block = uncertainty.block[estimated]
        widths = 1 if baseline.steps else np.diff(baseline.times)
        hazard = (baseline.heights * widths)[estimated]
        variance_of_sum = np.bincount(block, uncertainty.cell_variance[estimated] * hazard**2)
        variance_of_log = variance_of_sum / np.bincount(block, hazard) ** 2
        return uncertainty.covariance + np.diag(np.append(np.zeros(self.terms), variance_of_log))

    def describe(self) -> dict[str, Any]:
        """Return what the table `runs` records, with the time scale and the disease's formula."""
        return super().describe() | {"time_scale": self.time_scale.scale, "formula": self.formulas[0].text}

    def parameters(self) -> dict[str, Any]:
        """Return the predictors, the baseline and all else that the risks depend on."""
        predictors = {cause: each.document() for cause, each in zip(CAUSES, self.predictors, strict=False)}
        return {
            "form": self.form,
            "time_scale": self.time_scale.scale,
            "cuts": self.time_scale.cuts,
            **predictors,
            "strata": {"columns": self.strata.columns, "values": self.strata.keys},
            "baseline": self.baseline.document(),
            "uncertainty": self.uncertainty.document() if self.uncertainty else None,
            "reference": self.reference.document() if self.reference else None,
        }

    @classmethod
    def from_document(cls, document: Mapping[str, Any]) -> Self:
        """Make the model that `parameters` wrote down."""
        cuts = sorted(saved_array(document["cuts"], ANY_LENGTH).tolist())
        time_scale = TimeScale(document["time_scale"], tuple(cuts))
        if time_scale.scale not in VARIABLES:
            raise ValueError("its time_scale is unknown")
        strata = Strata(document["strata"]["columns"], [tuple(key) for key in document["strata"]["values"]])
        predictors = [Predictor.from_document(document[cause]) for cause in saved_causes(document)]
        baseline = Baseline.from_document(document["baseline"], len(predictors), len(strata))

        uncertainty = None
        if document["uncertainty"]:
            terms = sum(len(predictor.beta) for predictor in predictors)
            uncertainty = Uncertainty.from_document(document["uncertainty"], baseline.heights.shape, terms)
        reference = Reference.from_document(document["reference"]) if document["reference"] else None
        return cls(document["type"], time_scale, strata, predictors, baseline, uncertainty, reference)

    @cached_property
    def grid(self) -> Grid:
        """The baseline as the kernels take it, in cells that no period crosses."""
        assert len(self.baseline.heights) == len(self.predictors)
        cells = self.baseline.cells(self.time_scale.cuts)
        return Grid(
            starts=cells.starts,
            ends=cells.ends,
            heights=tuple(self._on_grid(self.baseline.heights)),
            period=self.time_scale.period(cells.ends),
            steps=self.baseline.steps,
            product_limit=self.baseline.steps and self.product_limit,
        )

    def _on_grid(self, by_cell: NDArray[Any]) -> NDArray[Any]:
        """Return an array [cause, stratum, cell] of the baseline on the cells of `grid`."""
        assert by_cell.shape == self.baseline.heights.shape
        return np.ascontiguousarray(by_cell[..., self.baseline.cells(self.time_scale.cuts).original])

    def _project(self, people: RiskFactors, years: Floats) -> Scores:
        """Return the scores over `years` from entry, with standard errors if the model has a covariance."""
        hazard, risk = project(self.grid, people.stratum, people.relative, people.start, people.start + years)
        scores = as_scores(hazard, risk, has_competing=len(self.predictors) > 1)
        if self.uncertainty is None:
            return scores
        parts = _in_parts(len(years))
        errors = [self._standard_errors(self.uncertainty, people[rows], years[rows]) for rows in parts]
        return scores | _with_interval(risk[0], np.concatenate(errors))

    def _standard_errors(self, uncertainty: Uncertainty, people: RiskFactors, years: Floats) -> Floats:
        """Return each risk's standard error by the delta method. Pfeiffer & Gail 4.36 and 5.12.

        With the gradient g and the covariance C of the influence values, the variance is g' C g, plus what the
        blocks leave out.
        """
        gradients = self._gradients(uncertainty, people, years)
        variance = quadratic_forms(gradients.by_parameter, uncertainty.covariance) + gradients.cell_variance
        return np.sqrt(np.maximum(variance, 0))

    def _gradients(self, uncertainty: Uncertainty, people: RiskFactors, years: Floats) -> RiskGradients:
        """Return the gradient of each person's risk, which is NaN for someone who lacks a risk factor.

        A coefficient moves the log hazard of its cause by its centred column, in each period.
        """
        cell_variance = uncertainty.cell_variance
        if cell_variance is None:
            cell_variance = np.zeros(uncertainty.block.shape)
        derivatives = sensitivities(
            self.grid,
            people.stratum,
            people.relative,
            people.start,
            people.start + years,
            self._on_grid(uncertainty.block),
            len(uncertainty.covariance) - self.terms,
            self._on_grid(cell_variance),
        )

        by_cause = []
        for cause, predictor in enumerate(self.predictors):
            by_term = np.zeros((len(years), len(predictor.beta)))
            for period in range(derivatives.by_period.shape[2]):
                columns = predictor.formula.matrix(self.time_scale.during(people.variables, period))
                by_term += derivatives.by_period[:, cause, period, None] * (columns - predictor.centre)
            by_cause.append(by_term)
        by_parameter = np.column_stack([*by_cause, derivatives.by_block])
        by_parameter[np.isnan(people.relative).any(axis=(1, 2))] = np.nan
        return RiskGradients(by_parameter, derivatives.cell_variance)


class CauseSpecific(Proportional, Model):
    """Proportional cause-specific hazards: a Cox model, a piecewise exponential one, or a registry's rates."""

    form = "hazards"
    product_limit = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.predictors) == 1:
            text = "it has no competing hazard, so its absolute risk is the pure risk"
            self.notes = [Note("no_competing_hazard", text)]

    def hazards(self, people: People) -> Hazards:
        """Return each person's hazards. Missing risk factors are averaged over the reference population."""
        factors = self.read(people)
        edges, rates = self._band_rates
        period = self.time_scale.period(edges[1:])
        relatives: list[Floats] = [factors.relative[:, 0]]
        for cause in range(1, len(self.predictors)):
            relatives.append(factors.relative[:, cause] if self.formulas[cause].factors else np.array(1.0))

        incomplete = np.isnan(relatives[0]).any(axis=1) & people.rejections.accepted
        if self.reference and incomplete.any():
            people.note(incomplete, f"{self.name} averaged missing risk factors over its reference population")
            relatives[0] = relatives[0][:, period]  # An average changes from band to band.
            relatives[0][incomplete] = self._averaged(self.reference, people, factors, incomplete)
            period = np.arange(len(period))

        integral_is_enough = not (self.baseline.steps or self.uncertainty)
        hazards = HazardsByCause(
            edges,
            rates,
            relatives,
            stratum=factors.stratum,
            period=period,
            from_entry=self.time_scale.scale == "follow_up",
            projection=None if integral_is_enough else partial(self._own_scores, factors),
        )
        hazards.years_elapsed = factors.start if hazards.from_entry else None
        return hazards

    @cached_property
    def _band_rates(self) -> BandRates:
        """The baseline as rates, in bands that no period crosses."""
        return self.baseline.as_rates(self.time_scale.cuts)

    def _averaged(self, reference: Reference, people: People, factors: RiskFactors, rows: Mask) -> Floats:
        """Return the disease's relative hazards [person, band] for the `rows`, who lack some risk factors."""
        recipients = factors[rows]
        as_they_are = recipients
        donor_answers = reference.variables
        if people.scenario:
            unchanged = People(people.scenario.columns_before, Rejections(len(people)), people.entry_age)
            as_they_are = self.read(unchanged)[rows]
            donor_answers = reference.variables_under(people.scenario)
        edges, rates = self._band_rates
        return averaged_over_donors(
            Matching(reference, as_they_are.variables, as_they_are.stratum),
            self.predictors[0],
            self.time_scale,
            people=recipients.variables,
            donor_answers=donor_answers,
            stratum=recipients.stratum,
            start=recipients.start,
            edges=edges,
            rates=rates[0],
        )

    def _own_scores(self, people: RiskFactors, rows: Mask, years: Floats) -> Scores:
        """Return the scores that the integral cannot give: all of them for steps, or else the interval."""
        scores = self._project(people[rows], years)
        if self.baseline.steps:
            return scores
        return {column: values for column, values in scores.items() if column.startswith("absolute_risk_")}


class Subdistribution(Proportional, RiskModel):
    """Fine and Gray's model, whose risk is 1 - exp(-cumulative subdistribution hazard).

    It gives risk from the start of its time scale only, and no cause-specific hazard.
    """

    form = "subdistribution"
    product_limit = False

    @property
    def can_start_later(self) -> bool:
        """Whether it has a risk from a later time s, which is (P(t) - P(s)) / (the chance of no event by s).

        The model knows that chance only if there are no competing events.
        """
        return self.development is not None and not self.development.had_competing_events

    def covers(self, horizon: Horizon) -> bool:
        """Return whether the horizon is fixed in advance, as years or as an age."""
        return horizon.kind != "exit"

    def scores(self, people: People, horizon: Horizon) -> Scores:
        """Return each person's absolute risk, and its interval if the model has a covariance."""
        factors = self.read(people)
        years = horizon.years(people.entry_age, None)
        first, last = self.baseline.span[factors.stratum].T
        starts_later = ~(np.abs(factors.start - first) <= TIE)
        if self.time_scale.scale == "age":
            people.reject(
                starts_later,
                None,
                f"{self.name} is a Fine-Gray model on age, so it gives risk only from its youngest age at "
                "entry: use cox, or time_scale: follow_up with entry_age in the formula",
            )
        elif not self.can_start_later:
            reason = f"{self.name} is a Fine-Gray model, so it gives risk only from entry: use cox"
            people.reject(starts_later, None, reason)
        people.reject(
            factors.start + years > last + TIE,
            None,
            BeyondHorizon(
                f"the horizon {horizon} ends beyond the follow-up that {self.name} was fitted to: "
                "choose a nearer one"
            ),
        )
        invalid = ~(factors.relative < LARGEST_RELATIVE).all(axis=(1, 2))
        people.reject(invalid, None, f"{self.name} gives this row no valid risk: check {listing(self.columns)}")

        scores = self._project(factors, np.where(people.rejections.accepted & (years > 0), years, 0.0))
        return {column: values for column, values in scores.items() if column.startswith("absolute_risk")}


def _with_interval(risk: Floats, se: Floats) -> Scores:
    """Return a risk's standard error and its 95% interval, which a risk without error does not have.

    The interval is symmetric in log(-log(risk)), as riskRegression has it. Its limits are risk^p and
    risk^(1/p), where p = exp(1.96 se / (risk * -log(risk))).
    """
    with np.errstate(all="ignore"):
        power = np.exp(ndtri(0.975) * se / (risk * -np.log(risk)))
        lower = np.where(se > 0, risk**power, np.nan)
        upper = np.where(se > 0, risk ** (1 / power), np.nan)
    return {"absolute_risk_se": se, "absolute_risk_lower": lower, "absolute_risk_upper": upper}


def _in_parts(people: int) -> list[Ints]:
    """Return the rows of a batch in parts that are small enough for their gradients to be held."""
    return np.array_split(np.arange(people), people // GRADIENTS_AT_ONCE + 1)
