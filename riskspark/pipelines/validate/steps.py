"""A validate job. Its first pass scores the cohort, and the later ones are sums over those scores."""

from typing import Any

from riskspark.formulas.formula import Formula
from riskspark.models.catalogue import build_models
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
        self._models = build_models(inputs.model_entries(settings.models), inputs.folder)
        needs = settings.validation_needs()
        headers = CohortHeaders.open(inputs, needs, self._models)
        self._cause_formulas: list[Formula] = []
        study = None
        if settings.imputes_causes:
            self._cause_formulas = [
                Formula.parse(settings.unknown_cause.auxiliary, limits=settings.size_limits)
            ]
            study = StudyReader(needs, [], self._cause_formulas)
        self._reader = RowScorer(needs, self._models, headers, study)
        self._validator = Validator(settings, self._models, self._reader)
        self.notes = [*inputs.notes, *self._validator.notes]

    def execute(self, passes: Passes, run_id: str) -> Steps[JobResults]:
        """Score the cohort and validate the scores."""
        passes.read_with(self._reader)
        rows = yield from passes.compute(
            self._validator.validate(self._cause_formulas, self.notes), "Validating"
        )
        return JobResults(rows)

    def recorded_settings(self) -> dict[str, Any]:
        """Return the models, and the analyses and methods that were chosen."""
        return {"models": described(self._models), **self._validator.recorded_settings()}


VALIDATE = Kind(
    name="validate", settings=ValidateSettings, prepare=ValidateJob, tables=VALIDATION_TABLES, report=REPORT
)
