"""Signs that a text file has lost its end, as it does when a copy or an export is interrupted.

A text file has no footer, so a cut between two records cannot be seen. Nearly every cut falls inside one.
"""

import re
from collections.abc import Sequence

from riskspark.core.checks import CheckSpec, CheckWarning, define_check
from riskspark.core.errors import InputError, listing

RECORDS_COMPARED = 1000
"""The last field of a file is compared with the same field in up to this many records before it."""
_FEWEST_RECORDS_COMPARED = 50
_BLOCK_BYTES = 4096
"""Programs write files in blocks of a multiple of this size, so an interrupted one ends with a whole block."""
ROW_COUNT = r"^\(?[0-9,]+ (rows?|records?)\b"
"""A last line such as "(120 rows)", which database clients print, and which shows that a file is whole."""

FILE_CUT_SHORT = define_check(
    CheckSpec(
        name="file_cut_short",
        fires_when=(
            "A text file, or one part of a folder, ends as if it had been cut. Either its last record has "
            "fewer fields than the header; or its last line has no line break, and there is one more sign: "
            f"its last field is shorter than in each of the {_FEWEST_RECORDS_COMPARED} to {RECORDS_COMPARED:,} "
            f"records before it, or the file's size is a multiple of {_BLOCK_BYTES:,} bytes. At a URI only "
            "the first sign is looked for."
        ),
        puts_in_doubt="Any number of rows may be missing, so every count and estimate may be wrong.",
        remedy="Compare `runs.rows_read` with the number of rows at the source, and copy or export it again.",
    )
)

TOO_FEW_FIELDS = "its last record has fewer fields than the header"


def sign_of_cut(
    records: Sequence[Sequence[str]], width: int, ends_in_line_break: bool, size: int
) -> str | None:
    """Return what suggests that a file is cut, or None.

    Args:
        records: the file's last records, without its header.
        width: the number of fields in the header.
        ends_in_line_break: whether the last line is finished. Many a whole file's is not.
        size: the file's bytes.
    """
    if not records:
        return None
    *earlier, last = records
    if len(last) < width:
        is_row_count = re.match(ROW_COUNT, ",".join(last)) is not None
        return None if is_row_count else TOO_FEW_FIELDS
    if ends_in_line_break:
        return None
    # In a whole file, the last of n + 1 values is the one shortest with a chance of at most 1 in n + 1.
    lengths = [len(record[-1]) for record in earlier if len(record) == len(last)]
    if len(lengths) >= _FEWEST_RECORDS_COMPARED and len(last[-1]) < min(lengths):
        return "it ends without a line break, in a field that is shorter than in any of the records before"
    if size % _BLOCK_BYTES == 0:
        return f"it ends without a line break, after an exact multiple of {_BLOCK_BYTES:,} bytes"
    return None


def cut_warnings(signs: dict[str, str]) -> list[CheckWarning]:
    """Return the warning about the files that show a sign, if there are any. `signs` has each file's sign."""
    if not signs:
        return []
    first, *others = sorted(signs)
    template = "{file} may be cut short: {sign}."
    if others:
        template += " So may {others}."
    template += (
        " Rows may be missing, which puts every number in doubt. "
        "Compare the number of rows read with that at the source, and copy or export it again."
    )
    other_names = listing([name[-80:] for name in others], most=5)
    return [FILE_CUT_SHORT.warning(template, file=first, sign=signs[first], others=other_names)]


def broken_gzip(file: object) -> InputError:
    """Return the error for a gzip stream that stops before its end."""
    return InputError(
        f"Cannot read {file}: it is cut short, as its gzip stream has no end. Copy or export it again."
    )


def open_quote_at_end(file: object, record: str = "a record") -> InputError:
    """Return the error for a file that ends inside a quoted field."""
    return InputError(
        f"{file}: {record} has a quote that is never closed. If the file is cut short, copy or export it "
        "again. Otherwise close the quote, and double any quote inside a quoted field."
    )
