"""The page's sections on calibration: through time, at a horizon, and by subgroup."""

from riskspark.core.result_rows import Row
from riskspark.pipelines.validate.report import model_figures, time_figures
from riskspark.report import words
from riskspark.report.finished import FinishedRun
from riskspark.report.parts import Part, Text, image, table

_TESTS = {
    "poisson_chi_square": "deciles, Poisson test",
    "binomial_chi_square": "deciles, binomial score test",
    "hosmer_lemeshow": "deciles, Hosmer-Lemeshow test",
}


def _counts(run: FinishedRun, name: str, row: Row) -> list[str]:
    return [
        name,
        *(words.count(row[part]) for part in ("n", "observed", "expected")),
        words.ratio(row, run.inverted),
    ]


def _header(run: FinishedRun, first: str) -> list[str]:
    return [first, "People", "Observed", "Expected", f"{run.ratio} (95% CI)"]


def _later_years(run: FinishedRun, model: str) -> list[str]:
    """Everything after the first year. It is not shown where hidden years could be got from it."""
    years = run.ratios(model, "follow_up_year")[1:]
    if not years or any(row["oe"] is None for row in years):
        return ["-"] * 4
    observed, expected = (sum(row[name] for row in years) for name in ("observed", "expected"))
    whole = {"n": years[0]["n"], "observed": round(observed, 6), "expected": expected, "note": None}
    return _counts(run, "", whole | {"oe": observed / expected, "oe_lower": None, "oe_upper": None})[1:]


def _table_2(run: FinishedRun, model: str, whole: Row) -> list[Part]:
    """Brentnall & Cuzick's Table 2. A model without hazards has no regression, so gets its left side."""
    fitted = {row["term"]: row for row in run.rows("coefficients", model=model, fit="calibration_joint")}

    def adjusted(term: str) -> list[str]:
        row = fitted.pop(term, None)
        if row is None or row["estimate"] is None:
            return [words.absent(row)] * has_fit
        return ["1 (reference)" if row["se"] is None else words.multiplier(row, run.inverted)]

    has_fit = bool(fitted)
    rows = [_counts(run, "Overall (intercept)" if has_fit else "Overall", whole) + adjusted("intercept")]
    if years := run.ratios(model, "follow_up_year"):
        rows += [["Follow-up time"], _counts(run, "Year 1", years[0]) + adjusted("year_1")]
        rows.append(["Year 2+ (trend a year)", *_later_years(run, model), *adjusted("year_trend")])
    rows.append([f"Risk {words.span(run.horizons[0])}"])
    rows += [
        _counts(run, row["group"], row) + adjusted(f"risk_group[{row['group']}]")
        for row in run.ratios(model, "risk_group")
    ]
    others = [term for term in fitted if not term.startswith("risk_group[")]
    rows += [["Other terms"]] * bool(others) + [[term, *"----", *adjusted(term)] for term in others]
    tests = [
        f"Risk groups: {name} {words.chi_square(row)}."
        for metric, name in words.JOINT_TESTS.items()
        if (row := run.metric(metric, model, term="risk_group"))
    ]
    fit = ["The adjusted ratios are from one Poisson regression on all of these terms."] * has_fit
    header = _header(run, "Term") + ["Adjusted (95% CI)"] * has_fit
    return table(
        f"Calibration of {model}, with E by the method {whole['method']}.", header, rows, " ".join(fit + tests)
    )


