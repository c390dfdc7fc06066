"""The fitting step: every regression of every model, in each imputed set, with and without each fold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import CAUSES, Floats
from riskspark.core.errors import InputError
from riskspark.core.notes import Note
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Total, once, ready, together
from riskspark.fitting.fitter import WHOLE, Estimates, why_not_finite
from riskspark.fitting.tables import regression_results
from riskspark.pipelines.screening import shape
from riskspark.pipelines.screening.cumulative import RoundRisk
from riskspark.pipelines.screening.exams import COMPETING, OUTCOME, is_case
from riskspark.pipelines.screening.first_pass import FirstPass
from riskspark.pipelines.screening.imputed_sets import ImputedSets, TrainingSet, in_training_sets
from riskspark.pipelines.screening.models import RoundModel
from riskspark.pipelines.screening.population import PopulationCells
from riskspark.pipelines.screening.prepare import Analysis
from riskspark.pipelines.screening.regression import Regression, round_regressions
from riskspark.statistics.pooling import Pooled
from riskspark.statistics.regression.newton import CONVERGED, Fit

TOLERANCE_IF_IMPUTED = 1e-2
TOLERANCE_PER_CASE_IN_FOLD = 2e-2
"""The solver's tolerances where each step costs a pass over imputed sets: for the fit to all exams, and for a
fit without one fold. Its last step is still taken, which leaves an error far below that of the imputation."""
MOST_UNIT_SUMS = 20_000_000
"""Imputed sets share a pass for their design-based errors while sampling units by terms are within this."""


@dataclass(frozen=True)
class ModelRisks:
    """One model's risks at an exam."""

    by_cause: list[RoundRisk]
    """The risk of the outcome, and then that of a competing event if the model has one."""
    without_fold: dict[int, RoundRisk]
    """The risk of the outcome as fitted without each fold. It is empty without cross-validation."""


@dataclass(frozen=True)
class FittedModels:
    """The result of the fitting step."""

    risks: dict[str, ModelRisks]
    """Each model's risks by its name, whether they were fitted or given."""
    folds: Sequence[int]
    """The folds. There are none if cross-validation was not asked for, or had to be given up."""
    exams_in_cell: Floats | None
    """The weighted number of exams in each cell of any standard population, as a mean over the imputed sets."""
    results: ResultRows


class _ModelRegression(NamedTuple):
    model: RoundModel
    regression: Regression
    start: Floats


class _Solution(NamedTuple):
    """What is found in one training set."""

    fits: dict[int, Fit]
    """The fits, by their regression's position. Without a fold, only those of the outcome are needed."""
    exams_in_cell: Floats | None


