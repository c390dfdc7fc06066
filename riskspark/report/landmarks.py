"""The landmarks of a run, side by side."""

from riskspark.report import words
from riskspark.report.finished import FinishedRun
from riskspark.report.kind import KindReport
from riskspark.report.parts import Listing
from riskspark.report.small_counts import HIDDEN, hides_people_at_landmarks


def landmark_name(landmark: str) -> str:
    """Return a landmark in words: "entry", "year 2" or "age 60"."""
    if landmark.startswith(words.AGE_PREFIX):
        return f"age {landmark.removeprefix(words.AGE_PREFIX)}"
    return "entry" if landmark == "0" else f"year {landmark}"


def landmark_overview(report: KindReport, run: FinishedRun) -> list[Listing]:
    """Return a row for each landmark and model: its people and, in a validation, its O/E and discrimination."""
    validates = report.validates(run)
    horizon = run.first_horizon_in_years
    hides_people = hides_people_at_landmarks(run)
    rows = []
    periods = []
    for landmark in run.landmarks:
        landmark_run = run.at_landmark(landmark).like_with_like()
        people = run.settings["rows_at_landmarks"][landmark]
        for model in landmark_run.models:
            row = [landmark_name(landmark), model, HIDDEN if hides_people else f"{people:,}"]
            if validates:
                row += _ratio_and_discrimination(landmark_run, model, horizon)
                overall = landmark_run.overall_ratio(model)
                if overall:
                    periods.append(words.period(overall))
            rows.append(row)
    if not rows:
        return []

    header = ["from", "model", "people"]
    if validates:
        header += [f"{run.ratio} {' or '.join(dict.fromkeys(periods))}".strip(), discrimination_title(horizon)]
    return [Listing("Predictions from each landmark", header, rows)]


def discrimination_title(horizon: str | None) -> str:
    """Name the headline measure of discrimination: the AUC at a horizon in years, or else Harrell's C."""
    if horizon:
        return f"{words.label('auc')} {words.span(horizon)}"
    return words.label("c_index")


def _ratio_and_discrimination(run: FinishedRun, model: str, horizon: str | None) -> list[str]:
    discrimination = run.metric("auc", model, horizon=horizon) if horizon else run.metric("c_index", model)
    return [words.ratio(run.overall_ratio(model), run.inverted), words.measure(discrimination)]
