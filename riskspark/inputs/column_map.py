"""Which of a table's columns stands for each of ours.

"Ours" is the name by which riskspark or a model asks for a column, such as entry_age. "Theirs" is its name in
the user's table. The two are the same unless the job maps one to the other, or they match only loosely.
"""

from collections.abc import Collection, Mapping, Sequence
from difflib import get_close_matches
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskspark.core.arrays import Ints, Mask
from riskspark.core.errors import InputError, JobError, listing, suggest
from riskspark.core.notes import Note
from riskspark.inputs.header import Header, loosely
from riskspark.inputs.notation import names_dates
from riskspark.inputs.recoding import CodesByValue, as_read, check_direction, labels_left, recoded
from riskspark.inputs.settings import PER_UNIT, Input, TableSource
from riskspark.inputs.time_zones import Choice
from riskspark.inputs.value_labels import ValueLabels, with_labels
from riskspark.inputs.values import as_exact, is_exact, numbers, spelling, with_numbers, without

Route = tuple[str, ...]
"""Columns that together give one quantity, such as (birth_date, entry_date) for the entry age."""

_DECIMALS_OF_DURATION = 10
"""A duration of whole days comes back from years as that whole number, and so matches a code for missing."""
_NEAR_MISS_SIMILARITY = 0.75
"""From this similarity on, by difflib's ratio, an unread column looks like a misspelt optional one."""