@dataclass(frozen=True)
class FittingStep:
    """Fits all the models together, so that they share their passes."""

    analysis: Analysis
    first_pass: FirstPass
    sets: ImputedSets
    cells: PopulationCells | None
    """The cells of any standard population. Their exams are counted in the fits' first pass."""

    def run(self, folds: Sequence[int]) -> Computation[FittedModels]:
        """Fit the models to all exams and without each of these folds, and take up any given coefficients."""
        regressions = self._regressions()
        computations = {
            training_set: self._solve(regressions, training_set.left_out)
            for left_out in (WHOLE, *folds)
            for training_set in self._training_sets(left_out)
        }
        solutions = yield from in_training_sets(
            self.sets, computations, self.first_pass.sample, as_patterns=True
        )

        results = ResultRows()
        failure = self._failure_in_a_fold(regressions, solutions)
        if failure:
            results.notes.append(
                Note("no_cross_validation", "There is no cross-validation. {why}", why=failure)
            )
            folds = []
        of_all_exams = [solutions[training_set] for training_set in self._training_sets(WHOLE)]
        fits_by_set = yield from self._with_final_errors(regressions, of_all_exams)

        risks = {model.name: ModelRisks([], {}) for model in self.analysis.models}
        for position, (model, regression, _) in enumerate(regressions):
            fits = [regression.reported(in_set[position]) for in_set in fits_by_set]
            risks[model.name].by_cause.append(_round_risk(regression, fits))
            results.include(regression_results(self._estimates(regression, fits)), model=model.name)
            if regression.response != OUTCOME:
                continue
            results.include(self._shape_checks(model, regression), model=model.name)
            for fold in folds:
                in_each_set = [solutions[training_set] for training_set in self._training_sets(fold)]
                fits = [regression.reported(solution.fits[position]) for solution in in_each_set]
                risks[model.name].without_fold[fold] = _round_risk(regression, fits)
        for model in self.analysis.models:
            risks[model.name].by_cause.extend(self._given_risks(model, results))

        counts = [solution.exams_in_cell for solution in of_all_exams]
        exams_in_cell = np.array(counts).mean(axis=0) if self.cells else None
        return FittedModels(risks, folds, exams_in_cell, results)

    def _training_sets(self, left_out: int) -> list[TrainingSet]:
        return [TrainingSet(left_out, number) for number in range(len(self.sets))]

    def _regressions(self) -> list[_ModelRegression]:
        """Return the regressions to fit, with starting values from the driver's sample in the first set."""
        counts = self.first_pass.counts
        sample = self.first_pass.sample
        first_set = replace(self.sets.completer(sample.units)(0), count=sample.weight)
        regressions = []
        for model in self.analysis.fitted_models:
            formulas = model.formulas if counts.events(COMPETING) else model.formulas[:1]
            formulas = [self.first_pass.factor_values.fix(formula) for formula in formulas]
            for regression in round_regressions(formulas, first_set, counts.weight_of_cases / counts.cases):
                regressions.append(_ModelRegression(model, regression, regression.starting_values(first_set)))
        return regressions

    def _solve(self, regressions: Sequence[_ModelRegression], left_out: int) -> Computation[_Solution]:
        """Fit the regressions in one training set."""
        tolerance = self._tolerance(left_out)
        fitting = {
            position: regression.fit(start, tolerance)
            for position, (_, regression, start) in enumerate(regressions)
            if left_out == WHOLE or regression.response == OUTCOME
        }
        counting = once(Total(self.cells.count)) if self.cells and left_out == WHOLE else ready(None)
        *fits, exams_in_cell = yield from together(*fitting.values(), counting)
        return _Solution(dict(zip(fitting, fits, strict=True)), exams_in_cell)

    def _tolerance(self, left_out: int) -> float:
        if self.first_pass.sample.whole or len(self.sets) == 1:
            return CONVERGED
        if left_out == WHOLE:
            return TOLERANCE_IF_IMPUTED
        return TOLERANCE_PER_CASE_IN_FOLD * self.first_pass.counts.cases

    def _failure_in_a_fold(
        self, regressions: Sequence[_ModelRegression], solutions: Mapping[TrainingSet, _Solution]
    ) -> str | None:
        """Say why the first fit that fails has no finite estimate, or return None if all have one.

        It is an error if that is a fit to all exams, or if the job itself asks for folds.
        """
        for (left_out, _), solution in solutions.items():
            for position, fit in solution.fits.items():
                model, regression, _ = regressions[position]
                reason = why_not_finite(fit, regression.terms, regression.cause)
                if reason is None:
                    continue
                if left_out == WHOLE:
                    raise InputError(f"The model {model.name}: {reason}")
                failure = f"The model {model.name}, without fold {left_out + 1}: {reason}"
                if self.analysis.settings.asks_with("folds"):
                    raise InputError(failure)
                return failure
        return None

    def _with_final_errors(
        self, regressions: Sequence[_ModelRegression], of_all_exams: Sequence[_Solution]
    ) -> Computation[list[list[Fit]]]:
        """Return the fits to all exams as [set][regression], with any sandwich covariance that they need."""
        design = self.first_pass.design

        def with_final_errors(position: int, fit: Fit) -> Computation[Fit]:
            model, regression, _ = regressions[position]
            if design is not None:
                return regression.under_design(fit, design)
            return regression.clustered_by_woman(fit) if model.keys.robust else ready(fit)

        terms = sum(len(start) for _, _, start in regressions)
        unit_sums_in_set = terms * design.units if design else 0
        sets_at_once = max(1, MOST_UNIT_SUMS // max(unit_sums_in_set, 1))
        training_sets = self._training_sets(WHOLE)
        fits_by_set: list[list[Fit]] = []
        for first in range(0, len(training_sets), sets_at_once):
            computations = {}
            for training_set in training_sets[first : first + sets_at_once]:
                fits = of_all_exams[training_set.number].fits
                computations[training_set] = together(*map(with_final_errors, fits, fits.values()))
            final = yield from in_training_sets(
                self.sets, computations, self.first_pass.sample, as_patterns=False
            )
            fits_by_set += final.values()
        return fits_by_set

    def _estimates(self, regression: Regression, fits: Sequence[Fit]) -> Estimates:
        """Return a regression's coefficients, pooled by Rubin's rules if there are several imputed sets."""
        counts = self.first_pass.counts
        positions_by_term = {}
        for term, columns in regression.formula.groups().items():
            positions_by_term[term] = [column + 1 for column in columns]  # The intercept comes first.
        estimates = Estimates(
            fit=regression.cause,
            terms=regression.terms,
            estimate=fits[0].estimate,
            covariance=fits[0].covariance,
            events=counts.events(regression.response),
            groups=positions_by_term,
            log_likelihood=fits[0].log_likelihood,
        )
        if len(fits) == 1:
            return estimates
        complete_df = max(counts.known(regression.response) - len(regression.terms), 1)
        coefficients = np.array([fit.estimate for fit in fits])
        covariances = np.array([fit.covariance for fit in fits])
        return estimates.pooled(Pooled.of(coefficients, covariances, complete_df))

    def _shape_checks(self, model: RoundModel, regression: Regression) -> ResultRows:
        """Check the shapes on the driver's sample, thinned so that it is a plain case-control sample."""
        results = ResultRows()
        if not model.keys.check_shape:
            return results
        sample = self.first_pass.sample
        drawn_evenly = sample.evenly(is_case(sample.units).astype(np.int64))
        complete = self.sets.completer(sample.units)
        sets = [complete(number)[drawn_evenly] for number in range(min(len(self.sets), shape.MOST_SETS))]
        for column in model.keys.check_shape:
            results.include(shape.shape_check(regression, column, sets))
        return results

    def _given_risks(self, model: RoundModel, results: ResultRows) -> list[RoundRisk]:
        """Return the risks by any coefficients of the user's own, and add those coefficients to `results`."""
        risks = []
        for cause, coefficients in zip(CAUSES, model.coefficients, strict=False):
            formula, beta, covariance = coefficients.matched(self.first_pass.factor_values)
            estimates = Estimates(cause, ["intercept", *formula.names], beta, covariance)
            results.include(regression_results(estimates), model=model.name)
            risks.append(RoundRisk(formula, np.tile(beta, (len(self.sets), 1))))
        return risks


def _round_risk(regression: Regression, fit_in_each_set: Sequence[Fit]) -> RoundRisk:
    return RoundRisk(regression.formula, np.array([fit.estimate for fit in fit_in_each_set]))
