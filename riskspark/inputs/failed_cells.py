"""Cells of a workbook that have no value because their formula failed, or was never calculated.

Such a cell is read as a text that says so. It must not pass for a blank, which a model may take for "unknown".
"""

from collections.abc import Iterator, Mapping

import pyarrow as pa
import pyarrow.compute as pc

from riskspark.core.arrays import Mask
from riskspark.inputs import values
from riskspark.inputs.people import Rejections

NEVER_CALCULATED = "#UNCALCULATED!"

_ERRORS_FOR_NO_VALUE = ("#N/A", "#NULL!")
"""People write the first on purpose, and SPSS exports a missing value as the second."""
_ERRORS = ("#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#SPILL!", "#CALC!", "#ERROR!")
_REASONS = {
    "a formula that was never calculated: open the workbook, recalculate it and save it": [NEVER_CALCULATED],
    "a formula's error: mend the cell, or empty it if the value is missing": list(_ERRORS),
}


def text_of_error(error: str) -> str:
    """Return the text that is read from a cell that shows an error."""
    if error in _ERRORS_FOR_NO_VALUE:
        return ""
    return error if error in _ERRORS else "#ERROR!"


def failed_cells(columns: Mapping[str, pa.Array]) -> Iterator[tuple[str, Mask, str]]:
    """Yield the name of each column that has such cells, their rows, and the reason for rejecting those."""
    for name, column in columns.items():
        if not (pa.types.is_string(column.type) or values.is_exact(column)):
            continue
        for reason, texts in _REASONS.items():
            has_failed = pc.is_in(values.texts(column), pa.array(texts)).to_numpy(zero_copy_only=False)
            if has_failed.any():
                yield name, has_failed, reason


def reject_failed_cells(columns: Mapping[str, pa.Array], rejections: Rejections) -> None:
    """Reject the rows that have such a cell in any of these columns."""
    for name, has_failed, reason in failed_cells(columns):
        rejections.add(has_failed, name, reason)
