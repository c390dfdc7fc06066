"""The checks that a fitted model is asked for risks that its development data cannot support."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import TIE, Floats, Ints, Mask
from riskspark.core.checks import CheckSpec, define_check
from riskspark.core.errors import listing
from riskspark.core.row_warnings import SHARE_THAT_MATTERS, SIGNIFICANCE, RowWarning
from riskspark.formulas.time_scale import TimeScaleName
from riskspark.inputs import values
from riskspark.inputs.people import People, Rejections
from riskspark.kernels.projection import project
from riskspark.models.base import AnyModel
from riskspark.models.fitted.development import Development, ThinFollowUp
from riskspark.models.fitted.proportional import Proportional
from riskspark.models.fitted.recalibrated import BuiltOnAnother, Recalibrated, Rescaled
from riskspark.models.fitted.saved import Saved


class Distortion(NamedTuple):
    """A change in a risk by at least this factor, and by at least this difference."""

    ratio: float
    difference: float

    def is_between(self, risk: Floats, other: Floats) -> Mask:
        """Return whose two risks are so far apart."""
        smaller = np.minimum(risk, other)
        larger = np.maximum(risk, other)
        return (larger >= self.ratio * smaller) & (larger - smaller >= self.difference)


MILD = Distortion(ratio=1.5, difference=0.01)
GROSS = Distortion(ratio=3.0, difference=0.3)
"""One case among three people at risk adds a third to their mean risk, so it is gross."""
THIN_PART_OF_HORIZON = 0.25
SPANS_IN_A_MESSAGE = 4

THIN_RISK_SET = define_check(
    CheckSpec(
        name="thin_risk_set",
        fires_when="A fitted model's follow-up is thin where very few people were at risk. Of n people in s "
        "strata that is sqrt(n) / (5 s) or fewer, but at least 3 on the scale of age, at least 10 on that of "
        "follow-up, and at most 20. The check fires if the events there change any scored risk by a factor of "
        f"{GROSS.ratio:g}, and by {GROSS.difference:g}. Two milder signs fire it only if "
        f"{SHARE_THAT_MATTERS:.0%} of the scored people have them, and twice as many as could be so among "
        f"those that it was fitted to (p < {SIGNIFICANCE:g}). One is a risk that those events change by a "
        f"factor of {MILD.ratio:g}, and by {MILD.difference:g}. The other is thin follow-up over "
        f"{THIN_PART_OF_HORIZON:.0%} of the horizon.",
        puts_in_doubt="Those people's risks, and their intervals, may be far too high or too low.",
        remedy="Choose nearer `horizons`, leave those ages out, or fit `piecewise` with wider `breaks`.",
    )
)

OUTSIDE_DEVELOPMENT_RANGE = define_check(
    CheckSpec(
        name="outside_development_range",
        fires_when="A fitted model keeps a range for each number in its formulas: from the fifth smallest "
        "value to the fifth largest, or further in under `min_cell_count`, rounded outwards. A value is far "
        "outside if it is beyond a bound by half of that bound's distance from the mean, or below half of a "
        f"positive lower bound. The check fires if {SHARE_THAT_MATTERS:.0%} of the scored people have such a "
        "value of one variable, and twice the share that lay beyond the bound in the fit "
        f"(p < {SIGNIFICANCE:g}).",
        puts_in_doubt="Those people's risks are extrapolated, and so is every statistic that uses them.",
        remedy="Check the column's unit and its codes for missing, with `input.units` and `input.missing`.",
    )
)

_LEANS_ON_EVENTS = (
    "For {rows:,} of the scored people, the risk leans on events that came when very few people were at risk "
    "in the fit, as at {where}. Those risks may be far too high or too low. "
)
_RESTS_ON_LITTLE = (
    "For {rows:,} of the scored people, much of the horizon lies where almost nobody was followed in the fit, "
    "as at {where}. Their risks have little to rest on. "
)
_REMEDY_FOR_THIN = "Choose nearer `horizons`, leave those people out, or fit `piecewise` with wider `breaks`."


def note_extrapolation(model: AnyModel, people: People, years_by_horizon: Sequence[Floats]) -> None:
    """Note the signs of both checks, for a model and for all that it builds on.

    `years_by_horizon` has the years over which each person was scored, which are 0 where she has no risk.
    """
    layer: AnyModel | None = model
    baseline_is_used = True
    while layer is not None:
        if isinstance(layer, Saved) and layer.development:
            _note_far_values(model.name, layer, layer.development, people)
            thin = layer.development.thin
            if thin and baseline_is_used and not people.scenario:
                _note_thin_follow_up(model.name, layer, thin, people, years_by_horizon)
        if isinstance(layer, Rescaled) and layer.changes["disease"].how == "baseline":
            baseline_is_used = False
        if isinstance(layer, Recalibrated):
            people = layer.people_for_base(people)
        layer = layer.base if isinstance(layer, BuiltOnAnother) else None


def _note_far_values(name: str, layer: Saved, development: Development, people: People) -> None:
    for variable, value_range in development.ranges.items():
        if variable == "entry_age":
            numbers = layer.age_at_entry(people)
        elif people.has(variable):
            numbers, _ = values.numbers(people.labelled_column(variable))
        else:
            continue
        is_far = value_range.is_far_outside(numbers)
        if people.scenario:  # Only what the scenario brings about is new.
            before = people.scenario.columns_before.get(variable)
            is_far &= before is not None and ~value_range.is_far_outside(values.numbers(before)[0])
        if is_far.any():
            warning = OUTSIDE_DEVELOPMENT_RANGE.warning(
                "For {rows:,} of the scored people, {variable} {verb} far outside the values that the model "
                "was fitted to, nearly all of which were from {low:g} to {high:g}. Their risks are "
                "extrapolated. Check the column's unit (input.units) and its codes for missing "
                "(input.missing), or leave those people out.",
                model=name,
                rows=0,
                variable=variable,
                verb="is moved by a scenario" if people.scenario else "is",
                low=value_range.low,
                high=value_range.high,
            )
            people.note(is_far, RowWarning(warning, value_range.share_beyond))


def _note_thin_follow_up(
    name: str, layer: Saved, thin: ThinFollowUp, people: People, years_by_horizon: Sequence[Floats]
) -> None:
    scale: TimeScaleName = "age"
    start = people.entry_age
    stratum: Ints = np.zeros(len(people), dtype=np.int64)
    if isinstance(layer, Proportional):
        scale = layer.time_scale.scale
        start = layer.start_of_risk(people)
        stratum = layer.strata.read(
            _copy_of(people, layer.strata.columns, np.ones(len(people), dtype=bool)), ""
        )

    rests_on_little = np.zeros(len(people), dtype=bool)
    is_distorted = np.zeros(len(people), dtype=bool)
    is_gross = np.zeros(len(people), dtype=bool)
    for years in years_by_horizon:
        thin_years = thin.years_within(stratum, start, start + years)
        is_exposed = people.rejections.accepted & (thin_years > TIE)
        rests_on_little |= is_exposed & (thin_years >= THIN_PART_OF_HORIZON * years)
        if is_exposed.any() and isinstance(layer, Proportional):
            exposed = _copy_of(people, list(map(str, layer.columns)), is_exposed)
            risks = _risks_with_and_without(layer, thin, exposed, years[is_exposed])
            is_distorted[is_exposed] |= MILD.is_between(*risks)
            is_gross[is_exposed] |= GROSS.is_between(*risks)

    def sign(template: str) -> RowWarning:
        where = _spans_in_words(thin, scale)
        warning = THIN_RISK_SET.warning(template + _REMEDY_FOR_THIN, model=name, rows=0, where=where)
        return RowWarning(warning, thin.share_of_people)

    if is_distorted.any():
        people.note(is_distorted, sign(_LEANS_ON_EVENTS))
    if is_gross.any():
        people.note(is_gross, sign(_LEANS_ON_EVENTS).grave())
    if rests_on_little.any():
        people.note(rests_on_little, sign(_RESTS_ON_LITTLE))


def _copy_of(people: People, columns: Sequence[str], rows: Mask) -> People:
    """Return some rows and columns of a batch, which can be read again without rejecting anyone."""
    chosen = {name: people.labelled_column(name).filter(rows) for name in columns}
    part = People(chosen, Rejections(int(rows.sum())), people.entry_age[rows])
    if people.years_since_entry is not None:
        part.years_since_entry = people.years_since_entry[rows]
    return part


def _risks_with_and_without(
    model: Proportional, thin: ThinFollowUp, people: People, years: Floats
) -> tuple[Floats, Floats]:
    """Return the risks with and without the events of either cause in the thin spans; or zeros, if none."""
    grid = model.grid
    is_thin = thin.touches(len(model.strata), grid.starts, grid.ends)
    if not any(heights[is_thin].any() for heights in grid.heights):
        return np.zeros(len(people)), np.zeros(len(people))
    without_thin = grid._replace(heights=tuple(np.where(is_thin, 0.0, heights) for heights in grid.heights))

    with np.errstate(all="ignore"):
        factors = model.read(people)
    relative = np.nan_to_num(factors.relative, nan=1.0)  # Someone whose values are imputed counts as average.
    stop = factors.start + years
    _, (risk, *_) = project(grid, factors.stratum, relative, factors.start, stop)
    _, (risk_without, *_) = project(without_thin, factors.stratum, relative, factors.start, stop)
    return risk, risk_without


def _spans_in_words(thin: ThinFollowUp, scale: TimeScaleName) -> str:
    """Name the thin spans in whole years, so that no person's own times can be read from them."""
    spans: list[list[float]] = []
    for start, end in sorted(zip(np.floor(thin.start).tolist(), np.ceil(thin.end).tolist(), strict=True)):
        if spans and start <= spans[-1][1]:
            spans[-1][1] = max(spans[-1][1], end)
        else:
            spans.append([start, end])
    names = listing([f"{start:g} to {end:g}" for start, end in spans], SPANS_IN_A_MESSAGE)
    return f"the ages {names}" if scale == "age" else f"{names} years of follow-up"
