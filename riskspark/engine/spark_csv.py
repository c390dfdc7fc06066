"""A dialect of CSV as the options of Spark's own reader, which splits a large file among tasks."""

import re
from dataclasses import replace

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from riskspark.core.errors import InputError
from riskspark.inputs.dialect import Dialect, infer_dialect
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

    def read(self, spark: SparkSession, paths: list[str]) -> DataFrame:
        """Return every record. `ragged` has the text of a record with too many or too few fields."""
        schema = ", ".join(f"{name} string" for name in [*self._fields, "ragged"])
        reader = spark.read.options(
            **_READER_OPTIONS,
            sep=self._dialect.delimiter,
            encoding=self._charset,
            header=not self.leading_records,
            multiLine=self.multiline,
        )
        return reader.schema(schema).csv(paths)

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


def dialect_at(spark: SparkSession, uri: str, options: Reading) -> Dialect:
    """Work out the dialect of files that only Spark can open.

    The driver works it out from the start of the first file. Spark then looks at every line for what a sample
    can miss: a byte that is not UTF-8, a line break inside quotes, and a file with another header.
    """
    lines = spark.read.text(uri).select(
        "value", F.col("value").cast("binary").alias("bytes"), F.col("_metadata.file_path").alias("file")
    )
    first_rows = lines.select("bytes", "file").limit(SAMPLE_LINES).collect()
    first_lines = [bytes(row.bytes) for row in first_rows if row.file == first_rows[0].file]
    sample = b"\n".join([*first_lines, b""])[:SAMPLE_BYTES]
    encoding = known_encoding(sample, uri, options.encoding)
    dialect = infer_dialect(sample, uri, options, encoding or "utf-8")
    if dialect is None:
        raise InputError(f"{uri} is empty: it needs a header and rows.")
    if dialect.encoding.startswith(("utf-16", "utf-32")):
        return dialect

    is_header = F.col("bytes") == F.lit(bytearray(first_lines[dialect.lines_before - 1]))
    files_with_the_header = F.count_distinct(F.when(is_header, F.col("file")))
    (survey,) = lines.agg(
        F.bool_and(F.is_valid_utf8("value")).alias("is_utf8"),
        F.bool_or(F.regexp_count("value", F.lit('"')) % 2 == 1).alias("has_open_quote"),
        (F.count_distinct("file") == files_with_the_header).alias("has_one_header"),
    ).collect()
    if not survey.has_one_header:
        raise InputError(f"The parts in {uri} do not have the same header: give every part the same.")
    if not survey.is_utf8 and encoding in (None, "utf-8"):
        dialect = infer_dialect(sample, uri, options, None) or dialect
    return replace(dialect, multiline=survey.has_open_quote)
