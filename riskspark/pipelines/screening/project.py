"""The projecting step: read the input again, score each exam, and report cumulative risk and validation."""

from dataclasses import dataclass

from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Total, once, together
from riskspark.fitting.fitter import WHOLE
from riskspark.pipelines.passes import Passes, Steps
from riskspark.pipelines.screening.calibration import CalibrationTotals
from riskspark.pipelines.screening.design_errors import DesignErrors
from riskspark.pipelines.screening.discrimination import auc_not_estimated
from riskspark.pipelines.screening.distribution import cumulative_risk_results
from riskspark.pipelines.screening.exams import OverExams
from riskspark.pipelines.screening.first_pass import FirstPass
from riskspark.pipelines.screening.fit import FittedModels, ModelRisks
from riskspark.pipelines.screening.imputed_sets import ImputedSets
from riskspark.pipelines.screening.last_pass import ExamScorer, ModelSums, Projection, SumsByModel
from riskspark.pipelines.screening.notes import no_competing_event
from riskspark.pipelines.screening.population import Standardisation
from riskspark.pipelines.screening.prepare import Analysis
from riskspark.pipelines.screening.projection_plan import ProjectionPlan
from riskspark.pipelines.screening.reader import ExamReader
from riskspark.pipelines.screening.validation import Validation


@dataclass(frozen=True)
class ProjectingStep:
    """Projects and validates all the models in one pass. A sampling design's variances take one more."""

    analysis: Analysis
    first_pass: FirstPass
    sets: ImputedSets
    sets_for_scores: ImputedSets | None
    plan: ProjectionPlan
    reader: ExamReader

    def run(self, passes: Passes, fitted: FittedModels) -> Steps[ResultRows]:
        """Score the exams, and return each model's cumulative risks and validation."""
        results = ResultRows()
        standardisation = None
        if self.plan.cells and fitted.exams_in_cell is not None:
            standardisation = self.plan.cells.standardisation(fitted.exams_in_cell)
            results.notes += standardisation.notes
        results.notes += self.plan.notes
        projections = {model: self._projection(risks, standardisation) for model, risks in fitted.risks.items()}

        needs_design_errors = self.first_pass.design is not None and self._has_outcomes
        passes.read_with(ExamScorer(self.reader, projections, keeps_exams=needs_design_errors))
        by_model = yield from passes.compute(once(Total(_already_summed)), "Projecting")
        validating = [self._validate(projections[model], sums) for model, sums in by_model.sums.items()]
        validations = yield from passes.compute(together(*validating), "Validating")

        scenarios = self.analysis.scenarios
        for (model, sums), validation in zip(by_model.sums.items(), validations, strict=True):
            cumulative = cumulative_risk_results(sums.cumulative, self.plan.groups, scenarios, len(self.sets))
            results.include(cumulative, validation, model=model)
            if scenarios and len(fitted.risks[model].by_cause) == 1:
                results.notes.append(no_competing_event(model))
        for entry in self.analysis.fitted_models:
            validated = by_model.sums[entry.name].validation
            if validated and self.first_pass.design is None:
                results.notes += validated.residual_products.warnings(entry.name, entry.keys.robust)
        return results

    @property
    def _has_outcomes(self) -> bool:
        return "outcome" in self.reader.chosen.available

    def _projection(self, risks: ModelRisks, standardisation: Standardisation | None) -> Projection:
        validation = None
        if self._has_outcomes:
            by_fold_left_out = {WHOLE: risks.by_cause[0], **risks.without_fold}
            validation = Validation.of(
                self.sets, self.sets_for_scores, by_fold_left_out, self.first_pass.cases.units
            )
        return Projection(
            sets=self.sets,
            sets_for_scores=self.sets_for_scores,
            by_cause=risks.by_cause,
            scenarios=self.analysis.scenarios,
            held=self.plan.held,
            groups=self.plan.groups,
            standardisation=standardisation,
            validation=validation,
        )

    def _validate(self, projection: Projection, model_sums: ModelSums) -> Computation[ResultRows]:
        """Turn one model's sums into its AUCs and its calibration."""
        validation, sums = projection.validation, model_sums.validation
        if validation is None or sums is None:
            return ResultRows()
        if not sums.has_cases_and_non_cases:
            return auc_not_estimated(validation.ranked_case_count)

        totals = CalibrationTotals.of(
            sums.by_risk, validation.calibrated_sets, self.analysis.settings.size_limits
        )
        design = self.first_pass.design
        if design is None:
            errors = validation.errors_without_design(sums, totals)
        else:
            errors = yield OverExams(DesignErrors(design, validation, sums.apparent, totals))
        return validation.results(sums, totals, errors, weighted=design is not None)


def _already_summed(sums: SumsByModel) -> SumsByModel:
    return sums
