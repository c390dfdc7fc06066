"""Calibration through follow-up time, after Figure 2 of Brentnall & Cuzick."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from riskspark.core.result_rows import Row
from riskspark.report import drawing as draw
from riskspark.report.drawing import COLOURS, INK, Picture, drawn
from riskspark.report.finished import FinishedRun

Curves = Callable[[str], list[Row]]
_EXPECTED, _OTHER = COLOURS[1], COLOURS[2]


def _against(axes: Axes, curves: Curves, name: str, observed: str, expected: dict[str, str]) -> None:
    draw.line(axes, curves(f"observed_{name}"), observed, INK)
    for (curve, text), tint, dashes in zip(expected.items(), (_EXPECTED, _OTHER), ("--", ":"), strict=False):
        points = curves(f"expected_{curve}")
        draw.line(
            axes,
            points,
            text,
            tint,
            **({"marker": "D", "linestyle": ""} if len(points) < 5 else {"linestyle": dashes}),
        )
    axes.set_xlim(left=0)
    axes.set_ylim(bottom=0)
    draw.legend(axes, "upper left")


def _ratio(axes: Axes, run: FinishedRun, curves: Curves, names: dict[str, str | None]) -> None:
    """The band is that of the first."""
    for index, (name, text) in enumerate(names.items()):
        points = curves(f"oe_{name}")
        (x,), values = (
            draw.columns_of(points, "x"),
            draw.ratios_of(points, ("y", "lower", "upper"), run.inverted),
        )
        axes.plot(x, values[0], color=_OTHER if index else INK, linestyle=":" if index else "-", label=text)
        if not index:
            axes.fill_between(x, values[1], values[2], color=INK, alpha=0.15, linewidth=0)
            draw.ratio_scale(axes, values)
    axes.set_xlim(left=0)
    axes.set_ylabel(run.ratio)
    draw.legend(axes)


@drawn
def follow_up(
    run: FinishedRun, model: str, grouping: str = "overall", group: str | None = "all"
) -> Picture | None:
    curves: Curves = partial(run.curve, model=model, grouping=grouping, group=group, cause="disease")
    if not curves("observed_hazard"):
        return None
    if not curves("expected_hazard"):
        return absolute_risk(run, model, grouping, group)
    figure, axes = draw.panels(3, 2, 8.4)
    x, *observed = draw.columns_of(curves("observed_in_year"), "x", "y", "lower", "upper")
    draw.whiskers(axes[0], x, np.array(observed), INK, "observed")
    draw.line(axes[0], curves("expected_in_year"), "expected", _EXPECTED, linestyle="--")
    axes[0].set_xlim(left=0)
    axes[0].set_ylim(bottom=0)
    draw.legend(axes[0])
    _against(axes[1], curves, "count", "observed", {"count": "expected"})
    _against(axes[2], curves, "hazard", "Nelson-Aalen", {"hazard": "expected"})
    both = {"net_risk_at_entry": "everyone at entry", "net_risk_at_risk": "those at risk"}
    _against(
        axes[3], curves, "net_risk", "Kaplan-Meier", {name: f"expected, {text}" for name, text in both.items()}
    )
    draw.in_percent(axes[3].yaxis)
    _ratio(axes[4], run, curves, {"hazard": None})
    _ratio(axes[5], run, curves, {**both})
    titles = ["Cases each year", "Cumulative cases", "Cumulative hazard", "Net risk"]
    titles += [f"{run.ratio} of cumulative hazard", f"{run.ratio} of net risk"]
    for each, letter, title in zip(axes, "abcdef", titles, strict=True):
        each.set(title=f"({letter}) {title}", xlabel="Years of follow-up")
    return figure


@drawn
def absolute_risk(
    run: FinishedRun, model: str, grouping: str = "overall", group: str | None = "all"
) -> Picture | None:
    """Overall, and then in the lowest and the highest decile."""
    deciles = (
        run.rows("curves", model=model, curve="observed_hazard", grouping="decile")
        if grouping == "overall"
        else []
    )
    places = [(grouping, group), *(("decile", k) for k in sorted({row["group"] for row in deciles}, key=int))]
    if not run.curve("observed_absolute_risk", model, grouping=grouping, group=group):
        return None
    has_hazards = bool(run.curve("expected_hazard", model, grouping=grouping, group=group))
    figure, axes = draw.panels(1 + has_hazards, len(places), 5.4 if has_hazards else 3.0)
    for index, (name, its_group) in enumerate(places):
        curves: Curves = partial(run.curve, model=model, grouping=name, group=its_group, cause="disease")
        _against(axes[index], curves, "absolute_risk", "Aalen-Johansen", {"absolute_risk": "mean predicted"})
        draw.in_percent(axes[index].yaxis)
        title = (
            "Everyone"
            if name == "overall"
            else draw.label(f"Decile {its_group}" if index else f"{name} {its_group}")
        )
        axes[index].set(title=title, xlabel="Years of follow-up", ylabel="Absolute risk")
        if has_hazards:
            below = axes[index + len(places)]
            _ratio(below, run, curves, {"hazard": "cumulative hazard", "absolute_risk": "absolute risk"})
            below.set_xlabel("Years of follow-up")
    return figure
