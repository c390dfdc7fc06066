"""The key `values`: a table's own codes, turned into the values that riskspark or a model knows."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain

import pyarrow as pa
import pyarrow.compute as pc

from riskspark.core.errors import JobError
from riskspark.core.notes import Note
from riskspark.inputs import values
from riskspark.inputs.spelling import NUMBER, TextCode, Vocabulary
from riskspark.inputs.value_labels import ValueLabels

CodesByValue = Mapping[str | bool | int | float, Sequence[object]]
"""The table's codes for each of our values, as in {"female": [1], "unknown": [3, 9]}."""


def recoded(column: pa.Array, codes_by_value: CodesByValue) -> pa.Array:
    """Return a column as text, with our value in place of each listed code. Any other value stays."""
    meanings = [str(value) for value, codes in codes_by_value.items() for _ in codes]
    vocabulary = _vocabulary(list(chain(*codes_by_value.values())))
    written = values.labels(column)
    levels = []
    for level in written.levels:
        position = None if level is None else vocabulary.position(level)
        levels.append(None if position is None else meanings[position])
    return pc.coalesce(pa.array(levels, pa.string()).take(written.codes), values.texts(column))


def as_read(codes_by_value: CodesByValue, labels: ValueLabels | None) -> CodesByValue:
    """Return a mapping with its label in place of each code that a file of Stata or SPSS has labelled."""
    if labels is None:
        return codes_by_value
    return {value: list(map(labels.as_read, codes)) for value, codes in codes_by_value.items()}


def labels_left(labels: ValueLabels | None, codes_by_value: CodesByValue) -> ValueLabels | None:
    """Return a column's labels without those that the mapping replaces, which no longer say anything of it."""
    if labels is None or not codes_by_value:
        return labels
    mapped = _vocabulary(list(chain(*as_read(codes_by_value, labels).values())))
    kept = {code: label for code, label in labels.label_of_code.items() if mapped.position(label) is None}
    return replace(labels, label_of_code=kept)


def check_direction(first_rows: pa.Array, codes_by_value: CodesByValue, where: str) -> list[Note]:
    """Look for a mapping that is written the wrong way round, as {1: female, 2: male}, and so changes nothing.

    The sign is that the column's first rows have none of the codes, but have some of the values. That is an
    error if several of them are numbers that are mapped from words, and otherwise gets a note.
    """
    present = [level for level in values.labels(first_rows).present() if level is not None]
    codes = list(chain(*codes_by_value.values()))
    if _found_among(codes, present):
        return []
    values_present = _found_among(list(codes_by_value), present)
    if not values_present:
        return []
    value = values_present[0]
    template = (
        "The first rows have none of the codes under {where}, but they have {value}. "
        "If that is your code for {code}, write {{{code}: {value}}}: our value comes first."
    )
    note = Note(
        "values_perhaps_reversed", template, where=where, value=value, code=_first_code(codes_by_value, value)
    )
    if sum(map(_is_number, values_present)) > 1 and not any(map(_is_number, codes)):
        raise JobError(str(note))
    return [note]


def _first_code(codes_by_value: CodesByValue, value: object) -> object:
    return next((code for ours, codes in codes_by_value.items() if ours == value for code in codes), None)


def _vocabulary(codes: Sequence[object]) -> Vocabulary:
    return Vocabulary(TextCode(code) if isinstance(code, str) else code for code in codes)


def _found_among(words: Sequence[object], levels: Sequence[str]) -> list[object]:
    """Return those of the words that some level stands for."""
    positions = set(map(_vocabulary(words).position, levels))
    return [word for position, word in enumerate(words) if position in positions]


def _is_number(value: object) -> bool:
    return re.match(NUMBER, str(value)) is not None
