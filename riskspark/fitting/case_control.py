"""The fit `case_control`: odds ratios from a case-control study, on a registry's rates. Pfeiffer & Gail 5.2."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from riskspark.core.arrays import DISEASE, Ints
from riskspark.core.checks import CheckWarning
from riskspark.core.errors import JobError, listing
from riskspark.core.features import Feature
from riskspark.core.notes import Note
from riskspark.core.result_rows import ResultRows
from riskspark.core.settings import FormulaText
from riskspark.core.statistic import Computation, Total, once, ready, together
from riskspark.fitting.attributable import CoefficientErrors, RegistryBaseline, without_age_terms
from riskspark.fitting.data_summary import DataSummary, SummariseData
from riskspark.fitting.fitter import WHOLE, Estimates, FitContext, Fitted, Fitter, FitterSetup
from riskspark.fitting.odds_ratios import OddsRatios, fit_odds_ratios
from riskspark.fitting.out_of_fold import CaseControlFitted, linear_score, validate_case_control
from riskspark.fitting.risk_sets import (
    ONE_RISK_SET,
    MatchedRiskSets,
    RiskSets,
    UnmatchedRiskSet,
    matched_set_keys,
)
from riskspark.fitting.row_source import FITTED_IN_PASSES, GatherRows, RowSource
from riskspark.fitting.study_checks import check_age, check_balance, check_level
from riskspark.fitting.study_sums import StudySums, SumStudy
from riskspark.formulas.formula import Formula, Predictor
from riskspark.formulas.reading import columns_of
from riskspark.formulas.time_scale import SUPPLIED, TimeScale, check_variables
from riskspark.inputs.strata import Strata
from riskspark.models.fitted.literature import read_coefficients
from riskspark.models.fitted.registry import Registry, RegistryKeys

AGE_OF_SELECTION = Note(
    "age_of_selection", "entry_age was taken as the age at diagnosis, or at selection as a control"
)


class CaseControlKeys(RegistryKeys):
    """Relative risks from a case-control study, joined to a registry's rates."""

    formula: FormulaText
    """The terms of the log relative risk, such as `x + C(parity)`."""
    adjust_for: FormulaText = "1"
    """These terms adjust the regression but stay out of the model, as `C(centre) + entry_age` might."""
    matched_set: str | None = None
    """This column names the matched sets, and makes the regression conditional. Each set needs one case."""
    published: Any = None
    """The fit is tested against these published log ratios. Give a file, or a number for each term."""
    rates: Any
    """The registry's rates of the disease by age, in a table as for the model `rates`."""


@dataclass(frozen=True)
class _StudyLayout:
    """What the first pass fixes for a case-control study."""

    summary: DataSummary
    risk_sets: RiskSets
    """Its formulas are `formula` and then `adjust_for`."""


def _check_formulas(formula: Formula, adjust_for: Formula) -> None:
    for each in (formula, adjust_for):
        check_variables(each, "age")
        if any(factor.kind == "offset" for factor in each.factors):
            raise JobError("A case_control model takes no offset(): use a cohort model, or remove it.")
    if "entry_age" in formula.numbers:
        raise JobError("The rates hold the effect of age: put entry_age under adjust_for, or use attained_age.")
    in_both = set(columns_of([formula], SUPPLIED)) & set(columns_of([adjust_for], SUPPLIED))
    if in_both:
        raise JobError(
            f"adjust_for would take part of the effect of {listing(sorted(in_both))}: "
            "move that term to formula."
        )


