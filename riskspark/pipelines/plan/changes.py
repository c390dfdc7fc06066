"""What a scenario does to the columns of the input."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskspark.core.arrays import Floats
from riskspark.core.settings import Value
from riskspark.formulas.variables import FLAGS, coded
from riskspark.inputs import values
from riskspark.inputs.value_labels import labels_in, with_labels
from riskspark.pipelines.plan.settings import Change

SpecialCodes = Mapping[str, Sequence[float]]
"""For each column, the numbers that stand for something else, as 99 stands for "unknown"."""

_WORDS_FOR_NUMBERS = FLAGS | {"2+": 2.0}
"""The words that models read as numbers, such as "yes"."""


def changed_columns(
    columns: Mapping[str, pa.Array], changes: Mapping[str, Value | Change], special_codes: SpecialCodes
) -> dict[str, pa.Array]:
    """Return the columns that a scenario changes, of those that are here, with their new values."""
    changed = {}
    for name, change in changes.items():
        if name not in columns:
            continue
        if isinstance(change, Change):
            changed[name] = _with_numbers_changed(columns[name], change, special_codes.get(name, ()))
        elif labels := labels_in(columns[name]):
            changed[name] = with_labels(pa.repeat(labels.as_read(change), len(columns[name])), labels)
        else:
            changed[name] = pa.repeat(change, len(columns[name]))
    return changed


def _with_numbers_changed(column: pa.Array, change: Change, special_codes: Sequence[float]) -> pa.Array:
    """Change a column's numbers. A blank, a special code and a word that means no number stay as they are."""

    def new_numbers(old: Floats) -> Floats:
        new = np.clip(old * change.times + change.add, change.at_least, change.at_most)
        return np.where(np.isin(old, special_codes), old, new)

    if labels_in(column):  # A label that describes a number becomes that number.
        column = values.with_numbers(column, lambda numbers: numbers)
    has_words = values.numbers(column).unreadable.any()
    if has_words:
        meant_numbers = pa.array(coded(values.labels(column), _WORDS_FOR_NUMBERS), from_pandas=True)
        column = pc.coalesce(values.texts(meant_numbers), values.texts(column))
    return values.with_numbers(column, new_numbers)
