"""Proof that a file of SAS, Stata or SPSS is cut short, where ReadStat would silently read the rest."""

import mmap
import re
from pathlib import Path
from struct import pack, unpack_from

from riskspark.core.errors import InputError

_CARD = 80
"""A SAS transport file is written in cards of this many bytes. Blanks fill the last one."""
_MEMBER = b"HEADER RECORD*******MEMB"
_VARIABLES = b"HEADER RECORD*******NAM"
_OBSERVATIONS = b"HEADER RECORD*******OBS"
TRANSPORT_SIGNATURE = b"HEADER RECORD*******LIB"

_OLD_STATA_SIGNATURES = tuple(bytes([release, order, 1]) for release in (113, 114, 115) for order in (1, 2))
"""The formats of Stata 8 to 12, in either order of bytes."""
_BYTES_OF_STATA_NUMBER = {251: 1, 252: 2, 253: 4, 254: 4, 255: 8}
"""Any other type is a text of that many bytes."""

_NO_COUNT_OF_ROWS = b"\xff" * 4
_END_OF_SPSS_DICTIONARY = 999
_SPSS_PADDING = 0
_SPSS_END = 252
_SPSS_VALUE_FOLLOWS = 253


def cut_short(path: Path, evidence: str) -> InputError:
    """Return the error for a file that lacks its end."""
    return InputError(f"{path} is cut short: {evidence}. Copy or export it again.")


def check_whole(path: Path) -> None:
    """Refuse a file that does not end as its format does."""
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty.")
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = content[:_CARD]
        if start.startswith(TRANSPORT_SIGNATURE):
            _check_transport_file(path, content)
        elif start.startswith(b"<stata_dta>") and content.rfind(b"</stata_dta>") < 0:
            raise cut_short(path, "it lacks the mark with which Stata ends a file")
        elif start.startswith(_OLD_STATA_SIGNATURES):
            _check_old_stata_file(path, content)
        elif start.startswith(b"$FL2") and content[80:84] == _NO_COUNT_OF_ROWS:
            _check_uncounted_spss_file(path, content)


def _check_transport_file(path: Path, content: mmap.mmap) -> None:
    """Only version 8 may state its number of rows, so a cut that ends both a row and a card cannot be seen."""
    observations = content.find(_OBSERVATIONS)
    if observations < 0 or observations + _CARD > len(content):
        raise cut_short(path, "it ends before its first row")
    if content.find(_MEMBER, observations) >= 0:
        raise InputError(f"{path} holds several data sets: export the one that is needed to a file of its own.")
    if len(content) % _CARD:
        raise cut_short(path, f"its size is not a multiple of {_CARD} bytes, as that of a transport file is")

    rows, spare_bytes = divmod(len(content) - observations - _CARD, _row_bytes(content))
    if spare_bytes >= _CARD or content[len(content) - spare_bytes :].strip(b" \0"):
        raise cut_short(path, "its last row is incomplete")
    stated = re.fullmatch(rb" *([1-9]\d*) +", content[observations + 48 : observations + _CARD])
    if stated and rows < int(stated[1]):
        raise cut_short(path, "it has fewer rows than its header states")


def _row_bytes(content: mmap.mmap) -> int:
    """Return the length of a row, which is the sum of the lengths in the descriptions of the variables."""
    member = content.find(_MEMBER)
    variables = content.find(_VARIABLES)
    description_bytes = int(content[member + 74 : member + 78])
    count = int(content[variables + 48 : variables + 58])
    starts = range(variables + _CARD, variables + _CARD + count * description_bytes, description_bytes)
    return max(sum(unpack_from(">H", content, start + 4)[0] for start in starts), 1)


def _check_old_stata_file(path: Path, content: mmap.mmap) -> None:
    """The tables of value labels come last. Without one, its codes would pass for plain numbers."""
    order = ">" if content[1] == 1 else "<"
    variables, rows = unpack_from(f"{order}HI", content, 4)
    types = content[109 : 109 + variables]
    # Each variable has a type, a name, a place in the sort order, a format, a set of labels and a description.
    format_bytes = 12 if content[0] == 113 else 49
    offset = 109 + variables * (1 + 33 + 2 + format_bytes + 33 + 81) + 2

    has_more_remarks = True
    while has_more_remarks and offset + 5 <= len(content):
        has_more_remarks, length = unpack_from(f"{order}?I", content, offset)
        offset += 5 + length
    offset += rows * sum(_BYTES_OF_STATA_NUMBER.get(kind, kind) for kind in types)
    while offset + 4 <= len(content) and (length := unpack_from(f"{order}I", content, offset)[0]):
        offset += 4 + 33 + 3 + length
    if offset > len(content) or content[offset:].strip(b"\0"):
        raise cut_short(path, "it holds less than its header states")


def _check_uncounted_spss_file(path: Path, content: mmap.mmap) -> None:
    """A file need not state its number of rows, but it must end with a whole one. A value takes 8 bytes."""
    order = "<" if content[64] else ">"
    values_in_row, is_compressed = unpack_from(f"{order}2i", content, 68)
    start = content.find(pack(f"{order}2i", _END_OF_SPSS_DICTIONARY, 0)) + 8
    stored_bytes = 8 * _compressed_values(path, content, start) if is_compressed else len(content) - start
    if values_in_row > 0 and stored_bytes % (8 * values_in_row):
        raise cut_short(path, "its last row is incomplete")


def _compressed_values(path: Path, content: mmap.mmap, offset: int) -> int:
    """Count the values. A block has a code for each of eight, and then those that no code can stand for."""
    count = 0
    while offset < len(content):
        codes, has_ended, _ = content[offset : offset + 8].partition(bytes([_SPSS_END]))
        count += len(codes) - codes.count(_SPSS_PADDING)
        offset += 8 + 8 * codes.count(_SPSS_VALUE_FOLLOWS)
        if has_ended:
            break
    if offset > len(content):
        raise cut_short(path, "its last row is incomplete")
    return count
