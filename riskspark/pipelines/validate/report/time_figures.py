"""The figures of calibration through follow-up time, after Figure 2 of Brentnall & Cuzick."""

from dataclasses import dataclass

from matplotlib.axes import Axes

from riskspark.core.result_rows import Row
from riskspark.report import drawing
from riskspark.report.drawing import COLOURS, CURVE_COLUMNS, INK, Estimates, Picture, report_figure
from riskspark.report.finished import WHOLE_COHORT, FinishedRun, distinct

_EXPECTED_COLOUR = COLOURS[1]
_ALTERNATIVE_COLOUR = COLOURS[2]
_FEWEST_POINTS_IN_A_LINE = 5
"""A model that gives risks at only a few horizons is drawn as markers, since nothing is known between them."""
_TIME_LABEL = "Years of follow-up"


@dataclass(frozen=True)
class _GroupCurves:
    """The curves of the disease for one model, in one group of people."""

    run: FinishedRun
    model: str
    grouping: str
    group: str | None

    def __getitem__(self, curve: str) -> list[Row]:
        return self.run.curve(curve, self.model, self.grouping, group=self.group, cause="disease")


@report_figure
def follow_up(
    run: FinishedRun, model: str, grouping: str = WHOLE_COHORT, group: str | None = "all"
) -> Picture | None:
    """Draw the six panels of Brentnall & Cuzick's Figure 2. A model without hazards gets `absolute_risk`."""
    curves = _GroupCurves(run, model, grouping, group)
    if not curves["observed_hazard"]:
        return None
    if not curves["expected_hazard"]:
        return absolute_risk(run, model, grouping, group)

    figure, panels = drawing.panels(3, 2, height=8.4)
    yearly, cumulative, hazard, net_risk, hazard_ratio, net_risk_ratio = panels
    _cases_each_year(yearly, curves)
    _observed_and_expected(cumulative, curves, {"observed_count": "observed", "expected_count": "expected"})
    _observed_and_expected(hazard, curves, {"observed_hazard": "Nelson-Aalen", "expected_hazard": "expected"})
    net_risks = {
        "observed_net_risk": "Kaplan-Meier",
        "expected_net_risk_at_entry": "expected, everyone at entry",
        "expected_net_risk_at_risk": "expected, those at risk",
    }
    _observed_and_expected(net_risk, curves, net_risks)
    drawing.in_percent(net_risk.yaxis)
    _ratios(hazard_ratio, curves, {"oe_hazard": None})
    _ratios(
        net_risk_ratio,
        curves,
        {"oe_net_risk_at_entry": "everyone at entry", "oe_net_risk_at_risk": "those at risk"},
    )

    titles = [
        "(a) Cases each year",
        "(b) Cumulative cases",
        "(c) Cumulative hazard",
        "(d) Net risk",
        f"(e) {run.ratio} of cumulative hazard",
        f"(f) {run.ratio} of net risk",
    ]
    for axes, title in zip(panels, titles, strict=True):
        axes.set(title=title, xlabel=_TIME_LABEL)
    return figure


@report_figure
def absolute_risk(
    run: FinishedRun, model: str, grouping: str = WHOLE_COHORT, group: str | None = "all"
) -> Picture | None:
    """Draw observed and predicted absolute risk through time, with their ratio below if the model has hazards.

    The whole cohort is followed by its lowest and its highest decile. Any other group stands alone.
    """
    curves = _GroupCurves(run, model, grouping, group)
    if not run.curve("observed_absolute_risk", model, grouping, group=group):
        return None
    if grouping == WHOLE_COHORT:
        columns = {"Everyone": curves}
        decile_points = run.rows("curves", model=model, curve="observed_hazard", grouping="decile")
        for decile in sorted(distinct(decile_points, "group"), key=int):
            columns[f"Decile {decile}"] = _GroupCurves(run, model, "decile", decile)
    else:
        columns = {drawing.label(f"{grouping} {group}"): curves}

    has_hazards = bool(run.curve("expected_hazard", model, grouping, group=group))
    if has_hazards:
        figure, panels = drawing.panels(2, len(columns), height=5.4)
    else:
        figure, panels = drawing.panels(1, len(columns), height=3.0)
    risks = {"observed_absolute_risk": "Aalen-Johansen", "expected_absolute_risk": "mean predicted"}
    for index, (title, column_curves) in enumerate(columns.items()):
        above = panels[index]
        _observed_and_expected(above, column_curves, risks)
        drawing.in_percent(above.yaxis)
        above.set(title=title, xlabel=_TIME_LABEL, ylabel="Absolute risk")
        if has_hazards:
            below = panels[len(columns) + index]
            _ratios(
                below, column_curves, {"oe_hazard": "cumulative hazard", "oe_absolute_risk": "absolute risk"}
            )
            below.set_xlabel(_TIME_LABEL)
    return figure


def _cases_each_year(axes: Axes, curves: _GroupCurves) -> None:
    observed = curves["observed_in_year"]
    drawing.whiskers(
        axes, drawing.column(observed, "x"), Estimates.of(observed, CURVE_COLUMNS), INK, "observed"
    )
    drawing.line(axes, curves["expected_in_year"], _EXPECTED_COLOUR, "expected", linestyle="--")
    axes.set_xlim(left=0)
    axes.set_ylim(bottom=0)
    drawing.legend(axes)


def _observed_and_expected(axes: Axes, curves: _GroupCurves, labels: dict[str, str]) -> None:
    """Draw an observed curve and one or two expected ones. `labels` names them, in that order."""
    observed, *expected = labels
    drawing.line(axes, curves[observed], INK, labels[observed])
    styles = [(_EXPECTED_COLOUR, "--"), (_ALTERNATIVE_COLOUR, ":")]
    for curve, (colour, linestyle) in zip(expected, styles, strict=False):
        points = curves[curve]
        if len(points) < _FEWEST_POINTS_IN_A_LINE:
            drawing.line(axes, points, colour, labels[curve], marker="D", linestyle="")
        else:
            drawing.line(axes, points, colour, labels[curve], linestyle=linestyle)
    axes.set_xlim(left=0)
    axes.set_ylim(bottom=0)
    drawing.legend(axes, "upper left")


def _ratios(axes: Axes, curves: _GroupCurves, labels: dict[str, str | None]) -> None:
    """Draw curves of O/E on a log scale. The first is solid, has the band and sets the scale."""
    for index, (curve, label) in enumerate(labels.items()):
        points = curves[curve]
        years = drawing.column(points, "x")
        ratios = Estimates.of_ratios(points, CURVE_COLUMNS, curves.run.inverted)
        if index == 0:
            axes.plot(years, ratios.value, color=INK, linestyle="-", label=label)
            drawing.band(axes, years, ratios, INK)
            drawing.ratio_scale(axes, [ratios])
        else:
            axes.plot(years, ratios.value, color=_ALTERNATIVE_COLOUR, linestyle=":", label=label)
    axes.set_xlim(left=0)
    axes.set_ylabel(curves.run.ratio)
    drawing.legend(axes)
