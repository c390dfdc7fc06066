"""A fit job. It reads the input once to fit; and once more, if asked, to score it or to cross-validate."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from riskspark.core.errors import InputError, JobError
from riskspark.core.features import Feature
from riskspark.core.horizons import Horizon
from riskspark.core.notes import Note, PeopleCount
from riskspark.core.refusals import refuse_pairs
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Through, once, ready, together
from riskspark.fitting.fitter import WHOLE, FitContext, Fitted, Fitter
from riskspark.fitting.influence import each_once
from riskspark.fitting.tables import fit_results
from riskspark.formulas.formula import Formula
from riskspark.imputation.cohort import ImputationPlan
from riskspark.imputation.pooled_fits import pooled_fits
from riskspark.imputation.sets import seeing
from riskspark.inputs.people import MISSING, People
from riskspark.models.base import AnyModel, Model, RiskModel
from riskspark.models.fitted.development import ValueRange
from riskspark.models.hazards import Hazards, Scores
from riskspark.pipelines.categories import Categories, FormulaReading
from riskspark.pipelines.cohort.needs import CohortNeeds
from riskspark.pipelines.cohort.row_scorer import CohortHeaders, RowScorer
from riskspark.pipelines.cohort.scoring import model_notes
from riskspark.pipelines.cohort.study import StudyReader
from riskspark.pipelines.fit.fold_notes import check_calibration_slopes, cross_validation_notes
from riskspark.pipelines.fit.imputing import CauseImputation, NoImputation, PredictorImputation
from riskspark.pipelines.fit.models import FitJobModels
from riskspark.pipelines.fit.out_of_fold import OutOfFoldScorer
from riskspark.pipelines.fit.provenance import FitOrigin, find_ranges, label_models
from riskspark.pipelines.fit.report import REPORT
from riskspark.pipelines.fit.settings import FitSettings
from riskspark.pipelines.kind import JobResults, Kind, PreparedJob, described
from riskspark.pipelines.passes import Passes, Steps, TooManyRejections
from riskspark.pipelines.request import Inputs
from riskspark.pipelines.validate.steps import VALIDATION_TABLES
from riskspark.pipelines.validate.validator import Validator
from riskspark.statistics.sampling import FindSamplingDesign, SamplingDesign

Fits = dict[int, list[Fitted]]
"""By each fitter's position in `models`: its fit to everyone, and then its fit without each fold."""


@dataclass(frozen=True)
class _FirstPass:
    """What the fits learn from reading the input."""

    data_summaries: Sequence[Any]
    design: SamplingDesign
    imputation: NoImputation
    ranges: Mapping[str, ValueRange]


class _HazardsToCome(Model):
    """Stands in for a fitted model, so that the keys of its validation are checked before the fit."""

    def hazards(self, people: People) -> Hazards:
        raise AssertionError("Nobody is scored by a model before it is fitted.")


class _RisksToCome(RiskModel):
    """Stands in for a fitted model that will have risks but no hazards."""

    def covers(self, horizon: Horizon) -> bool:
        return horizon.kind != "exit"

    def scores(self, people: People, horizon: Horizon) -> Scores:
        raise AssertionError("Nobody is scored by a model before it is fitted.")


def _stand_in(fitter: Fitter) -> AnyModel:
    model = _HazardsToCome() if fitter.gives_hazards else _RisksToCome()
    model.name = fitter.name
    return model


