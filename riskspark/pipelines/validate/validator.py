"""The validation of a cohort's scores, which a validate job and a cross-validated fit share."""

from collections.abc import Sequence
from typing import Any

from riskspark.core.errors import JobError
from riskspark.core.notes import Note
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation
from riskspark.formulas.formula import Formula
from riskspark.imputation.causes import impute_causes
from riskspark.imputation.sets import in_each
from riskspark.models.base import AnyModel
from riskspark.pipelines.cohort.row_scorer import RowScorer
from riskspark.pipelines.cohort.settings import FollowUpSettings
from riskspark.statistics.analyses.censoring_models import uses_censoring_weights
from riskspark.statistics.imputed_results import pooled_results
from riskspark.statistics.validation import check_data, choose_analyses, choose_methods, validation


class Validator:
    """Chooses the analyses and the ways to compute E that a job's models and columns allow, and runs them."""

    def __init__(self, settings: FollowUpSettings, models: Sequence[AnyModel], reader: RowScorer) -> None:
        """Raise if the job asks for an analysis or a method that is not possible."""
        self._settings = settings
        self._models = models
        self._weighted = reader.weighted
        self._censoring = reader.needs.censoring
        self._analyses, analysis_notes = choose_analyses(settings, models)
        self.notes: list[Note] = list(analysis_notes)
        """What is left out, and why."""
        self._methods: list[str] = []
        if "calibration" in self._analyses:
            has_potential = reader.scorer.times_reader.knows_potential_follow_up
            self._methods, method_notes = choose_methods(settings, models, has_potential)
            self.notes += method_notes
        is_only_for_validation = settings.job == "validate"
        if (
            self._censoring
            and is_only_for_validation
            and not uses_censoring_weights(self._analyses, self._methods)
        ):
            raise JobError(
                "censoring is for censoring weights, and none of this job's analyses or methods has any: "
                "remove the key, or add censoring_weighted to methods."
            )

    def check_data(self) -> Computation[list[Note]]:
        """Raise, in one pass over people who are not yet scored, the errors of the validation's first pass."""
        return check_data(self._settings, [], self._analyses, self._methods, self._weighted)

    def validate(self, cause_formulas: Sequence[Formula], notes: list[Note]) -> Computation[ResultRows]:
        """Validate the scores. With events of unknown cause, validate each imputed set, and pool the results.

        `cause_formulas` have the further predictors of the cause. Notes on its imputation are added to `notes`.
        """
        settings = self._settings
        if not settings.imputes_causes:
            return (yield from self._validate_one_set())
        causes = yield from impute_causes(cause_formulas, settings.unknown_cause.sets, settings.seed)
        notes += [note for note in causes.notes if note not in notes]
        if not causes.unknown:
            return (yield from self._validate_one_set())

        sets = causes.sets.of_everyone
        at_once = causes.sets.at_once(settings.size_limits)
        results: list[ResultRows] = []
        for first in range(0, len(sets), at_once):
            results += yield from in_each(sets[first : first + at_once], self._validate_one_set)
        return pooled_results(results)

    def recorded_settings(self) -> dict[str, Any]:
        """Return what was chosen, for `runs.settings`."""
        if not self._analyses:
            return {}
        return {"methods": self._methods, "analyses": self._analyses, "weighted": self._weighted}

    def _validate_one_set(self) -> Computation[ResultRows]:
        return validation(
            self._settings, self._models, self._analyses, self._methods, self._weighted, self._censoring
        )
