"""The check that a related table has not lost rows in its join, because its ids are written otherwise."""

import re
from typing import Self

from riskspark.core.checks import CheckSpec, CheckWarning, define_check
from riskspark.core.notes import Note, PeopleCount
from riskspark.inputs.joins import BARE, ORPHAN, SHARED, JoinCounts, KeyGroup

SHARE_THAT_MATTERS = 0.05
FEWEST_KEYS = 5
"""Fewer unmatched ids than this show nothing, unless they are half of their table's."""
ABOUT_AS_MANY = 1.5
"""Two counts are about the same if neither is more than this many times the other."""

ROWS_NOT_JOINED = define_check(
    CheckSpec(
        name="rows_not_joined",
        fires_when=(
            "An id of the pedigrees, measurements, diagnoses or deaths is not in the input, but differs from "
            "one that is only by leading zeros, letter case or padding. Or no id is in both tables. Or "
            f"{SHARE_THAT_MATTERS:.0%} or more of each table's ids are not in the other, and either they are "
            f"about as many on both sides (within a factor of {ABOUT_AS_MANY:g}), or that share of the related "
            "table's ids has a length, or letters, that none of the input's has. A table that only holds more "
            "people than the input, or only fewer, does not fire it."
        ),
        puts_in_doubt="People who lost their rows are taken to have no relatives, measurements or diagnoses.",
        remedy=(
            "Write the ids alike in both tables, as text. If ids that look alike are different ones, say so, "
            "as in `pedigrees.exact_values: [family_id]`."
        ),
    )
)


class _ExampleId(Note):
    """An id in a message. Under `min_cell_count` only its form is shown, as in 0### for 0203."""

    @classmethod
    def of(cls, key: str) -> Self:
        return cls("example_id", "{key!r}", key=key[:40])

    def masked(self, min_cell_count: int | None) -> Self:
        if not min_cell_count:
            return self
        key = self.fields["key"]
        rest = key.lstrip("0")
        form = "".join("A" if sign.isupper() else "a" if sign.isalpha() else sign for sign in rest)
        return self.of(key.removesuffix(rest) + re.sub(r"\d", "#", form))


def join_problem(join: JoinCounts, max_rejected: float) -> str | None:
    """Return why a job cannot go on, if more than `max_rejected` of its ids miss their rows by a spelling."""
    if join.key.is_exact or join.lookalikes.bare_keys <= max_rejected * _joinable_keys(join):
        return None
    return str(_lookalike_warning(join))


def _joinable_keys(join: JoinCounts) -> int:
    """Return how many of the input's ids would have rows, if they were all written alike."""
    return join.count(SHARED) + join.lookalikes.bare_keys


def join_warnings(join: JoinCounts) -> list[CheckWarning]:
    """Return the warning that a join has lost rows, if its counts show that."""
    if join.lookalikes.keys and not join.key.is_exact:
        return [_lookalike_warning(join)]

    shared, bare, orphans = (join.count(kind) for kind in (SHARED, BARE, ORPHAN))
    if not (_matters(bare, shared + bare) and _matters(orphans, shared + orphans)):
        return []
    forms_of_input = {(group.length, group.is_digits) for group in join.of(SHARED, BARE)}
    strange = [group for group in join.of(ORPHAN) if (group.length, group.is_digits) not in forms_of_input]
    are_strange = _matters(sum(group.keys for group in strange), shared + orphans)
    are_as_many = max(bare, orphans) <= ABOUT_AS_MANY * min(bare, orphans)
    if shared and not are_strange and not are_as_many:
        return []
    template = (
        "Of the values of {column} in the {table}, {orphans:,} are not in the input, such as {in_table}. Of "
        "the input's, {bare:,} are not in the {table}, such as {in_input}, and those people were taken to have "
        "no rows there. If they are the same people, their numbers are wrong: write the ids alike in both "
        "tables, or name the right column with {table}.columns."
    )
    warning = ROWS_NOT_JOINED.warning(
        template,
        table=join.key.table,
        column=join.key.column,
        orphans=PeopleCount(orphans),
        bare=PeopleCount(bare),
        in_table=_example(strange if are_strange else join.of(ORPHAN)),
        in_input=_example(join.of(BARE)),
    )
    return [warning]


def _matters(unmatched: int, keys: int) -> bool:
    return unmatched > 0 and unmatched >= max(SHARE_THAT_MATTERS * keys, min(FEWEST_KEYS, keys / 2))


def _example(groups: list[KeyGroup]) -> _ExampleId:
    """Return an id of the commonest form."""
    return _ExampleId.of(min(groups, key=lambda group: (-group.keys, group.first)).first)


def _lookalike_warning(join: JoinCounts) -> CheckWarning:
    template = (
        "For {keys:,} of the input's values of {column}, rows of the {table} did not join, as they write it "
        "otherwise: {in_input} in the input is {in_table} there. Those people's numbers would be wrong without "
        "their rows. Write the ids alike in both tables, as text. If they are different ids, set "
        "{table}.exact_values: [{column}]."
    )
    return ROWS_NOT_JOINED.warning(
        template,
        table=join.key.table,
        column=join.key.column,
        keys=PeopleCount(join.lookalikes.keys),
        in_input=_ExampleId.of(join.lookalikes.in_input),
        in_table=_ExampleId.of(join.lookalikes.in_table),
    )
