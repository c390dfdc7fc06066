"""A whole validation as one computation.

The first pass fixes what every partition must agree on: the groups, the sampling design, the chance of staying
uncensored, the bins of the decile cuts, and the events. The second makes the cuts exact and finds the risk
sets, and the third adds up the rest. In a weighted sample a fourth gives the variances that need the estimates.
With the key `censoring`, the passes that fit G(t | x) come after the first.
"""

from collections.abc import Sequence
from typing import NamedTuple

from riskspark.core.arrays import DAYS_PER_YEAR
from riskspark.core.errors import InputError
from riskspark.core.notes import Note
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Total, once, ready, together
from riskspark.models.base import AnyModel
from riskspark.statistics.analyses import gathered
from riskspark.statistics.analyses.base import DecileStep
from riskspark.statistics.analyses.censoring_models import (
    say_what_is_not_weighted,
    uses_censoring_weights,
    with_censoring_models,
)
from riskspark.statistics.analyses.cohort import ValidatedCohort, models_by_horizon
from riskspark.statistics.analyses.registry import ANALYSES, holding_events
from riskspark.statistics.analyses.running import run_analyses
from riskspark.statistics.censoring import CensoringSurvival, MarginalCensoring
from riskspark.statistics.censoring_check import check_censoring, outline_censoring
from riskspark.statistics.censoring_model.covariates import FindCovariates
from riskspark.statistics.censoring_terms import CensoringTerms
from riskspark.statistics.choices import choose_analyses, choose_methods
from riskspark.statistics.events import Events
from riskspark.statistics.few_cases import with_sound_intervals
from riskspark.statistics.first_pass import CohortSummary, SummariseCohort, column_levels
from riskspark.statistics.later_horizons import LaterHorizon, SummariseWithRemainders, measure_remainder
from riskspark.statistics.settings import ValidationSettings

__all__ = ["check_data", "choose_analyses", "choose_methods", "column_levels", "validation"]

_LOWEST_PLAUSIBLE_RATIO = 1 / 6
"""An O/E whose upper limit is below this suggests follow-up in months, or risks in percent."""


def validation(
    job: ValidationSettings,
    models: Sequence[AnyModel],
    wanted: Sequence[str],
    methods: list[str],
    weighted: bool,
    censoring_terms: CensoringTerms | None = None,
) -> Computation[ResultRows]:
    """Validate the models by the `wanted` analyses and these `methods`, as `choices` gives them.

    `weighted` says whether the people have sampling weights. `censoring_terms` are those that the batches hold.
    """
    needs_deciles = any(ANALYSES[name].has_step(DecileStep) for name in wanted)
    ranked_models = [model.name for model in models] if needs_deciles else []
    summarise = SummariseCohort(job, weighted, ranked_models, with_follow_up=bool(holding_events(wanted)))
    collect_events = _events_to_collect(job, wanted, methods)
    needs_marginal_censoring = "censoring_weighted" in methods and not censoring_terms
    (summary, remainders), censoring, covariates, events, outline = yield from together(
        once(SummariseWithRemainders(summarise, _later_horizons(job, models, wanted))),
        once(CensoringSurvival(job.size_limits)) if needs_marginal_censoring else ready(None),
        once(FindCovariates(censoring_terms, job.size_limits)) if censoring_terms else ready(None),
        once(collect_events) if collect_events else ready([]),
        outline_censoring(models_by_horizon(job, models) if uses_censoring_weights(wanted, methods) else {}),
    )

    scope = _within_limits(job, wanted, methods, summary, events_fit=events is not None)
    horizons = models_by_horizon(job, models)
    for remainder in remainders:
        del horizons[remainder.at.horizon]
    cohort = ValidatedCohort(
        job=job,
        models=models,
        analyses=scope.analyses,
        paired=any(ANALYSES[name].pairs_models for name in scope.analyses),
        methods=methods,
        horizons=horizons,
        subgroup_columns=scope.subgroup_columns,
        summary=summary,
        events=events or [],
        censoring=censoring,
        censoring_covariates=covariates,
    )
    cohort, censoring_notes = yield from with_censoring_models(cohort)
    rows = ResultRows()
    rows.notes += [*summary.design.notes, *scope.notes, *censoring_notes]
    computations = [with_sound_intervals(cohort, run_analyses(cohort)), check_censoring(outline, cohort)]
    if _any_at_horizons(scope.analyses):
        computations += [measure_remainder(cohort, remainder) for remainder in remainders]
    rows.include((yield from gathered(*computations)))
    if covariates:
        say_what_is_not_weighted(rows)
    rows.notes += [*_doubts_about_units(rows), *_notes_on_censoring(censoring)]
    return rows


