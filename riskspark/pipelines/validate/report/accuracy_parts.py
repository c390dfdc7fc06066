"""The page's sections on discrimination, decisions, and the comparison of models."""

from typing import Any

from riskspark.pipelines.validate.report import model_figures
from riskspark.pipelines.validate.report.calibration_parts import by_model
from riskspark.report import words
from riskspark.report.finished import FinishedRun
from riskspark.report.parts import Part, Text, image, table

_OVER_FOLLOW_UP = ("c_index", "pooled_c_index")
_SCORES = ("auc", "age_stratified_auc", "brier", "scaled_brier", "log_score", "mean_risk_difference")
_ACCURACY = ("share_above_threshold", "sensitivity", "specificity", "ppv", "npv", "misclassification")
_BENEFIT = ("net_benefit", "net_benefit_treat_all", "expected_cost")
_INDICES = ("nri", "nri_cases", "nri_non_cases", "continuous_nri", "category_free_nri", "idi")
_WARNING = (
    "Judge calibration first. A model that is miscalibrated can look better on the NRI, the continuous NRI and "
    "the IDI, and so can one with a marker that carries no information (Pfeiffer & Gail 2017, 7.4.4 and 7.6). "
    "Prefer net benefit or expected cost for choosing between models."
)


def _values(run: FinishedRun, column: str, metrics: tuple[str, ...], **wanted: object) -> list[Any]:
    rows = (
        row for metric in metrics for row in run.rows("metrics", metric=metric, grouping="overall", **wanted)
    )
    return list(dict.fromkeys(row[column] for row in rows if row[column] is not None))


def _by_age(run: FinishedRun, metric: str, caption: str, **wanted: object) -> list[Part]:
    rows = [
        [band, *(words.measure(run.metric(metric, model, term=band, **wanted)) for model in run.models)]
        for band in _values(run, "term", (metric,), **wanted)
    ]
    return table(caption, ["Age", *run.models], rows, folded=True)


def discrimination(run: FinishedRun) -> list[Part]:
    parts: list[Part] = []
    rows = by_model(run, None, *_OVER_FOLLOW_UP)
    rows = [["Over all follow-up"], *rows] if rows else []
    for horizon in run.years:
        if scores := by_model(run, horizon, *_SCORES):
            rows += [[words.span(horizon).capitalize()], *scores]
    for horizon in run.years[:1]:
        parts += image(model_figures.roc(run, horizon), f"ROC curves {words.span(horizon)}.")
    parts += table(
        "Discrimination and accuracy.", ["", *run.models], rows, "Lower Brier and log scores are better."
    )
    parts += _by_age(run, "age_specific_c_index", "C by attained age.")
    for horizon in run.years:
        span = words.span(horizon)
        parts += _by_age(run, "age_specific_auc", f"AUC {span} by age at entry.", horizon=horizon)
        parts += image(
            model_figures.concentration(run, horizon), f"How far risk {span} is concentrated in few people."
        )
        rows = by_model(run, horizon, "ipcf", "ipnf", threshold=0.0)
        for metric, text in (
            ("pcf", "cases among the top {} of people"),
            ("pnf", "people to follow for {} of cases"),
        ):
            for share in _values(run, "threshold", (metric,), horizon=horizon):
                ((name, *cells),) = by_model(run, horizon, metric, threshold=share)
                rows.append([f"{name}: {text.format(words.percent(share))}", *cells])
        parts += table(f"Following those at highest risk {span}.", ["", *run.models], rows, folded=True)
    return parts


def _thresholds(run: FinishedRun, horizon: str) -> list[float]:
    return sorted(_values(run, "threshold", ("sensitivity", "net_benefit"), horizon=horizon))


