"""Reading one column of any Arrow type as text, labels, numbers or days.

Both engines hand over CSV fields as text and parse them here, so they cannot disagree.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskspark.core.arrays import DAYS_PER_YEAR, Floats, Ints, Mask
from riskspark.inputs.keys import EXACT_INTEGERS_BELOW, decimals_as_text, plain_keys
from riskspark.inputs.spelling import NUMBER, ExactText, TextCode, Vocabulary, level_key
from riskspark.inputs.spelling import spelling as spelling
from riskspark.inputs.value_labels import labels_in
from riskspark.kernels.random import hashed

MISSING_WORDS = ("", "na", "n/a", "nan", "-nan", "+nan", "null", ".", "#n/a", "#null!", "<na>", "\\n")
"""What counts as an empty number or date. A label is empty only when blank: NA may be a region."""
WHOLE_FLOAT = r"^([0-9]+)\.0$"
"""A whole number that is written as a float, as pandas writes a column of them that has a blank."""
NOT_A_DATE = "not a date: write year-month-day, as in 2015-03-28; for 28/03/2015, set date_order to dmy or mdy"

_TRIAL_ROWS = 1000

_TIME_OF_DAY = r"([ t:]\d\d?:\d\d[\d:.]* ?([ap]m|z|utc|[+-][\d:]+)?)?"
_DATE_FORMS = [
    re.compile(form + _TIME_OF_DAY)
    for form in (
        r"(?P<year>\d{4})[./-](?P<month>\d\d?)[./-](?P<day>\d\d?)",  # 2015-03-28
        r"(?P<year>(18|19|20|99)\d\d)(?P<month>\d\d)(?P<day>\d\d)",  # 20150328
        r"(?P<day>\d\d?)[ ./-]*(?P<month>[a-z]{3,9})[ .,/-]*(?P<year>\d{4})",  # 28-Mar-2015
        r"(?P<month>[a-z]{3,9})[ .]+(?P<day>\d\d?)[ ,]+(?P<year>\d{4})",  # March 28, 2015
        r"(?P<day>\d\d?)[./-](?P<month>(?P=day))[./-](?P<year>\d{4})",  # 03/03/2015
    )
]
"""The spellings that leave no doubt which is the day."""
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_TIME_UNITS_PER_DAY = {"s": 86_400, "ms": 86_400e3, "us": 86_400e6, "ns": 86_400e9}
_NEAR_AN_ANNIVERSARY = 3 / DAYS_PER_YEAR
"""An anniversary is within this many years of a whole number of years of 365.25 days."""


class Parsed(NamedTuple):
    """A column as floats."""

    values: Floats
    """NaN where a value is missing or unreadable."""
    unreadable: Mask
    """Where there is a value, but not one of the kind that was asked for."""


@dataclass(frozen=True)
class Labels:
    """A column of categories. Person i's label is `levels[codes[i]]`, in which None stands for a blank."""

    codes: Ints
    levels: list[str | None]

    def __getitem__(self, rows: Mask | Ints) -> "Labels":
        return Labels(self.codes[rows], self.levels)

    @classmethod
    def joined(cls, parts: Sequence["Labels"]) -> "Labels":
        """Return the people of all the parts, one part after another."""
        levels = list(dict.fromkeys(level for part in parts for level in part.levels))
        return cls(np.concatenate([part.coded_as(levels) for part in parts]), levels)

    def present(self) -> set[str | None]:
        """Return the levels that someone has."""
        return {self.levels[code] for code in np.flatnonzero(np.bincount(self.codes))}

    def coded_as(self, levels: list[str | None]) -> Ints:
        """Return each person's position in another list of levels, or -1."""
        position = {level: index for index, level in enumerate(levels)}
        return np.array([position.get(level, -1) for level in self.levels], dtype=np.int64)[self.codes]


