"""A finished run as its readers see it: the aggregate tables, and never a person's row."""

import json
from collections import Counter
from collections.abc import Mapping
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from riskspark.core.errors import JobError, listing, suggest
from riskspark.core.horizons import Horizon
from riskspark.core.result_rows import Row

RejectionCounts = Counter[tuple[str | None, str]]
"""Rejected rows by column and reason."""


class FinishedRun:
    def __init__(
        self, run_id: str, tables: Mapping[str, pa.Table], faults: RejectionCounts, ratio: str | None = None
    ) -> None:
        self.run_id, self.tables, self.faults = run_id, tables, faults
        (self.record,) = tables["runs"].to_pylist()
        self.settings: dict[str, Any] = json.loads(self.record["settings"])
        self.models: list[str] = list(dict.fromkeys(model["name"] for model in self.settings["models"]))
        self.landmarks: list[str] = self.settings.get("landmarks", [])
        self.horizons: list[str] = self.settings["horizons"]
        self.notes: list[str] = (self.record["notes"] or "").splitlines()
        self.alarms: list[str] = (self.record["alarms"] or "").splitlines()
        self.ratio: str = ratio or self.settings.get("report_ratio", "O/E")
        self.validated = self.record["job"] == "validate" or bool(self.settings.get("analyses"))
        self.inverted = self.ratio == "E/O"

    def with_ratio(self, ratio: str | None) -> "FinishedRun":
        return FinishedRun(self.run_id, self.tables, self.faults, ratio)

    def at(self, landmark: str | None) -> "FinishedRun":
        """As the run of one landmark; with None, what is left without any."""
        tables = {
            name: it.filter(pc.equal(it["landmark"], landmark or "")) if "landmark" in it.column_names else it
            for name, it in self.tables.items()
        }
        found = FinishedRun(self.run_id, tables, self.faults, self.ratio)
        if landmark is not None:
            found.settings["models"] = [it for it in self.settings["models"] if it["landmark"] == landmark]
            found.models, found.landmarks = [it["name"] for it in found.settings["models"]], []
        return found

    def rows(self, table: str, **wanted: Any) -> list[Row]:
        """Those whose columns have these values; None matches a null."""
        if table not in self.tables:
            return []
        found = self.tables[table]
        for name, value in wanted.items():
            found = found.filter(found[name].is_null() if value is None else pc.equal(found[name], value))
        return found.to_pylist()

    def metric(self, metric: str, model: str, **wanted: Any) -> Row | None:
        """By default, of the whole cohort."""
        return next(
            iter(self.rows("metrics", metric=metric, model=model, **{"grouping": "overall"} | wanted)), None
        )

    def curve(self, curve: str, model: str, **wanted: Any) -> list[Row]:
        """By default, of the whole cohort."""
        points = self.rows("curves", curve=curve, model=model, **{"grouping": "overall"} | wanted)
        return sorted(points, key=lambda point: (point["x"], point["y"] or 0))

    def overall_ratio(self, model: str) -> Row | None:
        """The disease's O/E by the best method that was computed."""
        rows = self.rows("calibration", model=model, grouping="overall", cause="disease")
        return min(rows, key=lambda row: (row["oe"] is None, row["biased"]), default=None)

    def ratios(self, model: str, grouping: str) -> list[Row]:
        """That method's O/E in each group that has anyone in it."""
        if (whole := self.overall_ratio(model)) is None:
            return []
        rows = self.rows("calibration", model=model, grouping=grouping, cause="disease", method=whole["method"])
        return sorted((row for row in rows if row["n"] != 0), key=lambda row: row["group_order"])

    @property
    def years(self) -> list[str]:
        """The horizons at which AUC, accuracy and decisions can have been measured."""
        return [horizon for horizon in self.horizons if Horizon.parse(horizon).kind == "years"]

    def choose(self, what: str, given: Any, known: list[str]) -> str:
        """A model, horizon or column that a user named; by default the first."""
        if given is None and known:
            return known[0]
        if str(given) not in known:
            has = f"It has {listing(known)}." if known else "It has none."
            raise JobError(f"Run {self.run_id} has no {what} {str(given)!r}.{suggest(str(given), known)} {has}")
        return str(given)
