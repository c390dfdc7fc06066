"""A whole validation as one plan: which statistics each model gets, and in which pass.

The first pass fixes what every partition must agree on: levels, the sampling design, G, the bins of the decile
cuts, and the events. The second makes the cuts exact and finds the risk sets, and the third adds up the rest.
In a weighted sample a fourth gives the variances that need the estimates first.
"""

from collections.abc import Sequence

from riskspark.core.arrays import DAYS_PER_YEAR
from riskspark.core.errors import InputError, JobError, listing
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, once, ready, together
from riskspark.models.base import AnyModel, Model
from riskspark.statistics import analyses as ranked
from riskspark.statistics import events as collected
from riskspark.statistics.analyses import Analyses, gathered
from riskspark.statistics.calibration.counts import CountCalibration
from riskspark.statistics.calibration.expected import HAZARD_METHODS
from riskspark.statistics.censoring import CensoringSurvival
from riskspark.statistics.groups import ByColumn, Levels, deciles, tally_risks
from riskspark.statistics.sampling import FindSamplingDesign, SamplingDesign
from riskspark.statistics.settings import METHODS, ValidationSettings

MOST_GROUPS, MOST_CATEGORIES = 20_000, 500
"""How many values a column may have, to group by it and to be a covariate."""
_AT_A_HORIZON = ("horizon_calibration", "accuracy", "decisions", "concentration")


def choose_analyses(job: ValidationSettings, models: Sequence[AnyModel]) -> tuple[list[str], list[str]]:
    """The analyses of this run, and notes on what is left out. Those asked for must be possible."""
    obstacles, notes = {}, []
    if others := [horizon for horizon in job.horizons if horizon.kind != "years"]:
        notes.append(
            f"AUC, accuracy and decisions need a horizon in years, so there are none at {listing(others)}."
        )
    if len(others) == len(job.horizons):
        obstacles = dict.fromkeys(_AT_A_HORIZON, "it needs a horizon in years")
        if job.thresholds:
            raise JobError("thresholds need a horizon in years: add one to horizons, or remove the key.")
    if len(models) < 2:
        obstacles["comparison"] = "it needs two models"
    for name, why in obstacles.items():
        if job.asks_for(name):
            raise JobError(f"The analysis {name} cannot be run: {why}.")
    return [name for name in job.wanted if name not in obstacles], notes * (job.wanted != ["calibration"])


def choose_methods(
    job: ValidationSettings, models: Sequence[AnyModel], has_potential: bool
) -> tuple[list[str], list[str]]:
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


def column_levels(job: ValidationSettings) -> list[Levels]:
    in_regression = job.covariates("categorical")
    return [
        Levels(name, MOST_CATEGORIES if name in in_regression else MOST_GROUPS) for name in job.label_columns
    ]


def validation(
    job: ValidationSettings,
    models: Sequence[AnyModel],
    wanted: Sequence[str],
    methods: list[str],
    weighted: bool,
) -> Computation[ResultRows]:
    beyond_counts = [name for name in wanted if name != "calibration"]
    needs_deciles = {"calibration", "horizon_calibration", "time_curves"} & set(wanted)
    levels, tallies, design, censoring, events, longest = yield from together(
        together(*(once(levels) for levels in column_levels(job))),
        together(*(once(tally_risks(model.name)) for model in models if needs_deciles)),
        once(FindSamplingDesign(job.sampling)) if job.sampling else ready(SamplingDesign(weighted)),
        once(CensoringSurvival()) if "censoring_weighted" in methods else ready(None),
        once(collected.Events(not beyond_counts))
        if beyond_counts or "aalen_johansen" in methods
        else ready([]),
        once(collected.LongestFollowUp(job.group_by)) if beyond_counts else ready({}),
    )
    found, columns = ResultRows(), {by.name: by for by in levels}
    found.notes += design.notes
    if events is None:
        found.notes.append(_too_many_events(job, methods, beyond_counts))
        beyond_counts, events = [], []
    subgroups = _subgroups(job, [columns[name] for name in job.group_by], beyond_counts, found.notes)
    rest = Analyses(job, models, beyond_counts, subgroups, events, longest, design)
    counts = CountCalibration(job, methods, columns, censoring, events, design)

    def by_decile() -> Computation[ResultRows]:
        cuts, exits = yield from together(
            together(*(deciles(model.name, tally) for model, tally in zip(models, tallies, strict=False))),
            rest.exits(),
        )
        named = {model.name: its_cuts for model, its_cuts in zip(models, cuts, strict=False)}
        plans = [gathered(counts.of(m, named[m.name]), model=m.name) for m in models if "calibration" in wanted]
        return (yield from gathered(*plans, rest.with_deciles(named, exits)))

    found.include(*(yield from together(by_decile(), rest.without_deciles())))
    found.notes += _doubts_about_units(found)
    if censoring and censoring.grid:
        minutes = censoring.grid * DAYS_PER_YEAR * 24 * 60
        found.notes.append(
            f"For censoring_weighted, censoring times were put on a grid of {minutes:,.0f} minutes."
        )
    return found


def _doubts_about_units(found: ResultRows) -> list[str]:
    overall = (
        it for it in found.rows["calibration"] if (it["grouping"], it["cause"]) == ("overall", "disease")
    )
    return [
        f"{model} expects over six times the cases that there were: check that follow-up is in years, and that "
        "risks and rates are not in percent. input.units converts them."
        for model in dict.fromkeys(it["model"] for it in overall if (it.get("oe_upper") or 1) < 1 / 6)
    ]


def _too_many_events(job: ValidationSettings, methods: list[str], analyses: list[str]) -> str:
    why = f"every event on the driver, and there are more than {collected.MOST_EVENTS:,}"
    if "aalen_johansen" in methods or any(map(job.asks_for, analyses)) or job.thresholds:
        raise InputError(
            f"The method aalen_johansen and all analyses but calibration hold {why}: leave them out of "
            "`methods` and `analyses`, or validate the cohort in parts."
        )
    return f"Only the analysis calibration was run. The others hold {why}."


def _subgroups(
    job: ValidationSettings, columns: list[ByColumn], analyses: list[str], notes: list[str]
) -> list[ByColumn]:
    """The `group_by` columns that get more than O/E."""
    for by in columns if analyses else ():
        if len(by) > ranked.MOST_SUBGROUPS:
            if any(map(job.asks_for, analyses)):
                raise InputError(
                    f"The column {by.name} has {len(by):,} values, and analyses other than calibration take at "
                    f"most {ranked.MOST_SUBGROUPS:,}: use broader groups."
                )
            notes.append(f"{by.name} has more than {ranked.MOST_SUBGROUPS:,} values, so it gets only O/E.")
        elif len(by) > ranked.MOST_WITH_CURVES:
            notes.append(f"{by.name} has more than {ranked.MOST_WITH_CURVES:,} values, so they get no curves.")
    return [by for by in columns if len(by) <= ranked.MOST_SUBGROUPS]
