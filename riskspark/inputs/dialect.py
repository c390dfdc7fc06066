"""How a text file is written: the one place that works out its encoding, delimiter and header."""

import codecs
import csv
import io
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from statistics import median

from riskspark.core.errors import InputError
from riskspark.inputs.header import Header, Notation, looks_like_data
from riskspark.inputs.settings import Reading

SAMPLE_BYTES, LOOKED_AT = 1 << 20, 60
"""Numbers and dates are judged by the start of the file; the delimiter and header by its first records."""
DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
UNKNOWN_CODE_PAGE = "iso8859-1"
"""It keeps every byte, so a file can be read as long as the columns that the job needs are ASCII."""
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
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


@dataclass(frozen=True)
class Dialect:
    encoding: str
    delimiter: str
    header: Header
    records_before: int
    lines_before: int
    """What comes before the data, the header included: the records that are not empty, and all the lines."""
    multiline: bool = False
    """Whether a quoted field may hold a line break."""

    @property
    def codec(self) -> str:
        return without_mark(self.encoding)


def without_mark(encoding: str) -> str:
    return "utf-8-sig" if encoding == "utf-8" else encoding


def is_utf8(start: bytes) -> bool:
    """It may end inside a letter."""
    with suppress(UnicodeDecodeError):
        codecs.getincrementaldecoder("utf-8")().decode(start)
        return True
    return False


def known_encoding(start: bytes, name: object, stated: str | None) -> str | None:
    """What a byte-order mark, the zero bytes of UTF-16 or the job says; None if nothing does."""
    for what in (what for mark, what in _NOT_TEXT.items() if start.startswith(mark)):
        raise InputError(f"{name} is not text, but {what}.")
    shown = next((encoding for mark, encoding in _MARKS.items() if start.startswith(mark)), None)
    for at, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if not shown and len(start) > 3 and start[at:200:2].count(0) > len(start[at:200:2]) / 2:
            shown = encoding
    if stated and not shown and not start.isascii() and is_utf8(start + b" " * (len(start) < SAMPLE_BYTES)):
        shown = "utf-8"
    if stated and shown and stated[:6].rstrip("-") != shown[:6]:
        raise InputError(f"{name} is {shown.upper()}, not {stated}: remove `encoding`.")
    return shown or stated


def decoded(content: bytes, name: object) -> str:
    """A small file with no way to state its code page: a job, a saved model or a family tree."""
    encoding = known_encoding(content, name, None) or "utf-8"
    try:
        return content.decode(without_mark(encoding))
    except UnicodeDecodeError as error:
        text = content.decode(UNKNOWN_CODE_PAGE)
        if encoding == "utf-8" and re.sub(r"(?m)(^|\s)#[^\n\"']*$", "", text).isascii():  # only in comments
            return re.sub("[^\x00-\x7f]", "?", text)
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"Line {line} of {name} is not {encoding.upper()} text: save the file as UTF-8."
        ) from None


def is_empty(record: Sequence[str]) -> bool:
    return not "".join(record).strip(" \t")


def header_row(records: Sequence[Sequence[str]]) -> int:
    """Among records that are not empty. A title fills few cells, and a comment starts with #."""
    filled = [sum(bool(text.strip()) for text in record) for record in records[:LOOKED_AT]]
    wide = [at for at, count in enumerate(filled) if count > 1]
    if not wide:
        return 0
    usual, width = median(filled[at] for at in wide), median(len(records[at]) for at in wide)
    full = [
        at for at in wide if filled[at] > usual / 2 and (len(records[at]) >= width or records[at][0][:1] != "#")
    ]
    named = [at for at in wide if len(records[at]) >= width and not looks_like_data(records[at])]
    if full and looks_like_data(records[full[0]]):  # the header leaves many columns without a name
        return max((at for at in named if at < full[0]), default=full[0])
    return full[0] if full else 0


def _records(text: str, delimiter: str, skipped: int, most: int) -> tuple[list[list[str]], list[int]]:
    """Those that are not empty, with the line on which each ends."""
    file, records, ends = io.StringIO(text, newline=""), [], []
    for _ in range(skipped):
        file.readline()
    reader = csv.reader(file, delimiter=delimiter)
    with suppress(csv.Error):  # an open quote, which the reading of the whole file will name
        for record in (record for record in reader if not is_empty(record)):
            records.append(record)
            ends.append(skipped + reader.line_num)
            if len(records) == most:
                break
    return records, ends


def _delimiter(text: str, skipped: int | None) -> str:
    if hint := re.match(r'"?sep=(.)"?\s*[\r\n]', text, re.I):  # Excel's
        return hint[1]

    def fitness(delimiter: str) -> tuple[bool, bool, bool, int]:
        records = _records(text, delimiter, skipped or 0, LOOKED_AT)[0]
        header, *rows = records[header_row(records) * (skipped is None) :] or [[]]
        regular = 2 * sum(len(row) == len(header) for row in rows) >= len(rows)
        named = not looks_like_data(header)
        return (regular and named, regular, named, len(header)) if len(header) > 1 else (False, False, False, 0)

    return max(DELIMITERS, key=fitness)


def work_out(start: bytes, name: str, options: Reading, encoding: str | None) -> Dialect | None:
    """From the start of a file, or None if it is empty. `encoding` is None for an unknown code page."""
    text = start.decode(without_mark(encoding or UNKNOWN_CODE_PAGE), "replace")
    text = text[: max(text.rfind("\n"), text.rfind("\r")) + 1] or text if len(start) >= SAMPLE_BYTES else text
    delimiter = options.delimiter or _delimiter(text, options.skip_rows)
    records, ends = _records(text, delimiter, 0, 20_000)
    at = header_row(records) if options.skip_rows is None else sum(end <= options.skip_rows for end in ends)
    if at == len(records):
        return None
    names = records[at]
    columns = [
        set(each) for each in zip(*(row for row in records[at + 1 :] if len(row) == len(names)), strict=True)
    ]
    notation = replace(Notation.of(options, columns, delimiter), code_page_of=None if encoding else name)
    said = (
        [f"{DELIMITERS[delimiter]} between its fields"]
        if delimiter != "," and not options.delimiter and delimiter in DELIMITERS
        else []
    )
    said += [f"its header on line {ends[at]}"] * (at > 0)
    said += [f"{names[k].strip()} as {order}" for k, order in notation.date_orders.items()]
    notes = [f"Read {name} with {'; '.join(said)}."] * bool(said)
    return Dialect(encoding or UNKNOWN_CODE_PAGE, delimiter, Header(names, notation, notes), at + 1, ends[at])
