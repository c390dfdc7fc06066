"""The lines of a CanRisk or BOADICEA 4 file, as CanRisk, an editor or a spreadsheet has saved them.

A spreadsheet pads short lines with delimiters, quotes any line that has a comma, and may write commas or
semicolons in place of the tabs. An editor may leave several tabs or spaces between two fields.
"""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from riskspark.core.errors import InputError
from riskspark.inputs.encodings import UNKNOWN_CODE_PAGE, known_encoding, without_mark

FIRST_LINE = re.compile(r"\"?(##\s*CanRisk|BOADICEA[\s,;]+import[\s,;]+pedigree[\s,;]+file)", re.IGNORECASE)
_PADDING = " \t,;\ufeff\xa0\x1a"
"""What may stand at the ends of a line. Files that were joined end to end have byte-order marks inside them."""
_ID_COLUMNS = ("famid", "individ", "fathid", "mothid")


class Line(NamedTuple):
    """A line of the file, and what a message calls it."""

    text: str
    where: str


class Columns(NamedTuple):
    """What a line of column names says of the lines below it."""

    names: list[str]
    """In small letters."""
    delimiter: str
    where: str


@dataclass
class Block:
    """A header of risk factors, which may be empty, and the relatives below it."""

    columns: Columns | None
    header: list[Line] = field(default_factory=list)
    relatives: list[Line] = field(default_factory=list)


def read_blocks(path: Path) -> list[Block]:
    """Return a file's blocks. Any line that is no relative's starts a new one, if it follows a relative's."""
    blocks = [Block(columns=None)]
    for line in _lines(path):
        names = re.findall(r"[^\s,;\"#]+", line.text.lower())
        is_column_names = "famid" in names and "individ" in names
        is_header = line.text.lstrip('"').startswith("##") or FIRST_LINE.match(line.text)
        if not (is_column_names or is_header):
            blocks[-1].relatives.append(line)
            continue
        if blocks[-1].relatives or FIRST_LINE.match(line.text):
            blocks.append(Block(blocks[-1].columns))
        if is_column_names:
            delimiter = next((mark for mark in ",;" if mark in line.text), "\t")
            blocks[-1].columns = Columns(names, delimiter, line.where)
        else:
            blocks[-1].header.append(Line(line.text.replace('"', "").strip(_PADDING), line.where))
    return [block for block in blocks if block.relatives]


def _lines(path: Path) -> Iterator[Line]:
    """Yield the lines that are not empty, without their padding."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        text = content.decode(without_mark(known_encoding(content, path, None) or "utf-8"))
    except UnicodeDecodeError:  # The relatives' names are not read, so their code page does not matter.
        text = content.decode(UNKNOWN_CODE_PAGE)
        is_unicode = False
    else:
        is_unicode = True
    for number, written in enumerate(re.split(r"\r\n|\r|\n", text), start=1):
        line = written.strip(_PADDING)
        if line.strip(_PADDING + '"'):
            known = line if is_unicode else re.sub("[^\x00-\x7f]", "\ufffd", line)
            yield Line(known, f"{path}, line {number}")


def split_fields(line: Line, columns: Columns) -> list[str]:
    """Return a relative's field for each column, by the first way of splitting her line that gives as many."""
    try:
        cells = [cell.strip() for cell in next(csv.reader([line.text], delimiter=columns.delimiter))]
    except csv.Error as error:
        raise InputError(f"{line.where} cannot be read: {error}.") from None
    filled_cells = [cell for cell in cells if cell]
    words = line.text.split()
    for fields in (cells, filled_cells, words):
        if len(fields) == len(columns.names):
            _refuse_ids_of_unknown_letters(line, dict(zip(columns.names, fields, strict=True)))
            return fields
    count = max(len(filled_cells), len(words))
    raise InputError(
        f"{line.where} has {count} fields, and the line of columns before it {len(columns.names)}."
    )


def _refuse_ids_of_unknown_letters(line: Line, fields: dict[str, str]) -> None:
    if any("\ufffd" in fields.get(column, "") for column in _ID_COLUMNS):
        raise InputError(f"{line.where} has an id that is not UTF-8 text: save the file as UTF-8.")
