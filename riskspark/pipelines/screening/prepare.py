"""What a screening job makes of its keys, with every check that needs no rows."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from riskspark.core.errors import JobError, listing, suggest
from riskspark.core.features import Feature
from riskspark.core.refusals import refuse_pairs
from riskspark.formulas.formula import Formula
from riskspark.formulas.reading import columns_of
from riskspark.models.catalogue import check_names
from riskspark.pipelines.screening.cumulative import CHANGING_COLUMNS, Scenario
from riskspark.pipelines.screening.models import RoundModel, build_round_model
from riskspark.pipelines.screening.population import StandardPopulation
from riskspark.pipelines.screening.settings import ScreeningSettings

DEFAULT_INTERVALS = (1.0, 2.0, 3.0)
_KEYS_OF_CUMULATIVE_RISK = ("horizons", "group_by", "age_bands", "standard_population", "hold")


@dataclass(frozen=True)
class Analysis:
    """The models of a screening job, and what it is to do with them."""

    settings: ScreeningSettings
    folder: Path
    models: list[RoundModel]
    scenarios: list[Scenario]
    """Each screening interval with each horizon. Without any, there is no cumulative risk."""
    standard_population: StandardPopulation | None
    categories: Collection[str] = ()
    """The columns that formulas take as categories without C(), because they hold only words."""

    @property
    def fitted_models(self) -> list[RoundModel]:
        """The models that have no coefficients of the user's own."""
        return [model for model in self.models if model.is_fitted]

    @property
    def model_formulas(self) -> list[Formula]:
        """The formulas of all the models."""
        return _formulas_of(self.models)

    @property
    def grouping_columns(self) -> list[str]:
        """The columns that the job names to put exams in groups, or in the standard population's cells."""
        risk_factors = self.standard_population.risk_factors if self.standard_population else []
        return [*self.settings.group_by, *risk_factors]

    def all_formulas(self) -> list[Formula]:
        """Return the models' formulas, followed by formulas of all the other columns to read and impute."""
        limits = self.settings.size_limits
        auxiliary = self.settings.imputation_keys.auxiliary
        formulas = _formulas_of(self.models)
        formulas.append(Formula.parse(auxiliary, self.categories, limits, makes_design=False))
        formulas.append(Formula.parse("age", limits=limits))
        already_read = columns_of(formulas, ())
        unread = [name for name in self.grouping_columns if name not in already_read]
        return formulas + [Formula.parse(f"C(`{name}`)", limits=limits) for name in unread]

    def with_categories(self, categories: Collection[str]) -> "Analysis":
        """Return the analysis in which the formulas take these columns as categories."""
        models = _build_models(self.settings, self.folder, categories)
        return replace(self, models=models, categories=tuple(categories))


def prepare_analysis(settings: ScreeningSettings, folder: Path) -> Analysis:
    """Build a job's models and scenarios, and refuse keys that could have no effect or no right answer."""
    models = _build_models(settings, folder, categories=())
    model_columns = columns_of(_formulas_of(models), ())
    standard_population = None
    if settings.standard_population is not None:
        standard_population = StandardPopulation(settings.standard_population, folder, model_columns)

    check_names([model.name for model in models])
    for column in settings.hold or ():
        if column not in model_columns or column in CHANGING_COLUMNS:
            hint = suggest(column, model_columns)
            raise JobError(f"hold: no formula has {column!r} as a column that can be held.{hint}")
    scenarios = _scenarios(settings, model_columns)
    asks_for_folds = settings.asks_with("folds") and settings.folds > 0
    if asks_for_folds and not any(model.is_fitted for model in models):
        raise JobError(
            "With your own coefficients nothing is fitted, so there is nothing to cross-validate: remove folds."
        )
    if settings.sampling:
        for model in models:
            _check_model_against_design(model, settings)
    return Analysis(settings, folder, models, scenarios, standard_population)


def _build_models(settings: ScreeningSettings, folder: Path, categories: Collection[str]) -> list[RoundModel]:
    return [build_round_model(entry, folder, categories, settings.size_limits) for entry in settings.models]


def _formulas_of(models: Sequence[RoundModel]) -> list[Formula]:
    return [formula for model in models for formula in model.formulas]


def _scenarios(settings: ScreeningSettings, model_columns: Collection[str]) -> list[Scenario]:
    default_intervals = DEFAULT_INTERVALS if "interval" in model_columns else ()
    intervals = settings.intervals or default_intervals
    keys_in_use = [key for key in _KEYS_OF_CUMULATIVE_RISK if key in settings.model_fields_set]
    if keys_in_use and not intervals:
        raise JobError(
            f"{listing(keys_in_use)} is for cumulative risk: put interval in the formula, or give `intervals`."
        )
    return [Scenario(interval, horizon) for horizon in settings.horizons for interval in intervals]


def _check_model_against_design(model: RoundModel, settings: ScreeningSettings) -> None:
    if model.keys.check_shape:
        refuse_pairs({Feature.CHECK_SHAPE, Feature.WEIGHTS}, {Feature.WEIGHTS: "sampling"})
    if model.keys.robust and settings.draws_single_exams:
        raise JobError(
            f"models.{model.name}: robust clusters the errors by woman, but `sampling` takes each exam as one "
            "draw. Write sampling: {design: survey, cluster: person_id}, or remove robust."
        )
