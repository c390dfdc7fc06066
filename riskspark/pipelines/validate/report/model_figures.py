"""The figures that set the models side by side: deciles, subgroups, ROC, decisions and concentration."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from riskspark.core.result_rows import Row
from riskspark.report import drawing, words
from riskspark.report.drawing import CURVE_COLUMNS, GREY, INK, REFERENCE_LINE, Estimates, Picture, report_figure
from riskspark.report.finished import WHOLE_COHORT, FinishedRun
from riskspark.report.landmarks import discrimination_title

MOST_IN_A_FOREST = 40
"""A forest plot shows this many of the largest groups."""

RowsByModel = dict[str, list[Row]]
"""The rows to draw for every model of the run, in the job's order."""


class _ModelCurve(NamedTuple):
    model: str
    colour: str
    points: list[Row]


def _curves(run: FinishedRun, curve: str, horizon: str | None) -> list[_ModelCurve]:
    """Return the curve of each model that has it. A model has the same colour in every figure."""
    curves = []
    for index, model in enumerate(run.models):
        points = run.curve(curve, model, horizon=horizon)
        if points:
            curves.append(_ModelCurve(model, drawing.colour(index), points))
    return curves


def _draw_curves(axes: Axes, curves: list[_ModelCurve]) -> None:
    for curve in curves:
        drawing.line(axes, curve.points, curve.colour, drawing.label(curve.model))


def _offset(index: int, models: int) -> float:
    """Return how far from its group's position a model's point goes, so that the models do not overlap."""
    return drawing.steps_from_centre(index, models) * min(0.25, 0.7 / models)


def _diagonal(axes: Axes) -> None:
    axes.axline((0, 0), slope=1, **REFERENCE_LINE)


@report_figure
def deciles(run: FinishedRun, horizon: str | None, with_ratios: bool = True) -> Picture | None:
    """Draw observed against predicted risk at a horizon and, `with_ratios`, a second panel of O/E by decile."""
    risks = _curves(run, "calibration_by_decile", horizon)
    compared = run.like_with_like()
    ratios = {model: compared.ratios(model, "decile") for model in run.models}
    has_ratios = with_ratios and any(ratios.values())
    if not risks and not has_ratios:
        return None
    if risks and has_ratios:
        figure, panels = drawing.panels(1, 2, height=3.9, width=9.0)
    else:
        figure, panels = drawing.panels(1, 1, height=3.9, width=5.0)

    if risks and horizon:
        _observed_against_predicted(panels[0], run, risks, horizon)
    if has_ratios:
        _ratios_by_decile(panels[-1], run, ratios)
        if not risks:
            drawing.legend(panels[-1])
    return figure


def _observed_against_predicted(axes: Axes, run: FinishedRun, risks: list[_ModelCurve], horizon: str) -> None:
    highest = 0.0
    for curve in risks:
        predicted = drawing.column(curve.points, "x")
        observed = Estimates.of(curve.points, CURVE_COLUMNS)
        drawing.whiskers(axes, predicted, observed, curve.colour, drawing.label(curve.model))
        smooth = run.curve("calibration_smooth", curve.model, horizon=horizon)
        drawing.line(axes, smooth, curve.colour, linewidth=1.1)
        # One wide interval must not squeeze all the points into a corner.
        upper_limits = np.minimum(observed.upper, 2 * predicted.max())
        highest = np.nanmax([highest, *predicted, *observed.value, *upper_limits])

    _diagonal(axes)
    limits = (0, min(1.12 * highest, 1.02) or 1)
    axes.set(
        title=f"Risk {words.span(horizon)}", xlabel="Predicted", ylabel="Observed", xlim=limits, ylim=limits
    )
    drawing.in_percent(axes.xaxis, axes.yaxis)
    drawing.legend(axes, "upper left")


def _ratios_by_decile(axes: Axes, run: FinishedRun, rows_by_model: RowsByModel) -> None:
    all_ratios = []
    for index, (model, rows) in enumerate(rows_by_model.items()):
        positions = drawing.column(rows, "group_order") + _offset(index, len(rows_by_model))
        ratios = Estimates.of_ratios(rows, words.RATIO_COLUMNS, run.inverted)
        drawing.whiskers(axes, positions, ratios, drawing.colour(index), drawing.label(model))
        all_ratios.append(ratios)
    drawing.ratio_scale(axes, all_ratios)
    axes.set(
        title=_ratio_title(run, rows_by_model),
        xlabel="Decile of predicted risk",
        xticks=range(1, 11),
        ylabel=run.ratio,
    )


