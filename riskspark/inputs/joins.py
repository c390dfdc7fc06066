"""What a join of a related table to the input has left out on each side.

A key is "shared" if both tables have it. A key of the input alone is "bare", since it gets no rows. A key of
the related table alone is an "orphan". Either kind is usual: a table may hold more families than the cohort,
and most people have no diagnosis. `pipelines/lost_rows.py` judges whether they show a fault.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from riskspark.core.arrays import Ints
from riskspark.inputs.keys import loose_keys

SHARED = "shared"
BARE = "bare"
ORPHAN = "orphan"
LONGEST_FORM = 64
"""Keys of this many characters or more count as of one length."""


class JoinKey(NamedTuple):
    """The column by which a related table joins the input, as the job names it."""

    table: str
    """The job's key for the table, such as `pedigrees`."""
    column: str
    is_exact: bool
    """Whether the job says that ids which merely look alike are different ones."""


class KeyGroup(NamedTuple):
    """The distinct keys of one kind and one form. A form is a length, with or without anything but digits."""

    kind: str
    length: int
    is_digits: bool
    keys: int
    first: str
    """The key that sorts first."""


class Lookalikes(NamedTuple):
    """The keys of the input that have the same loose key as some orphan."""

    keys: int = 0
    bare_keys: int = 0
    in_input: str = ""
    """The first of them, which is a bare one if any is."""
    in_table: str = ""
    """The first orphan that is like it."""


@dataclass(frozen=True)
class JoinCounts:
    """The distinct keys of a join, in groups that are few however large the tables are."""

    key: JoinKey
    unmatched_rows: int
    """The related rows that went to no row, with those whose key is blank."""
    groups: Sequence[KeyGroup]
    """Empty if there is no orphan, since no row can then have been lost."""
    lookalikes: Lookalikes

    def of(self, *kinds: str) -> list[KeyGroup]:
        """Return the groups of these kinds."""
        return [group for group in self.groups if group.kind in kinds]

    def count(self, *kinds: str) -> int:
        """Return the number of keys of these kinds."""
        return sum(group.keys for group in self.of(*kinds))


def count_join(
    key: JoinKey, unmatched_rows: int, shared: pa.Array, bare: pa.Array, orphans: pa.Array
) -> JoinCounts:
    """Return the counts of a join from its distinct keys of each kind, none of which is blank."""
    if not len(orphans):
        return JoinCounts(key, unmatched_rows, [], Lookalikes())
    groups = [*_groups(SHARED, shared), *_groups(BARE, bare), *_groups(ORPHAN, orphans)]
    lookalikes = _find_lookalikes(shared, bare, orphans)
    return JoinCounts(key, unmatched_rows, groups, lookalikes)


def _groups(kind: str, keys: pa.Array) -> list[KeyGroup]:
    length: Ints = pc.utf8_length(keys).to_numpy().clip(max=LONGEST_FORM)
    forms = pa.table({"length": length, "is_digits": pc.ascii_is_decimal(keys), "key": keys})
    counts = forms.group_by(["length", "is_digits"], use_threads=False).aggregate(
        [("key", "count"), ("key", "min")]
    )
    return [
        KeyGroup(kind, row["length"], row["is_digits"], row["key_count"], row["key_min"])
        for row in counts.to_pylist()
    ]


def _find_lookalikes(shared: pa.Array, bare: pa.Array, orphans: pa.Array) -> Lookalikes:
    loose_orphans = loose_keys(orphans)
    alike_bare, alike_shared = (
        keys.filter(pc.is_in(loose_keys(keys), loose_orphans)) for keys in (bare, shared)
    )
    if not len(alike_bare) and not len(alike_shared):
        return Lookalikes()
    in_input = pc.min(alike_bare if len(alike_bare) else alike_shared).as_py()
    is_like_it = pc.equal(loose_orphans, loose_keys(pa.array([in_input]))[0])
    in_table = pc.min(orphans.filter(is_like_it)).as_py()
    return Lookalikes(len(alike_bare) + len(alike_shared), len(alike_bare), in_input, in_table)
