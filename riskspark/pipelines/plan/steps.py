"""A plan job. Its first pass scores everyone as they are and under each scenario; the rest is sums."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import fields
from typing import Any

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import Floats
from riskspark.core.errors import JobError, listing, suggest
from riskspark.core.horizons import Horizon
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, once, together
from riskspark.inputs import values
from riskspark.inputs.cohort import Times
from riskspark.inputs.people import Joined, People, Rejections
from riskspark.models.base import AnyModel, Model, has_risk_at
from riskspark.models.catalogue import build_model, build_models, check_names
from riskspark.models.hazards import Scores
from riskspark.pipelines.cohort.row_scorer import CohortHeaders, RowScorer, ScorePart
from riskspark.pipelines.cohort.scoring import Scored
from riskspark.pipelines.kind import JobResults, Kind, PreparedJob, described
from riskspark.pipelines.passes import Passes, Steps
from riskspark.pipelines.plan import budget, scenarios, treatments, trial
from riskspark.pipelines.plan.people import Outlook, Planned
from riskspark.pipelines.plan.report import REPORT
from riskspark.pipelines.plan.settings import Change, PlanSettings
from riskspark.pipelines.request import Inputs
from riskspark.statistics.analyses import gathered
from riskspark.statistics.batch import Batch
from riskspark.statistics.groups import Everyone, Levels, deciles, tally_risks


def _outcome_name(treatment: str, outcome: str) -> str:
    return f"{outcome} ({treatment})"


class PlanningPass(RowScorer):
    def __init__(
        self,
        job: PlanSettings,
        models: Sequence[AnyModel],
        others: Sequence[AnyModel],
        headers: CohortHeaders,
    ) -> None:
        """`others` are the models of the treatments' other outcomes."""
        super().__init__(job.cohort_needs(), [*models, *others], headers)
        self._models, self._scenarios, self._trial = models, job.scenarios, job.trial
        self._balances = [treatments.Balance.of(*each) for each in job.treatments.items()]
        self._sources = {
            name: {k: (o.rate, o.risk) for k, o in it.outcomes.items()} for name, it in job.treatments.items()
        }
        self._codes = {name: codes for model in models for name, codes in model.special_codes.items()}
        self._without_others = self.scorer.only(models)
        for name, changes in job.scenarios.items():
            self._check(name, changes)

    def _check(self, scenario: str, changes: Mapping[str, object]) -> None:
        read = [column for model in self._models for column in self.scorer.reads[model.name]]
        for column in changes:
            if column not in read and any(column in model.optional_columns for model in self._models):
                raise JobError(
                    f"scenarios.{scenario} sets {column}, which the input lacks: add it, or a constant."
                )
            if column not in read or column in self.scorer.times_reader.entry:
                raise JobError(
                    f"scenarios.{scenario} sets {column!r}, which is no risk factor of a model."
                    f"{suggest(column, read)} They read {listing(dict.fromkeys(read)) or 'none'}."
                )
            for model in (it for it in self._models if column not in self.scorer.reads[it.name]):
                self.notes.append(
                    f"{model.name} does not read {column}, so a scenario cannot change its risk by that."
                )

    def _under(
        self,
        scenario: str,
        columns: Mapping[str, pa.Array],
        rejections: Rejections,
        relatives: Joined | None,
        times: Times,
    ) -> Scored:
        """A row that a scenario makes invalid is rejected, with the value that it was given."""
        new, own = scenarios.changed(columns, self._scenarios[scenario], self._codes), deepcopy(rejections)
        for name in (name for name, to in self._scenarios[scenario].items() if isinstance(to, Change)):
            rejections.remarks[f"The scenario {scenario} left {name} as it was, that being no number"] = (
                np.isnan(values.numbers(new[name])[0])
            )
        scored = self._without_others.score({**columns, **new}, own, relatives, times)
        for index, (column, reason) in list(enumerate(own.faults))[len(rejections.faults) :]:
            shown = values.texts(new[column]) if column in new else None
            rejections.add(own.fault == index, column, f"under the scenario {scenario}, {reason}", shown)
        return scored

    def score(
        self, columns: Mapping[str, pa.Array], rejections: Rejections, relatives: Joined | None, times: Times
    ) -> tuple[list[ScorePart], Batch | None]:
        now = self.scorer.score(columns, rejections, relatives, times)
        under = {name: self._under(name, columns, rejections, relatives, times) for name in self._scenarios}
        if (kept := rejections.accepted).sum() < len(now.times.entry_age):
            return self.score(columns, rejections, relatives, times)
        rows: list[ScorePart] = []
        outlooks, read = {}, {}
        for model, horizon in (
            (it.name, h) for it in self._models for h in self.needs.horizons if (it.name, h) in now.scores
        ):
            own, about = now.scores[model, horizon], {"model": model, "horizon": str(horizon)}
            outlooks[model, horizon] = outlook = self._outlook(model, horizon, now, under)
            rows.append(ScorePart(about, own))
            for name, it in under.items():
                reduction = {"risk_reduction": outlook.risk - outlook.under[name]}
                rows.append(ScorePart(about | {"scenario": name}, it.scores[model, horizon] | reduction))
            ages: Scores = {name: own[name] for name in ("entry_age", "end_age")}
            rows += [
                ScorePart(about | {"scenario": it.name}, ages | it.scores(outlook)) for it in self._balances
            ]
        if not kept.any():
            return rows, None
        for fitted in filter(None, map(scenarios.with_covariance, self._models)) if under else ():
            for scenario, changes in [(None, {}), *self._scenarios.items()]:
                people = People(
                    {**columns, **scenarios.changed(columns, changes, self._codes)},
                    deepcopy(rejections),
                    times.entry_age,
                )
                with np.errstate(all="ignore"):
                    read[fitted.name, scenario] = fitted.read(people)[kept]
        now.hazards.clear()  # no later pass needs them
        batch = self.batch_of(now, columns, kept)
        return rows, Planned(
            **{it.name: getattr(batch, it.name) for it in fields(batch)}, outlooks=outlooks, read=read
        )

    def _outlook(self, model: str, horizon: Horizon, now: Scored, under: Mapping[str, Scored]) -> Outlook:
        own = now.scores[model, horizon]
        entry_age, risk, years = own["entry_age"], own["absolute_risk"], own["end_age"] - own["entry_age"]

        def chance(treatment: str, outcome: str, rate: float | None, given: float | None) -> Floats:
            if rate is None and given is None:
                return now.scores[_outcome_name(treatment, outcome), horizon]["absolute_risk"]
            return (rate or 0.0) * horizon.years(entry_age, now.times.follow_up) + (given or 0.0)

        others = {
            name: np.array([chance(name, outcome, *it) for outcome, it in sources.items()]).reshape(
                len(sources), len(risk)
            )
            for name, sources in self._sources.items()
        }
        ratio = self._trial.hazard_ratio if self._trial else None
        in_trial = trial.treated_risk(risk, now.hazards.get(model), entry_age, years, ratio) if ratio else None
        changed = {name: it.scores[model, horizon]["absolute_risk"] for name, it in under.items()}
        return Outlook(years, risk, changed, others, in_trial)


