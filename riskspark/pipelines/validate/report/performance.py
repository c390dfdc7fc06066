"""The page's sections on discrimination and on decisions."""

from typing import Any

from riskspark.pipelines.validate.report import model_figures
from riskspark.pipelines.validate.report.rows import metric_rows, under_heading
from riskspark.report import words
from riskspark.report.finished import FinishedRun, distinct
from riskspark.report.parts import Part, image, table

# Each of these gives the rows of one block of a table, in order.
OVER_FOLLOW_UP = ("c_index", "pooled_c_index")
AT_A_HORIZON = (
    "auc",
    "competing_c_index",
    "age_stratified_auc",
    "brier",
    "scaled_brier",
    "log_score",
    "mean_risk_difference",
)
CLASSIFICATION = ("share_above_threshold", "sensitivity", "specificity", "ppv", "npv", "misclassification")
BENEFIT = ("net_benefit", "net_benefit_treat_all", "expected_cost")
_BENCHMARKS = ("expected_cost_treat_all", "expected_cost_treat_none", "expected_cost_perfect")
_INTEGRATED_CONCENTRATION = ("ipcf", "ipnf")
_CONCENTRATION = {
    "pcf": "cases among the top {share} of people",
    "pnf": "people to follow for {share} of cases",
}
_FOOTNOTE = (
    "Lower Brier and log scores are better. "
    "Harrell's C censors competing events, so it can favour a model that ignores them."
)


def _values_of(run: FinishedRun, column: str, metric: str, **wanted: object) -> list[Any]:
    """Return the values, other than null, that a column takes in a metric's rows about the whole cohort."""
    return [value for value in distinct(run.overall_metrics(metric, **wanted), column) if value is not None]


def discrimination(run: FinishedRun) -> list[Part]:
    """Return the ROC curves, the measures of discrimination and accuracy, and the concentration of risk."""
    parts: list[Part] = []
    first_horizon = run.first_horizon_in_years
    if first_horizon:
        parts += image(model_figures.roc(run, first_horizon), f"ROC curves {words.span(first_horizon)}.")

    rows = under_heading("Over all follow-up", metric_rows(run, OVER_FOLLOW_UP))
    for horizon in run.horizons_in_years:
        rows += under_heading(words.span(horizon).capitalize(), metric_rows(run, AT_A_HORIZON, horizon=horizon))
    parts += table("Discrimination and accuracy.", ["", *run.models], rows, _FOOTNOTE)

    parts += _by_age(run, "age_specific_c_index", "C by attained age.")
    for horizon in run.horizons_in_years:
        parts += _by_age(
            run, "age_specific_auc", f"AUC {words.span(horizon)} by age at entry.", horizon=horizon
        )
        parts += _concentration(run, horizon)
    return parts


def _by_age(run: FinishedRun, metric: str, caption: str, **wanted: object) -> list[Part]:
    rows = []
    for band in _values_of(run, "term", metric, **wanted):
        each_model = [run.metric(metric, model, term=band, **wanted) for model in run.models]
        rows.append([band, *map(words.measure, each_model)])
    return table(caption, ["Age", *run.models], rows, folded=True)


def _concentration(run: FinishedRun, horizon: str) -> list[Part]:
    rows = metric_rows(run, _INTEGRATED_CONCENTRATION, horizon=horizon, threshold=0.0)
    for metric, meaning in _CONCENTRATION.items():
        for share in _values_of(run, "threshold", metric, horizon=horizon):
            (row,) = metric_rows(run, [metric], horizon=horizon, threshold=share)
            row[0] += ": " + meaning.format(share=words.percent(share))
            rows.append(row)
    span = words.span(horizon)
    return [
        *image(
            model_figures.concentration(run, horizon), f"How far risk {span} is concentrated in few people."
        ),
        *table(f"Following those at highest risk {span}.", ["", *run.models], rows, folded=True),
    ]


def decisions(run: FinishedRun) -> list[Part]:
    """Return the decision curves, and the table of each threshold, at each horizon in years."""
    parts: list[Part] = []
    for horizon in run.horizons_in_years:
        span = words.span(horizon)
        caption = (
            f"Decision curves {span}. "
            "A model is of use at a threshold where it is above both treat all and treat none."
        )
        parts += image(model_figures.decision(run, horizon), caption)
        rows = _threshold_rows(run, horizon)
        rows += under_heading("Benchmarks", metric_rows(run, _BENCHMARKS, horizon=horizon))
        folded = horizon != run.first_horizon_in_years
        parts += table(f"Treating by risk {span}.", ["", *run.models], rows, folded=folded)
    return parts


def _threshold_rows(run: FinishedRun, horizon: str) -> list[list[str]]:
    thresholds = {
        *_values_of(run, "threshold", "sensitivity", horizon=horizon),
        *_values_of(run, "threshold", "net_benefit", horizon=horizon),
    }
    best_threshold = next(iter(_values_of(run, "estimate", "best_threshold", horizon=horizon)), None)
    rows = []
    for threshold in sorted(thresholds):
        heading = f"Risk above {words.percent(threshold)}"
        if threshold == best_threshold:
            heading += ", the best threshold for these costs"
        rows.append([heading])
        rows += metric_rows(run, CLASSIFICATION + BENEFIT, horizon=horizon, threshold=threshold)
    return rows
