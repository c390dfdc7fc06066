"""The models of a fit job: those to fit, those to compare them with, and those that they build on."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, get_args

from riskspark.core.errors import JobError, listing
from riskspark.core.features import Feature
from riskspark.core.refusals import refuse_pairs
from riskspark.fitting.fine_gray import FineGrayFitter
from riskspark.fitting.fitter import Fitter, FitterSetup
from riskspark.fitting.registry import FIT_TYPES, build_fitter, needs_fit
from riskspark.inputs.cohort import Outcome
from riskspark.models.base import AnyModel
from riskspark.models.catalogue import build_model, check_names
from riskspark.pipelines.fit.settings import FitSettings


class FitJobModels:
    """The entries of a fit job's `models`, built and checked against the job's other keys."""

    def __init__(self, settings: FitSettings, entries: Sequence[Any], folder: Path) -> None:
        self.entries = entries
        self._settings = settings
        self._folder = folder
        self.ready_models = {
            position: build_model(entry, folder)
            for position, entry in enumerate(entries)
            if not needs_fit(entry)
        }
        """The models that need no fit, by their positions in `models`."""
        self._built = [(entries[position], model) for position, model in self.ready_models.items()]
        self.fitters: dict[int, Fitter] = {}
        """The fitters, by their positions in `models`."""
        self.build_fitters(categories=())
        self._check()

    def build_fitters(self, categories: Collection[str]) -> None:
        """Make the fitters anew, with formulas that take these columns as categories."""
        settings = self._settings
        setup = FitterSetup(
            folder=self._folder,
            base_model=self._base_model,
            categories=categories,
            horizons=settings.horizons,
            sampling=settings.sampling,
            limits=settings.size_limits,
            censoring=settings.censoring_terms(categories),
        )
        self.fitters = {
            position: build_fitter(entry, setup)
            for position, entry in enumerate(self.entries)
            if needs_fit(entry)
        }

    @property
    def known_before_fitting(self) -> list[AnyModel]:
        """The models that each row is checked against and scored by, as the fits read it."""
        return [model for _, model in self._built]

    @property
    def features(self) -> set[Feature]:
        """What the job's keys and its models ask for, of the features that some other rules out."""
        features = self._settings.features()
        if self.ready_models:
            features.add(Feature.COHORT_FIT)
        for fitter in self.fitters.values():
            features |= fitter.features
        return features

    @property
    def is_case_control(self) -> bool:
        """Whether the input is a case-control study."""
        return any(fitter.is_case_control for fitter in self.fitters.values())

    @property
    def has_fine_gray(self) -> bool:
        """Whether a Fine-Gray model is fitted, which is the only fit that has censoring weights."""
        return any(isinstance(fitter, FineGrayFitter) for fitter in self.fitters.values())

    @property
    def validates(self) -> bool:
        """Whether a cohort is scored out of fold, and those scores are validated."""
        return bool(self._settings.folds) and not self.is_case_control

    @property
    def scores_the_input(self) -> bool:
        """Whether the input is read a second time, to score it by the fitted models."""
        return self.validates or "horizons" in self._settings.model_fields_set

    @property
    def outcome(self) -> Outcome:
        """How much the job must know of what happened to its people."""
        if self.validates:
            return "follow_up"
        outcomes: list[Outcome] = [fitter.outcome for fitter in self.fitters.values()]
        return max(outcomes, key=get_args(Outcome).index)

    def in_order(self, fitted: dict[int, AnyModel]) -> list[AnyModel]:
        """Return the job's models in the order of `models`, given the fitted ones by their positions."""
        by_position = self.ready_models | fitted
        return [by_position[position] for position in range(len(self.entries))]

    def _base_model(self, entry: Any) -> AnyModel:
        """Return the model that a fit builds on. One that the job has already is not computed twice."""
        for known_entry, model in self._built:
            is_same_name = isinstance(entry, str) and isinstance(known_entry, str) and known_entry == entry
            if known_entry is entry or is_same_name:
                return model
        model = build_model(entry, self._folder)
        while any(model.name == other.name for other in self.known_before_fitting):
            model.name += "'"
        self._built.append((entry, model))
        return model

    def _check(self) -> None:
        settings = self._settings
        fitters = list(self.fitters.values())
        ready_names = [model.name for model in self.ready_models.values()]
        check_names([*ready_names, *(fitter.name for fitter in fitters)])
        if not fitters:
            raise JobError(f"A fit job needs a model to fit: give one of the types {listing(FIT_TYPES)}.")
        refuse_pairs(self.features, {Feature.VALIDATION_KEYS: listing(settings.validation_keys())})
        if len({fitter.matched_set for fitter in fitters}) > 1:
            raise JobError("A case-control study has one design: give all of its models the same matched_set.")
        if ready_names and not self.scores_the_input:
            raise JobError(f"{listing(ready_names)} needs no fit: remove it, or add folds to compare it.")
        if settings.start_stop and self.outcome != "follow_up":
            raise JobError("No model here is fitted to follow-up, so remove start_stop.")
        if settings.imputation and not any(fitter.formulas for fitter in fitters):
            raise JobError("imputation is for the columns of a formula that is fitted to the input: remove it.")
        if settings.sampling and self.outcome == "none":
            raise JobError("No model here is fitted to the input, so remove `sampling`.")
        if settings.censoring and not (self.validates or self.has_fine_gray):
            raise JobError(
                "censoring is for the weights of a fine_gray model, or of a cohort's cross-validation: "
                "add folds, as in folds: 10, or remove the key."
            )
        if settings.input.events and self.outcome in ("none", "weight"):
            raise JobError("No model here is fitted to events, so remove input.events.")
