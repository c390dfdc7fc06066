"""The calendar date of a timestamp that is stored as an instant.

Midnight in Copenhagen is stored as 23:00 UTC on the day before, so an instant has a date only in some zone.
That zone is the first of these:

1. the one that the table names for the column, unless it is UTC, which writers put where they have lost it;
2. the job's `time_zone`;
3. one in which every value in the column's first rows is a midnight;
4. that of the Spark session for a Spark DataFrame or a catalog table, and UTC for any other.

It is chosen once, on the driver, so a row's date does not depend on its batch.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple
from zoneinfo import available_timezones

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskspark.core.arrays import Ints, Mask
from riskspark.core.errors import InputError
from riskspark.core.notes import Note

UTC = "UTC"
UTC_TEXT = r"(?i)^\s*(\d{4}-\d\d-\d\d)[t ](\d\d:\d\d:\d\d)(\.\d+)? ?(z|utc|[+-]00(:?00)?)\s*$"
"""An instant as R and databases write it, such as 2014-12-31T23:00:00Z."""

_NAMES_OF_UTC = r"(?i)(etc/)?(utc|uct|ut|gmt|z|zulu|universal)?([+-]?00?(:?00)?)?"
_OFFSET = r"(?:UTC|GMT|UT)?(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?"
_MINUTE = 60
_HOUR = 3600
_DAY = 86_400
_YEAR = 31_557_600
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}

_REAL_DATES = (-69 * _YEAR, 200 * _YEAR)
"""Outside 1901 to 2170, a timestamp is a stand-in such as 9999-12-31, and is no evidence of a zone."""
_AGREED_RULES = (0, 68 * _YEAR)
"""Before 1970 and after 2037, the libraries that write and read a file differ on a zone's summer time."""
_MOST_SUMMER_TIME = 2 * _HOUR
_FEW_INSTANTS = 10
"""Fewer distinct instants may be midnights by chance, so the table's other timestamps must bear them out."""
_MOST_TIMES_OF_MIDNIGHT = 10
"""No zone has had more offsets from UTC."""

FirstRows = Callable[[tuple[int, ...]], list[pa.Array]]


def standard_zone(name: str) -> str | None:
    """Return a zone under a name that Arrow knows, such as +01:00 for Java's GMT+1, or else None."""
    if re.fullmatch(_NAMES_OF_UTC, name):
        return UTC
    offset = re.fullmatch(_OFFSET, name)
    if offset:
        name = f"{offset['sign']}{int(offset['hours']):02}:{offset['minutes'] or '00'}"
    try:
        pc.local_timestamp(pa.array([0], pa.timestamp("s", name)))
    except pa.ArrowInvalid:
        return None
    return name


