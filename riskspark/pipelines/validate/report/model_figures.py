"""Figures that set the models side by side: deciles, subgroups, ROC, decisions, concentration."""

import numpy as np
from matplotlib.axes import Axes

from riskspark.core.result_rows import Row
from riskspark.report import drawing as draw
from riskspark.report import words
from riskspark.report.drawing import GREY, INK, Picture, colour, drawn, label
from riskspark.report.finished import FinishedRun

MOST_IN_A_FOREST = 40
_OE, _ESTIMATE = ("oe", "oe_lower", "oe_upper"), ("estimate", "lower", "upper")


def _curves(run: FinishedRun, curve: str, horizon: str | None) -> list[tuple[str, str, list[Row]]]:
    """Each model that has this curve, its colour, and the points."""
    found = [(model, colour(k), run.curve(curve, model, horizon=horizon)) for k, model in enumerate(run.models)]
    return [each for each in found if each[2]]


def _aside(run: FinishedRun, index: int) -> float:
    """How far from its row a model's point goes."""
    return (index - (len(run.models) - 1) / 2) * min(0.25, 0.7 / len(run.models))


def _diagonal(axes: Axes) -> None:
    axes.axline((0, 0), slope=1, color=GREY, linewidth=0.8, zorder=0)


@drawn
def deciles(run: FinishedRun, horizon: str | None, with_ratios: bool = True) -> Picture | None:
    points, ratios = (
        _curves(run, "calibration_by_decile", horizon),
        [run.ratios(m, "decile") * with_ratios for m in run.models],
    )
    if not (count := bool(points) + any(ratios)):
        return None
    figure, axes = draw.panels(1, count, 3.9, width=9.0 if count > 1 else 5.0)
    top = 0.0
    for model, tint, rows in points:
        x, *observed = draw.columns_of(rows, "x", "y", "lower", "upper")
        draw.whiskers(axes[0], x, np.array(observed), tint, label(model))
        draw.line(axes[0], run.curve("calibration_smooth", model, horizon=horizon), None, tint, linewidth=1.1)
        top = np.nanmax([top, *x, *observed[0], *np.minimum(observed[2], 2 * x.max())])
    if points and horizon:
        _diagonal(axes[0])
        limits = (0, min(1.12 * top, 1.02) or 1)
        axes[0].set(
            title=f"Risk {words.span(horizon)}", xlabel="Predicted", ylabel="Observed", xlim=limits, ylim=limits
        )
        draw.in_percent(axes[0].xaxis, axes[0].yaxis)
        draw.legend(axes[0], "upper left")
    if any(ratios):
        for index, (model, rows) in enumerate(zip(run.models, ratios, strict=True)):
            at = draw.columns_of(rows, "group_order")[0] + _aside(run, index)
            draw.whiskers(axes[-1], at, draw.ratios_of(rows, _OE, run.inverted), colour(index), label(model))
        draw.ratio_scale(axes[-1], draw.ratios_of([row for rows in ratios for row in rows], _OE, run.inverted))
        axes[-1].set(
            title=f"{run.ratio} by decile",
            xlabel="Decile of predicted risk",
            xticks=range(1, 11),
            ylabel=run.ratio,
        )
        if not points:
            draw.legend(axes[-1])
    return figure


@drawn
def forest(run: FinishedRun, column: str, horizon: str | None) -> Picture | None:
    def discrimination(model: str, grouping: str) -> list[Row]:
        about = {"metric": "auc", "horizon": horizon} if horizon else {"metric": "c_index"}
        return run.rows("metrics", model=model, grouping=grouping, **about)

    sides = {
        run.ratio: [run.ratios(m, column) + run.ratios(m, "overall") for m in run.models],
        f"AUC {words.span(horizon)}" if horizon else "Harrell's C": [
            discrimination(m, column) + discrimination(m, "overall") for m in run.models
        ],
    }
    sides = {title: rows for title, rows in sides.items() if any(rows)}
    if not sides:
        return None
    first = next(rows for rows in next(iter(sides.values())) if rows)
    groups = [row for row in first if row["grouping"] == column]
    largest = sorted(groups, key=lambda row: -(row.get("n") or 0))[:MOST_IN_A_FOREST]
    shown = [row for row in first if row["grouping"] != column or any(row is other for other in largest)]
    place = {(row["grouping"], row["group"]): k for k, row in enumerate(shown)}
    names = [label(words.group(row)) if row["grouping"] == column else "everyone" for row in shown]
    height = 1.2 + len(place) * (0.16 + 0.08 * len(run.models))
    figure, axes = draw.panels(1, len(sides), height, left=0.55 + 0.085 * max(map(len, names)), gap=0.35)
    for each, (title, by_model) in zip(axes, sides.items(), strict=True):
        all_values = []
        for index, (model, rows) in enumerate(zip(run.models, by_model, strict=True)):
            rows = [row for row in rows if (row["grouping"], row["group"]) in place]
            values = (
                draw.ratios_of(rows, _OE, run.inverted)
                if title == run.ratio
                else draw.columns_of(rows, *_ESTIMATE)
            )
            at = [place[row["grouping"], row["group"]] + _aside(run, index) for row in rows]
            draw.whiskers(each, at, values, colour(index), label(model), across=True)
            all_values.append(values)
        if title == run.ratio:
            draw.ratio_scale(each, np.hstack(all_values), across=True)
        else:
            each.axvline(0.5, color=GREY, linewidth=0.8, zorder=0)
        each.axhline(len(place) - 1.5, color=GREY, linewidth=0.5)
        each.set(title=title, yticks=[], ylim=(len(names) - 0.4, -0.6))
    axes[0].set_yticks(range(len(names)), names)
    of = f" ({len(largest)} of {len(groups):,})" * (len(largest) < len(groups))
    axes[0].set_ylabel(label(column) + of)
    if len(run.models) > 1:
        figure.legend(*axes[0].get_legend_handles_labels(), loc="lower center", ncols=4)
    return figure