def _ratio_title(run: FinishedRun, rows_by_model: RowsByModel) -> str:
    """Name the ratio, and the time over which it counts events."""
    periods = dict.fromkeys(words.period(row) for rows in rows_by_model.values() for row in rows)
    return f"{run.ratio} {' or '.join(periods)}"


class _ForestPanel(NamedTuple):
    title: str
    rows_by_model: RowsByModel
    shows_ratios: bool


@report_figure
def forest(run: FinishedRun, column: str, horizon: str | None) -> Picture | None:
    """Draw O/E and discrimination in each group of a column, with the whole cohort in the last row."""
    contents = _forest_panels(run, column, horizon)
    if not contents:
        return None
    # The first model that has any rows decides the order of the groups.
    first_rows = next(rows for rows in contents[0].rows_by_model.values() if rows)
    groups = [row for row in first_rows if row["grouping"] == column]
    largest = sorted(groups, key=lambda row: -(row.get("n") or 0))[:MOST_IN_A_FOREST]
    shown = [row for row in first_rows if row["grouping"] != column or row in largest]
    line_of = {(row["grouping"], row["group"]): line for line, row in enumerate(shown)}
    names = [drawing.label(words.group(row)) if row["grouping"] == column else "everyone" for row in shown]

    height = 1.2 + drawing.forest_height(len(line_of), len(run.models))
    left_margin = 0.55 + 0.085 * max(map(len, names))
    figure, panels = drawing.panels(1, len(contents), height, left=left_margin, gap=0.35)
    for axes, content in zip(panels, contents, strict=True):
        _draw_forest_panel(axes, content, line_of, run.inverted)
        axes.axhline(len(line_of) - 1.5, color=GREY, linewidth=0.5)
        axes.set(title=content.title, yticks=[], ylim=(len(names) - 0.4, -0.6))

    axis_label = drawing.label(column)
    if len(largest) < len(groups):
        axis_label += f" ({len(largest)} of {len(groups):,})"
    panels[0].set_yticks(range(len(names)), names)
    panels[0].set_ylabel(axis_label)
    if len(run.models) > 1:
        figure.legend(*panels[0].get_legend_handles_labels(), loc="lower center", ncols=4)
    return figure


def _forest_panels(run: FinishedRun, column: str, horizon: str | None) -> list[_ForestPanel]:
    """Return the panels for which the run has rows: O/E, and the AUC or, without a horizon, Harrell's C."""
    measure = {"metric": "auc", "horizon": horizon} if horizon else {"metric": "c_index"}
    ratios: RowsByModel = {model: [] for model in run.models}
    discrimination: RowsByModel = {model: [] for model in run.models}
    compared = run.like_with_like()
    for model in run.models:
        for grouping in (column, WHOLE_COHORT):
            ratios[model] += compared.ratios(model, grouping)
            discrimination[model] += run.rows("metrics", model=model, grouping=grouping, **measure)
    panels = [
        _ForestPanel(_ratio_title(run, ratios), ratios, shows_ratios=True),
        _ForestPanel(discrimination_title(horizon), discrimination, shows_ratios=False),
    ]
    return [panel for panel in panels if any(panel.rows_by_model.values())]


def _draw_forest_panel(
    axes: Axes, panel: _ForestPanel, line_of: dict[tuple[str, str | None], int], inverted: bool
) -> None:
    all_estimates = []
    for index, (model, model_rows) in enumerate(panel.rows_by_model.items()):
        rows = [row for row in model_rows if (row["grouping"], row["group"]) in line_of]
        if panel.shows_ratios:
            estimates = Estimates.of_ratios(rows, words.RATIO_COLUMNS, inverted)
        else:
            estimates = Estimates.of(rows)
        offset = _offset(index, len(panel.rows_by_model))
        positions = [line_of[row["grouping"], row["group"]] + offset for row in rows]
        drawing.whiskers(
            axes, positions, estimates, drawing.colour(index), drawing.label(model), horizontal=True
        )
        all_estimates.append(estimates)
    if panel.shows_ratios:
        drawing.ratio_scale(axes, all_estimates, horizontal=True)
    else:
        axes.axvline(0.5, **REFERENCE_LINE)


