"""The figures of a screening job: cumulative risk by age, and calibration at one exam."""

import numpy as np

from riskspark.core.arrays import Floats
from riskspark.pipelines.screening.report import listings
from riskspark.report import drawing, words
from riskspark.report.drawing import REFERENCE_LINE, Estimates, Picture, report_figure
from riskspark.report.finished import FinishedRun, distinct


@report_figure
def risk_by_age(run: FinishedRun, model: str, horizon: str) -> Picture | None:
    """Draw the mean and quartiles of cumulative risk in each age band, for each screening interval."""
    rows = run.rows("metrics", model=model, horizon=horizon, grouping="age_band")
    if not rows:
        return None
    bands = listings.age_bands(run, model)
    scenarios = sorted(distinct(rows, "scenario"), key=listings.years_between_screens)
    row_of = {(row["scenario"], row["metric"], row["group"]): row for row in rows}

    def in_each_band(scenario: str, metric: str) -> Floats:
        return drawing.column([row_of[scenario, metric, band] for band in bands], "estimate")

    figure, (axes,) = drawing.panels(1, 1, height=3.2)
    for index, scenario in enumerate(scenarios):
        risks = Estimates(*(in_each_band(scenario, metric) for metric in listings.MEAN_AND_QUARTILES))
        offset = 0.5 * drawing.steps_from_centre(index, len(scenarios)) / len(scenarios)
        positions = np.arange(len(bands)) + offset
        drawing.whiskers(axes, positions, risks, drawing.colour(index), listings.scenario_name(scenario))
    axes.set_xticks(range(len(bands)), bands)
    axes.set(xlabel="age at the first screen", ylabel=f"risk {words.span(horizon)}", ylim=(0, None))
    drawing.in_percent(axes.yaxis)
    drawing.legend_above(axes, columns=6)
    return figure


@report_figure
def deciles(run: FinishedRun, model: str) -> Picture | None:
    """Draw observed against expected risk at one exam in each decile, as in Sprague's eFigure.

    The observed risk and its limits are O/E and its limits, times the expected risk.
    """
    rows = run.rows("calibration", model=model, grouping="decile")
    rows = [row for row in rows if row["n"] and row["oe"] is not None]
    if not rows:
        return None
    exams = np.array([listings.exams_behind(run, row) for row in rows], dtype=np.float64)
    expected_cases = drawing.column(rows, "expected")
    expected_risk = expected_cases / exams
    ratios = Estimates.of(rows, words.RATIO_COLUMNS)
    observed_risk = Estimates(*(ratio * expected_cases / exams for ratio in ratios))

    figure, (axes,) = drawing.panels(1, 1, height=4.2, width=4.8)
    drawing.whiskers(axes, expected_risk, observed_risk, drawing.colour(0))
    top = 1.05 * max(np.nanmax(observed_risk), expected_risk.max())
    axes.plot([0, top], [0, top], **REFERENCE_LINE)
    axes.set(xlabel="expected at one exam", ylabel="observed", xlim=(0, top), ylim=(0, top))
    drawing.in_percent(axes.xaxis, axes.yaxis)
    return figure
