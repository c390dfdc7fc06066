"""The tables of a screening job, which the summary and the page both show."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from riskspark.core.result_rows import Row
from riskspark.pipelines.fit.report.fitted_models import FittedModel
from riskspark.pipelines.fit.report.listings import fit_listings
from riskspark.pipelines.screening.calibration import WEIGHTED_EXAMS
from riskspark.pipelines.screening.discrimination import AUC_OPTIMISM, CROSS_VALIDATED_AUC
from riskspark.pipelines.screening.distribution import LOWER_QUARTILE, MEAN_RISK, UPPER_QUARTILE
from riskspark.pipelines.screening.shape import SHAPE_TEST
from riskspark.report import words
from riskspark.report.finished import WHOLE_COHORT, FinishedRun, distinct
from riskspark.report.flow import cohort_flow
from riskspark.report.parts import Listing, Part
from riskspark.statistics.discrimination.roc import AUC

MEAN_AND_QUARTILES = (MEAN_RISK.name, LOWER_QUARTILE.name, UPPER_QUARTILE.name)
AUC_DECIMALS = 3

_SCENARIO_PREFIX = "every-"
_SCENARIO_NAMES = {"every-1": "annual", "every-2": "biennial", "every-3": "triennial"}
_AUC_LABELS = {
    AUC.name: f"{AUC.label}, apparent",
    CROSS_VALIDATED_AUC.name: CROSS_VALIDATED_AUC.label,
    AUC_OPTIMISM.name: f"its {AUC_OPTIMISM.label}",
}


def scenario_name(scenario: str) -> str:
    """Return a screening interval in words: "every-2" is "biennial"."""
    return _SCENARIO_NAMES.get(scenario, f"every {scenario.removeprefix(_SCENARIO_PREFIX)} years")


def years_between_screens(scenario: str) -> float:
    """Return the interval of a scenario such as "every-2"."""
    return float(scenario.removeprefix(_SCENARIO_PREFIX))


def age_bands(run: FinishedRun, model: str) -> list[str]:
    """Return the bands of age at the first screen, youngest first."""
    rows = run.rows("metrics", model=model, metric=MEAN_RISK.name, grouping="age_band")
    return sorted(distinct(rows, "group"), key=_youngest_age)


def _youngest_age(band: str) -> float:
    """Return a number by which to sort a band such as "<40", "40 to 49" or "70+"."""
    if band.startswith("<"):
        return -1.0
    return float(band.split()[0].rstrip("+"))


def exam_flow(run: FinishedRun) -> list[Part]:
    """Return the counts of the exams that were read, rejected and used."""
    return cohort_flow(run, cases_label="Exams with the outcome")


def as_fitted_model(model: str) -> FittedModel:
    """Describe a model of the risk at one exam, so that it is reported as any other fit is."""
    return FittedModel(model, "logistic regression at each exam", "odds ratio", outcome_name="the outcome")


def regression(run: FinishedRun, model: str) -> list[Listing]:
    """Return the odds ratios at one exam, and the tests that chose the shape of any continuous term."""
    return [*fit_listings(run, as_fitted_model(model)), *_shape_tests(run, model)]


def _shape_tests(run: FinishedRun, model: str) -> Iterator[Listing]:
    all_tests = run.rows("metrics", metric=SHAPE_TEST.name, model=model)
    for term in distinct(all_tests, "term"):
        tests = [test for test in all_tests if test["term"] == term]
        tests.sort(key=lambda test: -(test["df"] or 0))
        rows = []
        for test in tests:
            deviance = "-" if test["estimate"] is None else f"{test['estimate']:.1f}"
            rows.append([test["reference"] or "", deviance, words.p_value(test["p_value"])])
        yield Listing(f"The shape of {term}, {tests[0]['note']}", ["shape", SHAPE_TEST.label, ""], rows)


class _Subgroup(NamedTuple):
    """One row of a table of cumulative risk, and the values that pick its people out of `metrics`."""

    label: str
    grouping: str
    group: str
    within_band: str | None = None
    """The age band to which a factor's level is restricted. `metrics` holds it in the column `term`."""


