"""The rows of `curves` that show a fitted baseline, for someone whose every column of the formula is zero."""

import numpy as np

from riskspark.core.arrays import CAUSES
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.notes import Note
from riskspark.core.result_rows import ResultRows
from riskspark.kernels.sums import accumulated
from riskspark.models.fitted.proportional import Proportional, Subdistribution

MOST_POINTS = 200
"""A cumulative curve is thinned to this many steps, and a hazard with more bands is left out."""
MOST_STRATA = 100
"""A model with more strata than this has no curves."""


def _define_curve(name: str, definition: str) -> MetricSpec:
    label = name.replace("_", " ")
    return define_metric(MetricSpec(name=name, label=label, definition=definition, table="curves", lowest=0.0))


BASELINE_HAZARD = _define_curve(
    "baseline_hazard", "The hazard in the band that starts at x, where every term of the formula is zero."
)
BASELINE_CUMULATIVE_HAZARD = _define_curve(
    "baseline_cumulative_hazard", "The cumulative hazard up to x, where every term of the formula is zero."
)
BASELINE_SUBDISTRIBUTION_HAZARD = _define_curve(
    "baseline_subdistribution_hazard",
    "The subdistribution hazard in the band that starts at x, where every term of the formula is zero.",
)
BASELINE_CUMULATIVE_SUBDISTRIBUTION_HAZARD = _define_curve(
    "baseline_cumulative_subdistribution_hazard",
    "The cumulative subdistribution hazard up to x, where every term of the formula is zero.",
)


def baseline_curves(model: Proportional) -> ResultRows:
    """Return the baseline of each cause in each stratum."""
    results = ResultRows()
    if len(model.strata) > MOST_STRATA:
        template = "{model}: with over {most} strata, its baselines are in its saved form alone."
        results.notes.append(Note("baselines_not_shown", template, model=model.name, most=MOST_STRATA))
        return results
    grouping = ", ".join(model.strata.columns) or "overall"
    for cause, cause_name in enumerate(CAUSES[: len(model.predictors)]):
        for stratum in range(len(model.strata)):
            curves = _curves_of_stratum(model, cause, stratum)
            results.include(curves, cause=cause_name, grouping=grouping, group=model.strata.label(stratum))
    return results


def _curves_of_stratum(model: Proportional, cause: int, stratum: int) -> ResultRows:
    baseline = model.baseline
    predictor = model.predictors[cause]
    at_centre = baseline.heights[cause, stratum]
    with np.errstate(all="ignore"):
        at_zero = at_centre * np.exp(-predictor.centre @ predictor.beta)

    first, last = baseline.span[stratum]
    if baseline.steps:
        cells = np.flatnonzero(at_centre > 0)
        times = np.append(first, baseline.times[cells])
        cumulative = accumulated(at_zero[cells])
    else:
        ends = baseline.times[1:]
        cells = np.flatnonzero(((ends > first) & (ends <= last)) | (at_centre > 0))
        start = baseline.times[cells[0]] if len(cells) else first
        times = np.append(start, ends[cells])
        cumulative = accumulated((at_zero * np.diff(baseline.times))[cells])

    hazard_curve, cumulative_curve = BASELINE_HAZARD, BASELINE_CUMULATIVE_HAZARD
    if isinstance(model, Subdistribution):
        hazard_curve = BASELINE_SUBDISTRIBUTION_HAZARD
        cumulative_curve = BASELINE_CUMULATIVE_SUBDISTRIBUTION_HAZARD
    results = ResultRows()
    for point in np.unique(np.linspace(0, len(cells), MOST_POINTS + 1).round().astype(int)):
        results.add("curves", curve=cumulative_curve.name, x=times[point], y=cumulative[point])
    if not baseline.steps and len(cells) <= MOST_POINTS:
        for cell in cells:
            results.add("curves", curve=hazard_curve.name, x=baseline.times[cell], y=at_zero[cell])
    return results
