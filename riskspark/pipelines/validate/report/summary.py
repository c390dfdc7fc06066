"""What the terminal summary says of a model that was validated."""

from collections.abc import Callable

from riskspark.core.metrics import DIFFERENCE
from riskspark.core.result_rows import Row
from riskspark.pipelines.validate.report.rows import JOINT_TESTS, count_cells
from riskspark.pipelines.validate.report.verdicts import not_cross_validated
from riskspark.report import words
from riskspark.report.finished import WHOLE_COHORT, FinishedRun, distinct
from riskspark.report.text import aligned, printable

MOST_ROWS = 25
"""A table in the summary is cut to this many groups or terms."""

_HEADLINE_METRICS = ("observed_risk", "predicted_risk", "c_index", "competing_c_index", "auc", "brier")
_POOLED_RATIOS = {"pooled_oe": "random-effects O/E", "pooled_oe_prediction": "in a new group"}
_FIRST_COLUMN_WIDTH = 24
_LONGEST_MODEL_NAME = 30


def validation_lines(run: FinishedRun, model: str) -> list[str] | None:
    """Return a model's O/E tables, its calibration regressions and its headline measures.

    A landmark gets none of these: the summary's table of landmarks has its O/E and AUC.
    """
    if run.landmark is not None:
        return None
    lines = [f"  {sentence}" for sentence in not_cross_validated(run, model)]
    lines += _calibration(run, model) + _slope(run, model) + _joint_regression(run, model)
    return lines + _headlines(run, model)


def _calibration(run: FinishedRun, model: str) -> list[str]:
    overall = run.overall_ratio(model)
    if overall is None:
        return []
    method = overall["method"]
    span = words.span(run.horizons[0])
    lines = [
        *_like_with_like(run, model),
        f"  Method {method}, {words.period(overall)}. Groups are by risk {span}.",
    ]
    if overall["biased"] and overall["oe"]:
        lines.append(f"  It is {overall['note']}.")

    rows = run.rows("calibration", model=model, method=method)
    lines += _ratio_table("cause", [(row["cause"], row) for row in rows if row["grouping"] == WHOLE_COHORT])
    for grouping in distinct(rows, "grouping"):
        if grouping != WHOLE_COHORT:
            lines += _groups(run, model, method, grouping)

    each_method = run.rows("calibration", model=model, grouping=WHOLE_COHORT, cause="disease")
    if len(each_method) > 1:
        lines += _ratio_table("each way to compute E", [(row["method"], row) for row in each_method])
    return lines


def _like_with_like(run: FinishedRun, model: str) -> list[str]:
    """Return the O/E by which to compare the models, if their own tables are not all by one method."""
    best_ratios = filter(None, map(run.overall_ratio, run.models))
    if len({row["method"] for row in best_ratios}) < 2:
        return []
    shared = run.like_with_like().overall_ratio(model)
    if shared is None:
        return []
    measure = f"O/E {words.period(shared)} by {shared['method']}"
    return [f"  To compare the models, use {measure}: {words.ratio(shared)}.", ""]


def _groups(run: FinishedRun, model: str, method: str, grouping: str) -> list[str]:
    """Return O/E in each group, the test over all groups, and any random-effects summary of them."""
    about = {"model": model, "grouping": grouping, "cause": "disease", "method": method}
    groups = [(printable(words.group(row)), row) for row in run.rows("calibration", **about) if row["n"] != 0]
    lines = _ratio_table(printable(words.heading(grouping)), groups)

    test = _first_test(run.rows("metrics", metric="chi_square", **about))
    if test:
        lines.append(f"  {test}")

    pooled = []
    for metric, name in _POOLED_RATIOS.items():
        for row in run.rows("metrics", metric=metric, **about):
            if row["estimate"] is not None:
                pooled.append(f"{name} {words.estimate(row)}")
    if pooled:
        lines.append(f"  {'; '.join(pooled)}")
    return lines


def _ratio_table(heading: str, labelled_rows: list[tuple[str, Row]]) -> list[str]:
    rows = [[heading.ljust(_FIRST_COLUMN_WIDTH), "people", "observed", "expected", "O/E (95% CI)", ""]]
    for label, row in labelled_rows[:MOST_ROWS]:
        rows.append([label, *count_cells(row), "biased" if row["biased"] else ""])
    lines = ["", *aligned(rows, right=[1, 2, 3])]
    if len(labelled_rows) > MOST_ROWS:
        lines.append(f"  and {len(labelled_rows) - MOST_ROWS:,} more in the calibration table")
    return lines


def _first_test(rows: list[Row]) -> str | None:
    """Return the first of these chi-square tests that has a p-value."""
    return next((words.chi_square(row) for row in rows if row["p_value"] is not None), None)


def _coefficient(row: Row, in_words: Callable[[Row], str]) -> str:
    """Return a coefficient or, if it was not estimated, the note that says why."""
    return printable(row["note"]) if row["se"] is None else in_words(row)


def _slope(run: FinishedRun, model: str) -> list[str]:
    lines = []
    for row in run.rows("coefficients", model=model, fit="calibration_slope", term="slope"):
        lines += ["", f"  Calibration slope (1 is ideal): {_coefficient(row, words.estimate)}"]
    return lines


def _joint_regression(run: FinishedRun, model: str) -> list[str]:
    coefficients = run.rows("coefficients", model=model, fit="calibration_joint")
    if not coefficients:
        return []
    rows = [["joint Poisson regression", "multiplies E by (95% CI)"]]
    for row in coefficients[:MOST_ROWS]:
        rows.append([printable(row["term"]), _coefficient(row, words.multiplier)])
    lines = ["", *aligned(rows)]
    for metric in JOINT_TESTS:
        test = _first_test(run.rows("metrics", model=model, metric=metric, term="risk_group"))
        if test:
            lines.append(f"  risk groups: {words.label(metric)} {test}")
    return lines


def _headlines(run: FinishedRun, model: str) -> list[str]:
    """Return the headline measures, each followed by its difference from the reference model's."""
    rows = []
    for metric in _HEADLINE_METRICS:
        for row in run.overall_metrics(metric, model=model):
            label = words.label(metric)
            if metric != "c_index":  # Harrell's C uses all of follow-up.
                label += f", {row['horizon']} years"
            rows.append([label, words.measure(row)])
            for difference in run.overall_metrics(metric + DIFFERENCE, model=model, horizon=row["horizon"]):
                reference = printable(difference["reference"])[:_LONGEST_MODEL_NAME]
                rows.append([f"  less that of {reference}", words.measure(difference)])
    if not rows:
        return []
    return ["", *aligned([["", "estimate (95% CI)"], *rows])]