def check_data(
    job: ValidationSettings,
    models: Sequence[AnyModel],
    wanted: Sequence[str],
    methods: list[str],
    weighted: bool,
) -> Computation[list[Note]]:
    """Raise the errors that the first pass of `validation` would, and return notes on what it would leave out.

    It takes the arguments of `validation` and one pass. It checks the numbers of levels, subgroups and events,
    and the sampling design. The events are counted, not collected.
    """
    events = _events_to_collect(job, wanted, methods)
    summarise = SummariseCohort(job, weighted, ranked_models=[], with_follow_up=False)
    (summary, _), event_count = yield from together(
        once(SummariseWithRemainders(summarise, _later_horizons(job, models, wanted))),
        once(Total(events.count)) if events else ready(0),
    )
    scope = _within_limits(
        job, wanted, methods, summary, events_fit=event_count <= job.size_limits.events_on_driver
    )
    return [*summary.design.notes, *scope.notes]


def _any_at_horizons(analyses: Sequence[str]) -> bool:
    return any(ANALYSES[name].is_at_horizons for name in analyses)


def _later_horizons(
    job: ValidationSettings, models: Sequence[AnyModel], wanted: Sequence[str]
) -> list[LaterHorizon]:
    """Return the horizons that are measured and at which people may have no risk: all but the job's first."""
    if not _any_at_horizons(wanted):
        return []
    horizons = models_by_horizon(job, models)
    return [LaterHorizon(horizon, names) for horizon, names in horizons.items() if horizon != job.horizons[0]]


def _events_to_collect(job: ValidationSettings, wanted: Sequence[str], methods: Sequence[str]) -> Events | None:
    """Return the statistic that brings the events to the driver, or None if nothing needs them."""
    most = job.size_limits.events_on_driver
    if holding_events(wanted):
        return Events(by_first_horizon=False, most=most)
    if "aalen_johansen" in methods:
        return Events(by_first_horizon=True, most=most)
    return None


class _Scope(NamedTuple):
    """What a cohort of this size can be given, and notes on the rest."""

    analyses: list[str]
    subgroup_columns: list[str]
    notes: list[Note]


def _within_limits(
    job: ValidationSettings,
    wanted: Sequence[str],
    methods: Sequence[str],
    summary: CohortSummary,
    events_fit: bool,
) -> _Scope:
    """Leave out what would pass the limits on events and subgroups; or refuse it, if the job asks for it."""
    limits = job.size_limits
    with_events = holding_events(wanted)
    is_asked_for = any(map(job.asks_for, with_events))

    if not events_fit:
        why = f"every event on the driver, and there are more than {limits.events_on_driver:,}"
        if is_asked_for or job.keys_only_for(with_events) or "aalen_johansen" in methods:
            raise InputError(
                f"The method aalen_johansen and all analyses but calibration hold {why}: "
                "leave them out of `methods` and `analyses`, or validate the cohort in parts."
            )
        note = Note("too_many_events", "Only the analysis calibration was run. The others hold {why}.", why=why)
        return _Scope([name for name in wanted if name not in with_events], [], [note])
    if not with_events:
        return _Scope(list(wanted), [], [])

    columns = []
    notes = []
    for column in job.group_by:
        groups = len(summary.columns[column])
        if groups > limits.subgroups and is_asked_for:
            raise InputError(
                f"The column {column} has {groups:,} values, and analyses other than calibration "
                f"take at most {limits.subgroups:,}: use broader groups."
            )
        if groups > limits.subgroups:
            template = "{column} has more than {most:,} values, so it gets only O/E."
            notes.append(Note("too_many_subgroups", template, column=column, most=limits.subgroups))
            continue
        columns.append(column)
        if groups > limits.subgroups_with_curves:
            template = "{column} has more than {most:,} values, so they get no curves."
            notes.append(Note("too_many_curves", template, column=column, most=limits.subgroups_with_curves))
    return _Scope(list(wanted), columns, notes)


def _doubts_about_units(results: ResultRows) -> list[Note]:
    """Return a note for each model that expects so many cases that a unit is probably wrong."""
    doubted_models = []
    for row in results.rows["calibration"]:
        is_overall = (row["grouping"], row["cause"]) == ("overall", "disease")
        if is_overall and (row.get("oe_upper") or 1) < _LOWEST_PLAUSIBLE_RATIO:
            doubted_models.append(row["model"])
    template = (
        "{model} expects over six times the cases that there were: check that follow-up is in years, "
        "and that risks and rates are not in percent. input.units converts them."
    )
    return [Note("doubtful_units", template, model=model) for model in dict.fromkeys(doubted_models)]


def _notes_on_censoring(censoring: MarginalCensoring | None) -> list[Note]:
    if censoring is None or not censoring.grid:
        return []
    template = "For censoring_weighted, censoring times were put on a grid of {minutes:,.0f} minutes."
    return [Note("censoring_on_grid", template, minutes=censoring.grid * DAYS_PER_YEAR * 24 * 60)]
