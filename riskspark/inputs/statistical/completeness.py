"""Proof that a file of SAS or Stata is cut short, where ReadStat would read what is left without a word."""

import mmap
import re
from pathlib import Path
from struct import unpack_from

from riskspark.core.errors import InputError

_CARD = 80
"""A SAS transport file is written in cards of this many bytes. Blanks fill the last one."""
_MEMBER = b"HEADER RECORD*******MEMB"
_VARIABLES = b"HEADER RECORD*******NAM"
_OBSERVATIONS = b"HEADER RECORD*******OBS"
TRANSPORT_SIGNATURE = b"HEADER RECORD*******LIB"


def cut_short(path: Path, evidence: str) -> InputError:
    """Return the error for a file that lacks its end."""
    return InputError(f"{path} is cut short: {evidence}. Copy or export it again.")


def check_whole(path: Path) -> None:
    """Refuse a SAS transport file, or a file of Stata 13 or later, that does not end as its format does."""
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty.")
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = content[:_CARD]
        if start.startswith(TRANSPORT_SIGNATURE):
            _check_transport_file(path, content)
        elif start.startswith(b"<stata_dta>") and content.rfind(b"</stata_dta>") < 0:
            raise cut_short(path, "it lacks the mark with which Stata ends a file")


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
