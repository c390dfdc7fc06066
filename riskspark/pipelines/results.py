"""What a job returns to Python."""

from collections.abc import Callable, Sequence
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

from riskspark.core.errors import JobError
from riskspark.core.row_counts import RowCounts
from riskspark.engine.base import Frame, with_run_id
from riskspark.pipelines.kinds import KINDS
from riskspark.report.finished import FinishedRun
from riskspark.report.summary import check_summary, run_summary

_EXAMPLES_IN_A_SUMMARY = 10


class _NoSuchTable(JobError, AttributeError):
    """It is also an AttributeError, so that a notebook's inspection of the results passes over it."""


class _ShownAsText:
    """Shows in a notebook as it does in a terminal."""

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


class Results(_ShownAsText):
    """The tables of one run, as a job returns them. Printing it gives a summary.

    `scores`, `rejected` and `exams` have rows for each person, so they stay where the engine has them: Spark
    DataFrames on Spark, and pandas locally. The other tables are small, and always pandas.

    Args:
        run: the run's aggregate tables.
        output: where the Delta tables were written, if anywhere.
        report: where the HTML page was written, if anywhere.
        per_person: returns a table of rows for each person, given its name.
        row_counts: what became of the input's rows.
        models: the models that the run fitted.
        model_folder: where those were saved, if anywhere.
    """

    def __init__(
        self,
        run: FinishedRun,
        output: str | None,
        report: Path | None,
        per_person: Callable[[str], Frame],
        row_counts: RowCounts,
        models: Sequence[Any] = (),
        model_folder: Path | None = None,
    ) -> None:
        self.models = {model.name: model for model in models}
        """A fit job's models by name. Each can go in the `models` of any job, and has `save(path)`."""
        self.run_id = run.run_id
        """The id of the run, which every one of its rows has."""
        self.output = output
        """Where the Delta tables were written, if anywhere."""
        self.report = report
        """Where the HTML page was written, if anywhere."""
        self.finished_run = run
        """The run as the page and the figures read it. Its class is internal, and may change."""
        self._kind = KINDS[run.record["job"]]
        self._per_person = per_person
        self._row_counts = row_counts
        self._model_folder = model_folder if models else None

    @property
    def scores(self) -> Frame:
        """Each person's risks, with a row for each model and horizon."""
        return self._table("scores")

    @property
    def rejected(self) -> Frame:
        """The rows that were not used, each with its reason."""
        return self._table("rejected")

    @property
    def exams(self) -> Frame:
        """The rounds that a screening job derived from dated records."""
        return self._table("exams")

    @property
    def calibration(self) -> pd.DataFrame:
        """Observed and expected counts and their ratio, overall and by group."""
        return self._table("calibration")

    @property
    def metrics(self) -> pd.DataFrame:
        """Every other single number, such as an AUC, with its interval."""
        return self._table("metrics")

    @property
    def coefficients(self) -> pd.DataFrame:
        """The terms of the fitted models, and of the calibration regressions."""
        return self._table("coefficients")

    @property
    def curves(self) -> pd.DataFrame:
        """The points of every curve, such as ROC and net benefit."""
        return self._table("curves")

    @property
    def warnings(self) -> pd.DataFrame:
        """The named checks that fired: signs in the data that put some of these numbers in doubt."""
        return self._table("warnings")

    @property
    def runs(self) -> pd.DataFrame:
        """This run's row of the `runs` table."""
        return self._table("runs")

    @property
    def notes(self) -> list[str]:
        """What a reader of these numbers should know: what was cut, left out or not computed."""
        return self.finished_run.notes

    @property
    def alarms(self) -> list[str]:
        """The job's limits that the run is outside."""
        return self.finished_run.alarms

    def __repr__(self) -> str:
        return run_summary(
            self._kind.report, self.finished_run, self._row_counts, self.output, self.report, self._model_folder
        )

    def _table(self, name: str) -> Frame:
        if name not in self._kind.tables:
            other_kind = next(kind.name for kind in KINDS.values() if name in kind.tables)
            raise _NoSuchTable(f"A {self._kind.name} job has no {name} table: use riskspark.{other_kind}.")
        if name in self.finished_run.tables:
            return with_run_id(self.finished_run.tables[name], self.run_id).to_pandas()
        return self._per_person(name)


class Check(_ShownAsText):
    """What is wrong with a job's rows. Printing it gives a summary."""

    def __init__(
        self,
        problem: str | None,
        row_counts: RowCounts,
        rejected: pd.DataFrame,
        notes: Sequence[str],
        warnings: Sequence[str],
    ) -> None:
        self.ok = problem is None
        """Whether few enough rows are rejected for the job to run."""
        self.rows_in = row_counts.rows
        """How many rows the input has."""
        self.rows_rejected = row_counts.rejected
        """How many of them would be rejected."""
        self.rejected = rejected
        """Up to 1,000 of the rejected rows."""
        self.notes = list(map(str, notes))
        """What there is to say about the job's columns and rows."""
        self.warnings = list(warnings)
        """The named checks that the first pass already fires."""
        self._problem = problem
        self._row_counts = row_counts

    def __repr__(self) -> str:
        examples = self.rejected.head(_EXAMPLES_IN_A_SUMMARY).to_dict("records")
        return check_summary(self._problem, self._row_counts, examples, self.notes, self.warnings)
