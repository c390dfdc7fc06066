"""The population that mean risks are standardised to: each exam weighs its cell's size there over its size
here."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from riskspark.core.arrays import OLDEST_AGE, Floats, Ints, over
from riskspark.core.errors import InputError, listing
from riskspark.formulas.expressions import FLAGS, coded
from riskspark.imputation.sample import Units
from riskspark.imputation.variables import Variable
from riskspark.inputs import values
from riskspark.inputs.people import People, Rejections
from riskspark.inputs.small_tables import load_columns
from riskspark.kernels.sums import total_by

MOST_CELLS, MOST_UNMATCHED = 1_000_000, 0.01
_AGES = ("age", "start_age", "end_age")


class StandardPopulation:
    def __init__(self, given: Any, folder: Path, known: Collection[str]) -> None:
        """The `known` columns of the exams are matched in any letter case."""
        self.source, self._columns = source, columns = load_columns(
            given, folder, "standard_population", [*_AGES, "population", *known]
        )
        self.columns = [name for name in columns if name not in (*_AGES, "population")]
        ages = [name for name in _AGES if name in columns]
        if "population" not in columns or ages not in ([], ["age"], ["start_age", "end_age"]):
            raise InputError(
                f"{source} needs a column population, and for age either `age`, or start_age with end_age. It "
                "has "
                f"{listing(columns)}."
            )
        rejections = Rejections(rows := len(columns["population"]))
        people = People(columns, rejections, np.zeros(rows))
        self._size = people.number("population", low=0)
        self._start = people.number(ages[0], low=0) if ages else np.zeros(rows)
        self._end = (
            people.number(ages[1], missing=np.inf)
            if ages[1:]
            else self._start + (1 if ages else OLDEST_AGE + 1)
        )
        edges = np.union1d(self._start, self._end)
        crossing = np.searchsorted(edges, self._end) != np.searchsorted(edges, self._start) + 1
        people.reject(
            crossing, ages[-1] if ages else None, "bands must not overlap, and each ends where the next starts"
        )
        for name in self.columns:
            people.reject(values.blank(values.texts(columns[name])), name, "missing: fill it in")
        rejections.refuse(source, columns)

    def cells(self, variables: Mapping[str, Variable]) -> "PopulationStrata":
        used, edges = [variables[name] for name in self.columns], np.union1d(self._start, self._end)
        shape = len(edges) + 1, *(len(it.labels) + 1 for it in used)
        if np.prod(shape, dtype=np.float64) > MOST_CELLS:
            raise InputError(f"{self.source} makes more than {MOST_CELLS:,} cells: use fewer columns.")
        codes = [np.searchsorted(edges, self._start, side="right")]
        for it in used:
            levels = {level: float(k) for k, level in enumerate(it.labels)}
            words = {
                word: levels[f"{flag:g}"]
                for word, flag in FLAGS.items()
                if f"{flag:g}" in levels and not it.levels
            }
            codes.append(
                np.nan_to_num(
                    coded(values.labels(self._columns[it.name]), levels | words), nan=len(levels)
                ).astype(np.int64)
            )
        size = total_by(np.ravel_multi_index(codes, shape), self._size, int(np.prod(shape)))
        return PopulationStrata(self.source, edges, used, shape, size)


@dataclass(frozen=True)
class PopulationStrata:
    source: str
    edges: Floats
    variables: list[Variable]
    shape: tuple[int, ...]
    size: Floats

    def of(self, units: Units) -> Ints:
        band = np.searchsorted(self.edges, units.variables.numbers["age"], side="right")
        return np.ravel_multi_index(
            [band, *(it.encoded(units.variables).astype(np.int64) for it in self.variables)], self.shape
        )

    def count(self, units: Units) -> Floats:
        return total_by(self.of(units), units.count, len(self.size))

    def weights(self, exams: Floats, notes: list[str]) -> Floats:
        """For each cell, from its mean number of exams over the sets."""
        unmatched = self.size[exams == 0].sum() / self.size.sum() if self.size.any() else 1.0
        if unmatched > MOST_UNMATCHED:
            raise InputError(
                f"{unmatched:.1%} of the people in {self.source} are in cells without an exam: check its ages "
                "and "
                "the spelling of its levels, or use wider cells."
            )
        notes += [
            f"{unmatched:.2%} of the standard population is in cells without an exam, and is left out."
        ] * bool(unmatched)
        if outside := exams[self.size == 0].sum():
            notes.append(
                f"The standard population has nobody like {outside / exams.sum():.2%} of the exams, so they "
                "are in no mean."
            )
        return over(self.size, exams)
