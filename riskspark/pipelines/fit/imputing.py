"""What a fit job imputes: nothing, missing predictors, or unknown causes."""

from collections.abc import Sequence
from dataclasses import replace

from riskspark.core.notes import Note
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Several
from riskspark.fitting.fitter import Fitted
from riskspark.fitting.out_of_fold import CaseControlFitted
from riskspark.formulas.formula import Formula
from riskspark.imputation.causes import Causes, impute_causes
from riskspark.imputation.cohort import ImputationPlan, ImputedCohort, MissingData
from riskspark.imputation.mean_risk import MeanDesign, averaged_over_sets
from riskspark.imputation.prediction import PredictorImputer
from riskspark.imputation.sets import CompletedSets
from riskspark.models.base import AnyModel
from riskspark.pipelines.passes import progress


class NoImputation:
    """The steps of an imputation, for a job that has none. A subclass fills them in."""

    def first_pass(self) -> Computation[None]:
        """Learn from the first pass. Even if no fitter has a question for it, the input is read."""
        yield Several([])

    def completed_sets(self, results: ResultRows, notes: list[Note]) -> CompletedSets | None:
        """Return the sets to fit, or None if nothing is missing. Say what was imputed."""
        return None

    def scoring_model(self, model: AnyModel, left_out: int, id_column: str) -> AnyModel:
        """Return the model that scores people, given that of a formula which was fitted without this fold."""
        return model

    def to_validate(self, fits: Sequence[Fitted]) -> Sequence[Fitted]:
        """Return a model's fits as `Fitter.validate_out_of_fold` is to see them."""
        return fits

    def scoring_notes(self) -> list[Note]:
        """Say how the people who lack predictors were scored."""
        return []


class CauseImputation(NoImputation):
    """Unknown causes. They are outcomes, so they change the fits and not how anyone is scored."""

    def __init__(self, formulas: Sequence[Formula], sets: int, seed: int, folds: int) -> None:
        self._computation = impute_causes(formulas, sets, seed, folds)
        self._causes: Causes | None = None

    def first_pass(self) -> Computation[None]:
        """Fit the regressions of the cause."""
        self._causes = yield from self._computation

    def completed_sets(self, results: ResultRows, notes: list[Note]) -> CompletedSets | None:
        """Return the sets to fit, or None if every cause is known."""
        assert self._causes is not None
        notes += self._causes.notes
        return self._causes.sets if self._causes.unknown else None


class PredictorImputation(NoImputation):
    """Missing predictors. They are imputed with the outcome for a fit, and without it for a score."""

    _data: MissingData
    _cohort: ImputedCohort

    def __init__(self, plan: ImputationPlan) -> None:
        self._plan = plan
        self._imputers: dict[int, PredictorImputer | None] = {}

    def first_pass(self) -> Computation[None]:
        """Find what is missing, and draw the samples."""
        self._data = yield from self._plan.first_pass()

    def completed_sets(self, results: ResultRows, notes: list[Note]) -> CompletedSets | None:
        """Run the chains, and return the sets to fit, or None if nothing is missing."""
        progress.info("Imputing %d sets", self._plan.settings.sets)
        self._cohort = ImputedCohort(self._plan, self._data)
        results.include(self._cohort.results)
        return self._cohort.sets if self._cohort.sets.of_everyone else None

    def scoring_model(self, model: AnyModel, left_out: int, id_column: str) -> AnyModel:
        """Return the model whose scores are the means over sets that were imputed without the outcome."""
        imputer = self._imputer(left_out)
        return averaged_over_sets(model, imputer, id_column) if imputer else model

    def to_validate(self, fits: Sequence[Fitted]) -> Sequence[Fitted]:
        """Return a case-control study's fits with rows that are completed without the outcome."""
        imputers = list(filter(None, map(self._imputer, range(self._plan.folds))))
        if not imputers:
            return fits
        completed = []
        for fitted in fits:
            assert isinstance(fitted, CaseControlFitted)
            completed.append(replace(fitted, risk_sets=MeanDesign.of(fitted.risk_sets, imputers)))
        return completed

    def scoring_notes(self) -> list[Note]:
        """Say how the people who lack predictors were scored, if there are any."""
        if not any(self._imputers.values()):
            return []
        template = (
            "A person who lacks predictors has the mean of her scores in {sets} sets. Those were imputed from "
            "the other predictors and the entry age alone, never from an outcome or an auxiliary column."
        )
        notes = [Note("scored_without_outcome", template, sets=self._plan.settings.sets)]
        if self._plan.folds:
            text = (
                "Each fold's imputations were trained on the other folds. The validation is of the mean "
                "scores, so it judges the model as it would be used on people with as many blanks."
            )
            notes.append(Note("mean_scores_validated", text))
        return notes

    def _imputer(self, left_out: int) -> PredictorImputer | None:
        if left_out not in self._imputers:
            self._imputers[left_out] = self._cohort.predictor_imputer(left_out)
        return self._imputers[left_out]
