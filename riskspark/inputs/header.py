"""A table's column names, and how its text spells numbers and dates."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa
import pyarrow.compute as pc

from riskspark.errors import InputError, listing
from riskspark.sections import Reading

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


def looks_like_data(record: Sequence[str]) -> bool:
    return 2 * sum(re.match(r"\s*[+-]?[0-9]", text) is not None for text in record) >= len(record) > 0


@dataclass(frozen=True)
class Notation:
    commas: bool = False
    """Whether a comma may be the decimal mark."""
    doubtful: str = ""
    """The marks that may also separate thousands."""
    thousands: bool = False
    """Whether a point before three digits is known to."""
    date_order: str | None = None
    date_orders: Mapping[int, str] = field(default_factory=dict)
    """By position: what a day above 12 has shown."""
    code_page_of: str | None = None
    """The file, if it is neither UTF-8 nor of a stated encoding, and so was read as Latin-1."""

    @classmethod
    def of(cls, options: Reading, columns: Sequence[Collection[str]] = (), delimiter: str = ",") -> "Notation":
        """What is stated, or else what a sample of each column's values proves. Nothing is guessed."""
        orders: dict[int, str] = {}
        for position, texts in enumerate(columns):
            dates = list(filter(None, map(re.compile(_YEAR_LAST).match, texts)))
            shown = [order for at, order in ((1, "dmy"), (2, "mdy")) if any(int(it[at]) > 12 for it in dates)]
            orders |= {position: shown[0]} if len(shown) == 1 and not options.date_order else {}
        if options.decimal or delimiter == ",":
            return cls(options.decimal == ",", "", options.decimal == ",", options.date_order, orders)

        def proves(mark: str) -> bool:
            decimal, either = (re.compile(_with(it, mark)) for it in (_DECIMAL, _EITHER))
            return any(decimal.match(text) and not either.match(text) for texts in columns for text in texts)

        comma, point = proves(","), proves(".")
        doubtful = "," * (comma == point) + "." * (comma or (not point and delimiter == ";"))
        return cls(comma or not point, doubtful, False, options.date_order, orders)

    def together_with(self, others: Sequence["Notation"], folder: object) -> "Notation":
        """For the parts of one table, any of which may prove what the others leave open."""
        each = [self, *others]
        orders = {item for it in each for item in it.date_orders.items()}
        commas = any(it.commas and "," not in it.doubtful for it in each)
        if len(dict(orders)) < len(orders) or (commas and not all(it.commas for it in each)):
            raise InputError(
                f"The parts in {folder} differ in how they write dates or decimals: save them alike."
            )
        decimals = next((it for it in each if not it.commas or "," not in it.doubtful), self)
        return replace(decimals, date_orders=dict(orders), code_page_of=self.code_page_of)

    def standard(self, column: pa.Array, name: str, position: int) -> pa.Array:
        """With decimal points, and with the year first in a date. `name` is ours. Ids stay as they are."""
        if pa.types.is_dictionary(column.type) and (self.commas or self.date_order):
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
        if not self.commas:
            return column
        encoded = pc.dictionary_encode(column)
        return self._numbers(encoded.dictionary).take(encoded.indices)

    def _numbers(self, texts: pa.Array) -> pa.Array:
        def where(pattern: str, old: str, new: str) -> pa.Array:
            return pc.if_else(
                pc.match_substring_regex(texts, pattern), pc.replace_substring_regex(texts, old, new), texts
            )

        for mark in self.doubtful:
            texts = where(_with(_EITHER, mark), r"([0-9])\s*$", r"\1 (thousands? set decimal)")
        texts = where(_GROUPED.replace("FRACTION", "(,[0-9]+)" + "?" * self.thousands), "[. \u00a0\u202f]", "")
        return where(_with(_DECIMAL, ","), ",", ".")


class Header(list[str]):
    def __init__(
        self, names: Iterable[str], notation: Notation | None = None, notes: Iterable[str] = ()
    ) -> None:
        super().__init__(names)
        self.notation, self.notes = notation or Notation(), list(notes)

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
