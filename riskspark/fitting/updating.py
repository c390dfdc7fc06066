"""The fit `updated`: new markers for a model whose own relative risks stay as they are. Pfeiffer & Gail 8.4."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from riskspark.core.arrays import DISEASE, Floats, Ints
from riskspark.core.errors import JobError, listing
from riskspark.core.features import Feature
from riskspark.core.notes import Note
from riskspark.core.result_rows import ResultRows
from riskspark.core.settings import FormulaText, Settings
from riskspark.core.statistic import Computation, once, ready, together
from riskspark.fitting.case_control import AGE_OF_SELECTION
from riskspark.fitting.data_summary import SummariseData
from riskspark.fitting.fitter import Estimates, FitContext, Fitted, Fitter, FitterSetup
from riskspark.fitting.glm import Glm, GlmData
from riskspark.fitting.marker_ratios import LOG_HAZARD, MarkerFit, UpdateRegressions
from riskspark.fitting.out_of_fold import CaseControlFitted, validate_case_control
from riskspark.fitting.risk_sets import ONE_RISK_SET, BatchRows, UnmatchedRiskSet
from riskspark.fitting.row_source import FITTED_IN_PASSES, GatherRows
from riskspark.fitting.study_checks import check_age
from riskspark.fitting.study_sums import StudySums, SumStudy
from riskspark.fitting.update_levels import find_comparison, levelled_across, log_scale
from riskspark.formulas.formula import Formula
from riskspark.formulas.reading import columns_of
from riskspark.formulas.time_scale import VARIABLES, TimeScale, check_variables
from riskspark.inputs.strata import Strata
from riskspark.kernels.hazards import integrate
from riskspark.kernels.partial_likelihood import CASE, NO_EVENT, RegressionRows
from riskspark.models.base import AnyModel, Model
from riskspark.models.fitted.updated import Effect, MarkerColumn, Updated
from riskspark.statistics.batch import Batch
from riskspark.statistics.regression.logistic import with_intercept

SMALLEST_HAZARD = 1e-100
"""What stands for a hazard of zero, so that it has a log."""
NEGLIGIBLE_LOG_SCALE = 0.02
"""A case-control study's likelihood ratio is left as it is if it keeps the level to within this."""


class UpdateKeys(Settings):
    """Another model's hazard of the disease, times a factor for new markers."""

    model: Any
    """The model to update. It is any entry of `models` that has hazards and needs no fit."""
    markers: FormulaText
    """The formula of the new markers, such as `prs + C(density)`."""
    method: Literal["offset", "joint", "separate", "independent", "shrinkage"] = "offset"
    """With `offset` the factor comes from a regression that has the model's hazard as an offset. With the other
    methods it is a likelihood ratio of the markers. That is fitted to cases and non-cases together (`joint`) or
    apart (`separate`), taken as `independent` of the model's factors, or that raised to a power
    (`shrinkage`)."""
    design: Literal["cohort", "case_control"] = "cohort"
    """A `case_control` study needs no follow-up, and its entry age is the age at diagnosis or selection."""
    given: FormulaText = "1"
    """For `joint` and `separate`, the markers may depend on these terms. For `offset` and `shrinkage`, the
    regression is adjusted for them."""

    @model_validator(mode="after")
    def _given_suits_the_method(self) -> Self:
        has_given = "given" in self.model_fields_set
        if self.method in ("joint", "separate") and not has_given:
            raise ValueError(
                f"the method {self.method} needs `given`, a formula of the model's own factors "
                "that the markers may depend on; 1 for none"
            )
        if self.method == "independent" and has_given:
            raise ValueError("the method independent takes the markers to depend on nothing: remove `given`")
        return self


@dataclass(frozen=True, eq=False)
class _RowsWithHazard(UnmatchedRiskSet):
    """One row for each person: the markers, what they are given, and the log of the base model's hazard.

    In a cohort that is the cumulative hazard over follow-up. Otherwise it is the mean over the year from entry.
    """

    model: str
    is_cohort: bool

    def rows(self, batch: Batch, weight: Floats) -> BatchRows:
        years, event = batch.followed(self.model)
        if not self.is_cohort:
            years = np.minimum(batch.years_in_range(self.model), 1.0)
        hazard = integrate(batch.hazards(self.model).factored, batch.entry_age, years).cumulative_hazard[0]
        if not self.is_cohort:
            hazard = hazard / years
        log_hazard = np.log(np.maximum(hazard, SMALLEST_HAZARD))

        rows, origin = super().rows(batch, weight)
        ending = np.where(event[origin] == DISEASE, CASE, NO_EVENT).astype(np.int8)
        return BatchRows(rows._replace(x=np.column_stack([rows.x, log_hazard[origin]]), ending=ending), origin)


