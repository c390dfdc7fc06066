"""What the summary and the page say of fitted models."""

from collections.abc import Iterator

from riskspark.core.result_rows import Row
from riskspark.report import words
from riskspark.report.finished import FinishedRun

_KINDS = {
    "cox": "Cox regression for each cause",
    "piecewise": "Poisson regression on bands of time for each cause",
    "fine_gray": "Fine and Gray's regression of the subdistribution hazard",
    "case_control": "logistic regression of a case-control study, joined to a registry's rates",
    "relative_risks": "published relative risks, joined to a registry's rates",
    "screening": "logistic regression at each exam",
    "recalibrated": "recalibrating another model",
}
_UPDATES = {
    "offset": "with its hazard as an offset",
    "joint": "through their likelihood ratio, fitted to cases and non-cases together",
    "separate": "through their likelihood ratio, fitted to cases and non-cases apart",
    "independent": "through their likelihood ratio, as if they were independent of its factors",
    "shrinkage": "through their likelihood ratio under independence, raised to a fitted power",
}
_AS_THEY_ARE = {
    "logistic": "On the logit of risk, by horizon",
    "shrinkage": "The power on the likelihood ratio; 1 if the markers are independent of the model",
    "marker": "Regressions of each marker: linear, or logistic if it is binary",
}
_LEVELS = {
    "disease_baseline": "Baseline hazard of the disease, per 100,000 person-years",
    "competing_baseline": "Baseline hazard of the competing event, per 100,000 person-years",
    "disease_rate": "Composite rate of the disease, per 100,000 person-years",
    "competing_rate": "Rate of the competing event, per 100,000 person-years",
    "disease_factor": "Factor on the hazard of the disease",
    "competing_factor": "Factor on the hazard of the competing event",
    "one_minus_attributable_risk": "One less the attributable risk",
}
_RATIOS = {
    "fine_gray": "subdistribution hazard ratio",
    "case_control": "odds ratio",
    "screening": "odds ratio",
    "relative_risks": "relative risk",
    "updated": "relative risk",
}

Listing = tuple[str, list[str], list[list[str]]]
"""A caption, a header and rows."""


def fitted_models(run: FinishedRun) -> dict[str, str]:
    """The type of each model that this run made."""
    if run.record["job"] == "screening":
        return dict.fromkeys(run.models, "screening")
    made = (
        it for it in run.settings["models"] if it.get("fitted_in") == run.run_id and run.record["job"] == "fit"
    )
    return {it["name"]: it["of"] for it in made}


def method(run: FinishedRun, model: str) -> str:
    kind = fitted_models(run)[model]
    if kind != "updated":
        return _KINDS[kind]
    way = next(it["method"] for it in run.settings["models"] if it["name"] == model)
    return f"adding new markers to another model, {_UPDATES[way]}"


def _ratio(row: Row, per: float = 1.0) -> str:
    return words.absent(row) if row["estimate"] is None else words.multiplied(row, per)


def listings(run: FinishedRun, model: str) -> Iterator[Listing]:
    ratio = _RATIOS.get(fitted_models(run)[model], "hazard ratio")
    for cause, name in (
        ("disease", "The outcome" if run.record["job"] == "screening" else "The disease"),
        ("competing", "The competing event"),
    ):
        events = run.metric("events", model, cause=cause)
        count = f": {words.count(events['estimate'])} events" if events and events["estimate"] else ""
        rows = run.rows("coefficients", model=model, fit=cause)
        table = [
            [row["term"], _ratio(row), words.p_value(row["p_value"])]
            for row in rows
            if row["term"] != "intercept"
        ]
        tests = [
            it
            for it in run.rows("metrics", metric="wald_test", model=model, cause=cause)
            if (it["df"] or 0) > 1
        ]
        table += [
            [
                f"all of {it['term']}",
                f"chi-square {it['estimate'] or 0:.1f} on {it['df']} df",
                words.p_value(it["p_value"]),
            ]
            for it in tests
            if it["estimate"] is not None
        ]
        if table or count:
            yield name + count, ["term", f"{ratio} (95% CI)", ""], table or [["no terms", "", ""]]
    if published := run.rows("coefficients", model=model, fit="published"):
        table = []
        for row in published:
            (local,) = run.rows("coefficients", model=model, fit="disease", term=row["term"])
            test = run.metric("coefficient_difference", model, term=row["term"]) or {}
            mark = " *" * (row["se"] is None)
            table.append([row["term"], _ratio(local), _ratio(row), words.p_value(test.get("p_value")) + mark])
        doubt = " (*: no published error was given, so p is too small)" * any(
            row["se"] is None for row in published
        )
        yield f"Against the published coefficients{doubt}", ["term", "here", "published", "Wald test"], table
    for fit, caption in _LEVELS.items():
        if rows := run.rows("coefficients", model=model, fit=fit):
            per = 1e5 if "100,000" in caption else 1.0
            yield caption, ["band", "estimate (95% CI)"], [[row["term"], _ratio(row, per)] for row in rows]
    for fit, caption in _AS_THEY_ARE.items():
        if rows := run.rows("coefficients", model=model, fit=fit):
            table = [[row["term"], words.measure(row | {"metric": fit})] for row in rows]
            yield caption, ["term", "estimate (95% CI)"], table
