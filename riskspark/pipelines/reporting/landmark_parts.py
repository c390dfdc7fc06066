"""The landmarks of a run, side by side."""

from collections.abc import Iterator

from riskspark.pipelines.fit.report.parts import Listing
from riskspark.report import words
from riskspark.report.finished import FinishedRun


def name(landmark: str) -> str:
    if landmark.startswith("age:"):
        return f"age {landmark[4:]}"
    return "entry" if landmark == "0" else f"year {landmark}"


def overview(run: FinishedRun) -> Iterator[Listing]:
    rows, horizon = [], run.years[0] if run.years else None
    for landmark in run.landmarks:
        own = run.at(landmark)
        for model in own.models:
            auc = own.metric("auc", model, horizon=horizon) if horizon else own.metric("c_index", model)
            judged = [words.ratio(own.overall_ratio(model), run.inverted), words.measure(auc)]
            rows.append(
                [
                    name(landmark),
                    model,
                    f"{run.settings['rows_at_landmarks'][landmark]:,}",
                    *judged * run.validated,
                ]
            )
    if rows:
        judged = [run.ratio, f"AUC {words.span(horizon)}" if horizon else "Harrell's C"]
        yield "Predictions from each landmark", ["from", "model", "people", *judged * run.validated], rows