class FitJob(PreparedJob):
    """Fits each model to everyone, and with `folds` also without each fold."""

    task = "fit"

    def __init__(self, settings: FitSettings, inputs: Inputs) -> None:
        self._settings = settings
        self._budget = settings.budget_bytes()
        self._models = FitJobModels(settings, inputs.model_entries(settings.models), inputs.folder)
        self._headers = CohortHeaders.open(inputs, settings.cohort_needs(), self._models.known_before_fitting)
        self._table = inputs.open("input")
        self.notes = list(inputs.notes)
        self._categories = Categories(self._parse_formulas, self.notes)
        self._recorded: dict[str, Any] = {}
        self._check_weights()
        self._validator_before_fitting = None
        if self._models.scores_the_input:
            stand_ins = {position: _stand_in(fitter) for position, fitter in self._models.fitters.items()}
            models = self._models.in_order(stand_ins)
            scorer = self._reader(models, writes_scores=True)  # It refuses horizons that a model will lack.
            if self._models.validates:
                self._validator_before_fitting = Validator(settings, models, scorer)

    def execute(self, passes: Passes, run_id: str) -> Steps[JobResults]:
        """Fit the models, and then score or cross-validate if the job asks for that."""
        first_pass = yield from self._read_input(passes)
        passes.stop_if_checking()
        rows_used = passes.row_counts.accepted
        context = FitContext(
            design=first_pass.design,
            rows=rows_used,
            folds=self._settings.folds or 0,
            start_stop=self._settings.start_stop,
            budget=self._budget / (len(self._fitters) * passes.shared_by),
            limits=self._settings.size_limits,
        )
        results = ResultRows()
        fits = yield from passes.compute(self._fit(first_pass, context, results), "Fitting")
        origin = FitOrigin(self._settings, run_id, self._table, rows_used, self._fitting_reader.weighted)
        saved_models = self._report_fits(fits, origin, results)
        self._recorded["models"] = described(self._models_of(fits))
        imputation = first_pass.imputation

        if not self._models.scores_the_input:
            # A case-control study is validated here, as it cannot be scored.
            checks = [
                fitter.validate_out_of_fold(imputation.to_validate(fits[position]), context)
                for position, fitter in self._models.fitters.items()
            ]
            results.include(*(yield from passes.compute(together(*checks), "Validating")))
            results.notes += imputation.scoring_notes()
            self.notes += [note for model in saved_models for note in model_notes(model)]
            return JobResults(results, saved_models)

        if self._models.validates:
            results.include((yield from self._cross_validate(passes, fits, imputation)))
        else:
            passes.read_with(self._scorer(fits, WHOLE, imputation))
            yield from passes.read_only()
        results.notes += imputation.scoring_notes()
        unscored = rows_used - passes.row_counts.accepted
        if unscored:
            template = "The fits used {people:,} people who could not be scored, and so are in `rejected`."
            results.notes.append(Note("fitted_but_not_scored", template, people=PeopleCount(unscored)))
        return JobResults(results, saved_models)

    def recorded_settings(self) -> dict[str, Any]:
        """Return the fitted models, and the analyses and methods of any cross-validation."""
        return self._recorded

    def closing_notes(self) -> Sequence[Note]:
        """Return notes on the words in formulas that no row has."""
        return self._categories.unmatched_word_notes()

    @property
    def _fitters(self) -> list[Fitter]:
        return list(self._models.fitters.values())

    @property
    def _strata(self) -> list[str]:
        names = [name for fitter in self._fitters for name in (*fitter.label_columns, *fitter.by.columns)]
        return list(dict.fromkeys(names))

    def _check_weights(self) -> None:
        """Refuse weights that a model cannot use. A column brings them, so it is an error of the input."""
        if self._fitting_reader.weighted or self._settings.sampling:
            try:
                refuse_pairs(self._models.features | {Feature.WEIGHTS})
            except JobError as error:
                raise InputError(str(error)) from None

    def _parse_formulas(self, categories: Collection[str]) -> FormulaReading:
        settings = self._settings
        if categories:
            self._models.build_fitters(categories)
        limits = settings.size_limits
        self._auxiliary: list[Formula] = []
        self._predictor_formulas = [formula for fitter in self._fitters for formula in fitter.formulas]
        self._formulas = list(self._predictor_formulas)
        if settings.imputes_causes:
            self._auxiliary = [Formula.parse(settings.unknown_cause.auxiliary, categories, limits)]
        elif settings.imputation:
            auxiliary = Formula.parse(settings.imputation.auxiliary, categories, limits, makes_design=False)
            # What the baseline depends on is as much a predictor as any term.
            strata = [Formula.parse(f"C(`{name}`)", limits=limits, makes_design=False) for name in self._strata]
            self._auxiliary = [auxiliary, *strata]
            self._predictor_formulas += strata
        self._formulas += self._auxiliary
        self._censoring = settings.censoring_terms(categories)
        of_censoring = [self._censoring.formula] if self._censoring else []
        self._fitting_reader = self._reader(self._models.known_before_fitting, writes_scores=False)
        return FormulaReading([*self._formulas, *of_censoring], self._fitting_reader)

    def _reader(self, models: Sequence[AnyModel], writes_scores: bool) -> RowScorer:
        settings = self._settings
        needs = self._needs(writes_scores)
        allows_missing = settings.imputation is not None
        study = StudyReader(
            needs, self._fitters, self._auxiliary, settings.folds or 0, settings.seed, allows_missing
        )
        return RowScorer(needs, models, self._headers, study)

    def _needs(self, writes_scores: bool) -> CohortNeeds:
        settings = self._settings
        validates = self._models.validates
        fits_risks = any(fitter.needs_horizons for fitter in self._fitters)
        needs = settings.validation_needs() if validates else settings.cohort_needs()
        return replace(
            needs,
            horizons=settings.horizons if self._models.scores_the_input or fits_risks else [],
            required_horizons=settings.horizons[:1] if validates or fits_risks else [],
            outcome=self._models.outcome,
            purpose="the fit",
            sampling=settings.sampling,
            censoring=self._censoring if validates or not writes_scores else None,
            start_stop=settings.start_stop,
            could_be_start_stop=True,
            writes_scores=writes_scores,
            keeps_batch=validates or not writes_scores,
            keeps_study=settings.imputes_causes or not writes_scores,
        )

    def _read_input(self, passes: Passes) -> Steps[_FirstPass]:
        try:
            return (
                yield from self._categories.read(passes, lambda: passes.compute(self._first_pass(), "Fitting"))
            )
        except TooManyRejections as error:
            lacks_values = any(reason == MISSING for _, reason in passes.row_counts.faults)
            if lacks_values and self._formulas and self._settings.imputation is None:
                raise TooManyRejections(
                    f"{error} To impute missing predictors, add imputation: true."
                ) from None
            raise

    def _first_pass(self) -> Computation[_FirstPass]:
        imputation = self._imputation()
        data_summaries, design, ranges, *_ = yield from together(
            together(*(fitter.summarise_data() for fitter in self._fitters)),
            self._sampling_design(),
            find_ranges(self._fitters, self._settings),
            imputation.first_pass(),
            self._check_data_for_validation(),
        )
        if not self._models.validates:  # A validation says the same.
            self.notes += design.notes
        return _FirstPass(data_summaries, design, imputation, ranges)

    def _check_data_for_validation(self) -> Computation[None]:
        """Refuse data that are past a limit of the validation, before any time is spent on the fits."""
        if self._validator_before_fitting:
            check = self._validator_before_fitting.check_data()
            yield from seeing(each_once, check) if self._settings.start_stop else check

    def _sampling_design(self) -> Computation[SamplingDesign]:
        settings = self._settings
        if settings.sampling is None:
            return ready(SamplingDesign(self._fitting_reader.weighted))
        statistic = FindSamplingDesign(settings.sampling, settings.size_limits)
        return once(Through(statistic, each_once)) if settings.start_stop else once(statistic)

    def _imputation(self) -> NoImputation:
        settings = self._settings
        folds = settings.folds or 0
        if settings.imputes_causes:
            return CauseImputation(self._formulas, settings.unknown_cause.sets, settings.seed, folds)
        if settings.imputation is None:
            return NoImputation()
        plan = ImputationPlan(
            formulas=self._formulas,
            predictor_formulas=self._predictor_formulas,
            strata=self._strata,
            settings=settings.imputation,
            seed=settings.seed,
            folds=folds,
            start_stop=settings.start_stop,
            predicts=bool(folds) or self._models.scores_the_input,
        )
        return PredictorImputation(plan)

    def _fit(self, first_pass: _FirstPass, context: FitContext, results: ResultRows) -> Computation[Fits]:
        sets = first_pass.imputation.completed_sets(results, self.notes)
        computations = []
        for fitter, data_summary in zip(self._fitters, first_pass.data_summaries, strict=True):
            if sets and fitter.depends_on_imputation(self._settings.imputes_causes):
                computation = pooled_fits(sets, fitter, data_summary, context)
            else:
                computation = fitter.fit(data_summary, context)
            computations.append(_blaming_the_data(fitter, computation))
        fits = yield from together(*computations)
        for fitter, data_summary, its_fits in zip(self._fitters, first_pass.data_summaries, fits, strict=True):
            label_models(fitter, its_fits, fitter.development(data_summary), first_pass.ranges, self._settings)
        return dict(zip(self._models.fitters, fits, strict=True))

    def _report_fits(self, fits: Fits, origin: FitOrigin, results: ResultRows) -> list[Any]:
        """Add the coefficients of the fits to everyone to the results, and return their models."""
        hides_small_counts = bool(self._settings.min_cell_count)
        models = []
        for position, fitter in self._models.fitters.items():
            fitted = fits[position][0]
            fitted.model.provenance |= origin.provenance(self._models.entries[position], fitted)
            results.include(fit_results(fitted, fitter.published, not hides_small_counts))
            models.append(fitted.model)
        if hides_small_counts:
            text = "min_cell_count leaves out the baseline curves, but does not cover the saved models."
            results.notes.append(Note("saved_models_not_covered", text))
        return models

    def _models_of(self, fits: Fits) -> list[AnyModel]:
        """Return the job's models, with those that were fitted to everyone."""
        return self._models.in_order({position: its_fits[0].model for position, its_fits in fits.items()})

    def _scorer(self, fits: Fits, left_out: int, imputation: NoImputation) -> RowScorer:
        """Return the reader that scores people by the models that were fitted without one fold."""
        models = {}
        for position, fitter in self._models.fitters.items():
            model = fits[position][left_out - WHOLE].model
            if fitter.formulas:
                model = imputation.scoring_model(model, left_out, self._fitting_reader.id_column)
            models[position] = model
        return self._reader(self._models.in_order(models), writes_scores=True)

    def _refitted(self, fits: Fits) -> list[str]:
        """Return the names of the models that were fitted anew without each fold."""
        return [
            of_everyone.model.name
            for of_everyone, without_first_fold, *_ in fits.values()
            if without_first_fold.model is not of_everyone.model
        ]

    def _cross_validate(self, passes: Passes, fits: Fits, imputation: NoImputation) -> Steps[ResultRows]:
        folds = self._settings.folds or 0
        scorers = [self._scorer(fits, fold, imputation) for fold in range(folds)]
        validator = Validator(self._settings, self._models_of(fits), scorers[0])
        self.notes += validator.notes
        self._recorded |= validator.recorded_settings()

        refitted = self._refitted(fits)
        for entry in self._recorded["models"]:
            entry["cross_validated"] = entry["name"] in refitted

        passes.read_with(OutOfFoldScorer(scorers, refitted))
        results = yield from passes.compute(validator.validate(self._formulas, self.notes), "Validating")
        fixed = [model.name for model in self._models_of(fits) if model.name not in refitted]
        bases = [model.name for model in self._models.known_before_fitting if model.name not in fixed]
        results.notes += cross_validation_notes(folds, refitted, fixed, bases)
        results.notes += check_calibration_slopes(results, refitted)
        return results


def _blaming_the_data(fitter: Fitter, computation: Computation[list[Fitted]]) -> Computation[list[Fitted]]:
    """Run a fit. A fault in its keys that shows only now is as much the data's as the job's."""
    try:
        return (yield from computation)
    except JobError as error:
        raise InputError(f"The model {fitter.name}: {error}") from None


FIT = Kind(
    name="fit",
    settings=FitSettings,
    prepare=FitJob,
    tables=(*VALIDATION_TABLES, "saved_models"),
    report=REPORT,
    fits_models=True,
)
