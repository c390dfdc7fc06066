"""A whole validation as one plan: which statistics each model gets, and in which pass.

The first pass fixes what every partition must agree on (levels, G, the bins of the decile cuts), the second
makes the cuts exact where the first could not, and the last adds up every table at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from riskspark.arrays import DAYS_PER_YEAR
from riskspark.batch import Batch
from riskspark.errors import JobError, listing
from riskspark.job import METHODS, Job
from riskspark.models.base import AnyModel, Model
from riskspark.statistic import Plan, once, ready, together
from riskspark.tables import Findings
from riskspark.validation.biases import FindBiases
from riskspark.validation.calibration import (
    EXPECTED,
    OBSERVED,
    ByPerson,
    ByTime,
    CompleteFollowUp,
    Counts,
    FollowUpCut,
)
from riskspark.validation.censoring import Censoring, CensoringSurvival
from riskspark.validation.expected import HAZARD_METHODS
from riskspark.validation.groups import ByColumn, Everyone, Grouping, Levels, deciles, risk_groups
from riskspark.validation.heterogeneity import heterogeneity
from riskspark.validation.joint import joint_calibration
from riskspark.validation.observed_risk import Events, ObservedRisk
from riskspark.validation.slope import calibration_slope, in_the_large

MOST_GROUPS, MOST_CATEGORIES = 20_000, 500
"""How many values a column may have, to group by it and to be a covariate."""


@dataclass(frozen=True)
class _Shared:
    job: Job
    methods: list[str]
    columns: dict[str, ByColumn]
    censoring: Censoring | None
    events: list[Batch]


def choose_methods(job: Job, models: Sequence[AnyModel], has_potential: bool) -> tuple[list[str], list[str]]:
    """The ways to compute E in this run, and notes on what is left out. Those asked for must be possible."""
    risk_only = [model.name for model in models if not isinstance(model, Model)]
    obstacles = {}
    if len(risk_only) == len(models):
        obstacles = dict.fromkeys(HAZARD_METHODS, "it needs a model with hazards, such as bcrat or rates")
        if job.calibration_covariates:
            raise JobError(
                "calibration_covariates needs a model with hazards, such as bcrat or rates: remove it."
            )
    elif not has_potential:
        obstacles["potential_follow_up"] = "it needs input.end_of_follow_up, or a column potential_follow_up"
    if job.horizons[0].kind != "years":
        obstacles["aalen_johansen"] = "it needs a first horizon in years"
    for method in job.methods or ():
        if method in obstacles:
            raise JobError(f"methods: {method} cannot be computed: {obstacles[method]}.")

    wanted: list[str] = [*(job.methods or (m for m in METHODS if risk_only or m != "aalen_johansen"))]
    methods = [method for method in wanted if method not in obstacles]
    if risk_only and not set(methods) - set(HAZARD_METHODS):
        raise JobError(
            f"methods: none applies to {listing(risk_only)}, which has only risks: add aalen_johansen."
        )
    notes = [
        f"The method {method} was not computed: {obstacles[method]}."
        for method in wanted
        if method in obstacles and not (method in HAZARD_METHODS and len(risk_only) == len(models))
    ]
    if risk_only:
        notes.append(
            f"{listing(risk_only)}: with risks but no hazards, O/E is at the first horizon only, and there are "
            "no Poisson regressions, year or age tables, or pooled ratios."
        )
    return methods, notes


def column_levels(job: Job) -> list[Levels]:
    in_regression = job.covariates("categorical")
    return [
        Levels(name, MOST_CATEGORIES if name in in_regression else MOST_GROUPS) for name in job.label_columns
    ]


def validation(job: Job, models: Sequence[AnyModel], methods: list[str]) -> Plan[Findings]:
    levels, cuts, censoring, events = yield from together(
        together(*(once(levels) for levels in column_levels(job))),
        together(*(deciles(model.name) for model in models)),
        once(CensoringSurvival()) if "censoring_weighted" in methods else ready(None),
        once(Events()) if "aalen_johansen" in methods else ready([]),
    )
    shared = _Shared(job, methods, {by.name: by for by in levels}, censoring, events)
    results = yield from together(*(_one_model(*pair, shared) for pair in zip(models, cuts, strict=True)))
    found = Findings()
    for model, result in zip(models, results, strict=True):
        found.include(result, model=model.name)
    if censoring and censoring.grid:
        minutes = censoring.grid * DAYS_PER_YEAR * 24 * 60
        found.notes.append(
            f"For censoring_weighted, censoring times were put on a grid of {minutes:,.0f} minutes."
        )
    return found


def _one_model(model: AnyModel, by_decile: Grouping, shared: _Shared) -> Plan[Findings]:
    job, name, horizon = shared.job, model.name, str(shared.job.horizons[0])
    by_risk = risk_groups(name, job.risk_groups)
    groupings = [Everyone(), by_decile, by_risk, *(shared.columns[column] for column in job.group_by)]
    plans = []
    if isinstance(model, Model):
        factors = [by_risk, *(shared.columns[column] for column in job.covariates("categorical"))]
        plans += [
            _from_hazards(name, groupings, shared),
            calibration_slope(name),
            joint_calibration(name, factors, job.covariates("numeric")),
            once(FollowUpCut(name)),
        ]
    if "complete_follow_up" in shared.methods:
        plans.append(_tabulated(once(CompleteFollowUp(name, horizon, groupings))))
    if "aalen_johansen" in shared.methods:
        plans += [once(ObservedRisk(name, horizon, by, shared.events)) for by in groupings]
    biases, *found = yield from together(once(FindBiases(name)), *plans)
    return biases.label(Findings().include(*found))


def _tabulated(plan: Plan[list[Counts]]) -> Plan[Findings]:
    return Findings().include(*(counts.findings() for counts in (yield from plan)))


def _from_hazards(model: str, groupings: list[Grouping], shared: _Shared) -> Plan[Findings]:
    by_person, by_time = yield from together(
        once(ByPerson(model, shared.methods, groupings, shared.censoring)),
        once(ByTime(model, shared.methods, shared.job.age_bands)),
    )
    tables: list[Counts] = sorted(by_person + by_time, key=lambda counts: HAZARD_METHODS.index(counts.method))
    found = Findings().include(*(counts.findings() for counts in tables if counts.method in shared.methods))
    for counts in by_person:
        if counts.method == "cumulative_hazard":
            named = np.array([label is not None for label in counts.groups.labels])
            observed, expected = counts.sums[named, OBSERVED, 0], counts.sums[named, EXPECTED, 0]
            if isinstance(counts.groups, Everyone):
                found.include(in_the_large(observed[0], expected[0]))
            elif isinstance(counts.groups, ByColumn):
                found.include(heterogeneity(counts.groups.name, observed, expected))
    return found
