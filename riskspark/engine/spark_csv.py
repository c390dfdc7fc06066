"""A dialect of CSV as the options of Spark's own reader, which splits a large file among tasks."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple
from urllib.parse import unquote

from pyspark.sql import Column, DataFrame, Row, SparkSession
from pyspark.sql import functions as F

from riskspark.core.errors import InputError
from riskspark.engine.spark_names import literal_path
from riskspark.engine.spark_source import file_and_block, unreadable_file
from riskspark.inputs.cut_short import ROW_COUNT, TOO_FEW_FIELDS, cut_warnings, open_quote_at_end
from riskspark.inputs.dialect import Dialect, infer_dialect, shared_dialect
from riskspark.inputs.encodings import SAMPLE_BYTES, UNKNOWN_CODE_PAGE, known_encoding
from riskspark.inputs.settings import Reading

SAMPLE_LINES = 5000
"""How many lines of a file at a URI come to the driver, for its dialect to be worked out."""

_READER_OPTIONS = {
    "escape": '"',
    "mode": "PERMISSIVE",
    "columnNameOfCorruptRecord": "ragged",
    # With pruning, Spark counts only the fields that a query uses, and misses a ragged record.
    "columnPruning": "false",
}
_NON_ASCII_BYTES = bytes(range(128, 256))


class SparkCsv:
    """Reads CSV files of one dialect into text columns named c0, c1, ..., and `ragged`."""

    def __init__(self, dialect: Dialect, name: str) -> None:
        self._dialect = dialect
        self._fields = [f"c{position}" for position in range(len(dialect.header))]
        encoding = dialect.encoding
        is_wide = re.fullmatch(r"utf-16(-[bl]e)?|utf-32", encoding) is not None
        if is_wide or encoding == "utf-8":
            self._charset = encoding.upper().replace("16-", "16")
            self._code_page_letters = None
        else:
            # Latin-1 is Spark's only code page, so another is read as Latin-1 and then translated.
            self._charset = "ISO-8859-1"
            self._code_page_letters = _non_ascii_letters(encoding, name)

        self.multiline = dialect.multiline or is_wide
        """Whether Spark must parse each file as a whole, and so cannot split it."""
        self.leading_records = 0 if dialect.lines_before == 1 else dialect.records_before
        """The records at the start of each file that the caller must drop. Spark drops a one-line header."""

    def read(self, spark: SparkSession, files: Sequence[str]) -> DataFrame:
        """Return every record, with its `file` and `block`.

        `ragged` has the text of a record with too many or too few fields.
        """
        files_by_order = defaultdict(list)
        for file in files:
            files_by_order[tuple(self._dialect.fields_in(file))].append(file)
        frames = [self._read_alike(spark, alike, order) for order, alike in files_by_order.items()]
        return reduce(lambda rows, more: rows.union(more), frames)

    def _read_alike(self, spark: SparkSession, files: list[str], order: Sequence[int]) -> DataFrame:
        """Read files in all of which the table's columns are the fields at the positions `order`."""
        names_in_file = [name for _, name in sorted(zip(order, self._fields, strict=True))]
        schema = ", ".join(f"{name} string" for name in [*names_in_file, "ragged"])
        reader = spark.read.options(
            **_READER_OPTIONS,
            sep=self._dialect.delimiter,
            encoding=self._charset,
            header=not self.leading_records,
            multiLine=self.multiline,
        )
        records = reader.schema(schema).csv([literal_path(file) for file in files])
        return records.select(*self._fields, "ragged", *file_and_block(records))

    def cleaned(self, records: DataFrame, columns: list[int]) -> DataFrame:
        """Drop the empty records, decode the columns at these positions, and turn `ragged` into a flag."""
        records = records.where(~self._is_empty_record())
        if self._code_page_letters and self._dialect.encoding != UNKNOWN_CODE_PAGE:
            latin_letters = _NON_ASCII_BYTES.decode(UNKNOWN_CODE_PAGE)
            names = [self._fields[position] for position in columns]
            decoded = {name: F.translate(name, latin_letters, self._code_page_letters) for name in names}
            records = records.withColumns(decoded)
        return records.withColumn("ragged", F.col("ragged").isNotNull())

    def _is_empty_record(self) -> Column:
        """Say whether a record has nothing but spaces, quotes and delimiters."""
        only_punctuation = f'^[ \\t"\\r\\n\\x{{{ord(self._dialect.delimiter):x}}}]*$'
        has_no_extra_text = F.coalesce("ragged", F.lit("")).rlike(only_punctuation)
        # The first field alone is cheap to test, and settles nearly every record.
        return _are_blank(self._fields[:1]) & _are_blank(self._fields) & has_no_extra_text


def _are_blank(fields: list[str]) -> Column:
    return F.concat_ws("", *fields).rlike(r"^[ \t]*$")


def _non_ascii_letters(encoding: str, name: str) -> str:
    """Return the letters of the bytes from 128 to 255, or raise unless the encoding has one for each byte."""
    letters = "".join(bytes([byte]).decode(encoding, "replace") for byte in _NON_ASCII_BYTES)
    is_one_byte_a_letter = (_NON_ASCII_BYTES + b"ab,").decode(encoding, "replace") == letters + "ab,"
    if not is_one_byte_a_letter:
        raise InputError(f"Spark cannot read {encoding}: save {name} as UTF-8, or use --engine local.")
    return letters


