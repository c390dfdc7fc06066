"""A screening job. It reads the input once to impute and fit, and once more to project and validate."""

from collections.abc import Collection, Sequence
from typing import Any

from riskspark.core.notes import Note
from riskspark.core.result_rows import ResultRows
from riskspark.fitting.tables import OVERALL
from riskspark.pipelines.categories import Categories, FormulaReading
from riskspark.pipelines.kind import JobResults, Kind, PreparedJob, described
from riskspark.pipelines.passes import Passes, Steps
from riskspark.pipelines.request import Inputs
from riskspark.pipelines.screening import notes
from riskspark.pipelines.screening.columns import choose_columns
from riskspark.pipelines.screening.first_pass import EXAM_COUNT, refuse_unusable_exams, summarise_exams
from riskspark.pipelines.screening.fit import FittingStep
from riskspark.pipelines.screening.imputed_sets import impute, impute_for_scores
from riskspark.pipelines.screening.models import RoundModelKeys
from riskspark.pipelines.screening.prepare import prepare_analysis
from riskspark.pipelines.screening.project import ProjectingStep
from riskspark.pipelines.screening.projection_plan import plan_projection
from riskspark.pipelines.screening.reader import ExamReader
from riskspark.pipelines.screening.record_checks import record_warnings
from riskspark.pipelines.screening.report import REPORT
from riskspark.pipelines.screening.settings import ScreeningSettings
from riskspark.pipelines.validate.steps import VALIDATION_TABLES


class ScreeningJob(PreparedJob):
    """Fits the risk at one exam, projects it over several rounds, and validates it."""

    task = "fit"

    def __init__(self, settings: ScreeningSettings, inputs: Inputs) -> None:
        self.notes = []
        self._settings = settings
        self._analysis = prepare_analysis(settings, inputs.folder)
        self._headers = {key: inputs.open(key).header for key in ("input", *settings.related_tables())}
        self._reader = self._new_reader()
        self._categories = Categories(self._take_as_categories, self.notes)
        self._recorded: dict[str, Any] = {}

    def execute(self, passes: Passes, run_id: str) -> Steps[JobResults]:
        """Read the exams, impute, fit, and project."""
        first_pass = yield from self._categories.read(
            passes, lambda: passes.compute(summarise_exams(self._analysis), "Fitting")
        )
        settings, analysis, reader = self._settings, self._analysis, self._reader
        row_counts = passes.row_counts
        knows_women = "person_id" in reader.chosen.available
        refuse_unusable_exams(analysis, first_pass.counts, row_counts)
        plan = plan_projection(analysis, first_pass)
        self.notes += notes.on_sampling(settings, first_pass, knows_women)
        self.notes += record_warnings(row_counts.signs.dated_exams)
        passes.stop_if_checking()

        results = ResultRows()
        results.notes += notes.on_unseen_types(settings, row_counts)
        folds = range(settings.folds if analysis.fitted_models else 0)
        sets, imputation_report = impute(analysis, first_pass, folds, "competing" in reader.chosen.available)
        results.include(imputation_report)
        exams = first_pass.counts.exams
        results.add("metrics", metric=EXAM_COUNT.name, estimate=exams, cells=(exams,), **OVERALL)

        fitted = yield from passes.compute(
            FittingStep(analysis, first_pass, sets, plan.cells).run(folds), "Fitting"
        )
        sets_for_scores = impute_for_scores(analysis, first_pass, fitted.folds)
        projecting = ProjectingStep(analysis, first_pass, sets, sets_for_scores, plan, reader)
        projected = yield from projecting.run(passes, fitted)
        results.include(fitted.results, projected)
        results.notes += notes.on_what_was_left_out(analysis, first_pass)
        results.notes += notes.on_folds(settings, fitted.folds, knows_women, row_counts)

        self._recorded = {
            "levels": {factor.name: factor.labels for factor in plan.groups.factors},
            "standard_population": plan.cells.source if plan.cells else None,
            "models": described(analysis.models),
            "folds": len(fitted.folds),
            "weighted": reader.chosen.weighted,
        }
        return JobResults(results)

    def recorded_settings(self) -> dict[str, Any]:
        """Return the models, the levels that were tabulated, and the number of folds that were used."""
        return self._recorded

    def closing_notes(self) -> Sequence[Note]:
        """Return notes on the words in formulas that no row has."""
        return self._categories.unmatched_word_notes()

    def _new_reader(self) -> ExamReader:
        formulas = self._analysis.all_formulas()
        chosen = choose_columns(self._settings, self._analysis.models, formulas, self._headers)
        return ExamReader(self._settings, formulas, chosen)

    def _take_as_categories(self, categories: Collection[str]) -> FormulaReading:
        """Parse the formulas again if these columns have turned out to hold only words."""
        if categories:
            self._analysis = self._analysis.with_categories(categories)
            self._reader = self._new_reader()
        return FormulaReading(self._analysis.all_formulas(), self._reader)


SCREENING = Kind(
    name="screening",
    settings=ScreeningSettings,
    prepare=ScreeningJob,
    model_keys=RoundModelKeys,
    tables=(*VALIDATION_TABLES, "exams"),
    report=REPORT,
)
