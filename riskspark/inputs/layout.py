"""Which of the input's columns stands for each of ours."""

from collections.abc import Collection, Sequence
from difflib import get_close_matches

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskspark.arrays import Ints, Mask
from riskspark.errors import InputError, JobError, listing, suggest
from riskspark.inputs.values import without
from riskspark.sections import Input

Route = tuple[str, ...]
"""Columns that together give one quantity, such as (birth_date, entry_date) for the entry age."""


class Layout:
    """Built on the driver from the header alone; `choose` records the columns that the job will read."""

    def __init__(
        self, header: Sequence[str], settings: Input, key: str = "input", measured: Collection[str] = ()
    ) -> None:
        """`key` is where the job file describes this table. Another table has the `measured` columns."""
        self._measured = measured
        self._key, self._noun = key, "input" if key == "input" else f"table of {key}"
        self._header = list(header)
        self._mapped = settings.columns
        self._constants, self.missing = settings.constants, settings.missing
        self._considered: set[str] = set()
        self._chosen: dict[str, None] = {}
        self.notes: list[str] = []
        for ours, theirs in self._mapped.items():
            if theirs is not None and theirs not in header:
                hint = f" Write {{{theirs}: {ours}}}: our name comes first." if ours in header else ""
                raise InputError(
                    f"{key}.columns maps {ours} to {theirs!r}, which the {self._noun} does not have."
                    f"{hint or suggest(theirs, header)} {self._describe_header()}"
                )
        for name in self._constants:
            if name in header and name not in self._mapped:
                raise JobError(
                    f"input.constants sets {name}, which the input has too: remove the constant, or hide "
                    f"the column with input.columns: {{{name}: null}}."
                )

    def _describe_header(self) -> str:
        if len(self._header) == 1 and any(mark in self._header[0] for mark in ";\t|"):
            return "Its header is one field: save the file with commas between the fields."
        return f"Its columns are {listing(self._header)}."

    def theirs(self, ours: str) -> str:
        return self._mapped.get(ours) or ours

    def _is_given(self, ours: str) -> bool:
        return bool(self._mapped.get(ours)) or ours in self._constants

    def has(self, ours: str) -> bool:
        self._considered.add(ours)
        return ours in self._measured or not self.lacks(ours)

    def lacks(self, ours: str) -> bool:
        return not (self._is_given(ours) or (ours in self._header and ours not in self._mapped))

    def reads(self, ours: str) -> bool:
        return ours in self._chosen

    @property
    def names(self) -> list[str]:
        """Of all its columns: ours, where they are mapped."""
        spoken_for = {*self._mapped, *self._mapped.values()}
        return [*filter(self._mapped.get, self._mapped), *(it for it in self._header if it not in spoken_for)]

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
                f"Name yours with {self._key}.columns: {{{name}: YOUR_COLUMN}}{flag}. {self._describe_header()}"
            )
        rivals: dict[str, Route] = {}  # the first route from each leading column
        for route in present:
            rivals.setdefault(route[0], route)
        route = max(rivals.values(), key=lambda it: (self._is_given(it[0]), any(map(self._is_given, it))))
        if others := [name for name in reversed(rivals) if name != route[0]]:
            self.notes.append(
                f"Read {listing(map(self.theirs, route))}; {listing(others)} is there too, unused."
            )
        for name in route:
            if name not in self._constants and self._header.count(self.theirs(name)) > 1:
                raise InputError(f"The {self._noun} has two columns named {self.theirs(name)!r}: rename one.")
            self._chosen[name] = None
        return route

    def check_unused(self, standard: Collection[str]) -> None:
        """A mapping that nothing reads is an error if it looks like a misspelling, and a note otherwise."""
        known = self._considered | set(standard)
        for name in (name for name in self.missing if name not in self._chosen):
            ours = next((f" Use our name, {k}." for k, theirs in self._mapped.items() if theirs == name), "")
            raise JobError(
                f"input.missing names {name!r}, which nothing reads.{ours or suggest(name, self._chosen)}"
            )
        for name in [*self._mapped, *self._constants]:
            if name in self._chosen or not self._is_given(name):
                continue
            if name not in known and (hint := suggest(name, known - self._mapped.keys())):
                raise JobError(f"input.columns or input.constants sets {name!r}, which nothing reads.{hint}")
            self.notes.append(f"The job sets the column {name}, which nothing in it reads.")

    def near_misses(self, optional: Collection[str]) -> list[str]:
        """Unread columns that look like an optional one. A misspelling would otherwise pass as unknown."""
        read, absent = set(map(self.theirs, self._chosen)), [name for name in optional if not self.has(name)]
        return [
            name
            for name in self._header
            if name not in read and get_close_matches(name.casefold(), absent, 1, 0.75)
        ]

    @property
    def positions(self) -> list[int]:
        """The input's columns to read, by position."""
        wanted = {
            self.theirs(name) for name in self._chosen if name not in self._constants and not self.lacks(name)
        }
        return sorted(self._header.index(name) for name in wanted)

    def position(self, ours: str) -> int:
        return self._header.index(self.theirs(ours))

    def named(self, columns: Sequence[pa.Array], rows: int) -> dict[str, pa.Array]:
        """A batch of the columns at `positions`, under our names, with the constants filled in."""
        at = dict(zip(self.positions, columns, strict=True))
        given = {
            name: pa.scalar(None, pa.string()) for name in self._chosen if self.lacks(name)
        } | self._constants
        found = {
            name: pa.repeat(given[name], rows) if name in given else at[self.position(name)]
            for name in self._chosen
        }
        return found | {name: without(found[name], codes) for name, codes in self.missing.items()}


def unpacked(layout: Layout, lists: pa.Array) -> tuple[dict[str, pa.Array], Ints, Mask]:
    """From each row's list of related rows: their columns, the row that each is of, and which are ragged."""
    *fields, ragged = lists.flatten().flatten()
    owner = np.repeat(np.arange(len(lists)), pc.list_value_length(lists).fill_null(0).to_numpy())
    return layout.named(fields, len(owner)), owner, ragged.to_numpy(zero_copy_only=False)
