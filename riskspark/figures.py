"""The report's figures, for notebooks. Each returns a Matplotlib figure, which shows itself and has `savefig`.

`results` is what `validate` or `run` returned, or an output, of which `run_id` names a run; by default the
latest. `model`, `horizon`, `column` and `landmark` are by default the job's first. `ratio` is "O/E" or "E/O".
"""

from pathlib import Path

from matplotlib.figure import Figure

from riskspark.core.errors import JobError
from riskspark.core.horizons import Horizon
from riskspark.pipelines.reporting.stored import finished_run
from riskspark.pipelines.results import Results
from riskspark.pipelines.validate.report import model_figures, time_figures
from riskspark.report.finished import FinishedRun

__all__ = ["absolute_risk", "concentration", "deciles", "decision", "follow_up", "forest", "roc"]

Source = Results | str | Path


def _run(results: Source, run_id: str | None, ratio: str | None, landmark: float | str | None) -> FinishedRun:
    run = finished_run(results, run_id, ratio)
    if landmark is None and not run.landmarks:
        return run
    return run.at(
        run.choose("landmark", f"{landmark:.12g}" if isinstance(landmark, float) else landmark, run.landmarks)
    )


def _made(figure: Figure | None, analysis: str) -> Figure:
    if figure is None:
        raise JobError(f"This run has nothing for that figure: it needs the analysis {analysis}, and cases.")
    return figure


def _horizon(run: FinishedRun, horizon: float | str | None) -> str:
    try:
        return run.choose("horizon in years", horizon and Horizon.parse(horizon), run.years)
    except ValueError as error:
        raise JobError(f"{error}.") from None


def follow_up(
    results: Source,
    model: str | None = None,
    *,
    grouping: str = "overall",
    group: object = "all",
    ratio: str | None = None,
    run_id: str | None = None,
    landmark: float | str | None = None,
) -> Figure:
    """The six panels of Brentnall & Cuzick's Figure 2; for a model without hazards, as `absolute_risk`.

    `grouping` is "overall", "decile" (the lowest or the highest), or a `group_by` column.
    """
    run = _run(results, run_id, ratio, landmark)
    model = run.choose("model", model, run.models)
    label = None if group is None else str(group)
    if points := run.rows("curves", model=model, curve="observed_hazard"):
        run.choose("curves by", grouping, list(dict.fromkeys(point["grouping"] for point in points)))
        groups = dict.fromkeys(str(point["group"]) for point in points if point["grouping"] == grouping)
        run.choose(f"curves for the {grouping}", str(label), list(groups))
    return _made(time_figures.follow_up(run, model, grouping, label), "time_curves")


def absolute_risk(
    results: Source,
    model: str | None = None,
    *,
    ratio: str | None = None,
    run_id: str | None = None,
    landmark: float | str | None = None,
) -> Figure:
    """Aalen-Johansen against mean predicted risk through time: overall, and in the two extreme deciles."""
    run = _run(results, run_id, ratio, landmark)
    return _made(time_figures.absolute_risk(run, run.choose("model", model, run.models)), "time_curves")


def deciles(
    results: Source,
    horizon: float | str | None = None,
    *,
    ratio: str | None = None,
    run_id: str | None = None,
    landmark: float | str | None = None,
) -> Figure:
    """Observed against predicted risk by decile and as a smooth curve, and O/E by decile."""
    run = _run(results, run_id, ratio, landmark)
    chosen = _horizon(run, horizon) if run.years or horizon else None
    return _made(model_figures.deciles(run, chosen), "calibration or horizon_calibration")


def forest(
    results: Source,
    column: str | None = None,
    horizon: float | str | None = None,
    *,
    ratio: str | None = None,
    run_id: str | None = None,
    landmark: float | str | None = None,
) -> Figure:
    """O/E and AUC in each group of a `group_by` column."""
    run = _run(results, run_id, ratio, landmark)
    column = run.choose("group_by column", column, run.settings.get("group_by", []))
    chosen = _horizon(run, horizon) if run.years or horizon else None
    return _made(model_figures.forest(run, column, chosen), "calibration or discrimination")


def roc(
    results: Source,
    horizon: float | str | None = None,
    *,
    run_id: str | None = None,
    landmark: float | str | None = None,
) -> Figure:
    """Each model's ROC curve."""
    run = _run(results, run_id, None, landmark)
    return _made(model_figures.roc(run, _horizon(run, horizon)), "discrimination")


def decision(
    results: Source,
    horizon: float | str | None = None,
    *,
    run_id: str | None = None,
    landmark: float | str | None = None,
) -> Figure:
    """Net benefit against treating all and none, and each later model's difference from the first."""
    run = _run(results, run_id, None, landmark)
    return _made(model_figures.decision(run, _horizon(run, horizon)), "decisions")


def concentration(
    results: Source,
    horizon: float | str | None = None,
    *,
    run_id: str | None = None,
    landmark: float | str | None = None,
) -> Figure:
    """The predictiveness curve, and the proportion of cases followed."""
    run = _run(results, run_id, None, landmark)
    return _made(model_figures.concentration(run, _horizon(run, horizon)), "concentration")