def dialect_at(spark: SparkSession, uri: str, files: Sequence[str], options: Reading) -> Dialect:
    """Work out the dialect of the files at a URI, which only Spark can open.

    The driver works it out from the start of one file. Spark then looks at every line for what a sample can
    miss: a byte that is not UTF-8, a line break inside quotes, a file that is cut short, and a file with
    another header. The files with another header are then looked at in the same way.
    """
    dialects: dict[str, Dialect] = {}
    signs_of_cut: dict[str, str] = {}
    remaining = list(files)
    try:
        while remaining and (survey := _survey(spark, uri, remaining, options)):
            dialects |= dict.fromkeys(survey.alike, survey.dialect)
            shared_dialect(dialects, uri)  # It refuses at once, as each other header costs a reading.
            signs_of_cut |= dict.fromkeys(survey.ending_short, TOO_FEW_FIELDS)
            remaining = survey.others
    except Exception as error:
        unreadable = unreadable_file(error)
        if unreadable:
            raise unreadable from None
        raise
    if not dialects:
        raise InputError(f"{uri} is empty: it needs a header and rows.")
    dialect = shared_dialect(dialects, uri)
    dialect.header.notes += cut_warnings(signs_of_cut)
    return dialect


class _Survey(NamedTuple):
    """What the lines of some files show."""

    dialect: Dialect
    """The dialect of one of them."""
    alike: list[str]
    """The files that have its header."""
    ending_short: list[str]
    """Those of these whose last record has too few fields."""
    others: list[str]
    """The files that have another header."""


def _survey(spark: SparkSession, uri: str, files: list[str], options: Reading) -> _Survey | None:
    """Return what the lines of some files show, or None if they are empty."""
    text = spark.read.text([literal_path(file) for file in files])
    lines = text.select("value", F.col("value").cast("binary").alias("bytes"), *file_and_block(text))
    first_rows = lines.select("bytes", "file").limit(SAMPLE_LINES).collect()
    first_lines = [bytes(row.bytes) for row in first_rows if row.file == first_rows[0].file]
    sample = b"\n".join([*first_lines, b""])[:SAMPLE_BYTES]
    encoding = known_encoding(sample, uri, options.encoding)
    dialect = infer_dialect(sample, uri, options, encoding or "utf-8")
    if dialect is None:  # That file has only blank lines.
        sampled = {_same_spelling(unquote(row.file)) for row in first_rows[:1]}
        others = [file for file in files if _same_spelling(file) not in sampled]
        return _survey(spark, uri, others, options) if 0 < len(others) < len(files) else None
    if dialect.encoding.startswith(("utf-16", "utf-32")):
        return _Survey(dialect, files, [], [])

    blocks = _survey_blocks(lines, dialect, first_lines[dialect.lines_before - 1])
    if encoding in (None, "utf-8") and not all(block.is_utf8 for block in blocks):
        dialect = infer_dialect(sample, uri, options, None) or dialect
    dialect = replace(dialect, multiline=any(block.odd_lines for block in blocks))
    blocks_by_file = defaultdict(list)
    for block in blocks:
        blocks_by_file[_same_spelling(unquote(block.file))].append(block)

    survey = _Survey(dialect, [], [], [])
    for file in files:
        own_blocks = blocks_by_file[_same_spelling(file)]
        if any(block.has_header for block in own_blocks):
            survey.alike.append(file)
            if _ends_short(file, own_blocks):
                survey.ending_short.append(file)
        elif own_blocks:
            survey.others.append(file)
    assert survey.alike, "The file that gave the header has it."
    return survey


def _same_spelling(uri: str) -> str:
    """Return a URI with one slash after its scheme, where Spark writes sometimes one and sometimes three."""
    return re.sub(":/+", ":/", uri, count=1)


def _survey_blocks(lines: DataFrame, dialect: Dialect, header_line: bytes) -> list[Row]:
    """Sum up the lines that are not empty, for each block of each file. The blocks come in their order.

    An odd line has an odd number of quotes. The fields `last...` are numbers of lines within the block.
    """
    delimiter = f"\\x{{{ord(dialect.delimiter):x}}}"
    text = F.col("value")

    def count(character: str) -> Column:
        return F.octet_length(text) - F.octet_length(F.replace(text, F.lit(character)))

    is_odd = count('"') % 2 == 1
    opens_a_field = is_odd & text.rlike(f'(^|{delimiter})"(?:[^"]++|"")*+$')
    is_no_record = text.rlike(f'{ROW_COUNT}|^[ \\t"{delimiter}]*$')
    is_short = (count(dialect.delimiter) < len(dialect.header) - 1) & ~is_odd & ~is_no_record
    numbered = lines.where(text != "").withColumn("line", F.monotonically_increasing_id())
    blocks = numbered.groupBy("file", "block").agg(
        F.bool_and(F.is_valid_utf8(text)).alias("is_utf8"),
        F.bool_or(F.col("bytes") == F.lit(bytearray(header_line))).alias("has_header"),
        F.count_if(is_odd).alias("odd_lines"),
        F.max("line").alias("last"),
        F.max(F.when(is_short, F.col("line"))).alias("last_short"),
        F.max(F.when(is_odd, F.col("line"))).alias("last_odd"),
        F.max(F.when(opens_a_field, F.col("line"))).alias("last_opening"),
    )
    return sorted(blocks.collect(), key=lambda block: block.block)


def _ends_short(file: str, blocks: list[Row]) -> bool:
    """Say whether a file's last record has too few fields. A file that ends inside quotes is refused."""
    with_odd_lines = [block for block in blocks if block.odd_lines]
    has_unpaired_quote = sum(block.odd_lines for block in with_odd_lines) % 2 == 1
    if has_unpaired_quote and with_odd_lines[-1].last_odd == with_odd_lines[-1].last_opening:
        raise open_quote_at_end(file)
    return bool(blocks[-1].last_short == blocks[-1].last)
