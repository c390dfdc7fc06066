"""A validate job. Its first pass scores the cohort, and the later ones are sums over those scores."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from riskspark.core.notes import Note
from riskspark.formulas.formula import Formula
from riskspark.models.catalogue import build_models
from riskspark.pipelines.categories import Categories, FormulaReading
from riskspark.pipelines.cohort.row_scorer import CohortHeaders, RowScorer
from riskspark.pipelines.cohort.study import StudyReader
from riskspark.pipelines.kind import JobResults, Kind, PreparedJob, described
from riskspark.pipelines.passes import Passes, Steps
from riskspark.pipelines.request import Inputs
from riskspark.pipelines.validate.report import REPORT
from riskspark.pipelines.validate.settings import ValidateSettings
from riskspark.pipelines.validate.validator import Validator

VALIDATION_TABLES = (
    "scores",
    "rejected",
    "calibration",
    "metrics",
    "coefficients",
    "curves",
    "warnings",
    "runs",
)


class ValidateJob(PreparedJob):
    """Scores every person by every model, and compares the risks with what happened."""

    task = "validate"

    def __init__(self, settings: ValidateSettings, inputs: Inputs) -> None:
        self._settings = settings
        self._models = build_models(inputs.model_entries(settings.models), inputs.folder)
        self._headers = CohortHeaders.open(inputs, settings.validation_needs(), self._models)
        self._cause_formulas: list[Formula] = []
        if settings.imputes_causes:
            self._cause_formulas = [
                Formula.parse(settings.unknown_cause.auxiliary, limits=settings.size_limits)
            ]
        self.notes = list(inputs.notes)
        self._categories = Categories(self._prepare_reading, self.notes)
        self.notes += self._validator.notes

    def _prepare_reading(self, categories: Collection[str]) -> FormulaReading:
        """Build the reader and the validator. The censoring formula takes these columns as categories."""
        settings = self._settings
        censoring = settings.censoring_terms(categories)
        needs = replace(settings.validation_needs(), censoring=censoring)
        study = StudyReader(needs, [], self._cause_formulas) if settings.imputes_causes else None
        reader = RowScorer(needs, self._models, self._headers, study)
        self._validator = Validator(settings, self._models, reader)
        return FormulaReading([censoring.formula] if censoring else [], reader)

    def execute(self, passes: Passes, run_id: str) -> Steps[JobResults]:
        """Score the cohort and validate the scores."""
        rows = yield from self._categories.read(
            passes,
            lambda: passes.compute(self._validator.validate(self._cause_formulas, self.notes), "Validating"),
        )
        return JobResults(rows)

    def closing_notes(self) -> Sequence[Note]:
        """Return notes on the words in the censoring formula that no row has."""
        return self._categories.unmatched_word_notes()

    def recorded_settings(self) -> dict[str, Any]:
        """Return the models, and the analyses and methods that were chosen."""
        return {"models": described(self._models), **self._validator.recorded_settings()}


VALIDATE = Kind(
    name="validate", settings=ValidateSettings, prepare=ValidateJob, tables=VALIDATION_TABLES, report=REPORT
)
