"""A plan job's figures."""

import numpy as np

from riskspark.pipelines.plan.report import parts as plan_parts
from riskspark.report import drawing, words
from riskspark.report.drawing import GREY, Picture, drawn
from riskspark.report.finished import FinishedRun

MOST_GROUPS, MOST_SCENARIOS = 30, 6


@drawn
def reductions(run: FinishedRun, model: str, horizon: str) -> Picture | None:
    each = {name: plan_parts.groups(run, model, horizon, name) for name in run.settings["scenarios"]}
    if not 0 < len(each) <= MOST_SCENARIOS:
        return None
    labels = list(next(iter(each.values())))[:MOST_GROUPS]
    figure, panels = drawing.panels(1, 2, 1.4 + len(labels) * (0.16 + 0.08 * len(each)), left=2.2, gap=0.4)
    titles = {
        "mean_risk_reduction": f"mean reduction in risk {words.span(horizon)}",
        "fractional_mean_reduction": "share of cases prevented",
    }
    for axes, (metric, title) in zip(panels, titles.items(), strict=True):
        for k, (name, groups) in enumerate(each.items()):
            rows = [next(row for row in groups[label] if row["metric"] == metric) for label in labels]
            at = np.arange(len(labels)) + 0.7 / len(each) * (k - (len(each) - 1) / 2)
            values = drawing.columns_of(rows, "estimate", "lower", "upper")
            drawing.whiskers(axes, at, values, drawing.colour(k), drawing.label(name), across=True)
        axes.axvline(0, color=GREY, linewidth=0.8, zorder=0)
        axes.set_yticks(range(len(labels)), [drawing.label(it) * (axes is panels[0]) for it in labels])
        axes.set(ylim=(len(labels) - 0.5, -0.5), xlabel=title)
        drawing.in_percent(axes.xaxis)
    panels[0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=MOST_SCENARIOS, borderaxespad=0)
    return figure


@drawn
def budget(run: FinishedRun, model: str, horizon: str) -> Picture | None:
    if not (best := run.curve("budget_benefit", model, horizon=horizon)):
        return None
    figure, (axes,) = drawing.panels(1, 1, 3.8, width=6.0)
    drawing.line(axes, best, "the best use", drawing.colour(0))
    drawing.line(
        axes,
        run.curve("predicted_pcf", model, horizon=horizon),
        "were assessment free",
        drawing.colour(1),
        linestyle="--",
    )
    axes.plot([0, 1], [0, 1], color=GREY, linewidth=0.8, label="at random", zorder=0)
    chosen = run.rows("metrics", metric="budget_benefit", model=model, horizon=horizon)
    axes.plot(*drawing.columns_of(chosen, "threshold", "estimate"), "o", color=drawing.colour(0), markersize=5)
    axes.set(
        xlim=(0, 1), ylim=(0, 1), xlabel="budget, as a share of treating all", ylabel="share of the benefit"
    )
    drawing.in_percent(axes.xaxis, axes.yaxis)
    drawing.legend(axes, "lower right")
    return figure
