"""The sections of a validation's page."""

from functools import partial

from riskspark.pipelines.validate.report import calibration, comparison, performance
from riskspark.pipelines.validate.report.methods import methods_paragraph
from riskspark.pipelines.validate.report.verdicts import findings
from riskspark.report.finished import FinishedRun
from riskspark.report.flow import cohort_flow
from riskspark.report.parts import COHORT, FINDINGS, METHODS, Part, Sections, Text, for_each_model, points


def sections(run: FinishedRun) -> Sections:
    """Return the page's sections, in order."""
    return {FINDINGS: _findings_section(run), COHORT: cohort_flow(run), **analysis_sections(run)}


def _findings_section(run: FinishedRun) -> list[Part]:
    """Return each model's findings, in plain words."""
    return for_each_model(run.models, lambda model: points(findings(run, model)))


def analysis_sections(run: FinishedRun) -> Sections:
    """Return the tables and figures of each analysis, and the methods."""
    return {
        "Calibration through follow-up": for_each_model(
            run.models, partial(calibration.through_follow_up, run)
        ),
        "Calibration by predicted risk": calibration.by_predicted_risk(run),
        "Subgroups": calibration.subgroups(run),
        "Discrimination": performance.discrimination(run),
        "Decisions": performance.decisions(run),
        "Comparison of models": comparison.comparison(run),
        METHODS: [Text(methods_paragraph(run))],
    }