@drawn
def roc(run: FinishedRun, horizon: str) -> Picture | None:
    if not (curves := _curves(run, "roc", horizon)):
        return None
    figure, (axes,) = draw.panels(1, 1, 4.7, width=4.9)
    for model, tint, points in curves:
        area = words.measure(run.metric("auc", model, horizon=horizon))
        draw.line(axes, points, f"{label(model, 18)}: {area}", tint)
    _diagonal(axes)
    axes.set(
        title=f"ROC {words.span(horizon)}",
        xlabel="1 - specificity",
        ylabel="Sensitivity",
        xlim=(0, 1),
        ylim=(0, 1),
    )
    axes.set_aspect("equal")
    axes.legend(loc="lower right", title="AUC")
    return figure


@drawn
def decision(run: FinishedRun, horizon: str) -> Picture | None:
    curves, gaps = _curves(run, "net_benefit", horizon), _curves(run, "net_benefit_difference", horizon)
    if not curves:
        return None
    figure, axes = draw.panels(1, 1 + bool(gaps), 3.8, width=9.0 if gaps else 6.0, left=0.95)
    everyone = run.curve("net_benefit_treat_all", curves[0][0], horizon=horizon)
    draw.line(axes[0], everyone, "treat all", GREY, linestyle="--")
    draw.line(
        axes[0],
        run.curve("net_benefit_treat_none", curves[0][0], horizon=horizon),
        "treat none",
        INK,
        linewidth=0.8,
    )
    for model, tint, points in curves:
        draw.line(axes[0], points, label(model), tint)
    top = max(point["y"] for point in everyone + curves[0][2]) or 0.01
    axes[0].set(
        title=f"Net benefit {words.span(horizon)}",
        ylim=(-0.25 * top, 1.12 * top),
        ylabel="Net true positives a person",
    )
    for model, tint, points in gaps:
        draw.line(axes[1], points, label(model), tint)
    if gaps:
        axes[1].axhline(0, color=GREY, linewidth=0.8, zorder=0)
        axes[1].set_title(f"Difference from {label(gaps[0][2][0]['reference'])}")
    for each in axes:
        each.set(xlabel="Risk threshold", xlim=(0, None))
        draw.in_percent(each.xaxis)
        draw.legend(each)
    return figure


@drawn
def concentration(run: FinishedRun, horizon: str) -> Picture | None:
    sides = [_curves(run, curve, horizon) for curve in ("predictiveness", "pcf")]
    if not any(sides):
        return None
    figure, axes = draw.panels(1, 2, 3.8)
    for each, curves in zip(axes, sides, strict=True):
        for model, tint, points in curves:
            if each is axes[0]:  # the lowest risk can be that of many people
                draw.line(each, [points[0] | {"x": 0.0}, *points], label(model), tint, drawstyle="steps-pre")
            else:
                draw.line(each, points, label(model), tint)
        each.set(xlim=(0, 1), ylim=(0, None))
        draw.in_percent(each.xaxis, each.yaxis)
        draw.legend(each, "upper left")
    axes[0].set(
        title="Predictiveness", xlabel="People at or below this risk", ylabel=f"Risk {words.span(horizon)}"
    )
    axes[1].set(
        title="Proportion of cases followed", xlabel="People followed, from the highest risk", ylabel="Cases"
    )
    _diagonal(axes[1])
    return figure