class NamedZone(NamedTuple):
    """The clock of a known zone."""

    name: str

    def local(self, instants: Ints) -> Ints:
        """Return the local time of each instant. Both are in seconds since 1970."""
        if self.name == UTC:
            return instants
        zoned = pa.array(instants, pa.timestamp("s", self.name))
        local: Ints = pc.local_timestamp(zoned).cast(pa.int64()).to_numpy()
        # Where libraries differ, the writer's midnight may be an hour, or some seconds, before the reader's.
        to_midnight = -local % _DAY
        is_disputed = ~_within(instants, _AGREED_RULES) & (instants % _MINUTE == 0)
        is_midnight = is_disputed & ((to_midnight == _HOUR) | (to_midnight < _MINUTE))
        return np.where(is_midnight, local + to_midnight, local)

    def starts_a_day(self, instants: Ints) -> bool:
        """Say whether every instant is the first of its day. Summer time can make that one o'clock."""
        local = self.local(instants)
        if (local % _DAY < _MINUTE).all():
            return True
        return bool((self.local(instants - 1) // _DAY < local // _DAY).all())


class Midnights(NamedTuple):
    """The clock of a column of local midnights, whose zone is known only by an offset from UTC."""

    offset: int
    """In seconds. Later rows may be of another season or era than those that showed it."""

    def local(self, instants: Ints) -> Ints:
        """Return the local time of each instant. A midnight in UTC keeps its date."""
        local = np.where(instants % _DAY == 0, instants, instants + self.offset)
        is_summer_midnight = -local % _DAY == _HOUR
        return np.where(is_summer_midnight, local + _HOUR, local)


Clock = NamedZone | Midnights


class Choice(NamedTuple):
    """A column's clock, with a note if neither the table nor the job settled it."""

    clock: Clock
    note: Note | None = None
    only_for_text: bool = False
    """Whether the column's type holds no instants, so that a timestamp in it is a local time already."""

    def in_local_time(self, column: pa.Array) -> pa.Array:
        """Return the column's instants as local times. In text, other spellings stay as they are."""
        is_timestamp = pa.types.is_timestamp(column.type)
        if (is_timestamp and self.only_for_text) or not (is_timestamp or _is_text(column.type)):
            return column
        seconds = _seconds(column)
        local = self.clock.local(seconds.fill_null(0).to_numpy())
        times = pa.array(local, pa.timestamp("s"), mask=seconds.is_null().to_numpy(zero_copy_only=False))
        if is_timestamp:
            return times
        return pc.coalesce(times.cast(pa.date32()).cast(pa.string()), column.cast(pa.string()))


@dataclass(frozen=True)
class Instants:
    """Which columns of a table hold instants, and what the table says of their zone."""

    zones: Mapping[int, str] = field(default_factory=dict)
    """By the column's position: the zone that the table names, or else UTC."""
    session_zone: str = UTC
    """The zone in which the user's Spark session shows them."""

    def choose(
        self, position: int, name: str, stated: str | None, first_rows: FirstRows | None
    ) -> Choice | None:
        """Choose the clock of a column of dates, unless it needs none. `stated` is the job's zone."""
        if position not in self.zones:
            return Choice(NamedZone(stated), only_for_text=True) if stated else None
        named = standard_zone(self.zones[position]) or UTC
        if named != UTC:
            return Choice(NamedZone(named))
        if stated:
            return Choice(NamedZone(stated))
        default = NamedZone(standard_zone(self.session_zone) or UTC)
        if first_rows is None:
            return Choice(default)

        unnamed = tuple(sorted(at for at, zone in self.zones.items() if standard_zone(zone) in (UTC, None)))
        try:
            columns = dict(zip(unnamed, first_rows(unnamed), strict=True))
        except InputError:  # A column that the job does not need may be one that cannot be read.
            columns = {position: first_rows((position,))[0]}
        samples = {at: _real_instants(column) for at, column in columns.items()}
        return _inferred_clock(name, samples[position], list(samples.values()), default)


def _inferred_clock(name: str, sample: Ints, all_samples: list[Ints], default: NamedZone) -> Choice:
    """Choose a column's clock from its first instants, and from those of all the table's columns."""
    evidence = _not_midnight_in_utc([sample])
    if len(sample) and not len(evidence):
        return Choice(Midnights(0))
    if len(evidence) < _FEW_INSTANTS:
        full_of_dates = [other for other in all_samples if _may_be_many_local_midnights(other)]
        evidence = _not_midnight_in_utc([sample, *(full_of_dates or all_samples)])
    if default.starts_a_day(sample if len(sample) else evidence):
        return Choice(default)

    offset = _offset_of_midnights(evidence)
    if offset is None:
        template = (
            "{column} has times of day, and the table does not name their zone, so its dates are those in "
            "{zone}. If they were recorded elsewhere, set time_zone."
        )
        return Choice(default, Note("time_zone_not_named", template, column=name, zone=default.name))
    template = (
        "{column} was read as midnights in a zone of up to {offset}, as its first rows all are. "
        "If they are times of day, set time_zone."
    )
    return Choice(
        Midnights(offset), Note("local_midnights", template, column=name, offset=_offset_name(offset))
    )


def _is_text(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        kind = kind.value_type
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def _seconds(column: pa.Array) -> pa.Array:
    """Return timestamps, or texts in UTC, as whole seconds since 1970. Anything else is null."""
    if pa.types.is_timestamp(column.type):
        counts = column.cast(pa.int64())
        seconds = counts.fill_null(0).to_numpy() // _PER_SECOND[column.type.unit]
        return pa.array(seconds, mask=counts.is_null().to_numpy(zero_copy_only=False))
    encoded = pc.dictionary_encode(column.cast(pa.string()))
    texts = pc.if_else(pc.match_substring_regex(encoded.dictionary, UTC_TEXT), encoded.dictionary, None)
    plain = pc.replace_substring_regex(texts, UTC_TEXT, r"\1 \2")
    times = pc.strptime(plain, "%Y-%m-%d %H:%M:%S", "s", error_is_null=True)
    exists = pc.equal(times.cast(pa.string()), plain)  # strptime takes 30 February for a day in March
    return pc.if_else(exists, times.cast(pa.int64()), None).take(encoded.indices)


def _within(instants: Ints, span: tuple[int, int]) -> Mask:
    return (instants >= span[0]) & (instants < span[1])


def _real_instants(column: pa.Array) -> Ints:
    instants = np.unique(_seconds(column).drop_null().to_numpy())
    return instants[_within(instants, _REAL_DATES)]


def _not_midnight_in_utc(samples: Iterable[Ints]) -> Ints:
    instants = np.unique(np.concatenate(list(samples)))
    return instants[instants % _DAY != 0]


def _has_few_times_of_day(instants: Ints) -> bool:
    return len(np.unique(instants % _DAY)) <= _MOST_TIMES_OF_MIDNIGHT


def _may_be_many_local_midnights(instants: Ints) -> bool:
    return len(_not_midnight_in_utc([instants])) > _FEW_INSTANTS and _has_few_times_of_day(instants)


def _offset_of_midnights(instants: Ints) -> int | None:
    """Return the largest offset from UTC of the zones in which every instant is a midnight.

    It is None if there is no such zone, or if there are some on both sides of the date line, as for noon.
    """
    if len(instants) < 2 or not _has_few_times_of_day(instants):
        return None
    trial = instants[:: len(instants) // _FEW_INSTANTS + 1]
    offsets = []
    for name in available_timezones():
        zone = NamedZone(standard_zone(name) or UTC)
        if zone.starts_a_day(trial) and zone.starts_a_day(instants):
            offsets.append(int((zone.local(instants) - instants).max()))
    if not offsets or max(offsets) - min(offsets) > _MOST_SUMMER_TIME:
        return None
    return max(offsets)


def _offset_name(seconds: int) -> str:
    hours, minutes = divmod(abs(seconds) // _MINUTE, 60)
    return f"UTC{'-' if seconds < 0 else '+'}{hours:02}:{minutes:02}"