@dataclass(frozen=True)
class _Counts:
    """What the rows show before any regression. Those of separate rows add."""

    cases: float
    non_cases: float
    cases_without_hazard: float
    not_binary: Ints
    """The number of values other than 0 and 1 in each column."""

    @classmethod
    def of(cls, rows: RegressionRows) -> "_Counts":
        is_case = rows.ending == CASE
        has_no_hazard = rows.x[:, LOG_HAZARD] <= np.log(SMALLEST_HAZARD)
        return cls(
            cases=int(rows.multiplicity[is_case].sum()),
            non_cases=int(rows.multiplicity[~is_case].sum()),
            cases_without_hazard=int(rows.multiplicity[is_case & has_no_hazard].sum()),
            not_binary=((rows.x != 0) & (rows.x != 1)).sum(axis=0),
        )

    def __add__(self, other: "_Counts") -> "_Counts":
        return _Counts(
            self.cases + other.cases,
            self.non_cases + other.non_cases,
            self.cases_without_hazard + other.cases_without_hazard,
            self.not_binary + other.not_binary,
        )

    @property
    def share_of_cases(self) -> float:
        return self.cases / (self.cases + self.non_cases)


class _FittedEffect(NamedTuple):
    effect: Effect
    estimates: list[Estimates]
    notes: Sequence[Note] = ()


def _outcome_data(
    columns: list[int], log_ratio: Effect | None, centre: Floats, shift: float, rows: RegressionRows
) -> GlmData:
    """Return the data for a regression of being a case on any log ratio and on some columns."""
    design = with_intercept(rows.x[:, columns].T, centre[columns], len(rows.x))
    if log_ratio is not None:
        design = np.insert(design, 1, log_ratio(rows.x), axis=0)
    y = (rows.ending == CASE).astype(np.float64)
    return GlmData(design, y, np.ones(len(y), dtype=bool), offset=rows.x[:, LOG_HAZARD] + shift)


def _updated_log_hazard(effect: Effect, x: Floats) -> Floats:
    return x[:, LOG_HAZARD] + effect(x)


def _check_formulas(markers: Formula, given_terms: Formula) -> None:
    for formula in (markers, given_terms):
        changes_with_time = set(formula.numbers) & set(VARIABLES.values())
        if changes_with_time or any(factor.kind == "offset" for factor in formula.factors):
            raise JobError("markers and given are as at entry, and take no offset(): for age, use entry_age.")
        check_variables(formula, "age")
    if not markers.terms:
        raise JobError("markers: give a formula of the new markers, as in prs + C(density).")


def _check_likelihood_ratio(markers: Formula, given_terms: Formula, base: AnyModel) -> None:
    has_products = any(len(term) > 1 for term in markers.terms)
    if has_products or any(factor.kind == "spline" for factor in markers.factors):
        raise JobError("A likelihood ratio takes markers without products or splines: use method: offset.")
    known = set(columns_of([given_terms], ()))
    for column in (*base.columns, *base.optional_columns):
        known.update([column] if isinstance(column, str) else column)
    not_new = sorted(known.intersection(columns_of([markers], ())))
    if not_new:
        raise JobError(f"{listing(not_new)} is in {base.name} or in `given` already, so it is no new marker.")