class ColumnMap:
    """The columns that a job reads from one table.

    It is built on the driver from the header alone, and `choose` records each column that is needed. On the
    executors, `named` then puts each batch under our names.
    """

    def __init__(
        self, header: Header, source: TableSource, key: str = "input", measured: Collection[str] = ()
    ) -> None:
        """`key` is where the job file describes this table. Another table supplies the `measured` columns."""
        settings = Input.of(source)
        self._header = header
        self.key = key
        """Where the job file describes this table."""
        self._noun = "input" if key == "input" else f"table of {key}"
        self._measured = measured
        self._mapped = settings.columns
        self._constants = settings.constants
        self._time_zone = settings.time_zone
        self._clocks: dict[str, Choice] = {}
        self._asked_for: set[str] = set()
        self._matches: dict[str, list[str]] = {}
        self.missing = settings.missing
        """The codes for a missing value, by our name."""
        self.values = settings.values
        """The table's codes for each of our values, by our name."""
        self.units = settings.units
        """The stated units, by our name."""
        self.exact_values = settings.exact_values
        """Our names of the columns whose values are not matched loosely."""
        self.chosen: dict[str, None] = {}
        """Our names of the columns that the job reads, as a set that keeps its order."""
        self.notes: list[Note] = list(header.notes)
        self.has_failed_cells = header.has_failed_cells
        """Whether the table is a sheet in which some formula failed or was never calculated."""
        self._check_mapped_columns_exist()
        self._check_constants_are_not_columns()

    def _check_mapped_columns_exist(self) -> None:
        for ours, theirs in self._mapped.items():
            if theirs is not None and not self._matching(ours):
                raise self._mapped_to_nothing(ours, theirs)

    def _mapped_to_nothing(self, ours: str, theirs: str) -> InputError:
        if ours in self._header:
            hint = f" Write {{{theirs}: {ours}}}: our name comes first."
        else:
            hint = suggest(theirs, self._header)
        return InputError(
            f"{self.key}.columns maps {ours} to {theirs!r}, which the {self._noun} does not have."
            f"{hint} {self._header.described()}"
        )

    def _check_constants_are_not_columns(self) -> None:
        for name in self._constants:
            if name in self._header and name not in self._mapped:
                raise JobError(
                    f"input.constants sets {name}, which the input has too: remove the constant, or hide "
                    f"the column with input.columns: {{{name}: null}}."
                )

    # What the table has.

    def _matching(self, ours: str) -> list[str]:
        """Return the table's columns that could stand for one of ours. A constant or a hidden one has none."""
        if ours not in self._matches:
            wanted = self._mapped.get(ours, ours)
            if wanted is None or ours in self._constants:
                self._matches[ours] = []
            else:
                self._matches[ours] = self._header.matching(wanted, taken=self._mapped.values())
        return self._matches[ours]

    def _is_set_by_job(self, ours: str) -> bool:
        return bool(self._mapped.get(ours)) or ours in self._constants

    def theirs(self, ours: str) -> str:
        """Return the table's name for a column, or our name if the table has no such column."""
        matches = self._matching(ours)
        return matches[0] if matches else ours

    def position(self, ours: str) -> int:
        """Return the position of a column in the table."""
        return self._header.index(self.theirs(ours))

    def key_position(self, ours: str) -> int:
        """Return the position of a column by which an engine joins or groups rows, as they are written."""
        for key, names in (("values", self.values), ("units", self.units)):
            if ours in names:
                raise JobError(f"{self.key}.{key} cannot change {ours}, as rows are matched by it: remove it.")
        return self.position(ours)

    def is_exact(self, ours: str) -> bool:
        """Return False if a column was matched although its letter case or spacing differs from ours."""
        return self._is_set_by_job(ours) or self.theirs(ours) == ours

    def has(self, ours: str) -> bool:
        """Return whether the table, a constant or the measurements supply a column."""
        self._asked_for.add(ours)
        return loosely(ours) in self._measured or not self.lacks(ours)

    def lacks(self, ours: str) -> bool:
        """Return whether neither the table nor a constant supplies a column."""
        return ours not in self._constants and not self._matching(ours)

    @property
    def names(self) -> list[str]:
        """The names of all the table's columns that are not hidden, with ours for those that are mapped."""
        mapped = [ours for ours, theirs in self._mapped.items() if theirs]
        replaced = {*self._mapped, *map(self.theirs, mapped)}
        return mapped + [name for name in self._header if name not in replaced]

    # What the job reads.

    def choose(self, needed_by: str, *routes: Route) -> Route:
        """Record that the job reads one of several routes to a quantity, and return that route.

        Of the routes that the table has whole, one that the job maps is preferred, then one whose names match
        exactly, then the earliest.
        """
        complete = [route for route in routes if self._has_all(route)]
        if not complete:
            raise self._lacking(needed_by, routes)
        exact_first = sorted(complete, key=lambda route: not all(map(self.is_exact, route)))
        rivals: dict[str, Route] = {}  # the best route from each leading column
        for route in exact_first:
            rivals.setdefault(route[0], route)
        best = max(rivals.values(), key=self._preference)

        unused = [leader for leader in reversed(rivals) if self.theirs(leader) != self.theirs(best[0])]
        if unused:
            template = "Read {read}; {unused} is there too, unused."
            read = listing(map(self.theirs, best))
            self.notes.append(Note("alternative_column_unused", template, read=read, unused=listing(unused)))
        for name in best:
            if len(self._matching(name)) > 1:
                raise InputError(f"The {self._noun} has two columns named {self.theirs(name)!r}: rename one.")
            if name not in self.chosen and names_dates(name) and self._matching(name):
                self._choose_clock(name)
            self.chosen[name] = None
        return best

    def _choose_clock(self, ours: str) -> None:
        """Settle the time zone in which a column's timestamps have their dates."""
        header = self._header
        choice = header.instants.choose(
            self.position(ours), self.theirs(ours), self._time_zone, header.first_rows
        )
        if choice:
            self._clocks[ours] = choice
        if choice and choice.note:
            self.notes.append(choice.note)

    def _has_all(self, route: Route) -> bool:
        self._asked_for.update(route)
        return all(map(self.has, route))

    def _preference(self, route: Route) -> tuple[bool, bool]:
        return self._is_set_by_job(route[0]), any(map(self._is_set_by_job, route))

    def _lacking(self, needed_by: str, routes: Sequence[Route]) -> InputError:
        alternatives = ", or ".join(" with ".join(route) for route in routes)
        name = routes[0][0]
        or_flag = f", or --column {name}=YOUR_COLUMN" if self.key == "input" else ""
        return InputError(
            f"The {self._noun} lacks a column that {needed_by} needs: {alternatives}."
            f"{suggest(name, self._header)} "
            f"Name yours with {self.key}.columns: {{{name}: YOUR_COLUMN}}{or_flag}. "
            f"{self._header.described()}"
        )

    def is_unread(self, ours: str) -> bool:
        """Say whether the table has one column for this name, which the job reads under no name."""
        matches = self._matching(ours)
        return len(matches) == 1 and matches[0] not in map(self.theirs, self.chosen)

    def check_unused(self, standard: Collection[str]) -> None:
        """Check the job's keys for columns that nothing reads, once every column has been chosen.

        A unit or a missing code for such a column is an error. So is a mapping or a constant that looks like a
        misspelling of a `standard` name, or of one that was asked for. Any other gets a note.
        """
        for key, names in (
            ("missing", self.missing),
            ("values", self.values),
            ("units", self.units),
            ("exact_values", self.exact_values),
        ):
            for name in names:
                if name not in self.chosen:
                    hint = self._meant_by(name)
                    raise JobError(f"{self.key}.{key} names {name!r}, which nothing reads.{hint}")
        self._check_direction_of_values()

        known = self._asked_for | set(standard)
        for name in (*self._mapped, *self._constants):
            if name in self.chosen or not self._is_set_by_job(name):
                continue
            hint = "" if name in known else suggest(name, known - self._mapped.keys())
            if hint:
                raise JobError(f"input.columns or input.constants sets {name!r}, which nothing reads.{hint}")
            template = "The job sets the column {column}, which nothing in it reads."
            self.notes.append(Note("mapped_column_unused", template, column=name))

    def _check_direction_of_values(self) -> None:
        names = [name for name in self.values if self._matching(name)]
        if names and self._header.first_rows:
            for name, column in self.first_rows(names, recode=False).items():
                self.notes += check_direction(column, self._codes_by_value(name), f"{self.key}.values.{name}")

    def _meant_by(self, name: str) -> str:
        for ours, theirs in self._mapped.items():
            if theirs == name:
                return f" Use our name, {ours}."
        return suggest(name, self.chosen)

    def near_misses(self, optional: Collection[str]) -> list[str]:
        """Return the unread columns that look like an absent optional one, and so may be misspelt."""
        read = set(map(self.theirs, self.chosen))
        unread = [name for name in self._header if name not in read]
        absent = [name for name in optional if not self.has(name)]
        return [name for name in unread if get_close_matches(name.casefold(), absent, 1, _NEAR_MISS_SIMILARITY)]

    @property
    def loose_matches(self) -> list[Note]:
        """A note of the chosen columns whose names do not match exactly, if there are any."""
        names = [self.theirs(ours) for ours in self.chosen if not self.is_exact(ours)]
        if not names:
            return []
        template = "These columns were read whatever their letter case and spacing: {columns}."
        return [Note("columns_matched_loosely", template, columns=listing(names))]

    @property
    def positions(self) -> list[int]:
        """The positions of the table's columns that must be read, in order."""
        return sorted({self.position(ours) for ours in self.chosen if self._matching(ours)})

    # A batch of rows.

    def first_rows(self, names: Sequence[str], recode: bool = True) -> dict[str, pa.Array]:
        """Return, on the driver, the start of some of the table's own columns. They need not be chosen."""
        assert self._header.first_rows
        positions = tuple(sorted(set(map(self.position, names))))
        by_position = dict(zip(positions, self._header.first_rows(positions), strict=True))
        read = self._with_our_values if recode else self._without_missing_codes
        return {ours: read(ours, by_position, 0) for ours in names}

    def named(self, columns: Sequence[pa.Array], rows: int) -> dict[str, pa.Array]:
        """Return a batch of the columns at `positions` under our names, with the constants filled in.

        Numbers and dates get the standard spelling, missing codes become null, other codes become our values,
        and units are converted.
        """
        by_position = dict(zip(self.positions, columns, strict=True))
        named = {}
        for ours in self.chosen:
            column = self._with_our_values(ours, by_position, rows)
            if not is_exact(column):
                column = with_labels(column, labels_left(self.value_labels(ours), self.values.get(ours, {})))
            column = _in_standard_unit(column, self.units.get(ours, "years"))
            named[ours] = as_exact(column) if ours in self.exact_values else column
        return named

    def _with_our_values(self, ours: str, by_position: Mapping[int, pa.Array], rows: int) -> pa.Array:
        column = self._without_missing_codes(ours, by_position, rows)
        if ours not in self.values:
            return column
        return recoded(as_exact(column) if ours in self.exact_values else column, self._codes_by_value(ours))

    def _codes_by_value(self, ours: str) -> CodesByValue:
        return as_read(self.values[ours], self.value_labels(ours))

    def _without_missing_codes(self, ours: str, by_position: Mapping[int, pa.Array], rows: int) -> pa.Array:
        column = self._column(ours, by_position, rows)
        missing_values = self._missing_values(ours)
        if not missing_values:
            return column
        return without(as_exact(column) if ours in self.exact_values else column, missing_values)

    def _column(self, ours: str, by_position: Mapping[int, pa.Array], rows: int) -> pa.Array:
        if ours in self._constants:
            return pa.repeat(self._constants[ours], rows)
        if self.lacks(ours):  # the measurements fill it in
            return pa.repeat(pa.scalar(None, pa.string()), rows)
        position = self.position(ours)
        column = self._with_times_read(ours, by_position[position])
        return self._header.notation.standard(column, ours, position, read=by_position)

    def _with_times_read(self, ours: str, column: pa.Array) -> pa.Array:
        """Return instants as local times, and a duration as a number in any unit that the job states for it."""
        if ours in self._clocks:
            return self._clocks[ours].in_local_time(column)
        if pa.types.is_duration(column.type) and ours in self.units:
            in_unit = numbers(column).values * PER_UNIT[self.units[ours]]
            return pa.array(np.round(in_unit, _DECIMALS_OF_DURATION), from_pandas=True)
        return column

    def _missing_values(self, ours: str) -> list[object]:
        """Return a column's missing codes as they are read, which for a labelled code is as its label."""
        codes: list[object] = list(self.missing.get(ours, ()))
        labels = self.value_labels(ours)
        if labels is None:
            return codes
        if ours in ("father_id", "mother_id", "twin_id"):  # 0 is nobody, whatever its label
            codes.append(0)
        label_of_code = {spelling(code): label for code, label in labels.label_of_code.items()}
        return [label_of_code.get(spelling(code), code) for code in codes]

    def value_labels(self, ours: str) -> ValueLabels | None:
        """Return the labels that are read in place of a column's codes, if it has any."""
        labels = self._header.labels.get(self.theirs(ours)) if self._matching(ours) else None
        return labels and labels.without_missing_labels(self.missing.get(ours, ()))


def _in_standard_unit(column: pa.Array, unit: str) -> pa.Array:
    if unit == "years":
        return column
    return with_numbers(column, lambda numbers: numbers / PER_UNIT[unit])


class RelatedRows(NamedTuple):
    """The rows of another table, such as the pedigrees, that belong to a batch of people."""

    columns: dict[str, pa.Array]
    """Their columns, under our names."""
    owner: Ints
    """The position in the batch of the person to whom each belongs."""
    ragged: Mask
    """Which of them have more or fewer fields than their table's header."""


def unpacked(layout: ColumnMap, lists: pa.Array) -> RelatedRows:
    """Return the rows that an engine has packed into one list of records for each person."""
    records = lists.flatten()
    *fields, ragged = records.flatten()
    rows_per_person = pc.list_value_length(lists).fill_null(0).to_numpy()
    owner = np.repeat(np.arange(len(lists)), rows_per_person)
    return RelatedRows(layout.named(fields, len(owner)), owner, ragged.to_numpy(zero_copy_only=False))
