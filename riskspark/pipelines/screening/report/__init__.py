"""The screening job's part of the report: the risk at one exam, cumulative risk, and their validation."""

from riskspark.pipelines.screening.report import listings
from riskspark.report.finished import FinishedRun
from riskspark.report.kind import KindReport
from riskspark.report.parts import Sections
from riskspark.report.summary import lines_under_heading


def _page_sections(run: FinishedRun) -> Sections:
    from riskspark.pipelines.screening.report.page import sections

    return sections(run)


def _model_lines(run: FinishedRun, model: str) -> list[str]:
    tables = listings.regression(run, model)
    for horizon in run.horizons:
        tables += listings.cumulative_risk(run, model, horizon, by_factor=False)
    tables += listings.validation(run, model)
    return lines_under_heading(tables)


REPORT = KindReport(
    title=lambda run: "Screening analysis of",
    page_sections=_page_sections,
    flow=listings.exam_flow,
    model_lines=_model_lines,
)
