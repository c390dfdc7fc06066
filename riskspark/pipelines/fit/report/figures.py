"""The figures of a fitted model: its ratios, its baselines and its Schoenfeld residuals."""

import math

import numpy as np

from riskspark.core.result_rows import Row
from riskspark.fitting.proportionality import BY_TERM, PROPORTIONAL_HAZARDS_SLOPE, SCALED_SCHOENFELD
from riskspark.pipelines.fit.report.fitted_models import FittedModel
from riskspark.report import drawing
from riskspark.report.drawing import Estimates, Picture, report_figure
from riskspark.report.finished import FinishedRun, distinct

MOST_TERMS = 40
MOST_STRATA = 6
"""A model with more terms, or more strata, than these has its tables but not that figure."""

MOST_RESIDUAL_PANELS = 6
"""A model with more columns than this shows the residuals of those with the clearest trends."""

_LARGEST_LOG_RATIO = 12
_PANELS_IN_A_ROW = 3


@report_figure
def ratios(run: FinishedRun, model: FittedModel) -> Picture | None:
    """Draw a forest plot of each term's ratio: for each cause, and as it was published if the job said."""
    series = _coefficients_by_series(run, model)
    terms = distinct([row for rows in series.values() for row in rows], "term")
    if not 0 < len(terms) <= MOST_TERMS:
        return None
    height = 1.3 + drawing.forest_height(len(terms), len(series))
    figure, (axes,) = drawing.panels(1, 1, height, left=3.0)

    all_ratios = []
    for index, (name, rows) in enumerate(series.items()):
        log_ratios = np.clip(Estimates.of(rows), -_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO)
        term_ratios = Estimates(*np.exp(log_ratios))
        offset = 0.22 * drawing.steps_from_centre(index, len(series))
        positions = [terms.index(row["term"]) + offset for row in rows]
        drawing.whiskers(axes, positions, term_ratios, drawing.colour(index), name, horizontal=True)
        all_ratios.append(term_ratios)

    axes.set_yticks(range(len(terms)), [drawing.label(term, longest=40) for term in terms])
    axes.set(ylim=(len(terms) - 0.5, -0.5), xlabel="ratio, with its 95% interval")
    drawing.ratio_scale(axes, all_ratios, horizontal=True)
    drawing.legend_above(axes, columns=3)
    return figure


def _coefficients_by_series(run: FinishedRun, model: FittedModel) -> dict[str, list[Row]]:
    """Return the log ratios that can be drawn, by the name that the legend gives them."""
    series = {}
    for fit, name in (model.cause_names | {"published": "published"}).items():
        rows = run.rows("coefficients", model=model.name, fit=fit)
        rows = [row for row in rows if row["estimate"] is not None and row["term"] != "intercept"]
        if rows:
            series[name] = rows
    return series


@report_figure
def baselines(run: FinishedRun, model: FittedModel) -> Picture | None:
    """Draw the cumulative baseline hazard, with a panel for each cause and a line for each stratum."""
    curves = run.rows("curves", model=model.name)
    points = [point for point in curves if point["curve"].startswith("baseline_cumulative")]
    points_in_order = sorted(points, key=lambda point: point["x"])
    strata = distinct(points, "group")
    if not 0 < len(strata) <= MOST_STRATA:
        return None
    causes = [cause for cause in model.cause_names if cause in distinct(points, "cause")]
    time_label = _time_label(run, model)
    # A hazard that is constant in bands accumulates in straight lines. Breslow's estimate rises in steps.
    has_bands = any(point["curve"] == "baseline_hazard" for point in curves)
    drawstyle = "default" if has_bands else "steps-post"

    figure, panels = drawing.panels(1, len(causes), height=3.0, left=0.95, gap=0.95)
    for axes, cause in zip(panels, causes, strict=True):
        for index, stratum in enumerate(strata):
            baseline = [
                point for point in points_in_order if (point["cause"], point["group"]) == (cause, stratum)
            ]
            name = drawing.label(stratum) if len(strata) > 1 else None
            drawing.line(axes, baseline, drawing.colour(index), name, drawstyle=drawstyle)
        axes.set(title=model.cause_names[cause].capitalize(), xlabel=time_label, ylabel="cumulative hazard")
        drawing.legend(axes)
    return figure


def _time_label(run: FinishedRun, model: FittedModel) -> str:
    """Name the model's time scale. A model on a registry's rates is always on age."""
    return "age" if run.model_settings(model.name).get("time_scale", "age") == "age" else "years since entry"


@report_figure
def residuals(run: FinishedRun, model: FittedModel, cause: str) -> Picture | None:
    """Draw one cause's scaled Schoenfeld residuals in bins of time, with a panel for each column."""
    points = run.curve(SCALED_SCHOENFELD.name, model.name, BY_TERM, cause=cause)
    slopes = run.rows("metrics", metric=PROPORTIONAL_HAZARDS_SLOPE.name, model=model.name, cause=cause)
    tested = [slope for slope in slopes if slope["se"]]
    clearest = sorted(tested, key=lambda slope: -abs(slope["estimate"]) / slope["se"])[:MOST_RESIDUAL_PANELS]
    columns = [slope["term"] for slope in tested if slope in clearest]
    if not (points and columns):
        return None
    rows = math.ceil(len(columns) / _PANELS_IN_A_ROW)
    in_a_row = min(len(columns), _PANELS_IN_A_ROW)
    figure, panels = drawing.panels(rows, in_a_row, height=2.5 * rows, left=0.95, gap=0.95)
    for axes in panels[len(columns) :]:
        axes.remove()

    for axes, column in zip(panels, columns, strict=False):
        bins = [point for point in points if point["group"] == column]
        log_ratios = Estimates.of(bins, drawing.CURVE_COLUMNS)
        drawing.whiskers(axes, drawing.column(bins, "x"), log_ratios, drawing.colour(0))
        (coefficient,) = run.rows("coefficients", model=model.name, fit=cause, term=column)
        axes.axhline(coefficient["estimate"], **drawing.REFERENCE_LINE)
        axes.set(title=drawing.label(column, 26), xlabel=_time_label(run, model), ylabel="log hazard ratio")
    return figure
