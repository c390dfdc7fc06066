"""A user's table of hazards by age and strata, checked and laid on one grid of ages.

Each row gives the hazards per person-year from `start_age` up to, but not including, `end_age`. The bands of
one stratum must follow each other without a gap or an overlap. Different strata may have different bands.
"""

import hashlib
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import Floats, Mask
from riskspark.core.errors import InputError, listing, suggest
from riskspark.inputs import values
from riskspark.inputs.small_tables import SmallTable, load_columns
from riskspark.inputs.spelling import level_key
from riskspark.inputs.strata import Strata

HIGHEST_HAZARD = 20.0
"""The highest hazard per person-year. A table above this is surely in another unit."""

_REQUIRED_COLUMNS = ("start_age", "end_age", "hazard")
_HAZARD_COLUMNS = ("hazard", "competing_hazard")
_KNOWN_COLUMNS = (*_REQUIRED_COLUMNS, "competing_hazard")
_YEARLY_COLUMNS = ("age", "rate")
_HINTS_OF_COMPETING = ("compet", "mortal", "death")
"""A column with one of these in its name was probably meant to be the competing hazard."""


@dataclass(frozen=True)
class RateTable:
    """Hazards that are constant within each band of age, for each stratum."""

    source: str
    """What a message calls the table."""
    levels: list[list[str]]
    """The values of each `by` column."""
    strata: dict[tuple[int, ...], int]
    """The row of the hazards for each combination of positions in `levels`."""
    ages: Floats
    """The edges of the bands, which are those of all strata together."""
    hazard: Floats
    """The hazard of the disease as [stratum, band]. It is NaN outside a stratum's ages."""
    competing: Floats | None
    """The competing hazard likewise, if the table has it."""
    unused: list[str]
    """The table's other columns."""

    def stratified(self, by: list[str]) -> Strata:
        """Return the table's strata, given the names of its `by` columns."""
        return Strata.at_positions(by, self.levels, self.strata)

    def digest(self) -> str:
        """Return a hash of the strata and the numbers, by which a run records which rates it used."""
        digest = hashlib.sha256(repr((self.levels, self.strata)).encode())
        for array in (self.ages, self.hazard, self.competing):
            if array is not None:
                digest.update(array.tobytes())
        return digest.hexdigest()


def read_rate_table(entry: object, by: list[str], folder: Path, key: str = "rates") -> RateTable:
    """Read and check the table that is the value of a `key`, with a stratum for each combination of `by`."""
    table = load_columns(entry, folder, key, [*_KNOWN_COLUMNS, *_YEARLY_COLUMNS, *by])
    if all(name in table.columns for name in _YEARLY_COLUMNS) and "start_age" not in table.columns:
        table = _yearly_rates_as_bands(table)
    unused = [name for name in table.columns if name not in (*_KNOWN_COLUMNS, *by)]
    _check_columns(table, by, unused)

    start_age = _numbers(table, "start_age")
    end_age = _numbers(table, "end_age", open_ended=True)
    _refuse(table, "end_age", end_age <= start_age, "it must be above start_age, and is not part of the band")
    hazards = {name: _numbers(table, name) for name in _HAZARD_COLUMNS if name in table.columns}
    for name, hazard in hazards.items():
        _refuse(table, name, hazard > HIGHEST_HAZARD, "give hazards per person-year, not per 100,000")

    by_columns = [_levels_and_codes(table, name) for name in by]
    rows_of_stratum: dict[tuple[int, ...], list[int]] = {}
    for row in np.argsort(start_age, kind="stable").tolist():
        combination = tuple(codes[row] for _, codes in by_columns)
        rows_of_stratum.setdefault(combination, []).append(row)

    ages = np.union1d(start_age, end_age)
    grids = {name: np.full((len(rows_of_stratum), len(ages) - 1), np.nan) for name in hazards}
    for stratum, rows in enumerate(rows_of_stratum.values()):
        _check_bands(table.source, rows, start_age, end_age, unused)
        for row in rows:
            first_band, end_band = np.searchsorted(ages, [start_age[row], end_age[row]])
            for name, grid in grids.items():
                grid[stratum, first_band:end_band] = hazards[name][row]

    return RateTable(
        source=table.source,
        levels=[levels for levels, _ in by_columns],
        strata={combination: stratum for stratum, combination in enumerate(rows_of_stratum)},
        ages=ages,
        hazard=grids["hazard"],
        competing=grids.get("competing_hazard"),
        unused=unused,
    )


