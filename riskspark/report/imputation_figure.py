"""The figure by which a reader judges whether the chains of an imputation have settled."""

import math

from matplotlib.ticker import MaxNLocator

from riskspark.report import drawing
from riskspark.report.drawing import Picture, report_figure
from riskspark.report.finished import FinishedRun, distinct

MOST_VARIABLES = 12
_COLUMNS = 3
_ROW_HEIGHT = 2.3


@report_figure
def traces(run: FinishedRun) -> Picture | None:
    """Draw a panel for each imputed variable, with a line for each set's mean through the sweeps."""
    points = sorted(run.rows("curves", curve="imputation_trace"), key=lambda point: point["x"])
    variables = sorted(distinct(points, "grouping"))[:MOST_VARIABLES]
    if not variables:
        return None
    rows = math.ceil(len(variables) / _COLUMNS)
    figure, panels = drawing.panels(rows, _COLUMNS, height=_ROW_HEIGHT * rows)
    for unused in panels[len(variables) :]:
        unused.remove()

    for axes, variable in zip(panels, variables, strict=False):
        variable_points = [point for point in points if point["grouping"] == variable]
        for index, imputed_set in enumerate(sorted(distinct(variable_points, "group"))):
            chain = [point for point in variable_points if point["group"] == imputed_set]
            drawing.line(axes, chain, drawing.colour(index), linewidth=0.7)
        axes.set(title=drawing.label(variable), xlabel="sweep")
        ticks = axes.xaxis.get_major_locator()
        assert isinstance(ticks, MaxNLocator)
        ticks.set_params(integer=True)
    return figure
