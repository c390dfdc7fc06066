"""The work of reading a screening job's input: rows of exams to rounds, and in the last pass to their
scores."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import OLDEST_AGE, Floats, Ints, Mask
from riskspark.core.errors import JobError, listing
from riskspark.engine.base import InputRows, ProcessedBatch, Related, Table
from riskspark.formulas.expressions import FLAGS
from riskspark.formulas.formula import Formula
from riskspark.formulas.reading import columns_of, read_variables
from riskspark.imputation.sample import Units
from riskspark.inputs import values
from riskspark.inputs.cohort import read_ids
from riskspark.inputs.column_map import ColumnMap, unpacked
from riskspark.inputs.header import Header
from riskspark.inputs.people import People, Rejections
from riskspark.kernels.random import mixed
from riskspark.output.tables import SCHEMAS, table_of
from riskspark.pipelines.cohort.rejected import account_for, start_rejections
from riskspark.pipelines.screening import records
from riskspark.pipelines.screening.exams import COMPETING, OUTCOME, UNKNOWN, Exams
from riskspark.pipelines.screening.projection import Projection, Sums
from riskspark.pipelines.screening.settings import Records, ScreeningSettings

MOST_COUNT = 1e9
_DATED = {"diagnoses": ("person_id", "date", "type"), "deaths": ("person_id", "date")}
_STANDARD = ("person_id", "exam_id", "age", "interval", "outcome", "competing", "count")


@dataclass(frozen=True)
class ByModel:
    sums: Sequence[Sums]

    def __add__(self, other: "ByModel") -> "ByModel":
        return ByModel([a + b for a, b in zip(self.sums, other.sums, strict=True)])


class ExamPass:
    """With `projections` it scores the exams and sums what they need; without, it keeps them for the fits."""

    weighted = False

    def __init__(
        self,
        job: ScreeningSettings,
        formulas: Sequence[Formula],
        header: Header,
        dated: Mapping[str, Header],
        needs: Mapping[str, Sequence[str]],
        projections: Mapping[str, Projection] | None = None,
    ) -> None:
        """`dated` has the columns of the diagnoses and the deaths; `needs`, those that the models call for."""
        self._formulas, self._projections, self.writes_scores = formulas, projections, projections is not None
        self._layout = layout = ColumnMap(header, job.input)
        self._records, self._end = job.records or Records(), job.input.end_of_follow_up
        self._folds, self._seed, self._missing = (
            job.folds,
            job.seed,
            job.imputation is not None,
        )
        self._dated = {name: ColumnMap(own, getattr(job, name), name) for name, own in dated.items()}
        supplied = self._choose_records(layout) if dated else []
        for needed_by, columns in {"a screening job": ["age", *columns_of(formulas, ())], **needs}.items():
            for column in (column for column in columns if column not in supplied):
                layout.choose(needed_by, (column,))
        optional = (
            ("person_id", "exam_id") if dated else ("person_id", "exam_id", "outcome", "competing", "count")
        )
        self.has = {
            *supplied,
            *(layout.choose("a screening job", (it,))[0] for it in optional if layout.has(it)),
        }
        if constants := {"person_id", "exam_id"} & job.input.constants.keys():
            raise JobError(f"{listing(constants)} cannot be a constant: leave it out.")
        layout.check_unused(_STANDARD)
        self.columns, self.grouped = layout.positions, "person_id" in self.has or "exam_id" not in self.has
        self.key = next(
            (layout.position(it) for it in ("person_id", "exam_id") if it in self.has), self.columns[0]
        )
        self.notes = [note for it in (layout, *self._dated.values()) for note in it.notes]
        if near := layout.near_misses(optional):
            self.notes.append(f"The job does not read {listing(near)}: rename or map any that it should.")
        if unread := [
            name
            for name in ("weight", *["count"] * bool(dated))
            if layout.has(name) and name not in columns_of(formulas, ())
        ]:
            self.notes.append(f"The column {listing(unread)} was not used.")

    def _choose_records(self, layout: ColumnMap) -> list[str]:
        for name, own in self._dated.items():
            for column in _DATED[name]:
                own.choose("a screening job", (column,))
            own.check_unused(())
        for column in ("person_id", "exam_date", "positive"):
            layout.choose("a job with diagnoses", (column,))
        if layout.has("capture_end") or self._end is None:
            layout.choose("a job with diagnoses and no input.end_of_follow_up", ("capture_end",))
        supplied = [
            *records.DERIVED,
            *["age"] * (layout.choose("a screening job", ("age",), ("birth_date",)) != ("age",)),
        ]
        if shadowed := [name for name in records.DERIVED if layout.has(name)]:
            layout.notes.append(f"The input's {listing(shadowed)} was not read, but worked out from the dates.")
        return supplied

    def related(self, tables: Mapping[str, Table]) -> list[Related]:
        return [
            Related(tables[name], it.positions, it.position("person_id"), self.key)
            for name, it in self._dated.items()
        ]

    def unmatched_notes(self, counts: Sequence[int]) -> list[str]:
        pairs = zip(self._dated, counts, strict=True)
        return [
            f"Among the {name}, {count:,} people have no exam under that person_id."
            for name, count in pairs
            if count
        ]

    def _keys(self, columns: Mapping[str, pa.Array], person: Ints, rejections: Rejections) -> Ints:
        """By the exam's id; or by its values, and its number among her rows that have the same."""
        own = [columns["exam_id"]] if "exam_id" in self.has else [columns[name] for name in sorted(columns)]
        key = reduce(mixed, map(values.key_numbers, own), person)
        order = np.argsort(key, kind="stable")
        first, after = (np.searchsorted(key[order], key, side) for side in ("left", "right"))
        if "exam_id" in self.has:
            rejections.add(after - first > 1, "exam_id", "duplicate id: keep one row for each exam")
        return mixed(key, np.argsort(order) - first)

    def _derived(
        self, rows: InputRows, people: People, columns: Mapping[str, pa.Array], person: Ints
    ) -> dict[str, pa.Array]:
        dated = {}
        for (name, layout), lists in zip(self._dated.items(), rows.relatives, strict=True):
            own, exam, ragged = unpacked(layout, lists)
            dated[name] = records.Dated(exam, own, ragged)
        found = records.derive(
            self._records, self._end, people, columns, person, dated["diagnoses"], dated.get("deaths")
        )
        return {name: pa.array(each, from_pandas=True) for name, each in found.items()}

    def _flag(self, people: People, column: str, missing: float | None) -> Floats:
        if column not in self.has:
            return np.full(len(people), missing or 0.0)
        found = people.number(column, words=FLAGS, missing=missing and np.nan)
        people.reject(
            ~(np.isin(found, [0, 1]) | np.isnan(found)), column, "not 0 or 1: write one of those, or no or yes"
        )
        return np.where(np.isnan(found), missing or 0.0, found)

    def __call__(self, rows: InputRows) -> ProcessedBatch:
        size, rejections = len(rows.positions), start_rejections(rows)
        columns = self._layout.named(rows.columns, size)
        ids = {
            it: read_ids(columns[it], it, rejections) if it in self.has else pa.nulls(size, pa.string())
            for it in ("person_id", "exam_id")
        }
        rejections.add(rows.repeated, "exam_id", "duplicate id: keep one row for each exam")
        person = values.key_numbers(ids["person_id"])
        key, people = self._keys(columns, person, rejections), People(columns, rejections, np.zeros(size))
        if self._dated:
            columns |= self._derived(rows, people, columns, person)
        age, count = people.number("age", low=0, high=OLDEST_AGE), np.ones(size)
        outcome, competing = self._flag(people, "outcome", None), self._flag(people, "competing", UNKNOWN)
        if "count" in self.has:
            count = people.number("count", low=0, high=MOST_COUNT)
            people.reject(count != np.floor(count), "count", "not a whole number: give the number of exams")
            people.set_aside(count == 0, "it stands for no exam")
        variables = read_variables(self._formulas, people, {"age": age}, self._missing)

        kept, stratum = rejections.accepted, (2 * (outcome == 1) + (competing == 1)).astype(np.int8)
        variables = variables.setting(OUTCOME, outcome).setting(COMPETING, competing)
        units = Units(variables, key, person, np.zeros(size, dtype=np.int8), count, stratum)[kept]
        exams = Exams(units, self._folds, self._seed, "person_id" in self.has) if len(units) else None
        rejected, row_counts = account_for(self._layout, rows, columns, ids["person_id"], rejections)
        tables = {name: SCHEMAS[name].empty_table() for name in ("scores", "exams")} | {"rejected": rejected}
        if self._projections is None or exams is None:
            return ProcessedBatch(tables, exams, row_counts)
        named = {name: each.filter(kept) for name, each in ids.items()}
        if self._dated:
            tables["exams"] = self._exams(named, columns, age, kept)
        scores, sums = [tables["scores"]], []
        for model, projection in self._projections.items():
            risks, own = projection(exams)
            sums.append(own)
            for scenario, risk in zip(projection.scenarios, risks, strict=True):
                ages = {"entry_age": age[kept], "end_age": age[kept] + scenario.horizon.value}
                about = {"model": model, "horizon": str(scenario.horizon), "scenario": scenario.name}
                scores.append(table_of("scores", len(units), named | ages | about | {"absolute_risk": risk}))
        return ProcessedBatch(tables | {"scores": pa.concat_tables(scores)}, None, row_counts, ByModel(sums))

    @staticmethod
    def _exams(ids: dict[str, pa.Array], columns: Mapping[str, pa.Array], age: Floats, kept: Mask) -> pa.Table:
        dates = pa.array(values.days(columns["exam_date"])[0][kept].astype("datetime64[D]")).cast(pa.string())
        derived = {name: columns[name].filter(kept) for name in records.DERIVED}
        return table_of("exams", len(dates), ids | derived | {"exam_date": dates, "age": age[kept]})
