"""What the summary and the page say of imputation and of screening rounds."""

from collections.abc import Iterator

from riskspark.core.result_rows import Row
from riskspark.pipelines.fit.report.parts import Listing
from riskspark.report import words
from riskspark.report.finished import FinishedRun

_SCENARIOS = {"every-1": "annual", "every-2": "biennial", "every-3": "triennial"}
_AUCS = {"auc": "AUC, apparent", "auc_cross_validated": "AUC, cross-validated", "auc_optimism": "its optimism"}


def scenario_name(scenario: str) -> str:
    return _SCENARIOS.get(scenario, f"every {scenario[6:]} years")


def imputed(run: FinishedRun) -> bool:
    return bool(run.rows("metrics", metric="imputation_r_hat"))


def missingness(run: FinishedRun) -> Iterator[Listing]:
    """The layout of Sprague's eTable 5."""
    rows, r_hat = [], {it["term"]: it["estimate"] for it in run.rows("metrics", metric="imputation_r_hat")}
    counts, shares = (
        {it["term"]: it for it in run.rows("metrics", metric=name)} for name in ("missing", "missing_share")
    )
    for name, it in sorted(counts.items(), key=lambda item: (item[1]["estimate"] or 0, item[0])):
        count = (
            words.absent(it)
            if it["estimate"] is None
            else f"{it['estimate']:,.0f} ({100 * shares[name]['estimate']:.1f})"
        )
        rows.append([name, it["method"], count, f"{r_hat[name]:.2f}" if r_hat.get(name) else ""])
    if any(it["estimate"] != 0 for it in counts.values()):
        yield "Missing values", ["variable", "kind", "missing (%)", "R-hat"], rows


def shapes(run: FinishedRun, model: str) -> Iterator[Listing]:
    rows = run.rows("metrics", metric="shape_test", model=model)
    for term in dict.fromkeys(row["term"] for row in rows):
        own = sorted((row for row in rows if row["term"] == term), key=lambda row: -(row["df"] or 0))
        table = [
            [
                it["reference"] or "",
                "-" if it["estimate"] is None else f"{it['estimate']:.1f}",
                words.p_value(it["p_value"]),
            ]
            for it in own
        ]
        yield f"The shape of {term}, {own[0]['note']}", ["shape", "excess deviance", ""], table


def age_bands(run: FinishedRun, model: str) -> list[str]:
    labels = {
        row["group"] for row in run.rows("metrics", model=model, metric="cumulative_risk", grouping="age_band")
    }
    return sorted(labels, key=lambda label: -1.0 if label[0] == "<" else float(label.split()[0].rstrip("+")))


def cumulative(
    run: FinishedRun, model: str, horizon: str, band: str | None, factors: bool = True
) -> Iterator[Listing]:
    """The layout of eTables 1 to 4, for one age band; or for all ages, with a row for each band."""
    cells: dict[tuple[str, str], dict[str, dict[str, Row]]] = {}
    for row in run.rows("metrics", model=model, horizon=horizon):
        whole = (row["grouping"], row["group"]) == (("age_band", band) if band else ("overall", "all"))
        other = row["term"] == band and (factors or row["grouping"] == "age_band") and (not band or row["term"])
        if row["scenario"] and (whole or other):
            place = ("", "") if whole else (row["grouping"], row["group"])
            cells.setdefault(place, {}).setdefault(row["scenario"], {})[
                row["metric"].removeprefix("cumulative_risk")
            ] = row
    if not cells:
        return
    scenarios, order = sorted(cells["", ""], key=lambda name: float(name[6:])), run.settings["levels"]
    order = order | {"age_band": age_bands(run, model), "": [""]}
    rows = []
    for grouping in ("", "age_band", *run.settings["levels"]):
        for group in (group for group in order[grouping] if (grouping, group) in cells):
            label = f"{'age' if grouping == 'age_band' else grouping}: {group}" if grouping else "overall"
            rows.append([label, *(_mean_and_quartiles(cells[grouping, group][name]) for name in scenarios)])
    ages = f", at ages {band}" if band else ""
    yield (
        f"Mean cumulative risk {words.span(horizon)}{ages}, in % (quartiles)",
        ["", *map(scenario_name, scenarios)],
        rows,
    )


