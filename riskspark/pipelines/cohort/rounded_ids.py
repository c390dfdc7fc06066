"""The check that ids have not lost their last digits on the way, which makes one id of several."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskspark.core.arrays import Mask
from riskspark.core.checks import CheckSpec, define_check
from riskspark.core.row_warnings import RowWarning
from riskspark.inputs import values
from riskspark.inputs.cohort import is_too_long_for_float
from riskspark.inputs.keys import has_any_of
from riskspark.inputs.people import Rejections

_ROUNDED_BY_A_SPREADSHEET = r"^ *[1-9]([.,][0-9]{1,5})?E\+[0-9]{2} *$"

IDS_ROUNDED = define_check(
    CheckSpec(
        name="ids_rounded",
        fires_when=(
            "A column that the job reads, and that is named `ID` or ends in `_id`, has a value such as "
            "`1.23457E+11`, as a spreadsheet saves a long number, or a float too large to hold every digit."
        ),
        puts_in_doubt="Different people, families or clusters may have one id, and so share their rows.",
        remedy="Export the table again, with its ids as text.",
    )
)


def note_rounded_ids(columns: Mapping[str, pa.Array], rejections: Rejections) -> None:
    """Count the rows of a batch that have a rounded id."""
    template = (
        "In {rows:,} rows, {column} is a long number that a spreadsheet or a float has rounded, as in "
        "1.23457E+11. Different ids may have become one, and then share their rows: export them as text."
    )
    for name, column in columns.items():
        if name == "ID" or name.endswith("_id"):
            is_rounded = _is_rounded(column)
            if is_rounded.any():
                warning = IDS_ROUNDED.warning(template, rows=0, column=name)
                rejections.remarks[RowWarning(warning, usual_share=None)] = is_rounded


def _is_rounded(ids: pa.Array) -> Mask:
    if pa.types.is_floating(ids.type):
        return is_too_long_for_float(ids)
    if (
        pa.types.is_integer(ids.type)
        or pa.types.is_decimal(ids.type)
        or not has_any_of(values.texts(ids), b"+")
    ):
        return np.zeros(len(ids), dtype=bool)
    matches = pc.match_substring_regex(values.texts(ids), _ROUNDED_BY_A_SPREADSHEET)
    return np.array(matches.fill_null(False).to_numpy(zero_copy_only=False))