def _yearly_rates_as_bands(table: SmallTable) -> SmallTable:
    """Convert iCARE's layout, which has a `rate` for each year of `age`. Its last ages may have none."""
    rate, unreadable = values.numbers(table.columns["rate"])
    last_row = int(np.flatnonzero(~np.isnan(rate) | unreadable).max(initial=0))
    columns = {name: column.slice(0, last_row + 1) for name, column in table.columns.items()}
    shortened = SmallTable(table.source, columns)
    age = _numbers(shortened, "age")
    hazard = _numbers(shortened, "rate")
    others = {name: column for name, column in columns.items() if name not in _YEARLY_COLUMNS}
    bands = {"start_age": pa.array(age), "end_age": pa.array(age + 1), "hazard": pa.array(hazard)}
    return SmallTable(table.source, others | bands)


def _check_columns(table: SmallTable, by: list[str], unused: list[str]) -> None:
    source, columns = table
    for name in (*_REQUIRED_COLUMNS, *by):
        if name not in columns:
            hint = suggest(name, columns)
            raise InputError(f"{source} has no column {name!r}.{hint} Its columns are {listing(columns)}.")
    if "competing_hazard" not in columns:
        for name in unused:
            if any(stem in name.lower() for stem in _HINTS_OF_COMPETING):
                raise InputError(f"{source} has a column {name!r}: name it competing_hazard, or remove it.")


def _refuse(table: SmallTable, name: str, is_bad: Mask, mend: str) -> None:
    """Raise an error for the first bad value of a column, if there is one."""
    if is_bad.any():
        row = int(is_bad.argmax())
        value = table.columns[name][row].as_py()
        shown = "empty" if value in ("", None) else value
        raise InputError(f"{table.source}, row {row + 1}: {name} is {shown}; {mend}.")


def _numbers(table: SmallTable, name: str, open_ended: bool = False) -> Floats:
    """Return a column of numbers that are 0 or more. In an `open_ended` one, a blank or "inf" is infinity."""
    column = table.columns[name]
    numbers, unreadable = values.numbers(column)
    if open_ended:
        is_blank = np.isnan(numbers) & ~unreadable
        says_inf = np.array(
            [(text or "").strip().lower() == "inf" for text in values.texts(column).to_pylist()]
        )
        numbers[is_blank | says_inf] = np.inf
    _refuse(table, name, ~(numbers >= 0), "it must be a number, 0 or more")
    return numbers


def _levels_and_codes(table: SmallTable, name: str) -> tuple[list[str], list[int]]:
    """Return the spellings of a `by` column's values in order, and each row's position among them."""
    labels = values.labels(table.columns[name])
    spellings = [values.spelling(level or "") for level in labels.levels]
    keys = [level_key(level or "") for level in labels.levels]
    if len(set(keys)) > len(set(spellings)):  # Some codes differ by a leading zero alone.
        spellings = keys
    _refuse(table, name, np.array(spellings)[labels.codes] == "", "fill it in")
    levels = sorted(set(spellings))
    return levels, values.Labels(labels.codes, list(spellings)).coded_as(list(levels)).tolist()


def _check_bands(source: str, rows: list[int], start_age: Floats, end_age: Floats, unused: list[str]) -> None:
    """Refuse an overlap or a gap between the rows of one stratum, which are in order of age."""
    for earlier, later in pairwise(rows):
        place = f"{source}, rows {earlier + 1} and {later + 1}"
        if start_age[later] < end_age[earlier]:
            mend = "Keep one."
            if unused:
                mend = f"If they belong to different groups, name the column in `by` ({listing(unused)})."
            raise InputError(f"{place} both cover age {start_age[later]:g}. {mend}")
        if start_age[later] > end_age[earlier]:
            raise InputError(
                f"{place} leave ages {end_age[earlier]:g} to {start_age[later]:g} without a rate. "
                "Each end_age must be the next start_age: the band '50-54' is start_age 50, end_age 55."
            )
