"""Fits G(t | x) in each population, before the analyses that are weighted by it."""

from collections.abc import Sequence
from dataclasses import replace

from riskspark.core.arrays import DAYS_PER_YEAR, TIE
from riskspark.core.notes import Note
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, together
from riskspark.statistics.analyses.cohort import ValidatedCohort
from riskspark.statistics.analyses.registry import ANALYSES
from riskspark.statistics.censoring_model.covariates import CensoringCovariates
from riskspark.statistics.censoring_model.expected import CensoringGivenCovariates
from riskspark.statistics.censoring_model.fit import fit_censoring
from riskspark.statistics.censoring_model.model import PopulationCensoring
from riskspark.statistics.censoring_model.positivity import (
    Positivity,
    check_positivity,
    warnings_with_covariates,
)
from riskspark.statistics.censoring_model.traits import ViewWithTraits
from riskspark.statistics.events import WHOLE_COHORT, GroupName
from riskspark.statistics.groups import Everyone, Grouping
from riskspark.statistics.samples import in_each_group, viewed

FEWEST_STEPS = 1 << 13
"""The groups of a column share twice the limit on censoring times, but each may keep this many apart."""
_TABLES_BY_STEP = 10
"""A fit holds about this many arrays of steps by terms."""
_NOT_WEIGHTED = {
    "c_index": "Harrell's C",
    "age_specific_c_index": "the age-specific C",
    "pooled_c_index": "the age-specific C",
    "observed_hazard": "the curves of cumulative hazard and of net risk",
}
"""The measures that depend on censoring and have no censoring weights."""


def uses_censoring_weights(analyses: Sequence[str], methods: Sequence[str]) -> bool:
    """Return whether any of these analyses or methods would be changed by the key `censoring`."""
    at_horizons = any(ANALYSES[name].is_at_horizons for name in analyses)
    return (
        at_horizons or "time_curves" in analyses or bool({"censoring_weighted", "aalen_johansen"} & {*methods})
    )


def _most_steps(cohort: ValidatedCohort, covariates: CensoringCovariates, grouping: Grouping) -> int:
    limits = cohort.limits
    terms = len(covariates.formula.columns)
    most = min(limits.censoring_times, limits.fit_risk_set_sums // (_TABLES_BY_STEP * (terms + 1)))
    return min(most, max(2 * most // len(grouping), FEWEST_STEPS))


def with_censoring_models(cohort: ValidatedCohort) -> Computation[tuple[ValidatedCohort, list[Note]]]:
    """Return the cohort with a model for each population, and what is to be said of them.

    Without the key `censoring` this takes no pass.
    """
    covariates = cohort.censoring_covariates
    if covariates is None:
        return cohort, []
    columns = cohort.job.group_by if "aalen_johansen" in cohort.methods else cohort.subgroup_columns
    groupings = [Everyone(), *(cohort.summary.columns[column] for column in columns)]
    horizons = list(cohort.horizons)

    def in_group(grouping: Grouping) -> Computation[tuple[PopulationCensoring, list[Positivity]]]:
        most_steps = _most_steps(cohort, covariates, grouping)
        censoring = yield from fit_censoring(covariates, horizons, cohort.design, most_steps)
        signs = yield from together(*(check_positivity(censoring, horizon) for horizon in horizons))
        too_heavy_at = [at for at, each in zip(horizons, signs, strict=True) if each.weights.are_too_heavy]
        return replace(censoring, too_heavy_at=frozenset(too_heavy_at)), signs

    view = ViewWithTraits(cohort.design, groupings, cohort.first_horizon, models=[], censoring=covariates)
    everywhere = together(*(in_each_group(by, [in_group(by) for _ in by.labels]) for by in groupings))
    by_grouping = yield from viewed(view, everywhere, cohort.limits.chunk_rows)

    models: dict[GroupName, PopulationCensoring] = {}
    positivity: dict[GroupName, list[Positivity]] = {}
    for grouping, by_group in zip(groupings, by_grouping, strict=True):
        for label, of_group in zip(grouping.labels, by_group, strict=True):
            models[grouping.name, label], positivity[grouping.name, label] = of_group

    of_cohort = models[WHOLE_COHORT]
    notes = _notes_on_fit(of_cohort)
    in_cohort = positivity.pop(WHOLE_COHORT)
    for position, horizon in enumerate(horizons):
        by_subgroup = {f"{column} {label}": each[position] for (column, label), each in positivity.items()}
        notes += warnings_with_covariates(covariates, horizon, in_cohort[position], by_subgroup)

    for_expected = None
    if "censoring_weighted" in cohort.methods:
        for_expected = CensoringGivenCovariates.of(covariates, of_cohort.of_all_follow_up)
    return replace(cohort, censoring_models=models, censoring=for_expected), notes


def _notes_on_fit(censoring: PopulationCensoring) -> list[Note]:
    notes = []
    for horizon, (fitted, _) in censoring.at.items():
        if fitted is not censoring.of_all_follow_up:
            template = (
                "The terms of `censoring` act otherwise after {horizon} years, so the weights there come from "
                "a Cox model of the censoring before then."
            )
            notes.append(Note("censoring_fitted_to_horizon", template, horizon=str(horizon)))
    bin_width = censoring.of_all_follow_up.model.steps.bin_width
    if bin_width:
        template = "For the key `censoring`, censoring times were put on a grid of {minutes:,.0f} minutes."
        notes.append(Note("censoring_on_grid", template, minutes=bin_width * TIE * DAYS_PER_YEAR * 24 * 60))
    return notes


def say_what_is_not_weighted(results: ResultRows) -> None:
    """Note, in the run and in their rows, the measures that the key `censoring` cannot reach."""
    measures = {}
    for row in [*results.rows["metrics"], *results.rows["curves"]]:
        name = (row.get("metric") or row["curve"]).removesuffix("_difference")
        if name in _NOT_WEIGHTED:
            measures[_NOT_WEIGHTED[name]] = True
            if "metric" in row and not row.get("note"):
                row["note"] = "not weighted for censoring"
    if measures:
        template = "`censoring` does not change these, which have no censoring weights: {measures}."
        results.notes.append(Note("not_weighted_for_censoring", template, measures="; ".join(measures)))
