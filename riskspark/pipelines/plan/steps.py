"""A plan job. Its first pass scores everyone as they are and under each scenario, and the rest is sums."""

from collections.abc import Sequence
from typing import Any

from riskspark.core.errors import JobError
from riskspark.core.horizons import Horizon
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, once, ready, together
from riskspark.models.base import AnyModel, has_risk_at
from riskspark.models.catalogue import build_model, build_models, check_names
from riskspark.pipelines.cohort.row_scorer import CohortHeaders
from riskspark.pipelines.kind import JobResults, Kind, PreparedJob, described
from riskspark.pipelines.passes import Passes, Steps
from riskspark.pipelines.plan.budget import allocate
from riskspark.pipelines.plan.caveats import caveats
from riskspark.pipelines.plan.harms import check_death_is_known
from riskspark.pipelines.plan.reader import PlanReader, outcome_model_name
from riskspark.pipelines.plan.report import REPORT
from riskspark.pipelines.plan.sampling_variance import PopulationSample, find_sample
from riskspark.pipelines.plan.scenarios import reductions, with_covariance
from riskspark.pipelines.plan.settings import PlanSettings
from riskspark.pipelines.plan.treatments import Balance, compare_strategies
from riskspark.pipelines.plan.trial import size_trial
from riskspark.pipelines.request import Inputs
from riskspark.statistics.analyses import gathered
from riskspark.statistics.groups import Everyone, Grouping, Levels, deciles, tally_risks


class PlanJob(PreparedJob):
    """Answers the job's questions for each model at each horizon, in shared passes."""

    task = "plan"

    def __init__(self, settings: PlanSettings, inputs: Inputs) -> None:
        self._settings = settings
        self._models = build_models(inputs.model_entries(settings.models), inputs.folder)
        self._outcome_models = _build_outcome_models(settings, inputs)
        _check_models(self._models, self._outcome_models, settings.horizons)
        headers = CohortHeaders.open(inputs, settings.cohort_needs(), self._models)
        self._reader = PlanReader(settings, self._models, self._outcome_models, headers)
        self.notes = list(inputs.notes)

    def execute(self, passes: Passes, run_id: str) -> Steps[JobResults]:
        """Score the population, and add up what each kind of prevention would do in it."""
        passes.read_with(self._reader)
        rows = yield from passes.compute(self._plan(), "Planning")
        has_covariance = any(map(with_covariance, self._models))
        rows.notes = [*dict.fromkeys(rows.notes), *caveats(self._settings, has_covariance)]
        return JobResults(rows)

    def recorded_settings(self) -> dict[str, Any]:
        """Return the models, and the treatments with their outcomes' models described apart."""
        outcome_models = {"outcomes": {"__all__": {"model"}}}
        treatments = self._settings.treatments
        return {
            "models": described(self._models),
            "treatments": {name: keys.model_dump(exclude=outcome_models) for name, keys in treatments.items()},
            "outcome_models": {model.name: model.describe() for model in self._outcome_models},
        }

    def _plan(self) -> Computation[ResultRows]:
        """Find the sampling design and each model's groups, and then answer every question."""
        sample, *groupings = yield from together(self._find_sample(), *map(self._find_groupings, self._models))
        plans = [
            self._plan_by(model, its_groupings, sample)
            for model, its_groupings in zip(self._models, groupings, strict=True)
        ]
        rows = yield from gathered(*plans)
        if sample:
            rows.notes += sample.design.notes
        return rows

    def _find_sample(self) -> Computation[PopulationSample | None]:
        settings = self._settings
        if settings.sampling is None:
            return ready(None)
        trials = 1 + len(settings.trial.thresholds) if settings.trial else 0
        questions_at_a_horizon = len(settings.scenarios) + len(settings.treatments) + trials
        questions = len(self._models) * len(settings.horizons) * questions_at_a_horizon
        return find_sample(settings.sampling, settings.size_limits, questions)

    def _find_groupings(self, model: AnyModel) -> Computation[list[Grouping]]:
        """Return everyone, the deciles of risk over the first horizon, and the groups of each column."""
        settings = self._settings
        if not (settings.scenarios or settings.treatments):
            return []
        limits = settings.size_limits
        levels = [once(Levels(column, limits.groups)) for column in settings.group_by]
        tally, *by_column = yield from together(once(tally_risks(model.name, limits)), *levels)
        by_decile = yield from deciles(model.name, tally, limits)
        return [Everyone(), by_decile, *by_column]

    def _plan_by(
        self, model: AnyModel, groupings: Sequence[Grouping], sample: PopulationSample | None
    ) -> Computation[ResultRows]:
        """Return one model's rows: first the scenarios and treatments, and then the budget and the trial."""
        horizons = [horizon for horizon in self._settings.horizons if has_risk_at(model, horizon)]
        by_group = [self._scenarios_and_treatments(model, horizon, groupings, sample) for horizon in horizons]
        overall = [self._budget_and_trial(model, horizon, sample) for horizon in horizons]
        return gathered(*by_group, *overall, model=model.name)

    def _scenarios_and_treatments(
        self, model: AnyModel, horizon: Horizon, groupings: Sequence[Grouping], sample: PopulationSample | None
    ) -> Computation[ResultRows]:
        answers = [reductions(model, horizon, name, groupings, sample) for name in self._settings.scenarios]
        for name, treatment in self._settings.treatments.items():
            answers.append(
                compare_strategies(model.name, horizon, Balance.of(name, treatment), groupings, sample)
            )
        if any(treatment.has_rates for treatment in self._settings.treatments.values()):
            answers.append(check_death_is_known(model.name, horizon))
        return gathered(*answers, horizon=str(horizon))

    def _budget_and_trial(
        self, model: AnyModel, horizon: Horizon, sample: PopulationSample | None
    ) -> Computation[ResultRows]:
        settings = self._settings
        answers = []
        if settings.budget:
            answers.append(allocate(model.name, horizon, settings.budget, settings.size_limits))
        if settings.trial:
            answers.append(size_trial(model.name, horizon, settings.trial, sample))
        return gathered(*answers, horizon=str(horizon))


