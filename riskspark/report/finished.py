"""A finished run as its readers see it: the aggregate tables, and never a person's row."""

import json
from collections import Counter
from collections.abc import Mapping
from copy import copy
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from riskspark.core.errors import JobError, listing, suggest
from riskspark.core.horizons import Horizon
from riskspark.core.result_rows import Row
from riskspark.report.warnings import warning_lines

RejectionCounts = Counter[tuple[str | None, str]]
"""The number of rejected rows, by column and reason."""

WHOLE_COHORT = "overall"
"""The value of the column `grouping` in a row that is about everyone."""


class FinishedRun:
    """The aggregate tables of one run, with ways to look up their rows.

    run_id: The run's name.
    tables: The aggregate tables by name. They include `runs`, which holds this run's one row.
    rejections: The number of rejected rows, by column and reason.
    ratio: "O/E" or "E/O", the way round to show calibration. By default it is the job's `report_ratio`.
    """

    def __init__(
        self, run_id: str, tables: Mapping[str, pa.Table], rejections: RejectionCounts, ratio: str | None = None
    ) -> None:
        self.run_id = run_id
        self.tables = tables
        self.rejections = rejections
        (self.record,) = tables["runs"].to_pylist()
        self.settings: dict[str, Any] = json.loads(self.record["settings"])
        self.horizons: list[str] = self.settings["horizons"]
        self.notes: list[str] = (self.record["notes"] or "").splitlines()
        self.alarms: list[str] = (self.record["alarms"] or "").splitlines()
        self.ratio: str = ratio or self.settings.get("report_ratio", "O/E")
        self.landmarks: list[str] = self.settings.get("landmarks", [])
        self.landmark: str | None = None
        """The one landmark to which `at_landmark` has narrowed the run, if it has."""
        self.shared_method: str | None = None
        """The one way to compute E to which `like_with_like` has narrowed the run, if it has."""

    @property
    def models(self) -> list[str]:
        """The names of the models, in the job's order."""
        return list(dict.fromkeys(model["name"] for model in self.settings["models"]))

    @property
    def warnings(self) -> list[str]:
        """A line for each named check that fired."""
        return warning_lines(self.rows("warnings"), self.landmarks)

    @property
    def inverted(self) -> bool:
        """Whether calibration is shown as E/O. The tables always hold O/E."""
        return self.ratio == "E/O"

    @property
    def horizons_in_years(self) -> list[str]:
        """The horizons that are not ages. Only at these can AUC, accuracy and decisions have been measured."""
        return [horizon for horizon in self.horizons if Horizon.parse(horizon).kind == "years"]

    @property
    def first_horizon_in_years(self) -> str | None:
        """The first horizon that is not an age, or None if all are ages."""
        return next(iter(self.horizons_in_years), None)

    def model_settings(self, model: str) -> dict[str, Any]:
        """Return what the run recorded about a model."""
        return next(entry for entry in self.settings["models"] if entry["name"] == model)

    def with_ratio(self, ratio: str | None) -> "FinishedRun":
        """Return the same run, shown as "O/E" or "E/O", or with None as its job asked."""
        return FinishedRun(self.run_id, self.tables, self.rejections, ratio)

    def at_landmark(self, landmark: str) -> "FinishedRun":
        """Return the rows and models of one landmark, as though they were a run without landmarks."""
        tables = dict(self.tables)
        for name, table in self.tables.items():
            if "landmark" in table.column_names:
                tables[name] = table.filter(pc.equal(table["landmark"], landmark))
        run = FinishedRun(self.run_id, tables, self.rejections, self.ratio)
        run.settings["models"] = [model for model in self.settings["models"] if model["landmark"] == landmark]
        run.landmarks = []
        run.landmark = landmark
        return run

    def like_with_like(self) -> "FinishedRun":
        """Return the run as it is read where models stand side by side: with one measure of O/E for them all.

        A model with hazards is best judged over all follow-up, and one with risks alone can be judged only at a
        horizon. Where the models' best methods differ, all are shown by the best method that they share.
        """
        with_ratios = [
            row
            for row in self.rows("calibration", grouping=WHOLE_COHORT, cause="disease")
            if row["oe"] is not None
        ]
        models = set(distinct(with_ratios, "model"))
        run = copy(self)
        for row in sorted(with_ratios, key=lambda row: row["biased"]):
            if {other["model"] for other in with_ratios if other["method"] == row["method"]} == models:
                run.shared_method = row["method"]
                break
        return run

    def rows(self, table: str, **wanted: object) -> list[Row]:
        """Return the rows of a table whose columns have the wanted values. None matches a null."""
        if table not in self.tables:
            return []
        matching = self.tables[table]
        for name, value in wanted.items():
            column = matching[name]
            matching = matching.filter(column.is_null() if value is None else pc.equal(column, value))
        return matching.to_pylist()

    def overall_metrics(self, metric: str, **wanted: object) -> list[Row]:
        """Return the rows of a metric that are about the whole cohort."""
        return self.rows("metrics", metric=metric, grouping=WHOLE_COHORT, **wanted)

    def metric(self, metric: str, model: str, **wanted: object) -> Row | None:
        """Return the first row of a model's metric that has the wanted values, or None if there is none.

        The row is about the whole cohort, unless a `grouping` is wanted.
        """
        wanted.setdefault("grouping", WHOLE_COHORT)
        rows = self.rows("metrics", metric=metric, model=model, **wanted)
        return rows[0] if rows else None

    def curve(self, curve: str, model: str, grouping: str = WHOLE_COHORT, **wanted: object) -> list[Row]:
        """Return the points of a model's curve, from left to right."""
        points = self.rows("curves", curve=curve, model=model, grouping=grouping, **wanted)
        return sorted(points, key=lambda point: (point["x"], point["y"] or 0))

    def overall_ratio(self, model: str) -> Row | None:
        """Return the row of the disease's overall O/E, by the best method that was computed.

        A method that gave a ratio is better than one that did not, and then an unbiased one than a biased one.
        """
        rows = self.rows("calibration", model=model, grouping=WHOLE_COHORT, cause="disease")
        if self.shared_method:
            rows = [row for row in rows if row["method"] == self.shared_method]
        return min(rows, key=lambda row: (row["oe"] is None, row["biased"]), default=None)

    def ratios(self, model: str, grouping: str) -> list[Row]:
        """Return the disease's O/E in each group that has anyone in it, by the method of `overall_ratio`."""
        overall = self.overall_ratio(model)
        if overall is None:
            return []
        rows = self.rows(
            "calibration", model=model, grouping=grouping, cause="disease", method=overall["method"]
        )
        return sorted((row for row in rows if row["n"] != 0), key=lambda row: row["group_order"])

    def choose(self, what: str, choice: object, known: list[str]) -> str:
        """Return the model, horizon or column that a user chose, or the first that is known if she chose none.

        `what` names the thing in the error that is raised if the run does not have her choice.
        """
        if choice is None and known:
            return known[0]
        name = str(choice)
        if name not in known:
            available = f"It has {listing(known)}." if known else "It has none."
            raise JobError(f"Run {self.run_id} has no {what} {name!r}.{suggest(name, known)} {available}")
        return name


def distinct(rows: list[Row], column: str) -> list[Any]:
    """Return the values that a column takes in these rows, in order of first appearance."""
    return list(dict.fromkeys(row[column] for row in rows))
