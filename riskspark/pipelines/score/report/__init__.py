"""The score job's part of the report. The report shows nobody's risks, so it has only counts of rows."""

from riskspark.report.finished import FinishedRun
from riskspark.report.flow import cohort_flow
from riskspark.report.kind import KindReport
from riskspark.report.parts import COHORT, Part, Sections, Text
from riskspark.report.text import printable


def _flow(run: FinishedRun) -> list[Part]:
    return cohort_flow(run, accepted_label="Scored")


def _page_sections(run: FinishedRun) -> Sections:
    models = ", ".join(run.models)
    horizons = ", ".join(run.horizons)
    where = Text(f"Risks by {models}, at the horizons {horizons}, are in the table scores.")
    return {COHORT: [where, *_flow(run)]}


def _opening_lines(run: FinishedRun) -> list[str]:
    return [printable(f"Models: {', '.join(run.models)}. Horizons: {', '.join(run.horizons)}.")]


REPORT = KindReport(
    title=lambda run: "Scoring of",
    page_sections=_page_sections,
    flow=_flow,
    verb="scored",
    opening_lines=_opening_lines,
)
