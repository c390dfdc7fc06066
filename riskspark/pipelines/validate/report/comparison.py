"""The page's section that compares models: paired differences, and reclassification."""

from collections.abc import Sequence

from riskspark.core.metrics import DIFFERENCE
from riskspark.core.result_rows import Row
from riskspark.pipelines.validate.report.performance import (
    AT_A_HORIZON,
    BENEFIT,
    CLASSIFICATION,
    OVER_FOLLOW_UP,
)
from riskspark.pipelines.validate.report.rows import under_heading
from riskspark.report import words
from riskspark.report.finished import FinishedRun, distinct
from riskspark.report.parts import Part, Text, table

_COMPARED_AT_A_HORIZON = (*AT_A_HORIZON, "logistic_in_the_large", "logistic_slope")
_COMPARED_AT_THRESHOLDS = (*BENEFIT, *CLASSIFICATION, "pcf", "pnf")
_RECLASSIFICATION_INDICES = ("nri", "nri_cases", "nri_non_cases", "continuous_nri", "category_free_nri", "idi")
_WARNING = (
    "Judge calibration first. A model that is miscalibrated can look better on the NRI, the continuous NRI and "
    "the IDI, and so can one with a marker that carries no information (Pfeiffer & Gail 2017, 7.4.4 and 7.6). "
    "Prefer net benefit or expected cost for choosing between models."
)


def comparison(run: FinishedRun) -> list[Part]:
    """Return each later model's differences from its reference, and how it reclassifies people.

    The reference at a horizon is the first model that has that horizon, so any earlier model can be one.
    """
    parts: list[Part] = []
    for index, model in enumerate(run.models):
        for reference in run.models[:index]:
            parts += _paired_differences(run, model, reference)
        reclassification: list[Part] = []
        for horizon in run.horizons_in_years:
            reclassification += _reclassification(run, model, horizon)
        if reclassification:
            parts += [Text(_WARNING, "warning"), *reclassification]
    return parts


def _paired_differences(run: FinishedRun, model: str, reference: str) -> list[Part]:
    """Return the main table of differences, and then a folded table of thresholds for each horizon."""

    def differences(metrics: Sequence[str], **wanted: object) -> list[list[str]]:
        rows = []
        for metric in metrics:
            for row in run.overall_metrics(metric + DIFFERENCE, model=model, reference=reference, **wanted):
                rows.append(_difference_row(run, metric, row))
        return rows

    header = ["", reference, model, "Difference (95% CI)", ""]
    pair = f"{model} less {reference}"
    main_rows = under_heading("Over all follow-up", differences(OVER_FOLLOW_UP))
    threshold_tables: list[Part] = []
    for horizon in run.horizons_in_years:
        span = words.span(horizon)
        at_horizon = differences(_COMPARED_AT_A_HORIZON, horizon=horizon)
        at_horizon += differences(["ipcf"], horizon=horizon, threshold=0.0)
        main_rows += under_heading(span.capitalize(), at_horizon)

        at_thresholds = differences(_COMPARED_AT_THRESHOLDS, horizon=horizon)
        caption = f"Paired differences at each threshold, {span}: {pair}."
        threshold_tables += table(caption, header, at_thresholds, folded=True)
    return table(f"Paired differences: {pair}.", header, main_rows) + threshold_tables


def _difference_row(run: FinishedRun, metric: str, difference: Row) -> list[str]:
    """Return a metric's label, the reference's value and the model's, their difference, and its test."""

    def value_of(model: str) -> str:
        row = run.metric(metric, model, horizon=difference["horizon"], threshold=difference["threshold"])
        value, _, _interval = words.measure(row).partition(" (")
        return value

    label = words.label(metric)
    if difference["threshold"]:
        label += f" at {words.percent(difference['threshold'])}"
    return [
        label,
        value_of(difference["reference"]),
        value_of(difference["model"]),
        words.measure(difference),
        words.p_value(difference["p_value"]),
    ]


def _reclassification(run: FinishedRun, model: str, horizon: str) -> list[Part]:
    """Return the table of moves between risk groups, and the indices that sum it up."""
    cases = run.overall_metrics("reclassified_cases", model=model, horizon=horizon)
    non_cases = run.overall_metrics("reclassified_non_cases", model=model, horizon=horizon)
    if not cases:
        return []
    reference = cases[0]["reference"]
    risk_groups = distinct(cases, "to_group")
    span = words.span(horizon)
    folded = horizon != run.first_horizon_in_years

    moves = table(
        f"Reclassification of risk {span}: {reference} down the side, {model} across.",
        ["", *risk_groups],
        [["Cases"], *_moves(cases, risk_groups), ["Non-cases"], *_moves(non_cases, risk_groups)],
        footnote="The counts are estimates, weighted for those who were censored.",
        folded=folded,
    )

    index_rows = []
    for metric in _RECLASSIFICATION_INDICES:
        row = run.metric(metric, model, horizon=horizon)
        if row:
            index_rows.append([words.label(metric), words.measure(row), words.p_value(row["p_value"])])
    caption = f"Reclassification indices {span}: {model} against {reference}."
    return moves + table(caption, ["", "Estimate (95% CI)", ""], index_rows, folded=folded)


def _moves(rows: list[Row], risk_groups: list[str]) -> list[list[str]]:
    """Return the counts of people, with the reference's groups down the side and the model's across."""
    people = {(row["from_group"], row["to_group"]): row["estimate"] for row in rows}
    table_rows = []
    for from_group in risk_groups:
        counts = [people[from_group, to_group] for to_group in risk_groups]
        table_rows.append([from_group, *("hidden" if count is None else f"{count:,.0f}" for count in counts)])
    return table_rows
