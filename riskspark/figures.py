"""The report's figures, for notebooks. Each is a Matplotlib figure, which shows itself and has `savefig`."""

from pathlib import Path

from matplotlib.figure import Figure

from riskspark.core.errors import JobError
from riskspark.core.horizons import Horizon
from riskspark.pipelines.reporting.stored import finished_run
from riskspark.pipelines.results import Results
from riskspark.pipelines.validate.report import model_figures, time_figures
from riskspark.report.finished import FinishedRun, distinct

__all__ = ["absolute_risk", "concentration", "deciles", "decision", "follow_up", "forest", "roc"]


def follow_up(
    results: Results | str | Path,
    model: str | None = None,
    *,
    grouping: str = "overall",
    group: str | float | None = "all",
    ratio: str | None = None,
    run_id: str | None = None,
    landmark: float | str | None = None,
) -> Figure:
    """Draw a model's calibration through follow-up time: the six panels of Brentnall & Cuzick's Figure 2.

    The panels set observed against expected cases, cumulative hazard and net risk, and show their ratios. A
    model without hazards gets the figure of `absolute_risk`.

    results: What a job such as `validate` returned, or the path of its output.
    model: The name of the model. By default it is the job's first.
    grouping: "overall", "decile", or one of the job's `group_by` columns.
    group: The group within `grouping`: "all", the lowest or the highest decile, or a value of the column.
    ratio: "O/E" or "E/O". By default it is the job's `report_ratio`.
    run_id: The run to read from an output. By default it is the latest validation.
    landmark: The landmark, such as 2 or "age:60", if the run has landmarks. By default it is the first.
    """
    run = _chosen_run(results, run_id, landmark, ratio)
    model = run.choose("model", model, run.models)
    group_name = None if group is None else str(group)
    _check_group_has_curves(run, model, grouping, group_name)
    return _required(time_figures.follow_up(run, model, grouping, group_name), analysis="time_curves")


def absolute_risk(
    results: Results | str | Path,
    model: str | None = None,
    *,
    ratio: str | None = None,
    run_id: str | None = None,
    landmark: float | str | None = None,
) -> Figure:
    """Draw Aalen-Johansen against mean predicted risk through time: overall, and in the two extreme deciles.

    results: What a job such as `validate` returned, or the path of its output.
    model: The name of the model. By default it is the job's first.
    ratio: "O/E" or "E/O". By default it is the job's `report_ratio`.
    run_id: The run to read from an output. By default it is the latest validation.
    landmark: The landmark, such as 2 or "age:60", if the run has landmarks. By default it is the first.
    """
    run = _chosen_run(results, run_id, landmark, ratio)
    model = run.choose("model", model, run.models)
    return _required(time_figures.absolute_risk(run, model), analysis="time_curves")


def deciles(
    results: Results | str | Path,
    horizon: float | str | None = None,
    *,
    ratio: str | None = None,
    run_id: str | None = None,
    landmark: float | str | None = None,
) -> Figure:
    """Draw observed against predicted risk, by decile and as a smooth curve, and O/E by decile.

    results: What a job such as `validate` returned, or the path of its output.
    horizon: The horizon, in years. By default it is the job's first that is not an age.
    ratio: "O/E" or "E/O". By default it is the job's `report_ratio`.
    run_id: The run to read from an output. By default it is the latest validation.
    landmark: The landmark, such as 2 or "age:60", if the run has landmarks. By default it is the first.
    """
    run = _chosen_run(results, run_id, landmark, ratio)
    figure = model_figures.deciles(run, _horizon_if_any(run, horizon))
    return _required(figure, analysis="calibration or horizon_calibration")


def forest(
    results: Results | str | Path,
    column: str | None = None,
    horizon: float | str | None = None,
    *,
    ratio: str | None = None,
    run_id: str | None = None,
    landmark: float | str | None = None,
) -> Figure:
    """Draw O/E and the AUC in each group of a column, or in its 40 largest groups.

    A run whose horizons are all ages has Harrell's C in place of the AUC.

    results: What a job such as `validate` returned, or the path of its output.
    column: One of the job's `group_by` columns. By default it is the first.
    horizon: The horizon, in years. By default it is the job's first that is not an age.
    ratio: "O/E" or "E/O". By default it is the job's `report_ratio`.
    run_id: The run to read from an output. By default it is the latest validation.
    landmark: The landmark, such as 2 or "age:60", if the run has landmarks. By default it is the first.
    """
    run = _chosen_run(results, run_id, landmark, ratio)
    column = run.choose("group_by column", column, run.settings.get("group_by", []))
    figure = model_figures.forest(run, column, _horizon_if_any(run, horizon))
    return _required(figure, analysis="calibration or discrimination")


