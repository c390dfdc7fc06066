"""The sections of a screening job's page, with its findings and its methods in words."""

from functools import partial

from riskspark.pipelines.fit.report.page import fitted_model_parts
from riskspark.pipelines.screening.discrimination import CROSS_VALIDATED_AUC
from riskspark.pipelines.screening.distribution import MEAN_RISK
from riskspark.pipelines.screening.report import figures, listings
from riskspark.report import words
from riskspark.report.finished import FinishedRun
from riskspark.report.missing_values import missing_values_section, was_imputed
from riskspark.report.parts import (
    FINDINGS,
    METHODS,
    Part,
    Sections,
    Text,
    for_each_model,
    image,
    listing_tables,
    points,
)
from riskspark.report.warnings import doubt_of_findings
from riskspark.statistics.discrimination.roc import AUC

_DESIGNS = {
    "case_cohort": "a case-cohort sample",
    "nested_case_control": "a nested case-control sample",
    "survey": "a survey, as if drawn with replacement",
}


def sections(run: FinishedRun) -> Sections:
    """Return the page's sections, in order."""
    regressions: list[Part] = []
    for model in run.models:
        regressions += fitted_model_parts(run, listings.as_fitted_model(model), listings.regression(run, model))
    return {
        FINDINGS: for_each_model(run.models, partial(_findings, run)),
        "Exams": listings.exam_flow(run),
        "Missing values": missing_values_section(run),
        "Risk at one exam": regressions,
        "Cumulative risk": for_each_model(run.models, partial(_cumulative_risk, run)),
        "Validation": for_each_model(run.models, partial(_validation, run)),
        METHODS: [Text(_methods(run))],
    }


def _cumulative_risk(run: FinishedRun, model: str) -> list[Part]:
    parts = []
    for horizon in run.horizons:
        parts += image(figures.risk_by_age(run, model, horizon), "Means, with lines between the quartiles.")
        parts += listing_tables(listings.cumulative_risk(run, model, horizon))
        for band in listings.age_bands(run, model):
            parts += listing_tables(listings.cumulative_risk(run, model, horizon, band), folded=True)
    return parts


def _validation(run: FinishedRun, model: str) -> list[Part]:
    caption = "Observed and expected risk in each decile, with 95% intervals."
    return image(figures.deciles(run, model), caption) + listing_tables(listings.validation(run, model))


def _findings(run: FinishedRun, model: str) -> list[Part]:
    sentences = []
    for horizon in run.horizons:
        means = run.overall_metrics(MEAN_RISK.name, model=model, horizon=horizon)
        means.sort(key=lambda row: listings.years_between_screens(row["scenario"]))
        risks = [
            f"{100 * mean['estimate']:.3g}% with {listings.scenario_name(mean['scenario'])}"
            for mean in means
            if mean["estimate"]
        ]
        if risks:
            sentences.append(f"The mean risk {words.span(horizon)} is {', '.join(risks)} screening.")

    cross_validated = run.metric(CROSS_VALIDATED_AUC.name, model)
    auc = cross_validated or run.metric(AUC.name, model)
    if auc and auc["estimate"]:
        which = "cross-validated" if cross_validated else "apparent"
        sentences.append(f"At one exam the {which} AUC is {words.estimate(auc, listings.AUC_DECIMALS)}.")

    overall = run.overall_ratio(model)
    if overall and overall["oe"]:
        sentences.append(f"Over all exams, {run.ratio} is {words.ratio(overall, run.inverted)}.")
    if not sentences:
        return []
    return points([*doubt_of_findings(run.rows("warnings"), model), *sentences])


def _methods(run: FinishedRun) -> str:
    sentences = []
    if run.settings.get("diagnoses"):
        sentences.append("Rounds were derived from dated exams, diagnoses and deaths.")
    if was_imputed(run):
        imputation = run.settings["imputation"]
        sentences.append(
            f"Missing values were imputed {imputation['sets']} times by chained equations, "
            f"in {imputation['sweeps']} sweeps with the outcomes among the predictors, "
            "and estimates were pooled by Rubin's rules."
        )
    sentences.append("The risk at one exam is from logistic regression.")
    sentences.append("That of a competing event leaves out exams without complete capture.")
    if run.rows("metrics", metric=MEAN_RISK.name):
        sentences.append(
            "Cumulative risk adds, over the rounds, the chance of the outcome and no competing event "
            "in that round, times that of neither in each earlier one; age advances and all else is fixed "
            "(Sprague et al. 2023, with earlier competing events allowed for)."
        )
    if run.settings["standard_population"]:
        sentences.append("Means and quartiles are weighted to the standard population.")
    if run.rows("metrics", metric=CROSS_VALIDATED_AUC.name):
        sentences.append(
            "For cross-validation, the imputation and the regression were repeated without each fold."
        )
    if run.settings.get("sampling"):
        sentences += _sampling_sentences(run)
    elif run.rows("calibration"):
        sentences.append("Intervals for the AUC and for calibration take exams as independent.")
    return " ".join(sentences)


def _sampling_sentences(run: FinishedRun) -> list[str]:
    sampling = run.settings["sampling"]
    sentences = []
    if run.settings["weighted"]:
        sentences.append("Every estimate uses the exams' sampling weights; numbers of exams are not weighted.")
    draw = f"each value of {sampling['cluster']}" if sampling["cluster"] else "each exam"
    design = _DESIGNS[sampling["design"]]
    sentences.append(f"Standard errors are from influence functions, with {draw} as one draw of {design}.")
    return sentences
