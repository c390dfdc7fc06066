"""The tables of a fitted model, which the summary and the page both show."""

from collections.abc import Iterator

from riskspark.fitting.concordance import CASE_CONTROL_AUC, MATCHED_CONCORDANCE
from riskspark.fitting.out_of_fold import LOG_ODDS_RATIO_SLOPE
from riskspark.pipelines.fit.report.fitted_models import FittedModel
from riskspark.report import words
from riskspark.report.finished import FinishedRun
from riskspark.report.parts import Listing

PERSON_YEARS = 100_000
"""Rates are shown per this many person-years."""

# Each of these gives a table's caption by the value of the column `fit` in `coefficients`.
_LOG_RATES = {
    "disease_baseline": "Baseline hazard of the disease",
    "competing_baseline": "Baseline hazard of the competing event",
    "disease_rate": "Composite rate of the disease",
    "competing_rate": "Rate of the competing event",
}
_LOG_FACTORS = {
    "disease_factor": "Factor on the hazard of the disease",
    "competing_factor": "Factor on the hazard of the competing event",
    "one_minus_attributable_risk": "One less the attributable risk",
}
_PLAIN_COEFFICIENTS = {
    "logistic": "On the logit of risk, by horizon",
    "shrinkage": "The power on the likelihood ratio; 1 if the markers are independent of the model",
    "marker": "Regressions of each marker: linear, or logistic if it is binary",
}


def fit_listings(run: FinishedRun, model: FittedModel) -> Iterator[Listing]:
    """Yield every table for which the model has rows: its ratios, their tests, and its other estimates."""
    for cause in model.cause_names:
        yield from _ratios(run, model, cause)
    yield from _against_published(run, model.name)
    yield from _out_of_fold(run, model.name)
    for fit, caption in _LOG_RATES.items():
        yield from _by_band(run, model.name, fit, f"{caption}, per {PERSON_YEARS:,} person-years", PERSON_YEARS)
    for fit, caption in _LOG_FACTORS.items():
        yield from _by_band(run, model.name, fit, caption)
    for fit, caption in _PLAIN_COEFFICIENTS.items():
        yield from _plain_coefficients(run, model.name, fit, caption)


def _ratios(run: FinishedRun, model: FittedModel, cause: str) -> Iterator[Listing]:
    """Yield one cause's ratio for each term, and the joint Wald test of each term that has several columns."""
    rows = []
    for row in run.rows("coefficients", model=model.name, fit=cause):
        if row["term"] != "intercept":
            rows.append([row["term"], words.exponentiated(row), words.p_value(row["p_value"])])
    for test in run.rows("metrics", metric="wald_test", model=model.name, cause=cause):
        if (test["df"] or 0) > 1 and test["estimate"] is not None:
            statistic = f"chi-square {test['estimate']:.1f} on {test['df']} df"
            rows.append([f"all of {test['term']}", statistic, words.p_value(test["p_value"])])

    caption = model.cause_names[cause].capitalize()
    events = run.metric("events", model.name, cause=cause)
    if events and events["estimate"]:
        caption += f": {words.count(events['estimate'])} events"
        rows = rows or [["no terms", "", ""]]
    if rows:
        yield Listing(caption, ["term", f"{model.ratio_name} (95% CI)", ""], rows)


def _against_published(run: FinishedRun, model: str) -> Iterator[Listing]:
    """Yield each published ratio beside the fitted one, with the Wald test of their difference."""
    published_rows = run.rows("coefficients", model=model, fit="published")
    if not published_rows:
        return
    rows = []
    for published in published_rows:
        term = published["term"]
        (fitted,) = run.rows("coefficients", model=model, fit="disease", term=term)
        test = run.metric("coefficient_difference", model, term=term)
        p_value = words.p_value(test["p_value"] if test else None)
        if published["se"] is None:
            p_value += " *"
        rows.append([term, words.exponentiated(fitted), words.exponentiated(published), p_value])

    caption = "Against the published coefficients"
    if any(published["se"] is None for published in published_rows):
        caption += " (*: no published error was given, so p is too small)"
    yield Listing(caption, ["term", "here", "published", "Wald test"], rows)


def _out_of_fold(run: FinishedRun, model: str) -> Iterator[Listing]:
    """Yield how well a case-control fit's relative risks did in the folds that they were not fitted to."""
    rows = []
    for spec in (CASE_CONTROL_AUC, MATCHED_CONCORDANCE, LOG_ODDS_RATIO_SLOPE):
        row = run.metric(spec.name, model)
        if row is None:
            continue
        has_test = spec is LOG_ODDS_RATIO_SLOPE and row["p_value"] is not None
        test = f"{words.p_value(row['p_value'])} against 1" if has_test else ""
        rows.append([spec.label, words.measure(row), test])
    if rows:
        caption = f"The relative risks, cross-validated in {run.settings['folds']} folds"
        yield Listing(caption, ["measure", "estimate (95% CI)", ""], rows)


def _by_band(run: FinishedRun, model: str, fit: str, caption: str, per: float = 1.0) -> Iterator[Listing]:
    coefficients = run.rows("coefficients", model=model, fit=fit)
    if coefficients:
        rows = [[row["term"], words.exponentiated(row, per)] for row in coefficients]
        yield Listing(caption, ["band", "estimate (95% CI)"], rows)


def _plain_coefficients(run: FinishedRun, model: str, fit: str, caption: str) -> Iterator[Listing]:
    coefficients = run.rows("coefficients", model=model, fit=fit)
    if coefficients:
        rows = [[row["term"], words.to_its_precision(row)] for row in coefficients]
        yield Listing(caption, ["term", "estimate (95% CI)"], rows)