def decisions(run: FinishedRun) -> list[Part]:
    parts: list[Part] = []
    for horizon in run.years:
        span, first = words.span(horizon), horizon == run.years[0]
        caption = (
            f"Decision curves {span}. A model is of use at a threshold where it is above both treat all and "
            "treat none."
        )
        parts += image(model_figures.decision(run, horizon), caption)
        best = next(iter(_values(run, "estimate", ("best_threshold",), horizon=horizon)), None)
        rows = []
        for threshold in _thresholds(run, horizon):
            rows.append(
                [
                    f"Risk above {words.percent(threshold)}"
                    + ", the best threshold for these costs" * (threshold == best)
                ]
            )
            rows += by_model(run, horizon, *_ACCURACY, *_BENEFIT, threshold=threshold)
        if benchmarks := by_model(
            run, horizon, *(f"expected_cost_{k}" for k in ("treat_all", "treat_none", "perfect"))
        ):
            rows += [["Benchmarks"], *benchmarks]
        parts += table(f"Treating by risk {span}.", ["", *run.models], rows, folded=not first)
    return parts


def _differences(run: FinishedRun, model: str, metrics: tuple[str, ...], **wanted: object) -> list[list[str]]:
    rows = []
    for metric in metrics:
        for gap in run.rows(
            "metrics", metric=f"{metric}_difference", model=model, grouping="overall", **wanted
        ):
            same = {"horizon": gap["horizon"], "threshold": gap["threshold"]}
            both = (
                words.measure(run.metric(metric, each, **same)).partition(" (")[0]
                for each in (gap["reference"], model)
            )
            name = words.METRICS[metric] + (
                f" at {words.percent(gap['threshold'])}" if gap["threshold"] else ""
            )
            rows.append([name, *both, words.measure(gap), words.p_value(gap["p_value"])])
    return rows


def _reclassification(run: FinishedRun, model: str, horizon: str) -> list[Part]:
    cells = {
        (name, row["from_group"], row["to_group"]): row
        for name in ("cases", "non_cases")
        for row in run.rows(
            "metrics", model=model, metric=f"reclassified_{name}", grouping="overall", horizon=horizon
        )
    }
    if not cells:
        return []
    first, span = next(iter(cells.values()))["reference"], words.span(horizon)
    groups = list(dict.fromkeys(group for _, _, group in cells))
    rows = []
    for name in ("cases", "non_cases"):
        rows.append([name.replace("_", "-").capitalize()])
        for before in groups:
            counts = (cells[name, before, after]["estimate"] for after in groups)
            rows.append([before, *("hidden" if count is None else f"{count:,.0f}" for count in counts)])
    caption = f"Reclassification of risk {span}: {first} down the side, {model} across."
    indices = [(metric, run.metric(metric, model, horizon=horizon)) for metric in _INDICES]
    listed = [
        [words.METRICS[metric], words.measure(row), words.p_value(row["p_value"])]
        for metric, row in indices
        if row
    ]
    folded = horizon != run.years[0]
    return [
        *table(
            caption,
            ["", *groups],
            rows,
            "The counts are estimates, weighted for those who were censored.",
            folded,
        ),
        *table(
            f"Reclassification indices {span}: {model} against {first}.",
            ["", "Estimate (95% CI)", ""],
            listed,
            folded=folded,
        ),
    ]


def _paired(run: FinishedRun, model: str, first: str) -> list[Part]:
    """At a horizon that the job's first model lacks, the reference is the first that has it."""
    rows = _differences(run, model, _OVER_FOLLOW_UP, reference=first)
    rows = [["Over all follow-up"], *rows] if rows else []
    header, pair, parts = ["", first, model, "Difference (95% CI)", ""], f"{model} less {first}", []
    for horizon in run.years:
        span, about = words.span(horizon), {"reference": first, "horizon": horizon}
        own = _differences(run, model, (*_SCORES, "logistic_in_the_large", "logistic_slope"), **about)
        own += _differences(run, model, ("ipcf",), threshold=0.0, **about)
        rows += [[span.capitalize()], *own] if own else []
        detailed = _differences(run, model, (*_BENEFIT, *_ACCURACY, "pcf", "pnf"), **about)
        parts += table(f"Paired differences at each threshold, {span}: {pair}.", header, detailed, folded=True)
    return table(f"Paired differences: {pair}.", header, rows) + parts


def comparison(run: FinishedRun) -> list[Part]:
    parts: list[Part] = []
    for index, model in enumerate(run.models):
        parts += [part for first in run.models[:index] for part in _paired(run, model, first)]
        tables = [part for horizon in run.years for part in _reclassification(run, model, horizon)]
        parts += [Text(_WARNING, "warning"), *tables] if tables else []
    return parts