def roc(
    results: Results | str | Path,
    horizon: float | str | None = None,
    *,
    run_id: str | None = None,
    landmark: float | str | None = None,
) -> Figure:
    """Draw each model's ROC curve, with its AUC in the legend.

    results: What a job such as `validate` returned, or the path of its output.
    horizon: The horizon, in years. By default it is the job's first that is not an age.
    run_id: The run to read from an output. By default it is the latest validation.
    landmark: The landmark, such as 2 or "age:60", if the run has landmarks. By default it is the first.
    """
    run = _chosen_run(results, run_id, landmark)
    return _required(model_figures.roc(run, _horizon(run, horizon)), analysis="discrimination")


def decision(
    results: Results | str | Path,
    horizon: float | str | None = None,
    *,
    run_id: str | None = None,
    landmark: float | str | None = None,
) -> Figure:
    """Draw net benefit against treating all and none, and each later model's difference from the first.

    results: What a job such as `validate` returned, or the path of its output.
    horizon: The horizon, in years. By default it is the job's first that is not an age.
    run_id: The run to read from an output. By default it is the latest validation.
    landmark: The landmark, such as 2 or "age:60", if the run has landmarks. By default it is the first.
    """
    run = _chosen_run(results, run_id, landmark)
    return _required(model_figures.decision(run, _horizon(run, horizon)), analysis="decisions")


def concentration(
    results: Results | str | Path,
    horizon: float | str | None = None,
    *,
    run_id: str | None = None,
    landmark: float | str | None = None,
) -> Figure:
    """Draw the predictiveness curve, and the proportion of cases among the people at highest risk.

    results: What a job such as `validate` returned, or the path of its output.
    horizon: The horizon, in years. By default it is the job's first that is not an age.
    run_id: The run to read from an output. By default it is the latest validation.
    landmark: The landmark, such as 2 or "age:60", if the run has landmarks. By default it is the first.
    """
    run = _chosen_run(results, run_id, landmark)
    return _required(model_figures.concentration(run, _horizon(run, horizon)), analysis="concentration")


def _chosen_run(
    results: Results | str | Path, run_id: str | None, landmark: float | str | None, ratio: str | None = None
) -> FinishedRun:
    """Return the run, narrowed to one landmark if it has any."""
    run = finished_run(results, run_id, ratio)
    if landmark is None and not run.landmarks:
        return run
    if isinstance(landmark, float):
        landmark = f"{landmark:.12g}"  # The tables call the landmark 2.0 "2".
    return run.at_landmark(run.choose("landmark", landmark, run.landmarks))


def _horizon(run: FinishedRun, horizon: float | str | None) -> str:
    """Return the horizon in years as the tables name it."""
    try:
        choice = Horizon.parse(horizon) if horizon else horizon
    except ValueError as error:
        raise JobError(f"{error}.") from None
    return run.choose("horizon in years", choice, run.horizons_in_years)


def _horizon_if_any(run: FinishedRun, horizon: float | str | None) -> str | None:
    """Return the horizon in years, or None if the run has none and the user asked for none."""
    if horizon or run.horizons_in_years:
        return _horizon(run, horizon)
    return None


def _check_group_has_curves(run: FinishedRun, model: str, grouping: str, group: str | None) -> None:
    """Raise an error that lists the groups that have curves through time, if this is not one of them."""
    points = run.rows("curves", model=model, curve="observed_hazard")
    if not points:
        return
    run.choose("curves by", grouping, distinct(points, "grouping"))
    groups = distinct([point for point in points if point["grouping"] == grouping], "group")
    run.choose(f"curves for the {grouping}", str(group), [str(name) for name in groups])


def _required(figure: Figure | None, analysis: str) -> Figure:
    """Return the figure, or raise an error that names the analysis that it needs."""
    if figure is None:
        raise JobError(f"This run has nothing for that figure: it needs the analysis {analysis}, and cases.")
    return figure