class CaseControlFitter(Fitter):
    """A hazard that is the registry's rate, times 1 - AR, times exp(beta x).

    The coefficients are log odds ratios, which stand for log relative risks: see `fit_odds_ratios`. Those of
    `adjust_for`, and those of age alone, stay out of the model. `attributable` says how AR is estimated.
    """

    outcome = "event"
    features = frozenset({Feature.CASE_CONTROL})

    def __init__(self, keys: CaseControlKeys, setup: FitterSetup) -> None:
        self.formulas = [setup.parse_formula(text) for text in (keys.formula, keys.adjust_for)]
        _check_formulas(*self.formulas)
        self.matched_set = keys.matched_set
        if keys.matched_set:
            self.features |= {Feature.MATCHED_SETS}
        if keys.risk_intervals:
            self.features |= {Feature.RISK_INTERVALS}
        if keys.published is not None:
            self.published = read_coefficients(keys.published, setup.folder, "published")
        self._limits = setup.limits

        registry = Registry.read(keys, keys.by, setup.folder)
        self.formulas_on_rates = self.formulas[:1]
        self._registry_baseline = RegistryBaseline(self, "case_control", keys, registry, setup, "cases")
        self.by = registry.strata
        source = self._registry_baseline.source
        if source == "cohort" or (source == "population" and keys.matched_set):
            raise JobError(
                "attributable_risk must be cases or reference; "
                "or population, if the controls are an unmatched sample of it."
            )

    def first_pass(self) -> Computation[_StudyLayout]:
        """Fix the levels and knots, and list the matched sets."""
        summary, keys = yield from together(
            once(SummariseData(self.formulas, "age", self._limits)),
            self._list_matched_sets() if self.matched_set else ready(ONE_RISK_SET),
        )
        if not 0 < summary.disease_events < summary.rows:
            raise self.refusal("it needs cases and controls: check the column event, and input.events.")
        formulas = [summary.fixed(formula) for formula in self.formulas]
        time_scale = TimeScale.of("age", self.formulas, *summary.span)
        kind = MatchedRiskSets if self.matched_set else UnmatchedRiskSet
        return _StudyLayout(summary, kind(formulas, time_scale, Strata(), DISEASE, keys))

    def _list_matched_sets(self) -> Computation[Ints]:
        keys_by_batch = yield from once(Total(matched_set_keys))
        return np.unique(np.concatenate(keys_by_batch))

    def fit(self, layout: _StudyLayout, context: FitContext, /) -> Computation[list[Fitted]]:
        """Return the model of everyone, and then one without each fold."""
        source, sums = yield from together(
            once(GatherRows(layout.risk_sets, context.rows, context.budget)),
            once(SumStudy(layout.risk_sets, self.by)),
        )
        regressions = yield from source.in_waves(
            [self._regress(source, context, left_out) for left_out in context.left_out]
        )
        fitted = yield from together(
            *(
                self._model(layout, source, regression, context, left_out)
                for left_out, regression in zip(context.left_out, regressions, strict=True)
            )
        )

        of_everyone = fitted[0]
        of_everyone.estimates.insert(0, _coefficients(layout, regressions[0]))
        of_everyone.notes.append(AGE_OF_SELECTION)
        of_everyone.notes += self._check_design(layout, sums, regressions[0], context)
        if source.is_distributed:
            of_everyone.notes.append(FITTED_IN_PASSES)
        return fitted

    def validate_out_of_fold(self, fitted: Sequence[Fitted], context: FitContext) -> Computation[ResultRows]:
        """Judge each fold by the log relative risks that were fitted without it."""
        return validate_case_control(self.name, fitted, context)

    def _check_design(
        self, layout: _StudyLayout, sums: StudySums, regression: OddsRatios, context: FitContext
    ) -> list[CheckWarning]:
        """Look for signs that the study's matching or its confounders bias the model."""
        formula = layout.risk_sets.formulas[0]
        beta = regression.fit.estimate[: len(formula.columns)]
        predictor, in_model = without_age_terms(Predictor(formula, beta, 0 * beta))
        adjusting = [column for column in range(sums.terms) if column not in in_model]
        of_rates = " + ".join(["spline(entry_age)", *(f"C({column})" for column in self.by.columns)])
        warnings = check_age(sums, in_model, adjusting, mend=f"Put {of_rates} under adjust_for.")

        source = self._registry_baseline.source
        is_weighted = context.design.weighted
        if source == "cases" or (source == "population" and not is_weighted):
            warnings += check_level(sums, in_model, predictor.beta, adjusting, source == "population")
        if not (is_weighted or self.matched_set):
            in_model_by_term = {term: each for term, each in formula.groups().items() if each[0] in in_model}
            warnings += check_balance(sums, in_model_by_term)
        return warnings

    def _regress(self, source: RowSource, context: FitContext, left_out: int) -> Computation[OddsRatios]:
        regression = yield from fit_odds_ratios(source, context.design, left_out)
        self.require_finite(regression.fit, source.risk_sets.terms, "disease", left_out)
        return regression

    def _model(
        self,
        layout: _StudyLayout,
        source: RowSource,
        regression: OddsRatios,
        context: FitContext,
        left_out: int,
    ) -> Computation[Fitted]:
        """Join one regression to the rates. A fold's model scores nobody, so it needs no intervals."""
        formula = layout.risk_sets.formulas[0]
        columns = len(formula.columns)
        with_age_terms = Predictor(formula, regression.fit.estimate[:columns], source.centre[:columns])
        predictor, kept = without_age_terms(with_age_terms)
        errors = None
        if left_out == WHOLE:
            errors = CoefficientErrors(regression.fit.covariance, regression.influence).of_some(kept)
        time_scale = TimeScale.of("age", [formula], *layout.summary.span)
        joined = yield from self._registry_baseline.fit(predictor, time_scale, errors, context, left_out)
        return CaseControlFitted(
            joined.model,
            joined.estimates,
            joined.notes,
            risk_sets=layout.risk_sets,
            score=partial(linear_score, kept, predictor.beta, predictor.centre),
            adjusting_columns=[column for column in range(len(source.centre)) if column not in kept],
        )


def _coefficients(layout: _StudyLayout, regression: OddsRatios) -> Estimates:
    """Report the log odds ratios, those of `adjust_for` included."""
    return Estimates(
        fit="disease",
        terms=layout.risk_sets.terms,
        estimate=regression.fit.estimate,
        covariance=regression.fit.covariance,
        events=layout.summary.disease_events,
        groups=layout.risk_sets.formulas[0].groups(),
        log_likelihood=regression.fit.log_likelihood,
    )
