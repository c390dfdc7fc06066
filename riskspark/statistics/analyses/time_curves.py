"""The analysis `time_curves`: observed against expected curves through follow-up time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from riskspark.core.arrays import DAYS_PER_YEAR, TIE
from riskspark.core.notes import Note
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Total, ready, together
from riskspark.kernels.sums import Tally
from riskspark.models.base import Model
from riskspark.statistics.analyses import gathered
from riskspark.statistics.analyses.base import (
    Analysis,
    DecilesByModel,
    DecileStep,
)
from riskspark.statistics.analyses.cohort import ValidatedCohort, models_by_horizon
from riskspark.statistics.calibration.expected_curves import exit_knots, tally_exit_times
from riskspark.statistics.calibration.time_curves import HazardView, time_curves, time_grid
from riskspark.statistics.censoring_model.risks import RiskCurves, reweight_curves, risk_curves
from riskspark.statistics.events import WHOLE_COHORT, GroupName
from riskspark.statistics.groups import Deciles, Everyone, Grouping
from riskspark.statistics.population import Population
from riskspark.statistics.samples import EVERY_BATCH, Sample, in_groups, viewed

FEWEST_EXIT_TIMES = 1 << 13
"""The groups of a column share twice the limit on distinct exit times, but each may keep this many apart."""

ExitTimes = Mapping[GroupName, Tally]
"""The exit times of each population, with follow-up cut at one model's last age."""


def _view(cohort: ValidatedCohort, model: str, further_groupings: Sequence[Grouping] = ()) -> HazardView:
    return HazardView(cohort.design, [*cohort.groupings, *further_groupings], cohort.first_horizon, [model])


def _exit_times_of_model(cohort: ValidatedCohort, model: str) -> Computation[ExitTimes]:
    limit = cohort.limits.exit_times
    groups_by_grouping = {grouping.name: len(grouping) for grouping in cohort.groupings}

    def in_population(population: Population) -> Computation[tuple[GroupName, Tally]]:
        grouping, _ = population.name
        most = min(limit, max(2 * limit // groups_by_grouping[grouping], FEWEST_EXIT_TIMES))
        tally = yield Total(partial(tally_exit_times, most))
        return population.name, tally

    view = _view(cohort, model)
    # The tally reads no events, so any few will do to set the populations up.
    everywhere = cohort.in_each_population(view(cohort.events[0]), in_population, only_with_curves=True)
    return dict((yield from viewed(view, everywhere, EVERY_BATCH)))


def _find_exit_times(cohort: ValidatedCohort) -> Computation[dict[str, ExitTimes]]:
    """Find the exit times for each model with hazards. The expected hazard is integrated between them."""
    models = [model.name for model in cohort.models if isinstance(model, Model)]
    exit_times = yield from together(*(_exit_times_of_model(cohort, model) for model in models))
    return dict(zip(models, exit_times, strict=True))


def _notes_on_binning(model: str, exit_times: ExitTimes) -> list[Note]:
    dropped_bits = max(tally.shift for tally in exit_times.values())
    if not dropped_bits:
        return []
    template = (
        "{model}: the expected cumulative hazard takes the mean hazard of those at risk over steps "
        "of up to {hours:.2g} hours, because there are too many distinct exit times."
    )
    return [Note("exit_times_binned", template, model=model, hours=2**dropped_bits * TIE * DAYS_PER_YEAR * 24)]


def _curves_of_model(
    cohort: ValidatedCohort, model: str, deciles: Deciles, exit_times: ExitTimes | None
) -> Computation[ResultRows]:
    """Give the curves in each population, and in the lowest and the highest decile of the whole cohort.

    The whole cohort and those two deciles also get the curves of the competing event.
    """
    view = _view(cohort, model, [deciles])
    events = view.of_all(cohort.events)
    grid = time_grid(cohort.summary.longest[WHOLE_COHORT], cohort.limits.time_curve_steps)
    horizons = models_by_horizon(cohort.job, cohort.models)
    risk_keys = [(model, horizon) for horizon, models in horizons.items() if model in models]

    def in_population(population: Population) -> Computation[ResultRows]:
        knots = exit_knots(exit_times[population.name]) if exit_times else None
        return time_curves(population, grid, knots, risk_keys, both_causes=population.is_whole_cohort)

    def in_decile(decile: int, decile_events: Sample) -> Computation[ResultRows]:
        if decile not in deciles.ends:
            return ready(ResultRows())
        # A decile is measured as the whole cohort is, whose exit times include its own.
        curves = in_population(cohort.population(Everyone(), 0, decile_events))
        return gathered(curves, grouping=deciles.name, group=deciles.labels[decile])

    both = together(
        cohort.rows_of_each_population(events, in_population, only_with_curves=True),
        in_groups(deciles, events, in_decile),
    )
    chunk_rows = EVERY_BATCH if exit_times else cohort.limits.chunk_rows
    of_populations, of_deciles = yield from viewed(view, both, chunk_rows)
    rows = ResultRows().include(of_populations, *of_deciles, model=model)
    if exit_times:
        rows.notes += _notes_on_binning(model, exit_times)
    return rows


def _weighted_risks(
    cohort: ValidatedCohort, deciles: DecilesByModel
) -> Computation[tuple[dict[GroupName, RiskCurves], dict[str, RiskCurves]]]:
    """Find the risks that are weighted by G(t | x): each population's, and those of each model's deciles."""
    years = time_grid(cohort.summary.longest[WHOLE_COHORT], cohort.limits.time_curve_steps)[1:]
    of_cohort = cohort.censoring_models[WHOLE_COHORT]

    def in_population(population: Population) -> Computation[tuple[GroupName, RiskCurves]]:
        assert population.censoring
        return population.name, (yield from risk_curves(population.censoring, None, years, cohort.design))

    both = together(
        cohort.in_each_population(cohort.event_sample, in_population, only_with_curves=True),
        together(*(risk_curves(of_cohort, of_model, years, cohort.design) for of_model in deciles.values())),
    )
    view = replace(cohort.view, groupings=[*cohort.groupings, *deciles.values()])
    of_populations, of_deciles = yield from viewed(view, both, cohort.limits.chunk_rows)
    return dict(of_populations), dict(zip(deciles, of_deciles, strict=True))


def _curves(
    cohort: ValidatedCohort, deciles: DecilesByModel, exit_times: Mapping[str, ExitTimes]
) -> Computation[ResultRows]:
    models = cohort.model_names
    by_model, weighted = yield from together(
        together(*(_curves_of_model(cohort, model, deciles[model], exit_times.get(model)) for model in models)),
        _weighted_risks(cohort, deciles) if cohort.censoring_models else ready(None),
    )
    if weighted:
        of_populations, of_deciles = weighted
        for model, rows in zip(models, by_model, strict=True):
            curves = {name: partial(curve.at, 0) for name, curve in of_populations.items()}
            for decile, label in enumerate(deciles[model].labels):
                curves[deciles[model].name, label] = partial(of_deciles[model].at, decile)
            reweight_curves(rows, curves, with_ratio_bands=not cohort.design.weighted)
    return ResultRows().include(*by_model)


ANALYSIS = Analysis(
    name="time_curves",
    description="It sets the observed events, hazard and risks against the expected ones through follow-up.",
    steps=[DecileStep(_curves, prepare=_find_exit_times)],
)
