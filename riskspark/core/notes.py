"""What a run has to say about its numbers.

A note has a code and fields, and is worded last. Disclosure control therefore masks a small count of people
because the field says that it is one, wherever the count stands in the sentence:

    Note("few_cases", "{model} has only {cases:,} cases.", model=model.name, cases=PeopleCount(cases))

The template is always the product's own text. A user's text, such as a column's name, goes in a field.
"""

from dataclasses import dataclass
from typing import Any, Self


@dataclass(frozen=True)
class PeopleCount:
    """A number of people, events or rows in a note, which `min_cell_count` masks where it is small."""

    count: float

    def __format__(self, specification: str) -> str:
        return format(self.count, specification)


@dataclass(frozen=True)
class _MaskedCount:
    """What stands in a note for a count that is too small to show."""

    min_cell_count: int

    def __format__(self, specification: str) -> str:
        return f"fewer than {self.min_cell_count}"


class Note(str):
    """A sentence for the reader of a run, with the code and the fields that it was made from."""

    code: str
    template: str
    fields: dict[str, Any]

    def __new__(cls, code: str, template: str, /, **fields: Any) -> Self:
        """Make a note from its code, a `str.format` template and the template's fields."""
        note = super().__new__(cls, template.format(**fields))
        note.code = code
        note.template = template
        note.fields = fields
        return note

    def __getnewargs_ex__(self) -> tuple[tuple[str, str], dict[str, Any]]:
        return (self.code, self.template), self.fields

    def masked(self, min_cell_count: int | None) -> Self:
        """Return the note with every count of people above 0 and below `min_cell_count` masked."""
        fields = {name: _disclosed(value, min_cell_count) for name, value in self.fields.items()}
        return type(self)(self.code, self.template, **fields)


def _disclosed(field: Any, min_cell_count: int | None) -> Any:
    """Return a field as it may be shown."""
    if isinstance(field, Note):
        return field.masked(min_cell_count)
    if isinstance(field, PeopleCount) and min_cell_count and 0 < field.count < min_cell_count:
        return _MaskedCount(min_cell_count)
    return field
