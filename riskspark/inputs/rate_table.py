"""A user's table of hazards by age and strata, checked and laid on one grid of ages."""

import hashlib
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import Floats
from riskspark.core.errors import InputError, listing, suggest
from riskspark.inputs import values
from riskspark.inputs.small_tables import load_columns
from riskspark.inputs.strata import Strata

_NAMES = ("start_age", "end_age", "hazard", "competing_hazard", "age", "rate")
HIGHEST_HAZARD = 20.0
"""Per person-year. A table above this is surely in another unit."""


@dataclass(frozen=True)
class RateTable:
    source: str
    levels: list[list[str]]
    """The values of each `by` column."""
    strata: dict[tuple[int, ...], int]
    """From positions in `levels` to a row of the hazards."""
    ages: Floats
    hazard: Floats
    """[stratum, band]; NaN outside that stratum's ages."""
    competing: Floats | None
    unused: list[str]

    def stratified(self, by: list[str]) -> Strata:
        return Strata(
            by, [tuple(each[at] for each, at in zip(self.levels, key, strict=True)) for key in self.strata]
        )

    def digest(self) -> str:
        arrays = [part.tobytes() for part in (self.ages, self.hazard, self.competing) if part is not None]
        return hashlib.sha256(b"".join([repr((self.levels, self.strata)).encode(), *arrays])).hexdigest()


def read_rate_table(given: object, by: list[str], folder: Path, key: str = "rates") -> RateTable:
    source, columns = load_columns(given, folder, key, [*_NAMES, *by])
    if {"age", "rate"} <= columns.keys() and "start_age" not in columns:
        columns = _yearly(source, columns)
    for name in ("start_age", "end_age", "hazard", *by):
        if name not in columns:
            raise InputError(
                f"{source} has no column {name!r}.{suggest(name, columns)} Its columns are {listing(columns)}."
            )
    spare = [
        name for name in columns if name not in ("start_age", "end_age", "hazard", "competing_hazard", *by)
    ]
    if "competing_hazard" not in columns:
        for name in spare:
            if any(stem in name.lower() for stem in ("compet", "mortal", "death")):
                raise InputError(f"{source} has a column {name!r}: name it competing_hazard, or remove it.")

    start = _numbers(source, columns, "start_age")
    end = _numbers(source, columns, "end_age", open_ended=True)
    _refuse(source, columns, "end_age", end <= start, "it must be above start_age, and is not part of the band")
    hazards = {
        name: _numbers(source, columns, name) for name in ("hazard", "competing_hazard") if name in columns
    }
    for name, hazard in hazards.items():
        _refuse(source, columns, name, hazard > HIGHEST_HAZARD, "give hazards per person-year, not per 100,000")

    levels, codes = [], []
    for name in by:
        labels = values.labels(columns[name])
        spellings = [values.spelling(level or "") for level in labels.levels]
        _refuse(source, columns, name, np.array(spellings)[labels.codes] == "", "fill it in")
        levels.append(sorted(set(spellings)))
        codes.append(values.Labels(labels.codes, list(spellings)).coded_as(list(levels[-1])).tolist())
    members: dict[tuple[int, ...], list[int]] = {}
    for row in np.argsort(start, kind="stable"):
        members.setdefault(tuple(code[row] for code in codes), []).append(int(row))

    ages = np.union1d(start, end)
    grids = {name: np.full((len(members), len(ages) - 1), np.nan) for name in hazards}
    for stratum, rows in enumerate(members.values()):
        _check_bands(source, rows, start, end, spare)
        for row in rows:
            first, after = np.searchsorted(ages, [start[row], end[row]])
            for name, grid in grids.items():
                grid[stratum, first:after] = hazards[name][row]
    strata = {key: index for index, key in enumerate(members)}
    return RateTable(source, levels, strata, ages, grids["hazard"], grids.get("competing_hazard"), spare)


def _yearly(source: str, columns: dict[str, pa.Array]) -> dict[str, pa.Array]:
    """iCARE's layout: a `rate` for each year of `age`. The last ages may have none."""
    rate, unreadable = values.numbers(columns["rate"])
    rows = int(np.flatnonzero(~np.isnan(rate) | unreadable).max(initial=0)) + 1
    kept = {name: column.slice(0, rows) for name, column in columns.items()}
    age, hazard = (_numbers(source, kept, name) for name in ("age", "rate"))
    del kept["age"], kept["rate"]
    return kept | {"start_age": pa.array(age), "end_age": pa.array(age + 1), "hazard": pa.array(hazard)}


def _refuse(source: str, columns: dict[str, pa.Array], name: str, bad: np.ndarray, mend: str) -> None:
    if bad.any():
        row = int(bad.argmax())
        value = columns[name][row].as_py()
        raise InputError(
            f"{source}, row {row + 1}: {name} is {'empty' if value in ('', None) else value}; {mend}."
        )


def _numbers(source: str, columns: dict[str, pa.Array], name: str, open_ended: bool = False) -> Floats:
    numbers, unreadable = values.numbers(columns[name])
    if open_ended:
        infinite = [(text or "").strip().lower() == "inf" for text in values.texts(columns[name]).to_pylist()]
        numbers[np.isnan(numbers) & (~unreadable | infinite)] = np.inf
    _refuse(source, columns, name, ~(numbers >= 0), "it must be a number, 0 or more")
    return numbers


def _check_bands(source: str, rows: list[int], start: Floats, end: Floats, spare: list[str]) -> None:
    for before, after in pairwise(rows):
        where = f"{source}, rows {before + 1} and {after + 1}"
        if start[after] < end[before]:
            hint = f" If they belong to different groups, name the column in `by` ({listing(spare)})."
            raise InputError(f"{where} both cover age {start[after]:g}.{hint if spare else ' Keep one.'}")
        if start[after] > end[before]:
            raise InputError(
                f"{where} leave ages {end[before]:g} to {start[after]:g} without a rate. Each end_age must be "
                "the next start_age: the band '50-54' is start_age 50, end_age 55."
            )
