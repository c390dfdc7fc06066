"""The sections of a fit job's page."""

from collections.abc import Iterable
from functools import partial

from riskspark.pipelines.fit.report import figures
from riskspark.pipelines.fit.report.fitted_models import FittedModel, fitted_models, is_cross_validated
from riskspark.pipelines.fit.report.listings import fit_listings
from riskspark.pipelines.fit.report.proportionality import (
    EXPLANATION,
    proportionality_findings,
    proportionality_listings,
)
from riskspark.pipelines.validate.report.page import analysis_sections
from riskspark.pipelines.validate.report.verdicts import findings
from riskspark.report.finished import FinishedRun
from riskspark.report.flow import cohort_flow
from riskspark.report.missing_values import missing_values_section
from riskspark.report.parts import (
    COHORT,
    FINDINGS,
    Listing,
    Part,
    Sections,
    Text,
    for_each_model,
    image,
    listing_tables,
    points,
)


def sections(run: FinishedRun) -> Sections:
    """Return the sections on the fitted models, between any cross-validation's findings and its analyses."""
    fits: list[Part] = []
    for model in fitted_models(run).values():
        fits += fitted_model_parts(run, model, fit_listings(run, model))
        fits += _proportionality_parts(run, model)
    fit_sections = {
        COHORT: cohort_flow(run),
        "Missing values": missing_values_section(run),
        "Fitted models": fits,
    }
    model_findings = for_each_model(run.models, partial(_findings, run))
    if not is_cross_validated(run):
        return {FINDINGS: model_findings, **fit_sections} if model_findings else fit_sections
    return {FINDINGS: model_findings, **fit_sections, **analysis_sections(run)}


def _findings(run: FinishedRun, model: str) -> list[Part]:
    """Return what cross-validation found of a model, and which of its hazards are not proportional."""
    sentences = findings(run, model) if is_cross_validated(run) else []
    fitted = fitted_models(run).get(model)
    if fitted:
        sentences += proportionality_findings(run, fitted)
    return points(sentences)


def fitted_model_parts(run: FinishedRun, model: FittedModel, listings: Iterable[Listing]) -> list[Part]:
    """Return one model's heading, its method, the figure of its ratios, its tables, and its baseline."""
    description = f"By {model.method}."
    formula = run.model_settings(model.name).get("formula")
    if formula:
        description += f" Its formula is {formula}"
    return [
        Text(model.name, "heading"),
        Text(description),
        *image(figures.ratios(run, model), f"The ratios of {model.name}."),
        *listing_tables(listings),
        *image(figures.baselines(run, model), f"The baseline of {model.name}, where every term is zero."),
    ]


def _proportionality_parts(run: FinishedRun, model: FittedModel) -> list[Part]:
    """Return a Cox model's tests of proportional hazards, and the figure of each cause's residuals."""
    parts = listing_tables(proportionality_listings(run, model, every_term=True))
    if not parts:
        return []
    parts.append(Text(EXPLANATION))
    for cause, cause_name in model.cause_names.items():
        caption = (
            f"The log hazard ratios of {model.name} for {cause_name} through time: the mean scaled Schoenfeld "
            "residual in each tenth of the events, with its 95% interval. The grey line is the coefficient."
        )
        parts += image(figures.residuals(run, model, cause), caption)
    return parts
