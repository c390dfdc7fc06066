"""The figures of a plan job: what each scenario prevents, and what each budget buys."""

import numpy as np

from riskspark.pipelines.plan.report import listings
from riskspark.report import drawing, words
from riskspark.report.drawing import REFERENCE_LINE, Estimates, Picture, report_figure
from riskspark.report.finished import FinishedRun

MOST_GROUPS = 30
"""The figure of reductions shows only the first groups."""
MOST_SCENARIOS = len(drawing.COLOURS)
"""A job with more scenarios than there are colours has no figure of reductions."""


@report_figure
def reductions(run: FinishedRun, model: str, horizon: str) -> Picture | None:
    """Draw the mean reduction in risk and the share of cases prevented, by group and scenario."""
    scenarios = {name: listings.groups(run, model, horizon, name) for name in run.settings["scenarios"]}
    if not 0 < len(scenarios) <= MOST_SCENARIOS:
        return None
    first_scenario = next(iter(scenarios.values()))
    labels = list(first_scenario)[:MOST_GROUPS]
    titles = {
        "mean_risk_reduction": f"mean reduction in risk {words.span(horizon)}",
        "fractional_mean_reduction": "share of cases prevented",
    }
    height = 1.4 + drawing.forest_height(len(labels), len(scenarios))
    figure, (left, right) = drawing.panels(1, 2, height, left=2.2, gap=0.4)

    for axes, (metric, title) in zip((left, right), titles.items(), strict=True):
        for index, (name, groups) in enumerate(scenarios.items()):
            estimates = Estimates.of([groups[label].all_of(metric)[0] for label in labels])
            offset = 0.7 / len(scenarios) * drawing.steps_from_centre(index, len(scenarios))
            positions = np.arange(len(labels)) + offset
            drawing.whiskers(
                axes, positions, estimates, drawing.colour(index), drawing.label(name), horizontal=True
            )
        axes.axvline(0, **REFERENCE_LINE)
        tick_labels = [drawing.label(label) if axes is left else "" for label in labels]
        axes.set_yticks(range(len(labels)), tick_labels)
        axes.set(ylim=(len(labels) - 0.5, -0.5), xlabel=title)
        drawing.in_percent(axes.xaxis)
    drawing.legend_above(left, columns=MOST_SCENARIOS)
    return figure


@report_figure
def budget(run: FinishedRun, model: str, horizon: str) -> Picture | None:
    """Draw the benefit that each budget buys: at best, if assessment were free, and by treating at random."""
    best_use = run.curve("budget_benefit", model, horizon=horizon)
    if not best_use:
        return None
    free_assessment = run.curve("predicted_pcf", model, horizon=horizon)
    job_budgets = run.rows("metrics", metric="budget_benefit", model=model, horizon=horizon)

    figure, (axes,) = drawing.panels(1, 1, height=3.8, width=6.0)
    drawing.line(axes, best_use, drawing.colour(0), "the best use")
    drawing.line(axes, free_assessment, drawing.colour(1), "were assessment free", linestyle="--")
    axes.plot([0, 1], [0, 1], label="at random", **REFERENCE_LINE)
    budgets = drawing.column(job_budgets, "threshold")
    benefits = drawing.column(job_budgets, "estimate")
    axes.plot(budgets, benefits, "o", color=drawing.colour(0), markersize=5)
    axes.set(
        xlim=(0, 1), ylim=(0, 1), xlabel="budget, as a share of treating all", ylabel="share of the benefit"
    )
    drawing.in_percent(axes.xaxis, axes.yaxis)
    drawing.legend(axes, "lower right")
    return figure