class UpdateFitter(Fitter):
    """The base model's hazard of the disease, times a factor for the markers z.

    offset        exp(beta z), from a regression with the log of the base hazard as an offset (8.25). It is a
                  Poisson regression in a cohort, and a logistic one in a case-control study.
    joint         the likelihood ratio of z given other factors, from one regression for each marker.
    separate      the same, from a regression among the cases and one among the rest.
    independent   as joint, given nothing (8.21).
    shrinkage     the ratio of independent to a power, which is fitted with the offset (8.27).

    Each factor is then scaled to keep the expected cases.
    """

    base: AnyModel

    def __init__(self, keys: UpdateKeys, setup: FitterSetup) -> None:
        self.base, self._base_entry = setup.nested_model(keys.model)
        self._method = keys.method
        self._is_cohort = keys.design == "cohort"
        self._limits = setup.limits
        self.outcome = "follow_up" if self._is_cohort else "event"
        study = Feature.COHORT_FIT if self._is_cohort else Feature.CASE_CONTROL
        self.features = frozenset({Feature.UPDATED, study})
        markers = setup.parse_formula(keys.markers)
        given_terms = setup.parse_formula(keys.given)
        self.formulas = [markers, given_terms]
        if not isinstance(self.base, Model):
            raise JobError(
                f"{self.base.name} has risks but no hazards, so it cannot be updated: fit a model to its risk."
            )
        _check_formulas(markers, given_terms)
        if self._uses_ratios:
            _check_likelihood_ratio(markers, given_terms, self.base)

    @property
    def _uses_ratios(self) -> bool:
        return self._method != "offset"

    @property
    def _uses_offset(self) -> bool:
        return self._method in ("offset", "shrinkage")

    @property
    def _markers_depend_on_given(self) -> bool:
        return self._method in ("joint", "separate")

    def first_pass(self) -> Computation[_RowsWithHazard]:
        """Fix the levels and knots."""
        summary = yield SummariseData(self.formulas, "age", self._limits)
        formulas = [summary.fixed(formula) for formula in self.formulas]
        return _RowsWithHazard(
            formulas, TimeScale("age"), Strata(), DISEASE, ONE_RISK_SET, self.base.name, self._is_cohort
        )

    def fit(self, risk_sets: _RowsWithHazard, context: FitContext, /) -> Computation[list[Fitted]]:
        """Return the model of everyone, and then one without each fold."""
        source, sums = yield from together(
            once(GatherRows(risk_sets, context.rows, context.budget)),
            ready(None) if self._is_cohort else once(SumStudy(risk_sets, Strata())),
        )
        counts = yield from source.total(_Counts.of)
        if not (counts.cases and counts.non_cases):
            raise self.refusal("it needs cases and non-cases: check the column event, and input.events.")
        if counts.cases_without_hazard and self._uses_offset and not self._is_cohort:
            raise self.refusal(
                f"{self.base.name} gives some cases no hazard, so it cannot be an offset: use another method."
            )
        by_fold = [UpdateRegressions(self, source, context.design, left_out) for left_out in context.left_out]
        fitted = yield from together(*(self._fit_one(regressions, counts) for regressions in by_fold))

        of_everyone = fitted[0]
        events = min(counts.cases, counts.non_cases)
        of_everyone.estimates = [replace(estimates, events=events) for estimates in of_everyone.estimates]
        if source.is_distributed:
            of_everyone.notes.append(FITTED_IN_PASSES)
        if not self._is_cohort:
            of_everyone.notes += [AGE_OF_SELECTION, *self._check_age(risk_sets, sums)]
        return fitted

    def _check_age(self, risk_sets: _RowsWithHazard, sums: StudySums) -> Sequence[Note]:
        """Warn if a case-control study's markers take up an effect of age, or of its matching on age."""
        markers = len(risk_sets.formulas[0].columns)
        columns = list(range(len(risk_sets.terms)))
        mend = "Put spline(entry_age) in `given`, with any method but independent."
        offset = len(columns) if self._uses_offset else None
        return check_age(sums, columns[:markers], columns[markers:], mend, offset)

    def validate_out_of_fold(self, fitted: Sequence[Fitted], context: FitContext) -> Computation[ResultRows]:
        """Judge each fold of a case-control study by the log of the hazard that was updated without it."""
        if self._is_cohort:
            return super().validate_out_of_fold(fitted, context)
        return validate_case_control(self.name, fitted, context)

    def _fit_one(self, regressions: UpdateRegressions, counts: _Counts) -> Computation[Fitted]:
        risk_sets = regressions.source.risk_sets
        markers, given_terms = risk_sets.formulas
        given_columns = list(range(len(markers.columns), len(risk_sets.terms)))
        effect = Effect()
        estimates: list[Estimates] = []
        notes: Sequence[Note] = ()
        if self._uses_ratios:
            effect, estimates, notes = yield from self._likelihood_ratio(regressions, given_columns, counts)
        if self._uses_offset:
            effect, of_outcome, _ = yield from self._regress_outcome(regressions, given_columns, effect, counts)
            estimates = of_outcome + estimates
        effect = yield from self._keep_expected_cases(regressions, effect)

        formulas = [markers, given_terms if self._markers_depend_on_given else Formula("1", (), ())]
        model = Updated(self.base, self._base_entry, self._method, formulas, effect)
        if self._is_cohort:
            return Fitted(model, estimates, notes=list(notes))
        score = partial(_updated_log_hazard, effect)
        return CaseControlFitted(
            model,
            estimates,
            notes=list(notes),
            risk_sets=risk_sets,
            score=score,
            adjusting_columns=given_columns,
        )

    def _likelihood_ratio(
        self, regressions: UpdateRegressions, given_columns: list[int], counts: _Counts
    ) -> Computation[_FittedEffect]:
        """Multiply the ratios of the markers, each of which is given those before it (8.24)."""
        always_given = given_columns if self._markers_depend_on_given else []
        comparison = yield from find_comparison(regressions, self._is_cohort)
        computations = []
        for columns_of_term in regressions.source.risk_sets.formulas[0].groups().values():
            earlier_markers = range(columns_of_term[0])
            for level, column in enumerate(columns_of_term):
                marker = MarkerColumn(column, [*always_given, *earlier_markers], columns_of_term[:level])
                marker_fit = MarkerFit(regressions, comparison, marker, not counts.not_binary[column])
                computations.append(marker_fit.ratio(separately=self._method == "separate"))
        fitted_ratios = yield from together(*computations)

        effect = Effect([fitted.ratio for fitted in fitted_ratios])
        estimates = [estimates for fitted in fitted_ratios for estimates in fitted.estimates]
        notes = [fitted.not_normal for fitted in fitted_ratios if fitted.not_normal]
        if notes and always_given:
            effect = yield from levelled_across(regressions, comparison, always_given, effect)
        return _FittedEffect(effect, estimates, notes)

    def _regress_outcome(
        self, regressions: UpdateRegressions, given_columns: list[int], log_ratio: Effect, counts: _Counts
    ) -> Computation[_FittedEffect]:
        """Regress being a case on the markers, or on their log likelihood ratio, with the offset."""
        markers, given_terms = regressions.source.risk_sets.formulas
        centre = regressions.source.centre
        # The shift of the offset only makes the intercept start near its answer.
        shift = 0.0 if self._is_cohort else np.log(counts.share_of_cases) - centre[LOG_HAZARD]
        marker_columns = list(range(len(markers.columns)))
        if self._method == "offset":
            terms = [*markers.names, *given_terms.names]
            data_of = partial(_outcome_data, marker_columns + given_columns, None, centre, shift)
        else:
            terms = ["shrinkage", *given_terms.names]
            data_of = partial(_outcome_data, given_columns, log_ratio, centre, shift)
        glm = Glm("poisson" if self._is_cohort else "logistic", data_of, 1 + len(terms), regressions.left_out)
        fit, _ = yield from regressions.fit(glm, ["intercept", *terms], "disease")

        slopes, covariance = fit.estimate[1:], fit.covariance[1:, 1:]
        if self._method == "shrinkage":
            effect = replace(log_ratio, shrinkage=float(slopes[0]))
            return _FittedEffect(effect, [Estimates("shrinkage", terms, slopes, covariance)])
        beta = slopes[marker_columns].tolist()
        effect = Effect(beta=beta, level=-float(np.dot(beta, centre[marker_columns])))
        return _FittedEffect(effect, [Estimates("disease", terms, slopes, covariance, groups=markers.groups())])

    def _keep_expected_cases(self, regressions: UpdateRegressions, effect: Effect) -> Computation[Effect]:
        shift = yield from log_scale(regressions, effect, self._is_cohort)
        if not (self._is_cohort or self._uses_offset) and abs(shift) < NEGLIGIBLE_LOG_SCALE:
            return effect
        return replace(effect, level=effect.level + shift)
