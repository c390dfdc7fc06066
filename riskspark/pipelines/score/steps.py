"""A score job, which makes one pass."""

from typing import Any

from riskspark.models.catalogue import build_models
from riskspark.pipelines.cohort.row_scorer import CohortHeaders, RowScorer
from riskspark.pipelines.kind import JobResults, Kind, PreparedJob, described
from riskspark.pipelines.passes import Passes, Steps
from riskspark.pipelines.request import Inputs
from riskspark.pipelines.score.report import REPORT
from riskspark.pipelines.score.settings import ScoreSettings


class ScoreJob(PreparedJob):
    """Scores every person by every model."""

    def __init__(self, settings: ScoreSettings, inputs: Inputs) -> None:
        self._models = build_models(inputs.model_entries(settings.models), inputs.folder)
        needs = settings.cohort_needs()
        self._reader = RowScorer(needs, self._models, CohortHeaders.open(inputs, needs, self._models))
        self.notes = list(inputs.notes)

    def execute(self, passes: Passes, run_id: str) -> Steps[JobResults]:
        """Read the cohort, which scores it."""
        passes.read_with(self._reader)
        yield from passes.read_only()
        return JobResults()

    def recorded_settings(self) -> dict[str, Any]:
        """Return the models."""
        return {"models": described(self._models)}


SCORE = Kind(
    name="score",
    settings=ScoreSettings,
    prepare=ScoreJob,
    tables=("scores", "rejected", "warnings", "runs"),
    report=REPORT,
)
