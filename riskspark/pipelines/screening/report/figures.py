"""The imputation's traces, cumulative risk by age, and the paper's eFigure."""

import numpy as np

from riskspark.pipelines.screening.report.parts import age_bands, scenario_name
from riskspark.report import drawing, words
from riskspark.report.drawing import GREY, Picture, drawn
from riskspark.report.finished import FinishedRun

MOST_TRACES = 12


@drawn
def traces(run: FinishedRun) -> Picture | None:
    points = sorted(run.rows("curves", curve="imputation_trace"), key=lambda row: row["x"])
    if not (names := sorted({row["grouping"] for row in points})[:MOST_TRACES]):
        return None
    rows = -(-len(names) // 3)
    figure, panels = drawing.panels(rows, 3, 2.3 * rows)
    for axes in panels[len(names) :]:
        axes.remove()
    for axes, name in zip(panels, names, strict=False):
        own = [row for row in points if row["grouping"] == name]
        for k, number in enumerate(sorted({row["group"] for row in own})):
            drawing.line(
                axes, [row for row in own if row["group"] == number], None, drawing.colour(k), linewidth=0.7
            )
        axes.set(title=drawing.label(name), xlabel="sweep")
        axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return figure


@drawn
def by_age(run: FinishedRun, model: str, horizon: str) -> Picture | None:
    rows, bands = run.rows("metrics", model=model, horizon=horizon, grouping="age_band"), age_bands(run, model)
    if not rows:
        return None
    figure, (axes,) = drawing.panels(1, 1, 3.2)
    values = {(row["scenario"], row["metric"], row["group"]): row["estimate"] for row in rows}
    scenarios = sorted({row["scenario"] for row in rows}, key=lambda name: float(name[6:]))
    for k, name in enumerate(scenarios):
        parts = [
            [values[name, f"cumulative_risk{part}", band] for band in bands]
            for part in ("", "_lower_quartile", "_upper_quartile")
        ]
        at = np.arange(len(bands)) + 0.5 * (k - (len(scenarios) - 1) / 2) / len(scenarios)
        drawing.whiskers(axes, at, np.array(parts, dtype=np.float64), drawing.colour(k), scenario_name(name))
    axes.set_xticks(range(len(bands)), bands)
    axes.set(xlabel="age at the first screen", ylabel=f"risk {words.span(horizon)}", ylim=(0, None))
    drawing.in_percent(axes.yaxis)
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=6, borderaxespad=0)
    return figure


@drawn
def deciles(run: FinishedRun, model: str) -> Picture | None:
    rows = [
        row
        for row in run.rows("calibration", model=model, grouping="decile")
        if row["n"] and row["oe"] is not None
    ]
    if not rows:
        return None
    figure, (axes,) = drawing.panels(1, 1, 4.2, width=4.8)
    n, expected, *ratios = drawing.columns_of(rows, "n", "expected", "oe", "oe_lower", "oe_upper")
    drawing.whiskers(axes, expected / n, observed := np.array(ratios) * expected / n, drawing.colour(0))
    top = 1.05 * max(np.nanmax(observed), (expected / n).max())
    axes.plot([0, top], [0, top], color=GREY, linewidth=0.8, zorder=0)
    axes.set(xlabel="expected at one exam", ylabel="observed", xlim=(0, top), ylim=(0, top))
    drawing.in_percent(axes.xaxis, axes.yaxis)
    return figure