class PlanJob(PreparedJob):
    task = "plan"

    def __init__(self, settings: PlanSettings, inputs: Inputs) -> None:
        self.job = settings
        self.models = self._build(inputs)
        headers = CohortHeaders.open(inputs, settings.cohort_needs(), self.models)
        self._reader = PlanningPass(settings, self.models, self._others, headers)
        self.notes = list(inputs.notes)

    def _build(self, inputs: Inputs) -> list[AnyModel]:
        models = build_models(inputs.model_entries(self.job.models), inputs.folder)
        self._others: list[AnyModel] = []
        for name, treatment in self.job.treatments.items():
            for outcome, keys in treatment.outcomes.items():
                if keys.model is not None:
                    self._others.append(build_model(inputs.model_entries([keys.model])[0], inputs.folder))
                    self._others[-1].name = _outcome_name(name, outcome)
        check_names([it.name for it in (*models, *self._others)])
        for model in (it for it in (*models, *self._others) if not isinstance(it, Model)):
            needed = self.job.horizons[: None if model in self._others else 1]
            for horizon in (it for it in needed if not model.covers(it)):
                raise JobError(
                    f"The model {model.name} has no risk for the horizon {horizon}: remove one of them."
                )
        if any(it.reads_pedigrees for it in self._others) and not any(it.reads_pedigrees for it in models):
            raise JobError("The model of an outcome reads pedigrees, so one of the job's `models` must too.")
        return models

    def recorded_settings(self) -> dict[str, Any]:
        return {
            "models": described(self.models),
            "treatments": {
                name: it.model_dump(exclude={"outcomes": {"__all__": {"model"}}})
                for name, it in self.job.treatments.items()
            },
            "outcome_models": {it.name: it.describe() for it in self._others},
        }

    def _by_group(self, model: AnyModel, horizons: list[Horizon]) -> Computation[ResultRows]:
        job = self.job
        if not (job.scenarios or job.treatments):
            return ResultRows()
        tally, *columns = yield from together(
            once(tally_risks(model.name)),
            *(once(Levels(name, job.size_limits.groups)) for name in job.group_by),
        )
        groupings = [Everyone(), (yield from deciles(model.name, tally)), *columns]
        balances = [treatments.Balance.of(*each) for each in job.treatments.items()]
        return (
            yield from gathered(
                *(
                    gathered(
                        *(scenarios.reductions(model, horizon, name, groupings) for name in job.scenarios),
                        *(treatments.strategies(model.name, horizon, it, groupings) for it in balances),
                        horizon=str(horizon),
                    )
                    for horizon in horizons
                )
            )
        )

    def _of(self, model: AnyModel) -> Computation[ResultRows]:
        job = self.job
        horizons = [it for it in job.horizons if has_risk_at(model, it)]
        plans = [self._by_group(model, horizons)]
        for horizon in horizons:
            own = [budget.allocation(model.name, horizon, job.budget)] if job.budget else []
            own += [trial.design(model.name, horizon, job.trial)] if job.trial else []
            plans.append(gathered(*own, horizon=str(horizon)))
        return gathered(*plans, model=model.name)

    def execute(self, passes: Passes, run_id: str) -> Steps[JobResults]:
        passes.read_with(self._reader)
        found = yield from passes.compute(gathered(*map(self._of, self.models)), "Planning")
        found.notes = list(dict.fromkeys(found.notes))
        if self.job.scenarios:
            found.notes.append(
                "A scenario takes the model's relative risks as causal, and the change as made at entry."
                + " Its intervals are from the model's covariance alone."
                * any(map(scenarios.with_covariance, self.models))
            )
        return JobResults(found)


PLAN = Kind(
    name="plan",
    settings=PlanSettings,
    prepare=PlanJob,
    tables=("scores", "rejected", "metrics", "curves", "runs"),
    report=REPORT,
)
