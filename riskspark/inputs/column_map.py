"""Which of the input's columns stands for each of ours."""

from collections.abc import Collection, Sequence
from difflib import get_close_matches
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.core.errors import InputError, JobError, listing, suggest
from riskspark.inputs.header import Header, loosely
from riskspark.inputs.settings import PER_UNIT, Input, TableSource
from riskspark.inputs.values import spelling, with_numbers, without

Route = tuple[str, ...]
"""Columns that together give one quantity, such as (birth_date, entry_date) for the entry age."""


class ColumnMap:
    """Built on the driver from the header alone; `choose` records the columns that the job will read."""

    def __init__(
        self, header: Header, source: TableSource, key: str = "input", measured: Collection[str] = ()
    ) -> None:
        """`key` is where the job file describes this table. Another table has the `measured` columns."""
        settings = Input.of(source)
        self._key, self._noun = key, "input" if key == "input" else f"table of {key}"
        self._header, self._measured, self._mapped = header, measured, settings.columns
        self._constants, self.missing, self.units = settings.constants, settings.missing, settings.units
        self._considered: set[str] = set()
        self._found: dict[str, list[str]] = {}
        self.chosen: dict[str, None] = {}
        self.notes = list(header.notes)
        for ours, theirs in self._mapped.items():
            if theirs is not None and not self._matching(ours):
                hint = f" Write {{{theirs}: {ours}}}: our name comes first." if ours in header else ""
                raise InputError(
                    f"{key}.columns maps {ours} to {theirs!r}, which the {self._noun} does not have."
                    f"{hint or suggest(theirs, header)} {header.described()}"
                )
        for name in self._constants:
            if name in header and name not in self._mapped:
                raise JobError(
                    f"input.constants sets {name}, which the input has too: remove the constant, or hide "
                    f"the column with input.columns: {{{name}: null}}."
                )

    def _matching(self, ours: str) -> list[str]:
        if ours not in self._found:
            wanted = None if ours in self._constants else self._mapped.get(ours, ours)
            self._found[ours] = [] if wanted is None else self._header.matching(wanted, self._mapped.values())
        return self._found[ours]

    def theirs(self, ours: str) -> str:
        return next(iter(self._matching(ours)), ours)

    def is_exact(self, ours: str) -> bool:
        """Otherwise their name differs from ours in letter case or spacing."""
        return self._is_given(ours) or self.theirs(ours) == ours

    def _is_given(self, ours: str) -> bool:
        return bool(self._mapped.get(ours)) or ours in self._constants

    def has(self, ours: str) -> bool:
        self._considered.add(ours)
        return loosely(ours) in self._measured or not self.lacks(ours)

    def lacks(self, ours: str) -> bool:
        return ours not in self._constants and not self._matching(ours)

    @property
    def names(self) -> list[str]:
        """Of all its columns: ours, where they are mapped."""
        mapped = list(filter(self._mapped.get, self._mapped))
        return [*mapped, *(it for it in self._header if it not in (*self._mapped, *map(self.theirs, mapped)))]

    def choose(self, needed_by: str, *routes: Route) -> Route:
        """The first route that the input has whole, preferring one that the job maps explicitly."""
        present = [route for route in routes if all([self.has(name) for name in route])]  # noqa: C419
        if not present:
            wanted = ", or ".join(" with ".join(route) for route in routes)
            name = routes[0][0]
            flag = f", or --column {name}=YOUR_COLUMN" * (self._key == "input")
            raise InputError(
                f"The {self._noun} lacks a column that {needed_by} needs: "
                f"{wanted}.{suggest(name, self._header)} "
                f"Name yours with {self._key}.columns: {{{name}: YOUR_COLUMN}}{flag}. "
                f"{self._header.described()}"
            )
        rivals: dict[str, Route] = {}  # the first route from each leading column
        for route in sorted(present, key=lambda it: not all(map(self.is_exact, it))):
            rivals.setdefault(route[0], route)
        route = max(rivals.values(), key=lambda it: (self._is_given(it[0]), any(map(self._is_given, it))))
        if others := [name for name in reversed(rivals) if self.theirs(name) != self.theirs(route[0])]:
            self.notes.append(
                f"Read {listing(map(self.theirs, route))}; {listing(others)} is there too, unused."
            )
        for name in route:
            if len(self._matching(name)) > 1:
                raise InputError(f"The {self._noun} has two columns named {self.theirs(name)!r}: rename one.")
            self.chosen[name] = None
        return route

    def check_unused(self, standard: Collection[str]) -> None:
        """A mapping that nothing reads is an error if it looks like a misspelling, and a note otherwise."""
        known = self._considered | set(standard)
        for name in (name for name in (*self.missing, *self.units) if name not in self.chosen):
            ours = next((f" Use our name, {k}." for k, theirs in self._mapped.items() if theirs == name), "")
            key = "units" if name in self.units else "missing"
            raise JobError(
                f"{self._key}.{key} names {name!r}, which nothing reads.{ours or suggest(name, self.chosen)}"
            )
        for name in [*self._mapped, *self._constants]:
            if name in self.chosen or not self._is_given(name):
                continue
            if name not in known and (hint := suggest(name, known - self._mapped.keys())):
                raise JobError(f"input.columns or input.constants sets {name!r}, which nothing reads.{hint}")
            self.notes.append(f"The job sets the column {name}, which nothing in it reads.")

    def near_misses(self, optional: Collection[str]) -> list[str]:
        """Unread columns that look like an optional one. A misspelling would otherwise pass as unknown."""
        read, absent = set(map(self.theirs, self.chosen)), [name for name in optional if not self.has(name)]
        return [
            name
            for name in self._header
            if name not in read and get_close_matches(name.casefold(), absent, 1, 0.75)
        ]

    @property
    def positions(self) -> list[int]:
        """The input's columns to read, by position."""
        wanted = {
            self.theirs(name) for name in self.chosen if name not in self._constants and not self.lacks(name)
        }
        return sorted(self._header.index(name) for name in wanted)

    def position(self, ours: str) -> int:
        return self._header.index(self.theirs(ours))

    def _missing_values(self, name: str) -> list[object]:
        labels = self._header.labels.get(self.theirs(name), {})
        return [labels.get(spelling(code), code) for code in self.missing[name]]

    @property
    def loose_matches(self) -> list[str]:
        """As a note."""
        names = [self.theirs(it) for it in self.chosen if not self.is_exact(it)]
        return [f"These columns were read whatever their letter case and spacing: {listing(names)}."] * bool(
            names
        )

    def named(self, columns: Sequence[pa.Array], rows: int) -> dict[str, pa.Array]:
        """A batch of the columns at `positions`, under our names, with the constants filled in."""
        at = dict(zip(self.positions, columns, strict=True))
        given = {
            name: pa.scalar(None, pa.string()) for name in self.chosen if self.lacks(name)
        } | self._constants
        found = {}
        for name in self.chosen:
            if name in given:
                column = pa.repeat(given[name], rows)
            else:
                column = self._header.notation.standard(at[self.position(name)], name, self.position(name), at)
            column = without(column, self._missing_values(name)) if name in self.missing else column
            unit = PER_UNIT[self.units.get(name, "years")]
            found[name] = column if unit == 1 else with_numbers(column, partial(_per, unit))
        return found


def _per(unit: float, numbers: Floats) -> Floats:
    return numbers / unit


def unpacked(layout: ColumnMap, lists: pa.Array) -> tuple[dict[str, pa.Array], Ints, Mask]:
    """From each row's list of related rows: their columns, the row that each is of, and which are ragged."""
    *fields, ragged = lists.flatten().flatten()
    owner = np.repeat(np.arange(len(lists)), pc.list_value_length(lists).fill_null(0).to_numpy())
    return layout.named(fields, len(owner)), owner, ragged.to_numpy(zero_copy_only=False)
