"""What `cox`, `piecewise` and `fine_gray` share: a partial likelihood for each cause. Pfeiffer & Gail 4.

Each is fitted to a cohort, or to a weighted sample of one, in the same steps:

1. The first pass fixes the levels, the knots and the risk sets.
2. The second makes each cause's regression rows, and brings them to the driver if they fit the budget.
3. Newton's method maximises each cause's likelihood, with everyone and without each fold.
4. One more pass finds the influence values, if a sandwich or an interval on a risk needs them.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from riskspark.core.arrays import CAUSES, DISEASE
from riskspark.core.errors import listing
from riskspark.core.features import Feature
from riskspark.core.notes import Note
from riskspark.core.settings import FormulaText, Listed, Settings
from riskspark.core.statistic import Computation, ready, together
from riskspark.fitting.baselines import BaselineGrid, CauseFit
from riskspark.fitting.cohort_covariance import CohortCovariance, cohort_covariance
from riskspark.fitting.data_summary import DataSummary, SummariseData
from riskspark.fitting.development import thin_follow_up
from riskspark.fitting.fitter import WHOLE, Estimates, FitContext, Fitted, Fitter, FitterSetup
from riskspark.fitting.partial_likelihood import PartialLikelihood, RiskSetCounts, count_risk_sets
from riskspark.fitting.proportionality import ProportionalityTest, ResidualCurve
from riskspark.fitting.risk_sets import EventTimeRiskSets, RiskSets
from riskspark.fitting.row_source import FITTED_IN_PASSES, GatherRows, RowSource
from riskspark.formulas.formula import Formula
from riskspark.formulas.time_scale import TimeScale, TimeScaleName, check_variables
from riskspark.models.fitted.development import Development
from riskspark.models.fitted.literature import positions, read_coefficients
from riskspark.models.fitted.proportional import Proportional


class CohortKeys(Settings):
    """The keys of every proportional hazards model of a cohort."""

    formula: FormulaText
    """The terms of the log hazard ratio of the disease, such as `x + C(site)`."""
    time_scale: TimeScaleName = "follow_up"
    """The baseline is a function of `age`, or of years since entry with `follow_up`."""
    strata: Listed[str] = Field(default_factory=list)
    """Each combination of the values of these columns gets a baseline of its own."""
    risk_intervals: bool = False
    """The model keeps its covariance, so that each risk has a standard error and an interval."""
    published: Any = None
    """The fit is tested against these published log ratios. Give a file, or a number for each term."""


@dataclass(frozen=True)
class CohortLayout:
    """What the first pass fixes for a proportional hazards model. All folds and imputed sets share it."""

    summary: DataSummary
    time_scale: TimeScale
    risk_sets: Sequence[RiskSets]
    """Those of the disease, and then those of the competing event if it is fitted."""
    grid: BaselineGrid
    notes: Sequence[Note]


class CauseFits(NamedTuple):
    """One cause's regression rows, and its fit without each fold."""

    source: RowSource
    by_left_out: dict[int, CauseFit]


@dataclass(frozen=True)
class CohortFit:
    """The regressions of all causes on the same people: everyone, or all but the fold `left_out`."""

    left_out: int
    causes: Sequence[CauseFit]
    covariance: CohortCovariance | None
    """A fold's fit has it only for `risk_intervals`."""


