"""The plan job's part of the report: its scenarios, treatments, budget and trial."""

from riskspark.pipelines.plan.report import listings
from riskspark.report.finished import FinishedRun
from riskspark.report.kind import KindReport
from riskspark.report.parts import Listing, Sections
from riskspark.report.summary import lines_under_heading


def _page_sections(run: FinishedRun) -> Sections:
    from riskspark.pipelines.plan.report.page import sections

    return sections(run)


def _model_lines(run: FinishedRun, model: str) -> list[str]:
    tables: list[Listing] = []
    for topic in (listings.scenarios, listings.treatments, listings.budget, listings.trial):
        for horizon in listings.planned_horizons(run, model):
            tables += topic(run, model, horizon)
    return lines_under_heading(tables)


REPORT = KindReport(
    title=lambda run: "Prevention planned with", page_sections=_page_sections, model_lines=_model_lines
)