def _mean_and_quartiles(rows: dict[str, Row]) -> str:
    mean, low, high = (rows[name]["estimate"] for name in ("", "_lower_quartile", "_upper_quartile"))
    return (
        words.absent(rows[""])
        if mean is None
        else words.interval(100 * mean, 100 * low, 100 * high, 3 if mean < 1e-3 else 2)
    )


def accuracy(run: FinishedRun, model: str) -> Iterator[Listing]:
    found = {name: run.metric(metric, model) for metric, name in _AUCS.items()}
    if rows := [[name, _auc(row)] for name, row in found.items() if row]:
        yield "Discrimination at one exam", ["", "estimate (95% CI)"], rows
    if groups := sorted(
        run.rows("calibration", model=model), key=lambda row: (row["grouping"], row["group_order"])
    ):
        rows = [
            [
                it["group"],
                words.count(it["n"]),
                *(
                    "-" if not it["n"] else f"{100 * it[name] / it['n']:.3f}"
                    for name in ("expected", "observed")
                ),
                words.ratio(it, run.inverted),
            ]
            for it in groups
            if it["n"] != 0
        ]
        header = ["decile", "exams", "expected, %", "observed, %", f"{run.ratio} (95% CI)"]
        yield f"Calibration at one exam, {groups[0]['method'].replace('_', '-')}", header, rows


def _auc(row: Row) -> str:
    return (
        words.absent(row)
        if row["estimate"] is None
        else words.interval(row["estimate"], row["lower"], row["upper"], 3)
    )


def findings(run: FinishedRun, model: str) -> list[str]:
    found = []
    for horizon in run.horizons:
        rows = run.rows("metrics", model=model, metric="cumulative_risk", grouping="overall", horizon=horizon)
        said = [
            f"{100 * it['estimate']:.3g}% with {scenario_name(it['scenario'])}"
            for it in sorted(rows, key=lambda it: float(it["scenario"][6:]))
            if it["estimate"]
        ]
        found += [f"The mean risk {words.span(horizon)} is {', '.join(said)} screening."] * bool(said)
    checked = run.metric("auc_cross_validated", model)
    if (auc := checked or run.metric("auc", model)) and auc["estimate"]:
        found.append(f"At one exam the {'cross-validated' if checked else 'apparent'} AUC is {_auc(auc)}.")
    if (whole := run.overall_ratio(model)) and whole["oe"]:
        found.append(f"Over all exams, {run.ratio} is {words.ratio(whole, run.inverted)}.")
    return found


def methods(run: FinishedRun) -> str:
    settings, own = run.settings, run.settings.get("imputation") or {}
    said = ["Rounds were derived from dated exams, diagnoses and deaths."] * bool(settings.get("diagnoses"))
    if imputed(run):
        said.append(
            f"Missing values were imputed {own['sets']} times by chained equations, in {own['sweeps']} sweeps "
            "with the outcomes among the predictors, and estimates were pooled by Rubin's rules."
        )
    said.append(
        "The risk at one exam is from logistic regression. That of a competing event leaves out exams "
        "without complete capture."
    )
    if run.rows("metrics", metric="cumulative_risk"):
        said.append(
            "Cumulative risk adds, over the rounds, the chance of the outcome and no competing event in that "
            "round, times that of neither in each earlier one; age advances and all else is fixed (Sprague "
            "et al. 2023, with earlier competing events allowed for)."
        )
    said += ["Means and quartiles are weighted to the standard population."] * bool(
        settings["standard_population"]
    )
    if run.rows("metrics", metric="auc_cross_validated"):
        said.append("For cross-validation, the imputation and the regression were repeated without each fold.")
    if run.rows("calibration"):
        said.append("Intervals for the AUC and for calibration take exams as independent.")
    return " ".join(said)