class ProportionalHazardsFitter(Fitter):
    """A hazard that is a baseline times exp(beta x). A subclass gives its risk sets and its likelihood."""

    type_name: ClassVar[str]
    model_class: ClassVar[type[Proportional]]
    needs_event_times: ClassVar[bool] = True

    def __init__(self, keys: CohortKeys, setup: FitterSetup, formulas: Sequence[str], robust: bool) -> None:
        """Take the formula of each cause that may be fitted, and whether to report sandwich errors."""
        self.formulas = [setup.parse_formula(text, keys.strata) for text in formulas]
        for formula in self.formulas:
            check_variables(formula, keys.time_scale)
        if keys.published is not None:
            self.published = read_coefficients(keys.published, setup.folder, "published")
        self.label_columns = list(keys.strata)
        if keys.risk_intervals:
            self.features |= {Feature.RISK_INTERVALS}
        self._scale = keys.time_scale
        self._risk_intervals = keys.risk_intervals
        self._robust = robust
        self._limits = setup.limits

    # What each model decides.

    @abstractmethod
    def _risk_sets(self, summary: DataSummary, formula: Formula, time_scale: TimeScale, event: int) -> RiskSets:
        """Make the risk sets of the cause with this event code."""

    @abstractmethod
    def _likelihood(
        self, source: RowSource, counts: RiskSetCounts, context: FitContext, left_out: int
    ) -> PartialLikelihood:
        """Make the partial likelihood of one cause, without one fold."""

    @abstractmethod
    def _baseline_notes(self, layout: CohortLayout) -> list[Note]:
        """Say what a user of the model's own baseline should know."""

    def _formulas_to_fit(self, summary: DataSummary) -> Sequence[Formula]:
        """Return the formula of each cause that these data allow to be fitted."""
        return self.formulas

    def _baseline_grid(self, summary: DataSummary, causes: int, time_scale: TimeScale) -> BaselineGrid:
        """Choose the cells of the saved baseline."""
        return BaselineGrid.of_event_times(summary, causes, time_scale)

    def _baseline_absorbs_time(self, summary: DataSummary, time_scale: TimeScale) -> bool:
        """Say whether the baseline changes wherever the terms of time alone do, so that they add nothing."""
        return True

    def _note_unused_follow_up(self, layout: CohortLayout) -> Computation[list[Note]]:
        """Note any follow-up that the model leaves out."""
        return ready([])

    def _check_assumptions(self, disease: CauseFit, context: FitContext) -> Computation[list[Note]]:
        """Return the warnings about the fit to everyone. This may share the pass for the influence values."""
        return ready([])

    def _needs_baseline_covariance(self, layout: CohortLayout) -> bool:
        """Say whether the joint covariance must cover the baseline too."""
        return self._keeps_baseline_covariance

    @property
    def _has_own_baseline(self) -> bool:
        """Whether the baseline is estimated from the cohort."""
        return True

    @property
    def _keeps_baseline_covariance(self) -> bool:
        """Whether the saved model has intervals that rest on a baseline of its own."""
        return self._risk_intervals

    def _model(self, layout: CohortLayout, fit: CohortFit, context: FitContext) -> Computation[Fitted]:
        """Make the model of one fit. It has the fit's own baseline, which takes no pass."""
        return ready(self._model_on_own_baseline(layout, fit))

    def _model_on_own_baseline(self, layout: CohortLayout, fit: CohortFit) -> Fitted:
        uncertainty = None
        if self._risk_intervals:
            assert fit.covariance is not None
            uncertainty = layout.grid.uncertainty(fit.causes, fit.covariance.joint)
        model = self.model_class(
            self.type_name,
            layout.time_scale,
            layout.summary.strata,
            [cause.predictor for cause in fit.causes],
            layout.grid.baseline(fit.causes),
            uncertainty,
        )
        return Fitted(model)

    # The first pass.

    def first_pass(self) -> Computation[CohortLayout]:
        """Summarise the data, and lay out the risk sets."""
        summary = yield SummariseData(
            self.formulas, self._scale, self._limits, self.label_columns, self.needs_event_times
        )
        if not summary.disease_events:
            raise self.refusal("nobody has the disease: check the column event, and input.events.")
        most_strata = self._limits.baseline_covariance_cells
        if self._keeps_baseline_covariance and len(summary.strata) > most_strata:
            raise self.refusal(f"risk_intervals takes at most {most_strata} strata: merge some.")
        return self._lay_out(summary)

    def _lay_out(self, summary: DataSummary) -> CohortLayout:
        formulas = self._formulas_to_fit(summary)
        time_scale = TimeScale.of(self._scale, formulas, *summary.span)
        absorbed_columns = list(self.label_columns)
        if self._baseline_absorbs_time(summary, time_scale):
            absorbed_columns.append(time_scale.variable)

        by_cause = []
        for event, formula in enumerate(formulas, start=DISEASE):
            risk_sets = self._risk_sets(summary, summary.fixed(formula, absorbed_columns), time_scale, event)
            self._check_size(risk_sets)
            by_cause.append(risk_sets)
        positions(self.published, by_cause[0].terms, "published")  # it refuses a term that the fit lacks
        grid = self._baseline_grid(summary, len(by_cause), time_scale)
        return CohortLayout(summary, time_scale, by_cause, grid, _absorbed_notes(formulas, absorbed_columns))

    def _check_size(self, risk_sets: RiskSets) -> None:
        sums = risk_sets.size * len(risk_sets.terms)
        if isinstance(risk_sets, EventTimeRiskSets) and sums > self._limits.fit_risk_set_sums:
            raise self.refusal(
                "it has too many distinct event times for so many terms: round them to whole days."
            )

    def development(self, layout: CohortLayout, /) -> Development:
        """Return where the follow-up behind the baseline is thin, and whether anyone had a competing event."""
        breaks = None if layout.grid.is_steps else layout.grid.times
        thin = thin_follow_up(layout.summary, self._scale, breaks) if self._has_own_baseline else None
        return Development(thin=thin, had_competing_events=layout.summary.competing_events > 0)

    # The fit.

    def fit(self, layout: CohortLayout, context: FitContext, /) -> Computation[list[Fitted]]:
        """Return the model of everyone, and then one without each fold."""
        budget_each = context.budget / len(layout.risk_sets)
        by_cause: list[CauseFits]
        unused_follow_up, *by_cause = yield from together(
            self._note_unused_follow_up(layout),
            *(self._fit_cause(risk_sets, budget_each, context) for risk_sets in layout.risk_sets),
        )
        covariances = [self._with_covariance(layout, by_cause, context, fold) for fold in context.left_out]
        fits, warnings = yield from together(
            by_cause[0].source.in_waves(covariances),
            self._check_assumptions(by_cause[0].by_left_out[WHOLE], context),
        )
        fitted = yield from together(*(self._model(layout, fit, context) for fit in fits))

        of_everyone = fitted[0]
        of_everyone.estimates = _coefficients(fits[0]) + of_everyone.estimates
        of_everyone.proportionality = _proportionality_tests(fits[0])
        of_everyone.notes += [*layout.notes, *self._baseline_notes(layout), *unused_follow_up, *warnings]
        if any(cause.source.is_distributed for cause in by_cause):
            of_everyone.notes.append(FITTED_IN_PASSES)
        return fitted

    def _fit_cause(self, risk_sets: RiskSets, budget: float, context: FitContext) -> Computation[CauseFits]:
        source = yield GatherRows(risk_sets, context.rows, budget)
        fits = yield from source.in_waves(
            [self._solve(source, context, left_out) for left_out in context.left_out]
        )
        return CauseFits(source, dict(zip(context.left_out, fits, strict=True)))

    def _needs_covariance(self, left_out: int) -> bool:
        return left_out == WHOLE or self._risk_intervals

    def _solve(self, source: RowSource, context: FitContext, left_out: int) -> Computation[CauseFit]:
        counts = yield from count_risk_sets(source, left_out)
        self._require_cases(source, counts, left_out)
        return (
            yield from self._maximise(source, self._likelihood(source, counts, context, left_out), left_out)
        )

    def _require_cases(self, source: RowSource, counts: RiskSetCounts, left_out: int) -> None:
        cause = CAUSES[source.risk_sets.event - 1]
        if not counts.cases.any():
            raise self.refusal(
                f"the {cause} fit has no events: check its breaks, or use fewer folds.", left_out
            )

    def _maximise(
        self, source: RowSource, likelihood: PartialLikelihood, left_out: int
    ) -> Computation[CauseFit]:
        cause = CAUSES[source.risk_sets.event - 1]
        solution = yield from likelihood.solve(with_influence=self._needs_covariance(left_out))
        self.require_finite(solution.fit, source.risk_sets.terms, cause, left_out)
        return CauseFit(source.risk_sets, source.centre, solution)

    def _with_covariance(
        self, layout: CohortLayout, by_cause: Sequence[CauseFits], context: FitContext, left_out: int
    ) -> Computation[CohortFit]:
        causes = [fits.by_left_out[left_out] for fits in by_cause]
        if not self._needs_covariance(left_out):
            return CohortFit(left_out, causes, None)
        covariance = yield from cohort_covariance(
            causes,
            layout.grid if self._needs_baseline_covariance(layout) else None,
            context.design,
            left_out,
            robust=self._robust,
            for_intervals=self._keeps_baseline_covariance,
        )
        return CohortFit(left_out, causes, covariance)


