"""The fit job's part of the report: each fitted model and, if the job had folds, its validation."""

from riskspark.pipelines.fit.report.fitted_models import fitted_models, is_cross_validated
from riskspark.pipelines.fit.report.listings import fit_listings
from riskspark.pipelines.fit.report.proportionality import proportionality_listings
from riskspark.pipelines.validate.report.summary import validation_lines
from riskspark.pipelines.validate.report.verdicts import is_refitted
from riskspark.report.finished import FinishedRun
from riskspark.report.kind import KindReport
from riskspark.report.parts import Sections
from riskspark.report.summary import lines_under_heading


def _title(run: FinishedRun) -> str:
    return "Cross-validation of" if is_cross_validated(run) and _refitted(run) else "Fit of"


def _refitted(run: FinishedRun) -> list[str]:
    return [model for model in run.models if is_refitted(run, model)]


def _title_models(run: FinishedRun) -> str:
    """Name the models that were fitted, and then any that were only compared with them."""
    refitted = _refitted(run)
    others = [model for model in run.models if model not in refitted]
    return ", beside ".join(", ".join(models) for models in (refitted, others) if models)


def _page_sections(run: FinishedRun) -> Sections:
    from riskspark.pipelines.fit.report.page import sections

    return sections(run)


def _model_lines(run: FinishedRun, model: str) -> list[str] | None:
    """Return a model's fit and then its validation. A model that the job only compares has no fit."""
    validation = validation_lines(run, model) if is_cross_validated(run) else None
    fitted = fitted_models(run).get(model)
    if fitted is None:
        return validation
    trends = proportionality_listings(run, fitted, every_term=False)
    lines = lines_under_heading([*fit_listings(run, fitted), *trends])
    if is_cross_validated(run):
        lines.append("")
    return lines + (validation or [])


REPORT = KindReport(
    title=_title,
    title_models=_title_models,
    page_sections=_page_sections,
    model_lines=_model_lines,
    validates=is_cross_validated,
)
