"""The first pass of a plan job, which scores everyone as they are, under each scenario and each treatment."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import Floats
from riskspark.core.errors import JobError, listing, suggest
from riskspark.core.horizons import Horizon
from riskspark.core.notes import Note
from riskspark.core.row_warnings import RowWarning
from riskspark.inputs import values
from riskspark.inputs.cohort import Times
from riskspark.inputs.people import PedigreeRows, People, Rejections, Scenario
from riskspark.models.base import AnyModel
from riskspark.models.fitted.proportional import Proportional
from riskspark.models.fitted.recalibrated import Recalibrated
from riskspark.models.hazards import Scores
from riskspark.pipelines.cohort.row_scorer import CohortHeaders, RowScorer, ScorePart
from riskspark.pipelines.cohort.scoring import Scored
from riskspark.pipelines.plan.arms import risk_if_treated
from riskspark.pipelines.plan.caveats import without_claim_of_variance
from riskspark.pipelines.plan.changes import changed_columns
from riskspark.pipelines.plan.harms import risk_from_rate
from riskspark.pipelines.plan.people import Outlook, Outlooks, PlanBatch, RiskFactorsByScenario
from riskspark.pipelines.plan.scenarios import with_covariance
from riskspark.pipelines.plan.settings import Change, PlanSettings, Treatment
from riskspark.pipelines.plan.treatments import Balance
from riskspark.statistics.batch import Batch

Columns = Mapping[str, pa.Array]


def outcome_model_name(treatment: str, outcome: str) -> str:
    """Return the name of the model that gives the risk of one of a treatment's other outcomes."""
    return f"{outcome} ({treatment})"


class _OutcomeSource(NamedTuple):
    """Where the chance of one of a treatment's other outcomes comes from.

    The executors get this and not the outcome's keys, whose `model` may hold a table that cannot be sent.
    """

    rate: float | None
    risk: float | None
    model_name: str
    relative_risk: float

    def chances(self, scored: Scored, model: str, horizon: Horizon) -> list[Floats]:
        """Return each person's chance of the outcome without the treatment, and with it.

        The relative risk multiplies a rate, with which death then competes, or else the chance itself.
        `model` is that of the disease.
        """
        if self.rate is not None:
            rates = (self.rate, self.relative_risk * self.rate)
            scores = scored.scores[model, horizon]
            return [risk_from_rate(rate, scores, scored.hazards.get(model)) for rate in rates]
        if self.risk is not None:
            untreated = np.full(len(scored.times.entry_age), self.risk)
        else:
            untreated = scored.scores[self.model_name, horizon]["absolute_risk"]
        return [untreated, np.minimum(self.relative_risk * untreated, 1)]


def _outcome_sources(name: str, treatment: Treatment) -> list[_OutcomeSource]:
    return [
        _OutcomeSource(keys.rate, keys.risk, outcome_model_name(name, outcome), keys.relative_risk)
        for outcome, keys in treatment.outcomes.items()
    ]


