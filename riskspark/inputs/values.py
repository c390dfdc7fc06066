"""One column of any Arrow type to numbers, days or labels.

Both engines hand over CSV fields as text and parse them here, so they cannot disagree.
"""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskspark.core.arrays import DAYS_PER_YEAR, Floats, Ints, Mask
from riskspark.kernels.random import hashed

MISSING_WORDS = ("", "na", "n/a", "nan", "-nan", "+nan", "null", ".", "#n/a", "#null!", "<na>", "\\n")
"""What counts as an empty number or date. A label is empty only when blank: NA may be a region."""

_NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"
_TIME = r"([ t:]\d\d?:\d\d[\d:.]* ?([ap]m|z|utc|[+-][\d:]+)?)?"
_DATES = [
    re.compile(form + _TIME)
    for form in (
        r"(?P<year>\d{4})[./-](?P<month>\d\d?)[./-](?P<day>\d\d?)",
        r"(?P<year>(18|19|20|99)\d\d)(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<day>\d\d?)[ ./-]*(?P<month>[a-z]{3,9})[ .,/-]*(?P<year>\d{4})",
        r"(?P<month>[a-z]{3,9})[ .]+(?P<day>\d\d?)[ ,]+(?P<year>\d{4})",
        r"(?P<day>\d\d?)[./-](?P<month>(?P=day))[./-](?P<year>\d{4})",
    )
]
"""The spellings that leave no doubt which is the day."""
_MONTHS: tuple[str, ...] = ("january", "february", "march", "april", "may", "june", "july", "august")
_MONTHS += ("september", "october", "november", "december")
NOT_A_DATE = "not a date: write year-month-day, as in 2015-03-28; for 28/03/2015, set date_order to dmy or mdy"
_PER_DAY = {"s": 86_400, "ms": 86_400e3, "us": 86_400e6, "ns": 86_400e9}


@dataclass(frozen=True)
class Labels:
    """Person i's label is `levels[codes[i]]`; None stands for a blank."""

    codes: Ints
    levels: list[str | None]

    def __getitem__(self, rows: Mask | Ints) -> "Labels":
        return Labels(self.codes[rows], self.levels)

    @classmethod
    def joined(cls, parts: Sequence["Labels"]) -> "Labels":
        levels = list(dict.fromkeys(level for part in parts for level in part.levels))
        return cls(np.concatenate([part.coded_as(levels) for part in parts]), levels)

    def present(self) -> set[str | None]:
        return {self.levels[code] for code in np.flatnonzero(np.bincount(self.codes))}

    def coded_as(self, levels: list[str | None]) -> Ints:
        """Each person's position in another list of levels, or -1."""
        position = {level: index for index, level in enumerate(levels)}
        return np.array([position.get(level, -1) for level in self.levels], dtype=np.int64)[self.codes]


def _decoded(column: pa.Array) -> pa.Array:
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def _floats(column: pa.Array) -> Floats:
    return np.array(pc.cast(column, pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def _mask(flags: pa.Array) -> Mask:
    return np.array(flags.fill_null(False).to_numpy(zero_copy_only=False))


def texts(column: pa.Array) -> pa.Array:
    """Values as text, untrimmed. A whole float reads as an integer, and NaN as null."""
    column = _decoded(column)
    if pa.types.is_floating(column.type):
        values = _floats(column)
        whole = (values == np.rint(values)) & (np.abs(values) < 2.0**53)
        integers = pa.array(np.where(whole, values, 0).astype(np.int64), mask=~whole)
        others = pc.if_else(pa.array(whole | np.isnan(values)), None, column)
        return pc.coalesce(integers.cast(pa.string()), others.cast(pa.string()))
    if pa.types.is_timestamp(column.type):  # the same text whatever unit and zone an engine reads it in
        seconds = column.cast(pa.timestamp("s", column.type.tz), safe=False).cast(pa.timestamp("s"))
        return seconds.cast(pa.string())
    try:
        return column.cast(pa.string())
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):  # lists, structs, bytes that are not UTF-8
        return pa.array([None if value is None else str(value) for value in column.to_pylist()], pa.string())


def blank(text: pa.Array) -> Mask:
    return ~_mask(pc.not_equal(pc.utf8_trim_whitespace(text), ""))


def absent(text: pa.Array) -> Mask:
    """Blank, or a word for no value."""
    return _mask(pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(text.fill_null(""))), pa.array(MISSING_WORDS)))


WHOLE_FLOAT = r"^([0-9]+)\.0$"


def as_keys(column: pa.Array) -> pa.Array:
    """Ids to match on: trimmed text, with 2.0 as 2, since pandas writes a column that has a blank so."""
    return pc.replace_substring_regex(pc.utf8_trim(texts(column).fill_null(""), " "), WHOLE_FLOAT, r"\1")


def key_numbers(column: pa.Array) -> Ints:
    """A number for each id, to key its random draws by."""
    return text_numbers(as_keys(column))


def text_numbers(keys: pa.Array) -> Ints:
    _, offsets, text = keys.buffers()
    at = np.frombuffer(offsets, np.int32)[keys.offset : keys.offset + len(keys) + 1]
    return hashed(np.frombuffer(text or b"", np.uint8), at)


def labels(column: pa.Array) -> Labels:
    """Values as trimmed text."""
    if pa.types.is_nested(column.type) or pa.types.is_null(column.type):
        column = texts(column)
    encoded = pc.dictionary_encode(_decoded(column), null_encoding="encode")
    levels = [(text or "").strip() or None for text in texts(encoded.dictionary).to_pylist()]
    return Labels(encoded.indices.to_numpy().astype(np.int32), levels)


