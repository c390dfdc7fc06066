"""Direct standardisation of cumulative risks to a standard population.

A cell is a band of age with one level of each of the population's risk factors. An exam's weight is multiplied
by its cell's size in the population, over the cell's weighted number of exams.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import OLDEST_AGE, Floats, Ints, over
from riskspark.core.errors import InputError, listing
from riskspark.core.notes import Note
from riskspark.formulas.variables import FLAGS, coded
from riskspark.imputation.sample import Units
from riskspark.imputation.variables import Variable
from riskspark.inputs import values
from riskspark.inputs.people import MISSING, People, Rejections
from riskspark.inputs.small_tables import load_columns
from riskspark.kernels.sums import total_by
from riskspark.pipelines.screening.exams import weight_of

MOST_CELLS = 1_000_000
MOST_UNMATCHED = 0.01
"""The share of the standard population that may be in cells without an exam."""
_AGE_COLUMNS = ("age", "start_age", "end_age")
_WAYS_TO_GIVE_AGE: tuple[list[str], ...] = ([], ["age"], ["start_age", "end_age"])


class _AgeBands(NamedTuple):
    """Each row's band of age, which is closed on the left."""

    start: Floats
    end: Floats

    @classmethod
    def read(cls, rows: People, age_columns: list[str]) -> "_AgeBands":
        if not age_columns:
            return cls(np.zeros(len(rows)), np.full(len(rows), OLDEST_AGE + 1.0))
        start = rows.number(age_columns[0], low=0)
        end = rows.number("end_age", missing=np.inf) if "end_age" in age_columns else start + 1
        return cls(start, end)

    @property
    def edges(self) -> Floats:
        return np.union1d(self.start, self.end)


class StandardPopulation:
    """The table that the key `standard_population` gives."""

    def __init__(self, table: object, folder: Path, exam_columns: Collection[str]) -> None:
        """Read and check the table. Its columns are matched to the `exam_columns` in any letter case."""
        standard_names = (*_AGE_COLUMNS, "population")
        self.source, columns = load_columns(
            table, folder, "standard_population", [*standard_names, *exam_columns]
        )
        self.risk_factors = [name for name in columns if name not in standard_names]
        age_columns = [name for name in _AGE_COLUMNS if name in columns]
        if "population" not in columns or age_columns not in _WAYS_TO_GIVE_AGE:
            raise InputError(
                f"{self.source} needs a column population, and for age either `age`, "
                f"or start_age with end_age. It has {listing(columns)}."
            )

        row_count = len(columns["population"])
        rejections = Rejections(row_count)
        rows = People(columns, rejections, np.zeros(row_count))
        self._columns = columns
        self._size = rows.number("population", low=0)
        self._bands = _AgeBands.read(rows, age_columns)
        edges = self._bands.edges
        edges_passed = np.searchsorted(edges, self._bands.end) - np.searchsorted(edges, self._bands.start)
        blamed_column = age_columns[-1] if age_columns else None
        rows.reject(
            edges_passed != 1, blamed_column, "bands must not overlap, and each ends where the next starts"
        )
        for name in self.risk_factors:
            rows.reject(values.blank(values.texts(columns[name])), name, MISSING)
        rejections.refuse(self.source, columns)

    def cells(self, variables: Mapping[str, Variable]) -> "PopulationCells":
        """Return the population's cells, given the levels that the exams have of each variable."""
        risk_factors = [variables[name] for name in self.risk_factors]
        edges = self._bands.edges
        # Each risk factor has one further level, for the values that no exam has.
        shape = (len(edges) + 1, *(len(factor.labels) + 1 for factor in risk_factors))
        if np.prod(shape, dtype=np.float64) > MOST_CELLS:
            raise InputError(f"{self.source} makes more than {MOST_CELLS:,} cells: use fewer columns.")
        band = np.searchsorted(edges, self._bands.start, side="right")
        cell = np.ravel_multi_index([band, *map(self._level_of_each_row, risk_factors)], shape)
        size = total_by(cell, self._size, int(np.prod(shape)))
        return PopulationCells(self.source, edges, risk_factors, shape, size)

    def _level_of_each_row(self, factor: Variable) -> Ints:
        position = {label: float(index) for index, label in enumerate(factor.labels)}
        if not factor.levels:  # The exams have it as a number, for which yes and no may stand.
            for word, flag in FLAGS.items():
                if f"{flag:g}" in position:
                    position[word] = position[f"{flag:g}"]
        level = coded(values.labels(self._columns[factor.name]), position)
        return np.nan_to_num(level, nan=len(factor.labels)).astype(np.int64)


@dataclass(frozen=True)
class PopulationCells:
    """The cells of a standard population, numbered as in a flattened array [band, level, level, ...]."""

    source: str
    age_edges: Floats
    risk_factors: list[Variable]
    shape: tuple[int, ...]
    size: Floats
    """The population in each cell."""

    def cell_of(self, exams: Units) -> Ints:
        """Return the cell of each exam, which must have no missing value."""
        band = np.searchsorted(self.age_edges, exams.variables.numbers["age"], side="right")
        levels = [factor.encoded(exams.variables).astype(np.int64) for factor in self.risk_factors]
        return np.ravel_multi_index([band, *levels], self.shape)

    def count(self, exams: Units) -> Floats:
        """Return the weighted number of these exams in each cell."""
        return total_by(self.cell_of(exams), weight_of(exams), len(self.size))

    def standardisation(self, exams_in_cell: Floats) -> "Standardisation":
        """Return the weights that make the exams like the population. Raise if too much of it has no exam."""
        unmatched = self.size[exams_in_cell == 0].sum() / self.size.sum() if self.size.any() else 1.0
        if unmatched > MOST_UNMATCHED:
            raise InputError(
                f"{unmatched:.1%} of the people in {self.source} are in cells without an exam: "
                "check its ages and the spelling of its levels, or use wider cells."
            )
        notes = []
        if unmatched:
            template = "{share:.2%} of the standard population is in cells without an exam, and is left out."
            notes.append(Note("population_without_exams", template, share=unmatched))
        outside = exams_in_cell[self.size == 0].sum() / exams_in_cell.sum()
        if outside:
            template = (
                "The standard population has nobody like {share:.2%} of the exams, so they are in no mean."
            )
            notes.append(Note("exams_outside_population", template, share=outside))
        return Standardisation(self, over(self.size, exams_in_cell), notes)


@dataclass(frozen=True)
class Standardisation:
    """The weights that make the exams like a standard population."""

    cells: PopulationCells
    factor: Floats
    """Each cell's size in the population, over its weighted number of exams."""
    notes: list[Note]

    def weight_of(self, exams: Units) -> Floats:
        """Return the number of people in the standard population that each exam stands for."""
        return weight_of(exams) * self.factor[self.cells.cell_of(exams)]