def _absorbed_notes(formulas: Sequence[Formula], absorbed_columns: Sequence[str]) -> list[Note]:
    """Note the terms that get no coefficient, because the baseline has their effect."""
    absorbed_terms = []
    for formula in formulas:
        for term in formula.terms:
            name = formula.term_name(term)
            if formula.only_of(term, absorbed_columns) and name not in absorbed_terms:
                absorbed_terms.append(name)
    if not absorbed_terms:
        return []
    template = "its baseline holds the effect of {terms}, so that has no coefficient"
    return [Note("terms_absorbed", template, terms=listing(absorbed_terms))]


def _coefficients(fit: CohortFit) -> list[Estimates]:
    """Report the log hazard ratios of each cause."""
    assert fit.covariance is not None
    return [
        Estimates(
            fit=cause.name,
            terms=cause.risk_sets.terms,
            estimate=cause.solution.fit.estimate,
            covariance=covariance,
            events=cause.solution.cases.sum(),
            groups=cause.predictor.formula.groups(),
            log_likelihood=cause.solution.fit.log_likelihood,
        )
        for cause, covariance in zip(fit.causes, fit.covariance.reported, strict=True)
    ]


def _proportionality_tests(fit: CohortFit) -> list[ProportionalityTest]:
    """Return the test of proportional hazards of each cause whose likelihood gave the score for it."""
    assert fit.covariance is not None
    tests = []
    for cause, covariance in zip(fit.causes, fit.covariance.reported, strict=True):
        trend = cause.solution.trend
        if trend is None:
            continue
        test = ProportionalityTest(
            cause=cause.name,
            columns=cause.risk_sets.terms,
            groups=cause.predictor.formula.groups(),
            events=cause.solution.cases.sum(),
            score=trend.score,
            covariance=fit.covariance.of_trends[cause.name],
            information=trend.information,
            is_testable=trend.is_testable,
            covariance_of_columns=trend.information_of_fit / trend.times.weight.sum(),
            variance_of_times=trend.times.variance,
            curve=ResidualCurve.of(trend.binned, cause.solution.fit, np.diag(covariance)),
        )
        tests.append(test)
    return tests
