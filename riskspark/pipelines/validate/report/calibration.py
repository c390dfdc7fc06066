"""The page's sections on calibration: through follow-up, by predicted risk, and by subgroup."""

from riskspark.core.result_rows import Row
from riskspark.pipelines.validate.report import model_figures, time_figures
from riskspark.pipelines.validate.report.rows import JOINT_TESTS, count_cells, metric_rows, under_heading
from riskspark.report import words
from riskspark.report.finished import WHOLE_COHORT, FinishedRun
from riskspark.report.parts import Part, Text, image, table

_RISKS = ("observed_risk", "predicted_risk")
_LOGISTIC_RECALIBRATION = ("logistic_in_the_large", "logistic_intercept", "logistic_slope")
_DISTANCES = ("ici", "ici_by_chance", "e50", "e90")
_DECILE_TESTS = {
    "poisson_chi_square": "deciles, Poisson test",
    "binomial_chi_square": "deciles, binomial score test",
    "hosmer_lemeshow": "deciles, Hosmer-Lemeshow test",
}
_NO_COUNTS = ("-", "-", "-", "-")


def _header(run: FinishedRun, first_column: str) -> list[str]:
    return [first_column, "People", "Observed", "Expected", f"{run.ratio} (95% CI)"]


def through_follow_up(run: FinishedRun, model: str) -> list[Part]:
    """Return a model's curves through time, and its tables of observed and expected counts."""
    overall = run.overall_ratio(model)
    parts: list[Part] = []
    if run.curve("expected_hazard", model):
        caption = (
            f"{model} through follow-up time. In (f) the band is for the risk expected of everyone at entry."
        )
        parts += image(time_figures.follow_up(run, model), caption)
    if overall:
        parts += _main_table(run, model, overall)
    caption = f"Observed and predicted absolute risk by {model}: overall, and in its lowest and highest decile."
    parts += image(time_figures.absolute_risk(run, model), caption)
    if overall:
        parts += _by_group(run, model, overall["method"], "decile")
        if run.settings.get("quintiles"):
            parts += _by_group(run, model, overall["method"], "quintile")
        parts += _by_group(run, model, overall["method"], "age_band")
        parts += _by_method(run, model)
    return parts


class _AdjustedColumn:
    """The main table's last column: each term's ratio in the joint Poisson regression.

    A model without hazards has no regression, and its table does not have the column.
    """

    def __init__(self, run: FinishedRun, model: str) -> None:
        coefficients = run.rows("coefficients", model=model, fit="calibration_joint")
        self.is_shown = bool(coefficients)
        self._unused = {row["term"]: row for row in coefficients}
        self._inverted = run.inverted

    def take(self, term: str) -> list[str]:
        """Return a term's cell, if the column is shown, and mark the term as used."""
        if not self.is_shown:
            return []
        row = self._unused.pop(term, None)
        if row is None or row["estimate"] is None:
            return [words.absent(row)]
        if row["se"] is None:
            return ["1 (reference)"]
        return [words.multiplier(row, self._inverted)]

    def other_terms(self) -> list[str]:
        """Return the terms that no row has used, but for any risk group that has nobody in it."""
        return [term for term in self._unused if not term.startswith("risk_group[")]


def _main_table(run: FinishedRun, model: str, overall: Row) -> list[Part]:
    """Return O/E overall, by year and by risk group, with adjusted ratios: Brentnall & Cuzick's Table 2."""
    adjusted = _AdjustedColumn(run, model)

    def row_of(label: str, counts: Row, term: str) -> list[str]:
        return [label, *count_cells(counts, run.inverted), *adjusted.take(term)]

    rows = [row_of("Overall (intercept)" if adjusted.is_shown else "Overall", overall, "intercept")]
    years = run.ratios(model, "follow_up_year")
    if years:
        rows.append(["Follow-up time"])
        rows.append(row_of("Year 1", years[0], "year_1"))
        rows.append(["Year 2+ (trend a year)", *_summed(years[1:], run.inverted), *adjusted.take("year_trend")])
    rows.append([f"Risk {words.span(run.horizons[0])}"])
    for group in run.ratios(model, "risk_group"):
        rows.append(row_of(group["group"], group, f"risk_group[{group['group']}]"))
    other_terms = [[term, *_NO_COUNTS, *adjusted.take(term)] for term in adjusted.other_terms()]
    rows += under_heading("Other terms", other_terms)

    header = _header(run, "Term")
    footnotes = []
    if adjusted.is_shown:
        header.append("Adjusted (95% CI)")
        footnotes.append("The adjusted ratios are from one Poisson regression on all of these terms.")
    for metric in JOINT_TESTS:
        test = run.metric(metric, model, term="risk_group")
        if test:
            footnotes.append(f"Risk groups: {words.label(metric)} {words.chi_square(test)}.")
    caption = f"Calibration of {model} {words.period(overall)}, with E by the method {overall['method']}."
    return table(caption, header, rows, " ".join(footnotes))


