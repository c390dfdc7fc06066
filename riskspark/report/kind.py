"""What one kind of job contributes to the page and to the terminal summary."""

from collections.abc import Callable
from dataclasses import dataclass

from riskspark.report.finished import FinishedRun
from riskspark.report.flow import cohort_flow
from riskspark.report.parts import Part, Sections


@dataclass(frozen=True, kw_only=True)
class KindReport:
    """The report of one kind of job, as functions of a finished run.

    The frames add what every run has: alarms, notes, counts of rows and landmarks. For a run with landmarks
    they call `page_sections` and `model_lines` with the run of each landmark in turn.
    """

    title: Callable[[FinishedRun], str]
    """The words of the page's title that come before the names of the models, such as "Validation of"."""
    title_models: Callable[[FinishedRun], str] = lambda run: ", ".join(run.models)
    """The rest of the title, which names the models."""
    page_sections: Callable[[FinishedRun], Sections]
    """The page's sections, with their tables and figures.

    Matplotlib is slow to import and the summary does not need it, so this function imports its figures itself.
    """
    flow: Callable[[FinishedRun], list[Part]] = cohort_flow
    """The tables that count the rows read, rejected and used, which a page of landmarks shows once."""
    verb: str = "used"
    """What the summary says was done with the rows that were not rejected."""
    opening_lines: Callable[[FinishedRun], list[str]] = lambda run: []
    """The lines of the summary that follow the counts of rows."""
    model_lines: Callable[[FinishedRun, str], list[str] | None] = lambda run, model: None
    """The lines of the summary under a model's heading, or None if the model is to have no heading."""
    validates: Callable[[FinishedRun], bool] = lambda run: False
    """Whether the run judged its models against outcomes, so that each landmark has an O/E and an AUC."""