def spelling(value: object) -> str:
    """The form in which categories are compared: letter case, separators and `1.0` for `1` do not count."""
    return _spelling(str(value))


@lru_cache(maxsize=4096)
def _spelling(text: str) -> str:
    text = text.strip().casefold()
    if re.fullmatch(r"[+-]?[0-9]+(\.0*)?", text):
        return str(int(text.partition(".")[0]))
    if re.match(_NUMBER, text):
        return repr(float(text))
    return re.sub(r"(?<=[^\W\d])[\s_-]+(?=[^\W\d])", "_", text)


def level_order(level: str | None) -> tuple[bool, float, str]:
    """Numbers in order, then text, then the blank."""
    try:
        number = float(level or "")
    except ValueError:
        number = math.inf
    return level is None, math.inf if math.isnan(number) else number, level or ""


def distinct(levels: Iterable[str]) -> list[str]:
    """One of each spelling, in order."""
    first = {spelling(level): level for level in sorted(levels, reverse=True)}
    whole = {key: key if re.fullmatch(WHOLE_FLOAT, level) else level for key, level in first.items()}
    return [whole[key] for key in sorted(whole, key=level_order)]


def range_labels(cuts: Sequence[str]) -> list[str]:
    return [f"<{cuts[0]}", *(f"{low} to <{high}" for low, high in pairwise(cuts)), f"{cuts[-1]}+"]


def numbers(column: pa.Array) -> tuple[Floats, Mask]:
    """Values as floats, NaN where there is none; and where a value is there but is no finite number."""
    column = _decoded(column)
    kind = column.type
    if pa.types.is_duration(kind):
        values = _in_days(column) / DAYS_PER_YEAR
        unreadable = np.isinf(values)
    elif pa.types.is_integer(kind) or pa.types.is_float64(kind) or pa.types.is_boolean(kind):
        values = _floats(column)
        unreadable = np.isinf(values)
    else:  # float32 too: 61.4 is meant, not 61.400001526
        values, unreadable = _parsed(texts(column))
    values[unreadable] = np.nan
    return values, unreadable


def without(column: pa.Array, codes: Iterable[object]) -> pa.Array:
    """With null in place of each of these values."""
    spellings, (found, wordy) = set(map(spelling, codes)), numbers(column)
    coded = np.isin(found, [float(code) for code in spellings if re.match(_NUMBER, code)])
    if wordy.any():
        words = labels(column.filter(wordy))
        coded[wordy] = np.array([spelling(word) in spellings for word in words.levels])[words.codes]
    return column.take(pa.array(np.arange(len(column)), mask=coded))


def with_numbers(column: pa.Array, change: Callable[[Floats], Floats]) -> pa.Array:
    """Its numbers changed, and whatever else it holds as it was."""
    old, wordy = numbers(column)
    new = pa.array(change(old), from_pandas=True)
    return pc.coalesce(texts(new), texts(column)) if wordy.any() else new


def _parsed(text: pa.Array) -> tuple[Floats, Mask]:
    with suppress(pa.ArrowInvalid):
        _floats(text.slice(0, 1000))  # Arrow is slow to fail, so try a few first
        values = _floats(text)
        return values, np.isinf(values)
    encoded = pc.dictionary_encode(text.fill_null(""))
    distinct = pc.utf8_trim_whitespace(encoded.dictionary)
    values = _floats(pc.if_else(pc.match_substring_regex(distinct, _NUMBER), distinct, None))
    codes = encoded.indices.to_numpy()
    return values[codes], (~np.isfinite(values) & ~absent(distinct))[codes]


def _in_days(column: pa.Array) -> Floats:
    return _floats(column.cast(pa.int64())) / _PER_DAY[column.type.unit]


def years_between(start: Floats, end: Floats) -> Floats:
    """Day numbers to years of 365.25 days, except that an anniversary is a whole number of years.

    Five years by the calendar can be 1,826 days, which would otherwise fall just short of a 5-year horizon.
    """
    years = (end - start) / DAYS_PER_YEAR
    near = np.flatnonzero(np.abs(years - np.rint(years)) < 3 / DAYS_PER_YEAR)
    first, last = (days[near].astype(np.int64).astype("datetime64[D]") for days in (start, end))
    first_day, last_day = (day - day.astype("datetime64[M]") for day in (first, last))
    anniversary = near[first_day == last_day]
    years[anniversary] = np.rint(years[anniversary])
    return years


def day_number(day: date) -> int:
    return (day - date(1970, 1, 1)).days


def _day(text: str | None) -> float:
    """NaN for no value, infinity for one that is not a date."""
    if text is None or text.lower() in MISSING_WORDS:
        return np.nan
    if not (match := next(filter(None, (form.fullmatch(text.lower()) for form in _DATES)), None)):
        return np.inf
    named = [number for number, name in enumerate(_MONTHS, 1) if name.startswith(match["month"])]
    try:
        return day_number(
            date(int(match["year"]), named[0] if named else int(match["month"]), int(match["day"]))
        )
    except ValueError:
        return np.inf


def days(column: pa.Array) -> tuple[Floats, Mask]:
    """Dates as days since 1970, NaN where there is none; and where a value is there but is no date."""
    column = _decoded(column)
    if pa.types.is_timestamp(column.type):
        values = np.floor(_in_days(column))
    elif pa.types.is_date(column.type):
        values = _floats(column.cast(pa.date32()).cast(pa.int32()))
    else:
        distinct = labels(column)
        values = np.array([_day(level) for level in distinct.levels], dtype=np.float64)[distinct.codes]
    unreadable = np.isinf(values)
    values[unreadable] = np.nan
    return values, unreadable