@report_figure
def roc(run: FinishedRun, horizon: str) -> Picture | None:
    """Draw each model's ROC curve, with its AUC in the legend."""
    curves = _curves(run, "roc", horizon)
    if not curves:
        return None
    figure, (axes,) = drawing.panels(1, 1, height=4.7, width=4.9)
    for curve in curves:
        auc = words.measure(run.metric("auc", curve.model, horizon=horizon))
        drawing.line(axes, curve.points, curve.colour, f"{drawing.label(curve.model, longest=18)}: {auc}")
    _diagonal(axes)
    axes.set(title=f"ROC {words.span(horizon)}", xlabel="1 - specificity", ylabel="Sensitivity")
    axes.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
    axes.legend(loc="lower right", title=words.label("auc"))
    return figure


@report_figure
def decision(run: FinishedRun, horizon: str) -> Picture | None:
    """Draw net benefit by threshold and, if models were compared, a second panel of their differences."""
    benefits = _curves(run, "net_benefit", horizon)
    if not benefits:
        return None
    differences = _curves(run, "net_benefit_difference", horizon)
    if differences:
        figure, panels = drawing.panels(1, 2, height=3.8, width=9.0, left=0.95)
        _benefit_differences(panels[1], differences)
    else:
        figure, panels = drawing.panels(1, 1, height=3.8, width=6.0, left=0.95)
    _net_benefit(panels[0], run, benefits, horizon)

    for axes in panels:
        axes.set(xlabel="Risk threshold", xlim=(0, None))
        drawing.in_percent(axes.xaxis)
        drawing.legend(axes)
    return figure


def _net_benefit(axes: Axes, run: FinishedRun, benefits: list[_ModelCurve], horizon: str) -> None:
    first = benefits[0]
    treat_all = run.curve("net_benefit_treat_all", first.model, horizon=horizon)
    treat_none = run.curve("net_benefit_treat_none", first.model, horizon=horizon)
    drawing.line(axes, treat_all, GREY, "treat all", linestyle="--")
    drawing.line(axes, treat_none, INK, "treat none", linewidth=0.8)
    _draw_curves(axes, benefits)
    # Treating everyone falls far below zero, where nothing is to be learnt.
    highest = max(point["y"] for point in treat_all + first.points) or 0.01
    limits = (-0.25 * highest, 1.12 * highest)
    axes.set(title=f"Net benefit {words.span(horizon)}", ylim=limits, ylabel="Net true positives a person")


def _benefit_differences(axes: Axes, differences: list[_ModelCurve]) -> None:
    _draw_curves(axes, differences)
    axes.axhline(0, **REFERENCE_LINE)
    reference = differences[0].points[0]["reference"]
    axes.set_title(f"Difference from {drawing.label(reference)}")


@report_figure
def concentration(run: FinishedRun, horizon: str) -> Picture | None:
    """Draw the predictiveness curve, and the proportion of cases among those at highest risk."""
    predictiveness = _curves(run, "predictiveness", horizon)
    cases_followed = _curves(run, "pcf", horizon)
    if not predictiveness and not cases_followed:
        return None
    figure, (left, right) = drawing.panels(1, 2, height=3.8)
    for curve in predictiveness:
        # Many people can share the lowest risk, so the first step reaches back to the axis.
        start = curve.points[0] | {"x": 0.0}
        drawing.line(
            left, [start, *curve.points], curve.colour, drawing.label(curve.model), drawstyle="steps-pre"
        )
    _draw_curves(right, cases_followed)

    for axes in (left, right):
        axes.set(xlim=(0, 1), ylim=(0, None))
        drawing.in_percent(axes.xaxis, axes.yaxis)
        drawing.legend(axes, "upper left")
    left.set(
        title="Predictiveness", xlabel="People at or below this risk", ylabel=f"Risk {words.span(horizon)}"
    )
    right.set(
        title="Proportion of cases followed", xlabel="People followed, from the highest risk", ylabel="Cases"
    )
    _diagonal(right)
    return figure
