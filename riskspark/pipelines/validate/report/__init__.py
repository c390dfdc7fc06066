"""The validate job's part of the report. A fit job with folds shows the same sections."""

from riskspark.pipelines.validate.report.summary import validation_lines
from riskspark.report.finished import FinishedRun
from riskspark.report.kind import KindReport
from riskspark.report.parts import Sections


def _page_sections(run: FinishedRun) -> Sections:
    from riskspark.pipelines.validate.report.page import sections

    return sections(run)


REPORT = KindReport(
    title=lambda run: "Validation of",
    page_sections=_page_sections,
    verb="scored",
    model_lines=validation_lines,
    validates=lambda run: True,
)
