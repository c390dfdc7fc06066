"""What the projection is to hold fixed and to tabulate, given the values that the exams have."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from riskspark.core.errors import InputError, listing
from riskspark.core.notes import Note
from riskspark.core.settings import Value
from riskspark.formulas.reading import columns_of
from riskspark.formulas.variables import number_in
from riskspark.inputs.spelling import spelling, spellings_of
from riskspark.pipelines.screening.cumulative import CHANGING_COLUMNS
from riskspark.pipelines.screening.distribution import ExamGroups
from riskspark.pipelines.screening.first_pass import FirstPass
from riskspark.pipelines.screening.population import PopulationCells
from riskspark.pipelines.screening.prepare import Analysis


@dataclass(frozen=True)
class ProjectionPlan:
    """The choices of the projection that need the first pass, but no fit."""

    groups: ExamGroups
    cells: PopulationCells | None
    """The cells of the standard population, if the job has one."""
    held: dict[str, Value]
    """The columns that have one value in the projection."""
    notes: list[Note]


def plan_projection(analysis: Analysis, first_pass: FirstPass) -> ProjectionPlan:
    """Plan the projection, and raise if the exams cannot support it."""
    groups = _groups(analysis, first_pass)
    population = analysis.standard_population
    cells = population.cells(first_pass.variables) if population else None

    notes = []
    held = dict(analysis.settings.hold or {})
    latest_year = _latest_year(first_pass)
    holds_nothing = analysis.settings.hold == {}
    if analysis.scenarios and latest_year is not None and "year" not in held and not holds_nothing:
        held["year"] = latest_year
        template = "Cumulative risks hold year at its latest, {year:g}; `hold` can change that."
        notes.append(Note("year_held", template, year=latest_year))

    if analysis.fitted_models:
        notes += _check_projected(
            "interval", [scenario.interval for scenario in analysis.scenarios], first_pass
        )
        for column, value in held.items():
            notes += _check_projected(column, [value], first_pass)
    return ProjectionPlan(groups, cells, held, notes)


def _groups(analysis: Analysis, first_pass: FirstPass) -> ExamGroups:
    """Return the groups of `group_by`, or by default those of the outcome's risk factors that have levels."""
    settings = analysis.settings
    variables = first_pass.variables
    for name in analysis.grouping_columns:
        if name == "age" or variables[name].kind == "continuous":
            raise InputError(
                f"{name} is a number with many values, so it cannot make groups: add a column of its bands."
            )
    names = settings.group_by
    if "group_by" not in settings.model_fields_set:
        set_by_projection = (*CHANGING_COLUMNS, "year", *(settings.hold or ()))
        risk_factors = columns_of([model.formulas[0] for model in analysis.models], set_by_projection)
        names = [name for name in risk_factors if variables[name].kind != "continuous"]
    return ExamGroups(settings.age_bands, [variables[name] for name in names])


def _latest_year(first_pass: FirstPass) -> float | None:
    """Return the latest value of the column `year`, be it read as a number or as a category."""
    profile = first_pass.profile
    years = [*profile.values.get("year", ()), *map(number_in, profile.levels.get("year", ()))]
    return float(np.nanmax(years)) if np.isfinite(years).any() else None


def _check_projected(column: str, projected: Sequence[Value], first_pass: FirstPass) -> list[Note]:
    """Refuse to project under a level that no exam has, and note each number that is out of their range."""
    profile = first_pass.profile
    levels = profile.levels.get(column, set())
    known_spellings = spellings_of(levels)
    unknown = [value for value in projected if spelling(value) not in known_spellings]
    if levels and unknown:
        advice = " Give intervals in years, as 1, 2 and 3." if column == "interval" else ""
        raise InputError(
            f"No exam has the {column} {unknown[0]!r} to project under: "
            f"they have {listing(sorted(levels))}.{advice}"
        )
    if column not in profile.values or not projected:
        return []

    lowest = np.nanmin(first_pass.sample.units.variables.numbers[column])
    highest = max(profile.values[column])
    if column == "interval" and lowest > 2 * max(map(number_in, projected)):
        raise InputError(
            f"The exams' intervals are {lowest:g} to {highest:g}: give them in years, or set input.units."
        )
    outside = {value for value in projected if not lowest <= number_in(value) <= highest}
    template = "The exams' {column} runs from {lowest:g} to {highest:g}, so {value} is an extrapolation."
    return [
        Note("extrapolation", template, column=column, lowest=lowest, highest=highest, value=value)
        for value in sorted(outside)
    ]