class _ExactTextType(pa.ExtensionType):  # type: ignore[misc]
    """The type of a column under `exact_values`, which keeps that fact with any selection of its rows."""

    def __init__(self) -> None:
        super().__init__(pa.string(), "riskspark.exact_text")

    def __arrow_ext_serialize__(self) -> bytes:
        return b""

    @classmethod
    def __arrow_ext_deserialize__(cls, storage_type: pa.DataType, serialized: bytes) -> "_ExactTextType":
        return cls()


def as_exact(column: pa.Array) -> pa.Array:
    """Return a column as text whose labels match only the same characters."""
    return pa.ExtensionArray.from_storage(_ExactTextType(), texts(column))


def is_exact(column: pa.Array) -> bool:
    """Say whether `as_exact` has made a column."""
    return isinstance(column.type, _ExactTextType)


def _decoded(column: pa.Array) -> pa.Array:
    if is_exact(column) or labels_in(column):
        return column.storage
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def _floats(column: pa.Array) -> Floats:
    return np.array(pc.cast(column, pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def _mask(flags: pa.Array) -> Mask:
    return np.array(flags.fill_null(False).to_numpy(zero_copy_only=False))


# Text and ids.


def texts(column: pa.Array) -> pa.Array:
    """Return the values as text, untrimmed. A whole float or decimal reads as an integer, and NaN as null."""
    column = _decoded(column)
    if pa.types.is_floating(column.type):
        return _floats_as_text(column)
    if pa.types.is_decimal(column.type):
        return decimals_as_text(column)
    if pa.types.is_timestamp(column.type):  # the same text whatever unit and zone an engine reads it in
        seconds = column.cast(pa.timestamp("s", column.type.tz), safe=False).cast(pa.timestamp("s"))
        return seconds.cast(pa.string())
    try:
        return column.cast(pa.string())
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):  # lists, structs, bytes that are not UTF-8
        return pa.array([None if value is None else str(value) for value in column.to_pylist()], pa.string())


def _floats_as_text(column: pa.Array) -> pa.Array:
    values = _floats(column)
    is_whole = (values == np.rint(values)) & (np.abs(values) < EXACT_INTEGERS_BELOW)
    integers = pa.array(np.where(is_whole, values, 0).astype(np.int64), mask=~is_whole)
    others = pc.if_else(pa.array(is_whole | np.isnan(values)), None, column)
    return pc.coalesce(integers.cast(pa.string()), others.cast(pa.string()))


def blank(text: pa.Array) -> Mask:
    """Return which texts are null, empty or only spaces."""
    return ~_mask(pc.not_equal(pc.utf8_trim_whitespace(text), ""))


def absent(text: pa.Array) -> Mask:
    """Return which texts are blank, or one of the `MISSING_WORDS`."""
    trimmed = pc.utf8_trim_whitespace(text.fill_null(""))
    return _mask(pc.is_in(pc.utf8_lower(trimmed), pa.array(MISSING_WORDS)))


def as_keys(column: pa.Array) -> pa.Array:
    """Return ids in the form in which they are matched, which `keys.py` describes. A null becomes a blank."""
    text = texts(column).fill_null("")
    return text if pa.types.is_integer(column.type) else plain_keys(text)


def key_numbers(column: pa.Array) -> Ints:
    """Return a number for each id, by which its random draws are keyed."""
    return text_numbers(as_keys(column))


def text_numbers(keys: pa.Array) -> Ints:
    """Return a hash of each text, computed on Arrow's own buffers."""
    _, offsets, characters = keys.buffers()
    starts = np.frombuffer(offsets, np.int32)[keys.offset : keys.offset + len(keys) + 1]
    return hashed(np.frombuffer(characters or b"", np.uint8), starts)


# Categories.


def labels(column: pa.Array) -> Labels:
    """Return the values as categories, whose levels are trimmed text."""
    if pa.types.is_nested(column.type) or pa.types.is_null(column.type):
        column = texts(column)
    encoded = pc.dictionary_encode(_decoded(column), null_encoding="encode")
    levels = [(text or "").strip() or None for text in texts(encoded.dictionary).to_pylist()]
    if is_exact(column):
        levels = [level if spelling(level or "") in MISSING_WORDS else ExactText(level) for level in levels]
    if value_labels := labels_in(column):
        levels = list(map(value_labels.level, levels))
    return Labels(encoded.indices.to_numpy().astype(np.int32), levels)


def spelling_counts(column: Labels, words: Sequence[object] | None = None) -> Counter[tuple[str, str]]:
    """Return the rows that have each level and text. The levels are the `words`, or else the column's own."""
    vocabulary = Vocabulary(words or ())
    counts: Counter[tuple[str, str]] = Counter()
    for text, rows in zip(column.levels, np.bincount(column.codes).tolist(), strict=False):
        if not rows or text is None or spelling(text) in MISSING_WORDS:
            continue
        level = level_key(text)
        if words:
            position = vocabulary.position(text)
            if position is None:
                continue
            level = level_key(words[position])
        counts[level, re.sub(WHOLE_FLOAT, r"\1", text)] += rows
    return counts


def level_order(level: str | None) -> tuple[bool, float, str]:
    """Return a key that sorts levels: numbers by their value, then text, then the blank."""
    try:
        number = float(level or "")
    except ValueError:
        number = math.inf
    if math.isnan(number):
        number = math.inf
    return level is None, number, level or ""


def distinct(levels: Iterable[str]) -> list[str]:
    """Return the levels in order. Of several spellings of one, that which sorts first is kept."""
    kept: dict[str, str] = {}
    for level in sorted(levels):
        key = level_key(level)
        is_whole_float = re.fullmatch(WHOLE_FLOAT, level) and not isinstance(level, ExactText)
        kept.setdefault(key, key if is_whole_float else level)
    return sorted(kept.values(), key=lambda level: (level_order(spelling(level)), level))


def range_labels(cuts: Sequence[str]) -> list[str]:
    """Return the names of the bands that cut points make, such as "<25", "25 to <30" and "30+"."""
    between = [f"{low} to <{high}" for low, high in pairwise(cuts)]
    return [f"<{cuts[0]}", *between, f"{cuts[-1]}+"]


# Numbers.


def numbers(column: pa.Array) -> Parsed:
    """Return the values as numbers. A word or an infinity is unreadable, and a duration is read in years."""
    if value_labels := labels_in(column):
        return labels_as_numbers(column, value_labels.numbers)
    column = _decoded(column)
    kind = column.type
    if pa.types.is_duration(kind):
        values = _in_days(column) / DAYS_PER_YEAR
        unreadable = np.isinf(values)
    elif pa.types.is_integer(kind) or pa.types.is_float64(kind) or pa.types.is_boolean(kind):
        values = _floats(column)
        unreadable = np.isinf(values)
    else:  # float32 too: 61.4 is meant, not 61.400001526
        values, unreadable = _parse_numbers(texts(column))
    values[unreadable] = np.nan
    return Parsed(values, unreadable)


def labels_as_numbers(column: pa.Array, number_of_label: Mapping[str, float]) -> Parsed:
    """Return a column of text as numbers, with the number that each of some labels stands for."""
    written = labels(column)
    stated = np.array([number_of_label.get(level or "", np.nan) for level in written.levels])[written.codes]
    values, unreadable = numbers(texts(column))
    is_stated = unreadable & ~np.isnan(stated)
    return Parsed(np.where(is_stated, stated, values), unreadable & ~is_stated)


def _parse_numbers(text: pa.Array) -> tuple[Floats, Mask]:
    """Return the texts' numbers, and which texts are neither a finite number nor a word for no value."""
    with suppress(pa.ArrowInvalid):
        _floats(text.slice(0, _TRIAL_ROWS))  # Arrow is slow to fail, so try a few first
        values = _floats(text)
        return values, np.isinf(values)

    # Some are not numbers. Each distinct text is then looked at once.
    encoded = pc.dictionary_encode(text.fill_null(""))
    distinct_texts = pc.utf8_trim_whitespace(encoded.dictionary)
    is_number = pc.match_substring_regex(distinct_texts, NUMBER)
    values = _floats(pc.if_else(is_number, distinct_texts, None))
    unreadable = ~np.isfinite(values) & ~absent(distinct_texts)
    codes = encoded.indices.to_numpy()
    return values[codes], unreadable[codes]


def without(column: pa.Array, codes: Iterable[object]) -> pa.Array:
    """Return the column with null in place of each of these codes, which may be numbers or words."""
    words = [TextCode(code) if isinstance(code, str) else code for code in codes]
    spellings = set(map(spelling, words))
    values, is_word = numbers(column)
    is_code = np.isin(values, [float(code) for code in spellings if re.match(NUMBER, code)])
    to_look_up = is_word | is_code if pa.types.is_string(_decoded(column).type) else is_word
    if to_look_up.any():
        vocabulary = Vocabulary(words)
        candidates = labels(column.filter(to_look_up))
        is_listed = [vocabulary.position(level) is not None for level in candidates.levels]
        is_code[to_look_up] = np.array(is_listed)[candidates.codes]
    return column.take(pa.array(np.arange(len(column)), mask=is_code))


def with_numbers(column: pa.Array, change: Callable[[Floats], Floats]) -> pa.Array:
    """Return the column with its numbers changed, and with any words as they were."""
    values, is_word = numbers(column)
    changed = pa.array(change(values), from_pandas=True)
    if is_word.any():
        return pc.coalesce(texts(changed), texts(column))
    return changed


# Dates.


def days(column: pa.Array) -> Parsed:
    """Return dates as days since 1970. A time of day is dropped."""
    column = _decoded(column)
    if pa.types.is_timestamp(column.type):
        values = np.floor(_in_days(column))
    elif pa.types.is_date(column.type):
        values = _floats(column.cast(pa.date32()).cast(pa.int32()))
    else:
        written = labels(column)
        values = np.array([_parse_day(text) for text in written.levels], dtype=np.float64)[written.codes]
    unreadable = np.isinf(values)
    values[unreadable] = np.nan
    return Parsed(values, unreadable)


def day_number(day: date) -> int:
    """Return a date as days since 1970."""
    return (day - date(1970, 1, 1)).days


def years_between(start: Floats, end: Floats) -> Floats:
    """Return the years between day numbers. A year is 365.25 days, but an anniversary is a whole number.

    Five years by the calendar can be 1,826 days, which would otherwise fall just short of a 5-year horizon.
    """
    years = (end - start) / DAYS_PER_YEAR
    near = np.flatnonzero(np.abs(years - np.rint(years)) < _NEAR_AN_ANNIVERSARY)
    anniversary = near[_day_of_month(start[near]) == _day_of_month(end[near])]
    years[anniversary] = np.rint(years[anniversary])
    return years


def _day_of_month(day_numbers: Floats) -> Ints:
    dates = day_numbers.astype(np.int64).astype("datetime64[D]")
    return (dates - dates.astype("datetime64[M]")).view(np.int64)


def _in_days(column: pa.Array) -> Floats:
    """Return timestamps or durations in days."""
    return _floats(column.cast(pa.int64())) / _TIME_UNITS_PER_DAY[column.type.unit]


def _parse_day(text: str | None) -> float:
    """Return the day number of a text: NaN for no value, and infinity for one that is not a date."""
    text = (text or "").lower()
    if text in MISSING_WORDS:
        return np.nan
    for form in _DATE_FORMS:
        match = form.fullmatch(text)
        if match:
            try:
                return day_number(date(int(match["year"]), _month_number(match["month"]), int(match["day"])))
            except ValueError:
                return np.inf
    return np.inf


def _month_number(month: str) -> int:
    """Return the number of a month that is written in digits, or by the start of its English name."""
    for number, name in enumerate(_MONTHS, start=1):
        if name.startswith(month):
            return number
    return int(month)
