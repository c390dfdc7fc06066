"""Which analyses and methods a validation runs, as far as that is known before any row is read.

What the job asks for must be possible, or it is an error. What is merely on by default is left out.
"""

from collections.abc import Sequence

from riskspark.core.errors import JobError, listing
from riskspark.core.notes import Note
from riskspark.models.base import AnyModel, Model
from riskspark.statistics.analyses.base import Need
from riskspark.statistics.analyses.registry import ANALYSES, holding_events
from riskspark.statistics.calibration.expected import HAZARD_METHODS
from riskspark.statistics.settings import METHODS, ValidationSettings, analyses_that_read

_HAZARDS = "a model with hazards, such as bcrat or rates"


def _unmet_needs(job: ValidationSettings, models: Sequence[AnyModel]) -> dict[str, Need]:
    """Return the analyses that the job wants and cannot have, each with the first thing that it lacks."""
    unmet: dict[str, Need] = {}
    for name in job.wanted:
        for need in ANALYSES[name].needs:
            if not need.is_met(job, models):
                unmet.setdefault(name, need)
    return unmet


def choose_analyses(job: ValidationSettings, models: Sequence[AnyModel]) -> tuple[list[str], list[Note]]:
    """Return the analyses of this run, and notes on what is left out."""
    unmet = _unmet_needs(job, models)
    chosen = [name for name in job.wanted if name not in unmet]

    # A key that several analyses read asks for no one of them, but at least one must be run.
    for key in job.keys_only_for(set(ANALYSES) - set(chosen)):
        readers = analyses_that_read(key)
        needs = [unmet[name] for name in readers if name in unmet]
        if len(readers) > 1 and needs:
            raise JobError(f"{key} need {needs[0].what}: {needs[0].remedy}, or remove the key.")
    for name, need in unmet.items():
        if job.asks_for(name):
            raise JobError(f"The analysis {name} cannot be run: it needs {need.what}.")

    notes = []
    not_in_years = [horizon for horizon in job.horizons if horizon.kind != "years"]
    if not_in_years and holding_events(job.wanted):
        template = "AUC, accuracy and decisions need a horizon in years, so there are none at {horizons}."
        notes.append(Note("horizon_not_in_years", template, horizons=listing(not_in_years)))
    return chosen, notes


def _method_obstacles(job: ValidationSettings, any_hazards: bool, has_potential: bool) -> dict[str, str]:
    """Return the methods that cannot be computed, each with the reason."""
    obstacles = {}
    if not any_hazards:
        obstacles = dict.fromkeys(HAZARD_METHODS, f"it needs {_HAZARDS}")
    elif not has_potential:
        obstacles["potential_follow_up"] = "it needs input.end_of_follow_up, or a column potential_follow_up"
    if job.horizons[0].kind != "years":
        obstacles["aalen_johansen"] = "it needs a first horizon in years"
    return obstacles


def choose_methods(
    job: ValidationSettings, models: Sequence[AnyModel], has_potential: bool
) -> tuple[list[str], list[Note]]:
    """Return the ways to compute E in this run, and notes on what is left out.

    `has_potential` says whether each person's potential follow-up is known.
    """
    risk_only = [model.name for model in models if not isinstance(model, Model)]
    any_hazards = len(risk_only) < len(models)
    if job.calibration_covariates and not any_hazards:
        raise JobError(f"calibration_covariates needs {_HAZARDS}: remove it.")
    obstacles = _method_obstacles(job, any_hazards, has_potential)
    for method in job.methods or ():
        if method in obstacles:
            raise JobError(f"methods: {method} cannot be computed: {obstacles[method]}.")

    by_default = [method for method in METHODS if risk_only or method != "aalen_johansen"]
    wanted: Sequence[str] = job.methods or by_default
    chosen = [method for method in wanted if method not in obstacles]
    if risk_only and set(chosen) <= set(HAZARD_METHODS):
        raise JobError(
            f"methods: none applies to {listing(risk_only)}, which has only risks: add aalen_johansen."
        )

    notes = []
    for name in wanted:
        is_covered_by_next_note = name in HAZARD_METHODS and not any_hazards
        if name in obstacles and not is_covered_by_next_note:
            template = "The method {method} was not computed: {why}."
            notes.append(Note("method_not_computed", template, method=name, why=obstacles[name]))
    if risk_only:
        template = (
            "{models}: with risks but no hazards, O/E is at the first horizon only, "
            "and there are no Poisson regressions, year or age tables, or pooled ratios."
        )
        notes.append(Note("risks_without_hazards", template, models=listing(risk_only)))
    return chosen, notes