def through_time(run: FinishedRun, model: str) -> list[Part]:
    parts: list[Part] = []
    if run.curve("expected_hazard", model):
        caption = "In (f) the band is for the risk expected of everyone at entry."
        parts += image(time_figures.follow_up(run, model), f"{model} through follow-up time. {caption}")
    if whole := run.overall_ratio(model):
        parts += _table_2(run, model, whole)
    caption = f"Observed and predicted absolute risk by {model}: overall, and in its lowest and highest decile."
    parts += image(time_figures.absolute_risk(run, model), caption)
    if whole:
        for grouping in ("decile", *["quintile"] * bool(run.settings.get("quintiles")), "age_band"):
            name = words.heading(grouping)
            rows = [_counts(run, row["group"], row) for row in run.ratios(model, grouping)]
            test = run.metric("chi_square", model, grouping=grouping, cause="disease", method=whole["method"])
            footnote = f"Over all groups, {words.chi_square(test)}." if test else ""
            parts += table(f"{model} by {name}.", _header(run, name.capitalize()), rows, footnote, folded=True)
        rows = [
            _counts(run, f"{row['cause']}: {row['method']}{' (biased)' * row['biased']}", row)
            for cause in ("disease", "competing")
            for row in run.rows("calibration", model=model, grouping="overall", cause=cause)
        ]
        parts += table(
            f"{model} by each way to compute E.", _header(run, "Cause and method"), rows, folded=True
        )
    return parts


def by_model(run: FinishedRun, horizon: str | None, *metrics: str, **wanted: object) -> list[list[str]]:
    """A row for each of these metrics that the run has, with a column for each model."""
    rows = []
    for metric in metrics:
        about = wanted if metric.endswith("c_index") else {"horizon": horizon, **wanted}
        if any(found := [run.metric(metric, model, **about) for model in run.models]):
            rows.append([words.METRICS[metric], *map(words.measure, found)])
    return rows


def at_horizons(run: FinishedRun) -> list[Part]:
    parts: list[Part] = []
    horizons: list[str | None] = [*run.years] or [None]
    for horizon in horizons:
        caption = "Calibration by decile of predicted risk."
        if horizon and run.curve("calibration_by_decile", run.models[0], horizon=horizon):
            caption += " Points are Aalen-Johansen risks in the deciles, and lines are smooth fits."
        parts += image(model_figures.deciles(run, horizon, with_ratios=not parts), caption)
        if horizon and (rows := by_model(run, horizon, "observed_risk", "predicted_risk")):
            ratios = (run.metric("observed_to_predicted", model, horizon=horizon) for model in run.models)
            rows.append([run.ratio, *(words.ratio(row, run.inverted) for row in ratios)])
            rows += by_model(run, horizon, "logistic_in_the_large", "logistic_intercept", "logistic_slope")
            for metric, name in _TESTS.items():
                tests = (run.metric(metric, model, horizon=horizon, term="decile") for model in run.models)
                rows.append([name, *map(words.chi_square, tests)])
            footnote = "The ideal intercept is 0, and the ideal slope 1."
            parts += table(f"Calibration {words.span(horizon)}.", ["", *run.models], rows, footnote)
    return parts


def subgroups(run: FinishedRun) -> list[Part]:
    parts: list[Part] = []
    horizon = next(iter(run.years), None)
    for column in run.settings.get("group_by", ()):
        parts += image(
            model_figures.forest(run, column, horizon), f"Calibration and discrimination by {column}."
        )
        for model in run.models:
            areas = {
                r["group"]: r
                for r in run.rows("metrics", model=model, metric="auc", grouping=column, horizon=horizon)
            }
            rows = [
                _counts(run, words.group(row), row) + [words.measure(areas.get(row["group"]))] * bool(areas)
                for row in run.ratios(model, column)
            ]
            pooled, new = (run.metric(m, model, grouping=column) for m in ("pooled_oe", "pooled_oe_prediction"))
            if pooled and pooled["estimate"] is not None:
                text = f"For {model}, the random-effects {run.ratio} is {words.ratio(pooled, run.inverted)}"
                known = new and new["estimate"] is not None
                parts.append(
                    Text(
                        text
                        + (
                            f"; in a new {column} it would be {words.ratio(new, run.inverted)}."
                            if known
                            else "."
                        )
                    )
                )
            parts += table(
                f"{model} by {column}.", _header(run, column) + ["AUC"] * bool(areas), rows, folded=True
            )
    return parts
