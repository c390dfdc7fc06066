"""Runs the steps of a cohort's analyses together, so that they take as many passes as the longest of them."""

from functools import partial

from riskspark.core.notes import Note
from riskspark.core.result_rows import ResultRows, Row
from riskspark.core.statistic import Computation, ready, together
from riskspark.statistics.analyses import gathered
from riskspark.statistics.analyses.base import CohortStep, DecileStep, HorizonStep, PopulationStep, RiskStep
from riskspark.statistics.analyses.censoring_models import with_censoring_models
from riskspark.statistics.analyses.cohort import ValidatedCohort
from riskspark.statistics.analyses.registry import ANALYSES, steps_of
from riskspark.statistics.censoring_model.outcomes import AtHorizonGivenCovariates
from riskspark.statistics.censoring_model.positivity import warnings_without_covariates
from riskspark.statistics.decisions.net_benefit import BEST_THRESHOLD
from riskspark.statistics.groups import deciles
from riskspark.statistics.inference import TOO_LATE
from riskspark.statistics.outcomes import AtHorizon
from riskspark.statistics.population import Population
from riskspark.statistics.samples import viewed

TOO_FEW = "unreliable: a handful who were followed beyond the horizon stand for many; choose an earlier one"


def run_analyses(cohort: ValidatedCohort) -> Computation[ResultRows]:
    """Run every step of the cohort's analyses."""
    return gathered(
        _after_deciles(cohort, steps_of(cohort.analyses, DecileStep)),
        _in_populations(cohort, steps_of(cohort.analyses, PopulationStep)),
        *(step.measure(cohort) for step in steps_of(cohort.analyses, CohortStep)),
    )


def run_at_horizons(cohort: ValidatedCohort) -> Computation[ResultRows]:
    """Run only the steps whose rows are those of the cohort's horizons, after fitting its own G(t | x)."""
    decile_steps = [step for step in steps_of(cohort.analyses, DecileStep) if step.at_horizons]
    cohort, notes = yield from with_censoring_models(cohort)
    rows = yield from gathered(
        _after_deciles(cohort, decile_steps), _in_populations(cohort, population_steps=[])
    )
    rows.notes += notes
    return rows


def _after_deciles(cohort: ValidatedCohort, steps: list[DecileStep]) -> Computation[ResultRows]:
    """Make the decile cuts exact while the steps prepare, and then let the steps measure."""
    if not steps:
        return ResultRows()
    tallies = cohort.summary.risk_tallies
    cuts, prepared = yield from together(
        together(*(deciles(model, tally, cohort.limits) for model, tally in tallies.items())),
        together(*(step.prepare(cohort) for step in steps)),
    )
    deciles_by_model = dict(zip(tallies, cuts, strict=True))
    measures = []
    for step, preparation in zip(steps, prepared, strict=True):
        measures.append(step.measure(cohort, deciles_by_model, preparation))
    return (yield from gathered(*measures))


def _in_populations(cohort: ValidatedCohort, population_steps: list[PopulationStep]) -> Computation[ResultRows]:
    """Run these steps, and those at a horizon, for the whole cohort and each subgroup. They share one view."""
    horizon_steps = steps_of(cohort.analyses, HorizonStep)
    risk_steps = steps_of(cohort.analyses, RiskStep)
    if not (population_steps or horizon_steps or risk_steps):
        return ready(ResultRows())

    def in_population(population: Population) -> Computation[ResultRows]:
        computations = [step.measure(cohort, population) for step in population_steps]
        outcomes_at = AtHorizonGivenCovariates if population.censoring else AtHorizon
        for horizon, models in cohort.horizons.items():
            outcomes = outcomes_at(population, horizon, models)
            at_horizon = [_with_censoring_weights(cohort, horizon_steps, outcomes)] if horizon_steps else []
            at_horizon += [step.measure(outcomes) for step in risk_steps]
            computations.append(gathered(*at_horizon, horizon=str(horizon)))
        return gathered(*computations)

    everywhere = cohort.rows_of_each_population(cohort.event_sample, in_population)
    return viewed(cohort.view, everywhere, cohort.chunk_rows)


def _with_censoring_weights(
    cohort: ValidatedCohort, steps: list[HorizonStep], outcomes: AtHorizon
) -> Computation[ResultRows]:
    """Find one population's censoring weights while the steps prepare, and then let the steps measure."""
    preparations = list(dict.fromkeys(step.prepare for step in steps))
    _, *results = yield from together(
        outcomes.weigh(), *(prepare(cohort, outcomes) for prepare in preparations)
    )
    prepared = dict(zip(preparations, results, strict=True))

    if outcomes.weights.are_known:
        rows = yield from gathered(*(step.measure(cohort, outcomes, prepared[step.prepare]) for step in steps))
    else:
        rows = _empty_headlines(cohort, outcomes)
    if outcomes.population.is_whole_cohort:
        rows.notes += _notes_on_weights(outcomes)
    for table in rows.rows.values():
        for row in table:
            _qualify(row, outcomes)
    return rows


def _empty_headlines(cohort: ValidatedCohort, outcomes: AtHorizon) -> ResultRows:
    """Return one row for each model and analysis, to say that nobody was followed to the horizon."""
    rows = ResultRows()
    for model in outcomes.models:
        for name in cohort.analyses:
            headline = ANALYSES[name].headline
            if headline:
                rows.add("metrics", model=model, metric=headline.name, note=TOO_LATE)
    return rows


def _notes_on_weights(outcomes: AtHorizon) -> list[Note]:
    """Return the reasons to doubt the censoring weights."""
    weights = outcomes.weights
    note = partial(Note, horizon=str(outcomes.horizon))
    if not weights.are_known:
        return [note("horizon_not_reached", "Nothing was measured at {horizon} years: {why}.", why=TOO_LATE)]
    notes = [] if outcomes.population.censoring else warnings_without_covariates(weights, outcomes.horizon)
    if weights.rest_on_too_few:
        template = "At {horizon} years, AUC, accuracy and decisions are {doubt}."
        notes.append(note("too_few_followed", template, doubt=TOO_FEW))
    if outcomes.survivors.followed_from < outcomes.horizon.ticks:
        template = (
            "Most who got near {horizon} years were censored in the last days before it. "
            "They count as followed to {horizon} years."
        )
        notes.append(note("cut_before_horizon", template))
    return notes


def _qualify(row: Row, outcomes: AtHorizon) -> None:
    """List the counts that the row reveals, and take away an interval that rests on too few survivors."""
    people = outcomes.weights.people
    row["cells"] = (people, outcomes.case_count, people - outcomes.case_count, *row.get("cells", ()))

    is_estimated = ("estimate" in row or "y" in row) and row.get("metric") != BEST_THRESHOLD.name
    if is_estimated and outcomes.weights.rest_on_too_few:
        for column in row.keys() & {"lower", "upper", "p_value"}:
            row[column] = None
        if "metric" in row:
            row["note"] = TOO_FEW
