"""Telling the encoding of a text file from its first bytes."""

import codecs
import re

from riskspark.core.errors import InputError

SAMPLE_BYTES = 1 << 20
"""How a text file is written is worked out from this many bytes at its start."""
UNKNOWN_CODE_PAGE = "iso8859-1"
"""It keeps every byte, so a file can be read as long as the columns that the job needs are ASCII."""

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # it starts with the mark of UTF-16, so must be tried before that
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a workbook: unzip it, or end its name in .xlsx",
    b"\xd0\xcf\x11\xe0": "an Excel workbook: end its name in .xls",
    b"\x1f\x8b": "compressed with gzip: end its name in .gz",
    b"PAR1": "Parquet: end its name in .parquet",
}
"""The first bytes of other kinds of file, with what to say of each."""
_UTF16_SAMPLE_BYTES = 200
_COMMENT = r"(?m)(^|\s)#[^\n\"']*$"


def without_mark(encoding: str) -> str:
    """Return the codec that reads an encoding and drops its byte-order mark."""
    return "utf-8-sig" if encoding == "utf-8" else encoding


def known_encoding(start: bytes, name: object, stated: str | None) -> str | None:
    """Return the encoding that a file's first bytes show, or else the `stated` one, which may be None.

    It is an error if the two disagree, or if the file is not text.
    """
    for signature, description in _NOT_TEXT.items():
        if start.startswith(signature):
            raise InputError(f"{name} is not text, but {description}.")
    shown = _encoding_by_mark(start) or _utf16_without_mark(start)
    if not stated:
        return shown
    if not shown and not start.isascii() and _is_utf8(start):
        shown = "utf-8"
    if shown and _without_byte_order(shown) != _without_byte_order(stated):
        raise InputError(f"{name} is {shown.upper()}, not {stated}: remove `encoding`.")
    return shown or stated


def decoded(content: bytes, name: object) -> str:
    """Return the text of a small file that cannot state its code page: a job, a saved model or a family tree.

    Letters of an unknown code page do no harm in comments, where they become question marks.
    """
    encoding = known_encoding(content, name, None) or "utf-8"
    try:
        return content.decode(without_mark(encoding))
    except UnicodeDecodeError as error:
        text = content.decode(UNKNOWN_CODE_PAGE)
        if encoding == "utf-8" and re.sub(_COMMENT, "", text).isascii():
            return re.sub("[^\x00-\x7f]", "?", text)
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"Line {line} of {name} is not {encoding.upper()} text: save the file as UTF-8."
        ) from None


def _encoding_by_mark(start: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    return None


def _utf16_without_mark(start: bytes) -> str | None:
    """Recognise UTF-16 by its zeros: an ASCII letter takes two bytes there, and one of them is zero."""
    if len(start) < 4:
        return None
    for first_byte, encoding in enumerate(("utf-16-be", "utf-16-le")):
        alternate_bytes = start[first_byte:_UTF16_SAMPLE_BYTES:2]
        if alternate_bytes.count(0) > len(alternate_bytes) / 2:
            return encoding
    return None


def _is_utf8(start: bytes) -> bool:
    """Return whether a file's start is UTF-8. The start of a longer file may end inside a letter."""
    is_whole_file = len(start) < SAMPLE_BYTES
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start, final=is_whole_file)
    except UnicodeDecodeError:
        return False
    return True


def _without_byte_order(encoding: str) -> str:
    return encoding.removesuffix("-le").removesuffix("-be")