class PlanReader(RowScorer):
    """The `RowReader` of a plan. A person who cannot be scored under one scenario is rejected from all."""

    def __init__(
        self,
        settings: PlanSettings,
        models: Sequence[AnyModel],
        outcome_models: Sequence[AnyModel],
        headers: CohortHeaders,
    ) -> None:
        """`outcome_models` give the risks of the treatments' other outcomes, and write no scores."""
        super().__init__(settings.cohort_needs(), [*models, *outcome_models], headers)
        self._models = models
        self._scorer_of_disease = self.scorer.only(models)
        self._scenarios = settings.scenarios
        self._hazard_ratio = settings.trial.hazard_ratio if settings.trial else None
        treatments = settings.treatments
        self._balances = [Balance.of(name, treatment) for name, treatment in treatments.items()]
        self._sources = {name: _outcome_sources(name, treatment) for name, treatment in treatments.items()}
        self._special_codes: dict[str, Sequence[float]] = {}
        for model in models:
            self._special_codes.update(model.special_codes)

        if settings.sampling is None:
            self.notes = list(map(without_claim_of_variance, self.notes))
        for scenario, changes in settings.scenarios.items():
            for column in changes:
                self._check_column(scenario, column)

    def _check_column(self, scenario: str, column: str) -> None:
        """Refuse to change a column that is no model's risk factor, and note the models that do not read it."""
        risk_factors: list[str] = []
        for model in self._models:
            risk_factors += self.scorer.reads[model.name]
        is_optional = any(column in model.optional_columns for model in self._models)
        if column not in risk_factors and is_optional:
            raise JobError(f"scenarios.{scenario} sets {column}, which the input lacks: add it, or a constant.")
        if column not in risk_factors or column in self.scorer.times_reader.entry:
            raise JobError(
                f"scenarios.{scenario} sets {column!r}, which is no risk factor of a model."
                f"{suggest(column, risk_factors)} They read {listing(dict.fromkeys(risk_factors)) or 'none'}."
            )
        for model in self._models:
            if column not in self.scorer.reads[model.name]:
                template = "{model} does not read {column}, so a scenario cannot change its risk by that."
                self.notes.append(Note("scenario_column_not_read", template, model=model.name, column=column))

    def score(
        self, columns: Columns, rejections: Rejections, relatives: PedigreeRows | None, times: Times
    ) -> tuple[list[ScorePart], Batch | None]:
        """Return the accepted people's scores, and what later passes see of them."""
        scored = self.scorer.score(columns, rejections, relatives, times)
        by_scenario = {
            scenario: self._score_under(scenario, columns, rejections, relatives, times)
            for scenario in self._scenarios
        }
        kept = rejections.accepted
        if kept.sum() < len(scored.times.entry_age):
            # A scenario has rejected someone, so the scores so far are not all of the same people.
            return self.score(columns, rejections, relatives, times)

        outlooks = self._outlooks(scored, by_scenario)
        parts = []
        for (model, horizon), outlook in outlooks.items():
            parts += self._score_parts(model, horizon, outlook, scored, by_scenario)
            _remark_on_people_left_out(model, horizon, outlook, rejections)
        if not kept.any():
            return parts, None
        risk_factors = self._risk_factors(columns, rejections, times)
        in_trial = [model.name for model in self._models] if self._hazard_ratio else []
        scored.hazards = {name: hazards for name, hazards in scored.hazards.items() if name in in_trial}
        return parts, PlanBatch.of(self.batch_of(scored, columns, kept), outlooks, risk_factors)

    def _score_under(
        self,
        scenario: str,
        columns: Columns,
        rejections: Rejections,
        relatives: PedigreeRows | None,
        times: Times,
    ) -> Scored:
        """Score the people under a scenario. A row that it makes invalid is rejected, with its new value."""
        changes = self._scenarios[scenario]
        make_changes = partial(changed_columns, changes=changes, special_codes=self._special_codes)
        changed = make_changes(columns)
        for name, change in changes.items():
            if isinstance(change, Change) and not all(_borrows(model, name) for model in self._readers(name)):
                remark = f"The scenario {scenario} left {name} as it was, that being no number"
                rejections.remarks[remark] = np.isnan(values.numbers(changed[name]).values)

        under_scenario = deepcopy(rejections)
        scored = self._scorer_of_disease.score(
            {**columns, **changed}, under_scenario, relatives, times, Scenario(columns, make_changes)
        )
        for remark, rows in under_scenario.remarks.items():
            if isinstance(remark, RowWarning):
                rejections.remarks[remark] = rows
        for fault in range(len(rejections.faults), len(under_scenario.faults)):
            column, reason = under_scenario.faults[fault]
            shown = values.texts(changed[column]) if column in changed else None
            rejections.add(
                under_scenario.fault == fault, column, f"under the scenario {scenario}, {reason}", shown
            )
        return scored

    def _readers(self, column: str) -> list[AnyModel]:
        """Return the models of the disease that read a column."""
        return [model for model in self._models if column in self.scorer.reads[model.name]]

    def _outlooks(self, scored: Scored, by_scenario: Mapping[str, Scored]) -> Outlooks:
        """Return the outlook of each model at each horizon that it covers."""
        outlooks = {}
        for model in self._models:
            for horizon in self.needs.horizons:
                if (model.name, horizon) in scored.scores:
                    outlooks[model.name, horizon] = self._outlook(model.name, horizon, scored, by_scenario)
        return outlooks

    def _outlook(
        self, model: str, horizon: Horizon, scored: Scored, by_scenario: Mapping[str, Scored]
    ) -> Outlook:
        scores = scored.scores[model, horizon]
        risk = scores["absolute_risk"]
        entry_age = scores["entry_age"]
        has_risk = ~np.isnan(risk)

        scenario_risks = {}
        for scenario, under_scenario in by_scenario.items():
            scenario_risks[scenario] = under_scenario.scores[model, horizon]["absolute_risk"]
            has_risk &= ~np.isnan(scenario_risks[scenario])

        untreated = {}
        treated = {}
        for treatment, sources in self._sources.items():
            chances = np.array([source.chances(scored, model, horizon) for source in sources])
            untreated[treatment], treated[treatment] = chances.reshape(len(sources), 2, len(risk)).swapaxes(
                0, 1
            )
            has_risk &= ~np.isnan(untreated[treatment]).any(axis=0)

        years = np.where(has_risk, scores["end_age"] - entry_age, 0.0)
        in_treated_arm = None
        if self._hazard_ratio:
            in_treated_arm = risk_if_treated(
                risk, scored.hazards.get(model), entry_age, years, self._hazard_ratio
            )
        allows_for_death = "competing_absolute_risk" in scores
        return Outlook(
            has_risk, years, risk, scenario_risks, untreated, treated, in_treated_arm, allows_for_death
        )

    def _score_parts(
        self, model: str, horizon: Horizon, outlook: Outlook, scored: Scored, by_scenario: Mapping[str, Scored]
    ) -> list[ScorePart]:
        """Return the rows of `scores`: the people as they are, and under each scenario and treatment."""
        names = {"model": model, "horizon": str(horizon)}
        scores = scored.scores[model, horizon]
        parts = [ScorePart(names, scores)]
        for scenario, under_scenario in by_scenario.items():
            reduction = {"risk_reduction": outlook.risk - outlook.scenario_risks[scenario]}
            parts.append(
                ScorePart(names | {"scenario": scenario}, under_scenario.scores[model, horizon] | reduction)
            )
        ages: Scores = {"entry_age": scores["entry_age"], "end_age": scores["end_age"]}
        for balance in self._balances:
            parts.append(ScorePart(names | {"scenario": balance.name}, ages | balance.effect(outlook).scores()))
        return parts

    def _risk_factors(self, columns: Columns, rejections: Rejections, times: Times) -> RiskFactorsByScenario:
        """Return what the gradients of the scenarios' results need, for the models that have a covariance."""
        risk_factors: RiskFactorsByScenario = {}
        if not self._scenarios:
            return risk_factors
        for model in filter(None, map(with_covariance, self._models)):
            for scenario, changes in [(None, {}), *self._scenarios.items()]:
                changed = changed_columns(columns, changes, self._special_codes)
                people = People({**columns, **changed}, deepcopy(rejections), times.entry_age)
                with np.errstate(all="ignore"):  # Rejected rows hold NaN.
                    risk_factors[model.name, scenario] = model.read(people)[rejections.accepted]
        return risk_factors


def _borrows(model: AnyModel, column: str) -> bool:
    """Return whether a model takes a column's missing values from donors, whose values a scenario changes."""
    if isinstance(model, Recalibrated):
        return _borrows(model.base, column)
    return isinstance(model, Proportional) and model.reference is not None and column in model.columns


def _remark_on_people_left_out(model: str, horizon: Horizon, outlook: Outlook, rejections: Rejections) -> None:
    """Have the run's notes count the people who are not in a later horizon's results."""
    if outlook.has_risk.all():
        return
    left_out = np.zeros_like(rejections.accepted)
    left_out[rejections.accepted] = ~outlook.has_risk
    remark = f"The plan by {model} at the horizon {horizon} leaves out the people who lack a risk there"
    rejections.remarks[remark] = left_out