def _summed(years: list[Row], inverted: bool) -> list[str]:
    """Return the counts of several years together, unless one is hidden and could be worked out from them."""
    if not years or any(year["oe"] is None for year in years):
        return list(_NO_COUNTS)
    observed = sum(year["observed"] for year in years)
    expected = sum(year["expected"] for year in years)
    total = {
        "n": years[0]["n"],
        "observed": round(observed, 6),  # A sum of weights that is whole is then printed as whole.
        "expected": expected,
        "oe": observed / expected,
        "oe_lower": None,
        "oe_upper": None,
    }
    return count_cells(total, inverted)


def _by_group(run: FinishedRun, model: str, method: str, grouping: str) -> list[Part]:
    name = words.heading(grouping)
    rows = [[row["group"], *count_cells(row, run.inverted)] for row in run.ratios(model, grouping)]
    test = run.metric("chi_square", model, grouping=grouping, cause="disease", method=method)
    footnote = f"Over all groups, {words.chi_square(test)}." if test else ""
    return table(f"{model} by {name}.", _header(run, name.capitalize()), rows, footnote, folded=True)


def _by_method(run: FinishedRun, model: str) -> list[Part]:
    rows = []
    for cause in ("disease", "competing"):
        for row in run.rows("calibration", model=model, grouping=WHOLE_COHORT, cause=cause):
            warning = " (biased)" if row["biased"] else ""
            method = f"{row['method']} {words.period(row)}" if row["horizon"] else row["method"]
            rows.append([f"{cause}: {method}{warning}", *count_cells(row, run.inverted)])
    return table(f"{model} by each way to compute E.", _header(run, "Cause and method"), rows, folded=True)


def by_predicted_risk(run: FinishedRun) -> list[Part]:
    """Return the figure of deciles, and the table of calibration, at each horizon in years."""
    caption = "Calibration by decile of predicted risk."
    if not run.horizons_in_years:
        return image(model_figures.deciles(run, horizon=None), caption)

    parts: list[Part] = []
    for horizon in run.horizons_in_years:
        key = ""
        if run.curve("calibration_by_decile", run.models[0], horizon=horizon):
            key = " Points are Aalen-Johansen risks in the deciles, and lines are smooth fits."
        # O/E by decile does not depend on the horizon, so only the first figure shows it.
        parts += image(model_figures.deciles(run, horizon, with_ratios=not parts), caption + key)
        parts += _at_horizon(run, horizon)
    return parts


def _at_horizon(run: FinishedRun, horizon: str) -> list[Part]:
    rows = metric_rows(run, _RISKS, horizon=horizon)
    if not rows:
        return []
    ratios = [run.metric("observed_to_predicted", model, horizon=horizon) for model in run.models]
    rows.append([run.ratio, *(words.ratio(ratio, run.inverted) for ratio in ratios)])
    rows += metric_rows(run, _LOGISTIC_RECALIBRATION, horizon=horizon)
    rows += metric_rows(run, _DISTANCES, horizon=horizon)
    for metric, label in _DECILE_TESTS.items():
        tests = [run.metric(metric, model, horizon=horizon, term="decile") for model in run.models]
        rows.append([label, *map(words.chi_square, tests)])
    footnote = (
        "The ideal intercept is 0, and the ideal slope 1. The ICI, E50 and E90 are the mean, the median and "
        "the 90th percentile of people's distances between the smooth curve and the diagonal."
    )
    return table(f"Calibration {words.span(horizon)}.", ["", *run.models], rows, footnote)


def subgroups(run: FinishedRun) -> list[Part]:
    """Return, for each `group_by` column, a forest plot and each model's O/E and AUC by group."""
    horizon = run.first_horizon_in_years
    parts: list[Part] = []
    for column in run.settings.get("group_by", ()):
        parts += image(
            model_figures.forest(run, column, horizon), f"Calibration and discrimination by {column}."
        )
        for model in run.models:
            parts += _random_effects(run, model, column)
            parts += _by_subgroup(run, model, column, horizon)
    return parts


def _random_effects(run: FinishedRun, model: str, column: str) -> list[Part]:
    pooled = run.metric("pooled_oe", model, grouping=column)
    if pooled is None or pooled["estimate"] is None:
        return []
    measure = f"{run.ratio} {words.period(pooled)}"
    sentence = f"For {model}, the random-effects {measure} is {words.ratio(pooled, run.inverted)}"
    prediction = run.metric("pooled_oe_prediction", model, grouping=column)
    if prediction and prediction["estimate"] is not None:
        sentence += f"; in a new {column} it would be {words.ratio(prediction, run.inverted)}"
    test = run.metric("heterogeneity_chi_square", model, grouping=column)
    return [Text(f"{sentence}. The test of heterogeneity gives {words.chi_square(test)}.")]


def _by_subgroup(run: FinishedRun, model: str, column: str, horizon: str | None) -> list[Part]:
    aucs = run.rows("metrics", model=model, metric="auc", grouping=column, horizon=horizon)
    auc_by_group = {row["group"]: row for row in aucs}
    header = _header(run, column)
    if aucs:
        header.append(words.label("auc"))
    rows = []
    groups = run.like_with_like().ratios(model, column)
    for group in groups:
        cells = [words.group(group), *count_cells(group, run.inverted)]
        if aucs:
            cells.append(words.measure(auc_by_group.get(group["group"])))
        rows.append(cells)
    period = f", with {run.ratio} {words.period(groups[0])}" if groups else ""
    return table(f"{model} by {column}{period}.", header, rows, folded=True)
