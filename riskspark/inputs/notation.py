"""How a table's text spells numbers and dates, and how to turn it into the standard spelling.

Nothing is guessed. A decimal mark or an order of day and month is either stated by the job, or proved by a
value that can be read in only one way: 1,5 has a decimal comma, and 28/03/2015 has its day first.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa
import pyarrow.compute as pc

from riskspark.core.errors import InputError
from riskspark.inputs.settings import Reading
from riskspark.inputs.time_zones import UTC_TEXT

_MARKS = (".", ",")
_DECIMAL = {mark: rf"^\s*[+-]?[0-9]*[{mark}][0-9]+([eE][+-]?[0-9]+)?\s*$" for mark in _MARKS}
"""A number with digits after the mark, such as 1,5."""
_DECIMAL_OR_THOUSANDS = {mark: rf"^\s*[+-]?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}\s*$" for mark in _MARKS}
"""A number such as 1,234, whose three digits after the mark may be decimals or thousands."""
_THOUSANDS_MARK = "[. \u00a0\u202f]"
_THOUSANDS = rf"^\s*[+-]?[1-9][0-9]{{0,2}}({_THOUSANDS_MARK}[0-9]{{3}})+"
"""The start of a number such as 1.234.567,8 or 1 234,5, up to its decimal comma."""
_YEAR_LAST = re.compile(r"^\s*([0-9]{1,2})[./-]([0-9]{1,2})[./-]([0-9]{4})(\s.*)?$")
_YEAR_FIRST = {"dmy": r"\3-\2-\1", "mdy": r"\3-\1-\2"}


def names_dates(name: str) -> bool:
    """Return whether one of our names is that of a column of dates."""
    return name.endswith(("date", "capture_end"))


def could_be_thousands(text: str) -> bool:
    """Return whether a text is like 1.234, in which the point may mark decimals or thousands."""
    return re.match(_DECIMAL_OR_THOUSANDS["."], text) is not None


def has_year_last(text: str) -> bool:
    """Return whether a text is a date like 28/03/2015 or 03/28/2015."""
    return _YEAR_LAST.match(text) is not None


@dataclass(frozen=True)
class Notation:
    """What is known of how a table writes numbers and dates. A column is known by its position."""

    decimal: str | None = "."
    """The decimal mark, or None if the numbers that a job reads must prove it."""
    proved_marks: frozenset[tuple[int, str]] = frozenset()
    """Each column whose values prove a mark to be the decimal one, together with that mark."""
    date_order: str | None = None
    """The stated order of day and month."""
    date_orders: Mapping[int, str] = field(default_factory=dict)
    """The order that a day above 12 has proved, by column."""
    code_page_of: str | None = None
    """The file's name, if it is neither UTF-8 nor of a stated encoding, and so was read as Latin-1."""
    utc_columns: frozenset[int] = frozenset()
    """The columns that have instants in UTC, such as 2014-12-31T23:00:00Z."""

    @classmethod
    def of(cls, options: Reading, columns: Sequence[Collection[str]] = (), delimiter: str = ",") -> "Notation":
        """Return what the job states, or else what a sample of each column's values proves."""
        decimal: str | None = options.decimal
        if decimal is None and delimiter == ",":
            decimal = "."
        proved_marks = set()
        date_orders = {}
        for position, texts in enumerate(columns):
            if decimal is None:
                proved_marks |= {(position, mark) for mark in _MARKS if _proves_decimal_mark(texts, mark)}
            order = None if options.date_order else _proved_date_order(texts)
            if order:
                date_orders[position] = order
        utc_columns = frozenset(position for position, texts in enumerate(columns) if _has_utc(texts))
        return cls(decimal, frozenset(proved_marks), options.date_order, date_orders, utc_columns=utc_columns)

    def together_with(self, others: Sequence["Notation"], folder: object) -> "Notation":
        """Return the notation of a table in several parts, any of which may prove what the others do not."""
        proved_marks = self.proved_marks
        date_orders = dict(self.date_orders)
        utc_columns = self.utc_columns.union(*(other.utc_columns for other in others))
        for other in others:
            proved_marks |= other.proved_marks
            for position, order in other.date_orders.items():
                if date_orders.setdefault(position, order) != order:
                    raise InputError(f"The parts in {folder} differ in how they write dates: save them alike.")
        return replace(self, proved_marks=proved_marks, date_orders=date_orders, utc_columns=utc_columns)

    def standard(self, column: pa.Array, name: str, position: int, read: Collection[int]) -> pa.Array:
        """Return a column with decimal points in its numbers, or with the year first in its dates.

        `name` is our name for the column, which tells an id or a date. Ids stay as they are. Only the columns
        that are `read` can prove the decimal mark, since another may hold codes such as 174.9.
        """
        if pa.types.is_dictionary(column.type) and (self.decimal != "." or self.date_order):
            column = column.dictionary_decode()
        if not (pa.types.is_string(column.type) or pa.types.is_large_string(column.type)):
            return column
        if self.code_page_of:
            self._require_ascii(column, name)
        if name == "ID" or name.endswith("_id"):
            return column

        order = self.date_order or self.date_orders.get(position)
        if order and names_dates(name):
            return pc.replace_substring_regex(column, _YEAR_LAST.pattern, _YEAR_FIRST[order])

        if self.decimal:
            decimal_marks = {self.decimal}
        else:
            decimal_marks = {mark for proved_by, mark in self.proved_marks if proved_by in read}
        if decimal_marks == {"."}:
            return column
        encoded = pc.dictionary_encode(column)
        return self._with_decimal_points(encoded.dictionary, decimal_marks).take(encoded.indices)

    def _require_ascii(self, column: pa.Array, name: str) -> None:
        """Refuse a column whose letters depend on a code page that is not known."""
        not_ascii = column.filter(pc.invert(pc.string_is_ascii(column)))
        if len(not_ascii) == 0:
            return
        example = ""
        if not name.lower().endswith("id"):  # an error does not print a person's id
            value = pc.min(not_ascii).as_py().encode("latin-1").decode("cp1252", "replace")
            example = f" In Windows-1252, one of its values reads {value!r:.40}."
        raise InputError(
            f"{self.code_page_of} is not UTF-8, and its column {name} has letters whose meaning depends "
            f"on the code page.{example} Give the file's `encoding`, such as cp1252, or save it as 'CSV UTF-8'."
        )

    def _with_decimal_points(self, texts: pa.Array, decimal_marks: set[str]) -> pa.Array:
        """Turn decimal commas into points, and drop the marks between thousands.

        A number that could be read in two ways gets words after it. Its row is then rejected as not a number,
        and the value that is shown says why.
        """
        if self.decimal:
            with_thousands = _THOUSANDS + r"(,[0-9]+)?\s*$"
        else:
            with_thousands = _THOUSANDS + r"(,[0-9]+)\s*$"
            doubtful_marks = (".",) if decimal_marks == {","} else _MARKS
            for mark in doubtful_marks:
                doubtful = _DECIMAL_OR_THOUSANDS[mark]
                texts = _replace_where(texts, doubtful, r"([0-9])\s*$", r"\1 (thousands? set decimal)")
        texts = _replace_where(texts, with_thousands, _THOUSANDS_MARK, "")
        return _replace_where(texts, _DECIMAL[","], ",", ".")


def _replace_where(texts: pa.Array, condition: str, old: str, new: str) -> pa.Array:
    """Replace the pattern `old` by `new`, in the texts that match the pattern `condition`."""
    matches = pc.match_substring_regex(texts, condition)
    return pc.if_else(matches, pc.replace_substring_regex(texts, old, new), texts)


def _proves_decimal_mark(texts: Collection[str], mark: str) -> bool:
    decimal = re.compile(_DECIMAL[mark])
    doubtful = re.compile(_DECIMAL_OR_THOUSANDS[mark])
    return any(decimal.match(text) and not doubtful.match(text) for text in texts)


def _has_utc(texts: Collection[str]) -> bool:
    return any(re.match(UTC_TEXT, text) for text in texts if ":" in text)


def _proved_date_order(texts: Collection[str]) -> str | None:
    """Return "dmy" or "mdy" if some date proves it and none proves the other."""
    orders = set()
    for match in filter(None, map(_YEAR_LAST.match, texts)):
        first = int(match[1])
        second = int(match[2])
        if 1 <= second <= 12 < first <= 31:
            orders.add("dmy")
        elif 1 <= first <= 12 < second <= 31:
            orders.add("mdy")
    return orders.pop() if len(orders) == 1 else None