def cumulative_risk(
    run: FinishedRun, model: str, horizon: str, band: str | None = None, by_factor: bool = True
) -> list[Listing]:
    """Return the mean and quartiles of cumulative risk by screening interval, as in Sprague's eTables 1 to 4.

    The table is of one age band or, without `band`, of all ages with a row for each band. With `by_factor`, it
    also has a row for each level of each risk factor.
    """
    rows_by_subgroup: dict[tuple[str, str, str | None], list[Row]] = defaultdict(list)
    for row in run.rows("metrics", model=model, horizon=horizon):
        if row["scenario"]:
            rows_by_subgroup[row["grouping"], row["group"], row["term"]].append(row)

    table_rows = []
    scenarios: list[str] = []
    for subgroup in _subgroups(run, model, band, by_factor):
        rows = rows_by_subgroup[subgroup.grouping, subgroup.group, subgroup.within_band]
        if rows:
            scenarios = scenarios or sorted(distinct(rows, "scenario"), key=years_between_screens)
            table_rows.append(
                [subgroup.label, *(_mean_and_quartiles(rows, scenario) for scenario in scenarios)]
            )
    if not table_rows:
        return []
    ages = f", at ages {band}" if band else ""
    caption = f"Mean cumulative risk {words.span(horizon)}{ages}, in % (quartiles)"
    return [Listing(caption, ["", *map(scenario_name, scenarios)], table_rows)]


def _subgroups(run: FinishedRun, model: str, band: str | None, by_factor: bool) -> Iterator[_Subgroup]:
    if band:
        yield _Subgroup("overall", "age_band", band)
    else:
        yield _Subgroup("overall", WHOLE_COHORT, "all")
        for each_band in age_bands(run, model):
            yield _Subgroup(f"age: {each_band}", "age_band", each_band)
    if by_factor:
        for factor, levels in run.settings["levels"].items():
            for level in levels:
                yield _Subgroup(f"{factor}: {level}", factor, level, within_band=band)


def _mean_and_quartiles(rows: list[Row], scenario: str) -> str:
    by_metric = {row["metric"]: row for row in rows if row["scenario"] == scenario}
    mean, lower_quartile, upper_quartile = (by_metric[metric] for metric in MEAN_AND_QUARTILES)
    if mean["estimate"] is None:
        return words.absent(mean)
    risks = words.Interval(mean["estimate"], lower_quartile["estimate"], upper_quartile["estimate"])
    return risks.in_percent().text(decimals=3 if mean["estimate"] < 0.001 else 2)


def validation(run: FinishedRun, model: str) -> list[Listing]:
    """Return the discrimination and the calibration of the risk at one exam."""
    return [*_discrimination(run, model), *_calibration(run, model)]


def _discrimination(run: FinishedRun, model: str) -> Iterator[Listing]:
    rows = []
    for metric, label in _AUC_LABELS.items():
        auc = run.metric(metric, model)
        if auc:
            rows.append([label, words.estimate(auc, AUC_DECIMALS)])
    if rows:
        yield Listing("Discrimination at one exam", ["", "estimate (95% CI)"], rows)


def _calibration(run: FinishedRun, model: str) -> Iterator[Listing]:
    groups = sorted(run.rows("calibration", model=model), key=lambda row: (row["grouping"], row["group_order"]))
    if not groups:
        return
    rows = []
    for group in groups:
        if group["n"] != 0:
            exams = exams_behind(run, group)
            risks = [_percent_of(group["expected"], exams), _percent_of(group["observed"], exams)]
            rows.append([group["group"], words.count(group["n"]), *risks, words.ratio(group, run.inverted)])
    method = groups[0]["method"].replace("_", "-")
    header = ["decile", "exams", "expected, %", "observed, %", f"{run.ratio} (95% CI)"]
    yield Listing(f"Calibration at one exam, {method}", header, rows)


def exams_behind(run: FinishedRun, group: Row) -> float | None:
    """Return the exams that a row of `calibration` has its O and E from: weighted in a sample, and else `n`."""
    where = {column: group[column] for column in ("model", "grouping", "group")}
    weighted = run.rows("metrics", metric=WEIGHTED_EXAMS.name, **where)
    return weighted[0]["estimate"] if weighted else group["n"]


def _percent_of(cases: float | None, exams: float | None) -> str:
    return f"{100 * cases / exams:.3f}" if exams and cases is not None else "-"
