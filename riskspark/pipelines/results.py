"""What a job returns to Python."""

from collections.abc import Callable, Sequence
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

from riskspark.core.errors import JobError
from riskspark.core.row_counts import RowCounts
from riskspark.engine.base import Frame, with_run_id
from riskspark.pipelines.reporting.summary import check_summary, run_summary
from riskspark.report.finished import FinishedRun


class _Displayed:
    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


class Results(_Displayed):
    """The tables of one run. Printing it gives a summary.

    `scores` and `rejected` have a row for each person, so they stay where the engine has them: Spark
    DataFrames on Spark, pandas locally. The other tables are small, and always pandas.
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
        self._model_folder = model_folder if models else None
        self.run_id = run.run_id
        self.output = output
        """Where the Delta tables were written, if anywhere."""
        self.report = report
        """Where the HTML page was written, if anywhere."""
        self._run, self._per_person, self._row_counts = run, per_person, row_counts

    def _table(self, name: str) -> pd.DataFrame:
        if name not in self._run.tables:
            raise _NoSuchTable(f"A {self._run.record['job']} job has no {name} table: use riskspark.validate.")
        return with_run_id(self._run.tables[name], self.run_id).to_pandas()

    @property
    def scores(self) -> Frame:
        return self._per_person("scores")

    @property
    def rejected(self) -> Frame:
        return self._per_person("rejected")

    @property
    def exams(self) -> Frame:
        """The rounds that a screening job derived from dated records."""
        if self._run.record["job"] != "screening":
            raise _NoSuchTable("Only a screening job has the table exams.")
        return self._per_person("exams")

    @property
    def calibration(self) -> pd.DataFrame:
        return self._table("calibration")

    @property
    def metrics(self) -> pd.DataFrame:
        return self._table("metrics")

    @property
    def coefficients(self) -> pd.DataFrame:
        return self._table("coefficients")

    @property
    def curves(self) -> pd.DataFrame:
        return self._table("curves")

    @property
    def runs(self) -> pd.DataFrame:
        """This run's row of the `runs` table."""
        return self._table("runs")

    @property
    def notes(self) -> list[str]:
        """What a reader of these numbers should know: what was cut, left out or not computed."""
        return self._run.notes

    @property
    def alarms(self) -> list[str]:
        """The job's limits that the run is outside."""
        return self._run.alarms

    def __repr__(self) -> str:
        return run_summary(self._run, self._row_counts, self.output, self.report, self._model_folder)


class _NoSuchTable(JobError, AttributeError):
    """Also an AttributeError, so that a notebook's inspection of the results passes over it."""


class Check(_Displayed):
    """What is wrong with a job's rows."""

    def __init__(
        self, problem: str | None, row_counts: RowCounts, rejected: pd.DataFrame, notes: list[str]
    ) -> None:
        self.ok = problem is None
        """Whether few enough rows are rejected for the job to run."""
        self.rows_in, self.rows_rejected = row_counts.rows, row_counts.rejected
        self.rejected = rejected
        """Up to 1,000 of the rejected rows."""
        self.notes = notes
        self._problem, self._row_counts = problem, row_counts

    def __repr__(self) -> str:
        return check_summary(
            self._problem, self._row_counts, self.rejected.head(10).to_dict("records"), self.notes
        )
