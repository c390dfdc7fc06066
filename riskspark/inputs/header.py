"""A table's column names, and how its text spells numbers and dates."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa
import pyarrow.compute as pc

from riskspark.core.errors import InputError, listing
from riskspark.inputs.settings import Reading

_EITHER = r"^\s*[+-]?[1-9][0-9]{0,2}MARK[0-9]{3}\s*$"
"""Three digits after the mark may be decimals or thousands."""
_DECIMAL = r"^\s*[+-]?[0-9]*MARK[0-9]+([eE][+-]?[0-9]+)?\s*$"
_GROUPED = "^\\s*[+-]?[1-9][0-9]{0,2}([. \u00a0\u202f][0-9]{3})+FRACTION\\s*$"
_YEAR_LAST = r"^\s*([0-9]{1,2})[./-]([0-9]{1,2})[./-]([0-9]{4})(\s.*)?$"


def loosely(name: str) -> str:
    """The form in which names are compared when none matches exactly."""
    return re.sub(r"[\s_-]+", "_", name.strip().strip("\ufeff\u200b").casefold())


def _with(pattern: str, mark: str) -> str:
    return pattern.replace("MARK", re.escape(mark))


def could_be_thousands(text: str) -> bool:
    return re.match(_with(_EITHER, "."), text) is not None


def has_year_last(text: str) -> bool:
    return re.match(_YEAR_LAST, text) is not None


def looks_like_data(record: Sequence[str]) -> bool:
    return 2 * sum(re.match(r"\s*[+-]?[0-9]", text) is not None for text in record) >= len(record) > 0


@dataclass(frozen=True)
class Notation:
    decimal: str | None = "."
    """None if the numbers that a job reads must show it."""
    shown: frozenset[tuple[int, str]] = frozenset()
    """The positions whose values prove a mark to be the decimal one, with that mark."""
    date_order: str | None = None
    date_orders: Mapping[int, str] = field(default_factory=dict)
    """By position: what a day above 12 has shown."""
    code_page_of: str | None = None
    """The file, if it is neither UTF-8 nor of a stated encoding, and so was read as Latin-1."""

    @classmethod
    def of(cls, options: Reading, columns: Sequence[Collection[str]] = (), delimiter: str = ",") -> "Notation":
        """What is stated, or else what a sample of each column's values proves. Nothing is guessed."""
        orders, shown = dict[int, str](), set()
        decimal = options.decimal or ("." if delimiter == "," else None)
        for position, texts in enumerate(columns):
            dates = [(int(it[1]), int(it[2])) for it in map(re.compile(_YEAR_LAST).match, texts) if it]
            proved = {"dmy" if a > b else "mdy" for a, b in dates if 0 < min(a, b) <= 12 < max(a, b) <= 31}
            orders |= {position: proved.pop()} if len(proved) == 1 and not options.date_order else {}
            for mark in "" if decimal else ".,":
                number, either = (re.compile(_with(it, mark)) for it in (_DECIMAL, _EITHER))
                shown |= (
                    {(position, mark)}
                    if any(number.match(it) and not either.match(it) for it in texts)
                    else set()
                )
        return cls(decimal, frozenset(shown), options.date_order, orders)

    def together_with(self, others: Sequence["Notation"], folder: object) -> "Notation":
        """For the parts of one table, any of which may prove what the others leave open."""
        orders = {item for it in (self, *others) for item in it.date_orders.items()}
        if len(dict(orders)) < len(orders):
            raise InputError(f"The parts in {folder} differ in how they write dates: save them alike.")
        return replace(self, shown=self.shown.union(*(it.shown for it in others)), date_orders=dict(orders))

    def standard(self, column: pa.Array, name: str, position: int, read: Collection[int]) -> pa.Array:
        """With decimal points, and with the year first in a date. Ids stay as they are.

        `name` is ours. Only the columns that are `read` count as proof: another may hold codes such as 174.9.
        """
        if pa.types.is_dictionary(column.type) and (self.decimal != "." or self.date_order):
            column = column.dictionary_decode()
        if not (pa.types.is_string(column.type) or pa.types.is_large_string(column.type)):
            return column
        if self.code_page_of and len(odd := column.filter(pc.invert(pc.string_is_ascii(column)))):
            seen = pc.min(odd).as_py().encode("latin-1").decode("cp1252", "replace")
            example = (
                ""
                if name.lower().endswith("id")
                else f" In Windows-1252, one of its values reads {seen!r:.40}."
            )
            raise InputError(
                f"{self.code_page_of} is not UTF-8, and its column {name} has letters whose meaning depends "
                f"on the code page.{example} Give the file's `encoding`, such as cp1252, or save it as 'CSV "
                "UTF-8'."
            )
        if name == "ID" or name.endswith("_id"):
            return column
        if (order := self.date_order or self.date_orders.get(position)) and name.endswith(
            ("date", "capture_end")
        ):
            return pc.replace_substring_regex(
                column, _YEAR_LAST, r"\3-\2-\1" if order == "dmy" else r"\3-\1-\2"
            )
        marks = {self.decimal} if self.decimal else {mark for at, mark in self.shown if at in read}
        if marks == {"."}:
            return column
        encoded = pc.dictionary_encode(column)
        return self._numbers(encoded.dictionary, "." if marks == {","} else ".,").take(encoded.indices)

    def _numbers(self, texts: pa.Array, doubtful: str) -> pa.Array:
        def where(pattern: str, old: str, new: str) -> pa.Array:
            return pc.if_else(
                pc.match_substring_regex(texts, pattern), pc.replace_substring_regex(texts, old, new), texts
            )

        for mark in "" if self.decimal else doubtful:
            texts = where(_with(_EITHER, mark), r"([0-9])\s*$", r"\1 (thousands? set decimal)")
        texts = where(
            _GROUPED.replace("FRACTION", "(,[0-9]+)" + "?" * bool(self.decimal)), "[. \u00a0\u202f]", ""
        )
        return where(_with(_DECIMAL, ","), ",", ".")


class Header(list[str]):
    def __init__(
        self, names: Iterable[str], notation: Notation | None = None, notes: Iterable[str] = ()
    ) -> None:
        super().__init__(names)
        self.notation, self.notes = notation or Notation(), list(notes)
        self.labels: Mapping[str, Mapping[str, str]] = {}
        """By column, the labels that are read in place of its codes."""

    def matching(self, name: str, taken: Collection[str | None] = ()) -> list[str]:
        """The columns of this name; or else those, not `taken`, that differ only in case, spaces or hyphens."""
        exact = [it for it in self if it == name]
        return exact or [it for it in self if loosely(it) == loosely(name) and it not in taken]

    def described(self) -> str:
        """For an error, which must not print a person's record."""
        if any(
            re.fullmatch(r"[0-9][0-9./: -]*", it.strip()) for name in self for it in re.split("[,;\t|]", name)
        ):
            return "Its first row looks like data: add a header, or give the number of `skip_rows` above it."
        if len(self) == 1:
            return "It has one column: separate the fields by commas, or give the file's `delimiter`."
        return f"Its columns are {listing(self)}."