def _build_outcome_models(settings: PlanSettings, inputs: Inputs) -> list[AnyModel]:
    """Build the models of the treatments' other outcomes, each named after its outcome and its treatment."""
    models = []
    for name, treatment in settings.treatments.items():
        for outcome, keys in treatment.outcomes.items():
            if keys.model is not None:
                (entry,) = inputs.model_entries([keys.model])
                model = build_model(entry, inputs.folder)
                model.name = outcome_model_name(name, outcome)
                models.append(model)
    return models


def _check_models(
    models: Sequence[AnyModel], outcome_models: Sequence[AnyModel], horizons: Sequence[Horizon]
) -> None:
    """Refuse models that cannot serve the plan.

    A model of the disease needs the first horizon, and is passed over at any other that it lacks. A model of
    another outcome is used at every horizon.
    """
    check_names([model.name for model in (*models, *outcome_models)])
    for model in models:
        _require_horizons(model, horizons[:1])
    for model in outcome_models:
        _require_horizons(model, horizons)
    outcomes_read_pedigrees = any(model.reads_pedigrees for model in outcome_models)
    if outcomes_read_pedigrees and not any(model.reads_pedigrees for model in models):
        raise JobError("The model of an outcome reads pedigrees, so one of the job's `models` must too.")


def _require_horizons(model: AnyModel, horizons: Sequence[Horizon]) -> None:
    for horizon in horizons:
        if not has_risk_at(model, horizon):
            raise JobError(f"The model {model.name} has no risk for the horizon {horizon}: remove one of them.")


PLAN = Kind(
    name="plan",
    settings=PlanSettings,
    prepare=PlanJob,
    tables=("scores", "rejected", "metrics", "curves", "warnings", "runs"),
    report=REPORT,
)
