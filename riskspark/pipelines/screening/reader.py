"""The reading of a screening job's input: rows are checked and become `Exams`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import CENSORED, DISEASE, OLDEST_AGE, Floats, Ints, Mask
from riskspark.core.arrays import COMPETING as COMPETING_EVENT
from riskspark.core.notes import Note, PeopleCount
from riskspark.core.row_counts import RowCounts
from riskspark.engine.base import InputRows, ProcessedBatch, Related, Table
from riskspark.formulas.formula import Formula
from riskspark.formulas.reading import read_variables
from riskspark.formulas.variables import FLAGS
from riskspark.imputation.sample import Units
from riskspark.inputs import values
from riskspark.inputs.cohort import read_ids
from riskspark.inputs.column_map import unpacked
from riskspark.inputs.failed_cells import failed_cells, reject_failed_cells
from riskspark.inputs.people import People, Rejections
from riskspark.kernels.random import mixed
from riskspark.output.tables import SCHEMAS
from riskspark.pipelines.cohort.rejected import account_for, start_rejections
from riskspark.pipelines.screening.columns import ID_COLUMNS, ExamColumns
from riskspark.pipelines.screening.exams import COMPETING, OUTCOME, UNKNOWN, Exams, outcome_stratum
from riskspark.pipelines.screening.records import derive_rounds
from riskspark.pipelines.screening.sampling import read_sample
from riskspark.pipelines.screening.settings import Records, ScreeningSettings

LARGEST_COUNT = 1e9
"""The most exams that one row may stand for."""
_DUPLICATE_ID = "duplicate id: keep one row for each exam"


@dataclass(frozen=True)
class CheckedRows:
    """A batch of the input, with what became of each row."""

    columns: Mapping[str, pa.Array]
    """The columns of all of its rows, the derived ones too."""
    ids: Mapping[str, pa.Array]
    """The `person_id` and the `exam_id` of all of its rows, which are null if the input has none."""
    accepted: Mask
    exams: Exams | None
    """The accepted rows, if there are any."""
    tables: dict[str, pa.Table]
    """Its rows of `rejected`, with `scores` and `exams` empty."""
    row_counts: RowCounts


class ExamReader:
    """Checks each batch of rows, and keeps its exams for the imputation and the fits. It is a `RowReader`."""

    writes_scores = False

    def __init__(self, settings: ScreeningSettings, formulas: Sequence[Formula], chosen: ExamColumns) -> None:
        self.chosen = chosen
        self.notes = chosen.notes
        self.columns = chosen.of_exams.positions
        id_columns = [column for column in ID_COLUMNS if column in chosen.available]
        self.key = chosen.of_exams.key_position(id_columns[0]) if id_columns else self.columns[0]
        self.grouped = id_columns != ["exam_id"]
        """Whether rows may share the key. Without any id, rows that are alike must come in one batch."""

        # Only these keys go to the executors: the others may hold DataFrames.
        self._formulas = formulas
        self._records = settings.records or Records()
        self._end_of_follow_up = settings.input.end_of_follow_up
        self._folds = settings.folds
        self._seed = settings.seed
        self._allows_missing = settings.imputation is not None
        self._sampling = settings.sampling

    def related(self, tables: Mapping[str, Table]) -> list[Related]:
        """Return how the diagnoses and the deaths join the exams, which is by woman."""
        return [
            Related.by(tables[key], column_map, "person_id", self.key)
            for key, column_map in self.chosen.of_dated_tables.items()
        ]

    def unmatched_notes(self, counts: Sequence[int]) -> list[Note]:
        """Return notes on the people among the diagnoses and the deaths who have no exam."""
        template = "Among the {table}, {people:,} people have no exam under that person_id."
        return [
            Note("people_without_exams", template, table=table, people=PeopleCount(count))
            for table, count in zip(self.chosen.of_dated_tables, counts, strict=True)
            if count
        ]

    def __call__(self, rows: InputRows) -> ProcessedBatch:
        """Return a batch's rejections, and its exams for later passes."""
        checked = self.check(rows)
        return ProcessedBatch(checked.tables, checked.exams, checked.row_counts)

    def check(self, rows: InputRows) -> CheckedRows:
        """Read a batch of rows, and reject those that cannot be used."""
        size = len(rows.positions)
        rejections = start_rejections(rows)
        columns = self.chosen.of_exams.named(rows.columns, size)
        if self.chosen.of_exams.has_failed_cells:
            reject_failed_cells(columns, rejections)
        ids = {name: pa.nulls(size, pa.string()) for name in ID_COLUMNS}
        for name in filter(self._has, ID_COLUMNS):
            ids[name] = read_ids(columns[name], name, rejections)
        rejections.add(rows.repeated, "exam_id", _DUPLICATE_ID)
        woman = values.key_numbers(ids["person_id"])
        row_key = self._row_keys(columns, woman, rejections)

        people = People(columns, rejections, np.zeros(size))
        if self.chosen.of_dated_tables:
            columns |= self._derived_columns(rows, people, columns, woman)
        exams = self._read_exams(people, columns, row_key, woman)

        exams_in_row = None
        if self._has("count"):
            exams_in_row = np.nan_to_num(values.numbers(columns["count"]).values).clip(0, LARGEST_COUNT)
        rejected, row_counts = account_for(
            self.chosen.of_exams, rows, columns, ids["person_id"], rejections, rows_of_each=exams_in_row
        )
        tables = {name: SCHEMAS[name].empty_table() for name in ("scores", "exams")} | {"rejected": rejected}
        return CheckedRows(columns, ids, rejections.accepted, exams, tables, row_counts)

    def _has(self, column: str) -> bool:
        return column in self.chosen.available

    def _row_keys(self, columns: Mapping[str, pa.Array], woman: Ints, rejections: Rejections) -> Ints:
        """Return the number by which each row's random draws are keyed, and reject repeated ids.

        It is made from the woman and the exam's id. Without that id it is made from the row's values, and from
        its number among her rows that have the same values. Neither depends on the order of the rows.
        """
        naming_columns = ["exam_id"] if self._has("exam_id") else sorted(columns)
        key = reduce(mixed, (values.key_numbers(columns[name]) for name in naming_columns), woman)
        order = np.argsort(key, kind="stable")
        sorted_keys = key[order]
        first_alike = np.searchsorted(sorted_keys, key, side="left")
        if self._has("exam_id"):
            rows_alike = np.searchsorted(sorted_keys, key, side="right") - first_alike
            rejections.add(rows_alike > 1, "exam_id", _DUPLICATE_ID)
        number_among_alike = np.argsort(order) - first_alike
        return mixed(key, number_among_alike)

    def _derived_columns(
        self, rows: InputRows, people: People, columns: Mapping[str, pa.Array], woman: Ints
    ) -> dict[str, pa.Array]:
        dated_tables = {
            key: unpacked(column_map, packed)
            for (key, column_map), packed in zip(
                self.chosen.of_dated_tables.items(), rows.relatives, strict=True
            )
        }
        for key, table in dated_tables.items():
            if self.chosen.of_dated_tables[key].has_failed_cells:
                for name, has_failed, reason in failed_cells(table.columns):
                    shown = values.texts(table.columns[name]).filter(has_failed)
                    people.rejections.add_related(table.owner[has_failed], f"{key}.{name}", reason, shown)
        derived = derive_rounds(self._records, self._end_of_follow_up, people, columns, woman, dated_tables)
        return {name: pa.array(column, from_pandas=True) for name, column in derived.items()}

    def _read_exams(
        self, people: People, columns: Mapping[str, pa.Array], row_key: Ints, woman: Ints
    ) -> Exams | None:
        """Read the values of all the rows, and return those that are accepted."""
        age = people.number("age", low=0, high=OLDEST_AGE)
        outcome = self._read_flag(people, "outcome", if_blank=None)
        competing = self._read_flag(people, "competing", if_blank=UNKNOWN)
        people.rejections.outcomes = np.select(
            [outcome == 1, competing == 1, outcome == 0], [DISEASE, COMPETING_EVENT, CENSORED], default=-1
        )
        count = self._read_count(people)
        variables = read_variables(self._formulas, people, {"age": age}, self._allows_missing)
        variables = variables.setting(OUTCOME, outcome).setting(COMPETING, competing)

        by_woman = self._has("person_id")
        cluster = None
        if self._sampling:
            variables, cluster = read_sample(
                self._sampling, self.chosen.weight, people, columns, variables, woman if by_woman else None
            )

        accepted = people.rejections.accepted
        if not accepted.any():
            return None
        no_fold_yet = np.zeros(len(people), dtype=np.int8)
        rows = Units(variables, row_key, woman, no_fold_yet, count, outcome_stratum(outcome, competing))
        return Exams(
            rows[accepted], self._folds, self._seed, by_woman, None if cluster is None else cluster[accepted]
        )

    def _read_flag(self, people: People, column: str, if_blank: float | None) -> Floats:
        """Read 0 or 1. A blank or absent value is `if_blank`. If that is None, a blank rejects its row."""
        default = 0.0 if if_blank is None else if_blank
        if not self._has(column):
            return np.full(len(people), default)
        flag = people.number(column, words=FLAGS, missing=None if if_blank is None else np.nan)
        is_unknown = np.isnan(flag)
        is_other_number = ~np.isin(flag, [0, 1]) & ~is_unknown
        people.reject(is_other_number, column, "not 0 or 1: write one of those, or no or yes")
        return np.where(is_unknown, default, flag)

    def _read_count(self, people: People) -> Floats:
        if not self._has("count"):
            return np.ones(len(people))
        count = people.number("count", low=0, high=LARGEST_COUNT)
        people.reject(count != np.floor(count), "count", "not a whole number: give the number of exams")
        people.set_aside(count == 0, "it stands for no exam")
        return count
