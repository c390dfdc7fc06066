"""A dialect of CSV as the options of Spark's own reader, which splits a large file among tasks."""

import re
from dataclasses import replace

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from riskspark.core.errors import InputError
from riskspark.inputs.dialect import SAMPLE_BYTES, UNKNOWN_CODE_PAGE, Dialect, known_encoding, work_out
from riskspark.inputs.settings import Reading

_OPTIONS = {
    "escape": '"',
    "mode": "PERMISSIVE",
    "columnPruning": "false",
    "columnNameOfCorruptRecord": "ragged",
}
"""With pruning, Spark counts only the fields that a query uses, and misses a ragged record."""
_UPPER_HALF = bytes(range(128, 256))


class SparkCsv:
    def __init__(self, dialect: Dialect, name: str) -> None:
        self._dialect, encoding = dialect, dialect.encoding
        wide = re.fullmatch(r"utf-16(-[bl]e)?|utf-32", encoding) is not None
        self._letters = None
        self._charset = encoding.upper().replace("16-", "16")
        if not wide and encoding != "utf-8":  # Spark has no other code page, so Latin-1 is translated
            self._charset = "ISO-8859-1"
            self._letters = "".join(bytes([byte]).decode(encoding, "replace") for byte in _UPPER_HALF)
            if (_UPPER_HALF + b"ab,").decode(encoding, "replace") != self._letters + "ab,":
                raise InputError(f"Spark cannot read {encoding}: save {name} as UTF-8, or use --engine local.")
        self.multiline = dialect.multiline or wide
        self.leading_records = 0 if dialect.lines_before == 1 else dialect.records_before

    def read(self, spark: SparkSession, paths: list[str]) -> DataFrame:
        schema = ", ".join([*(f"c{k} string" for k in range(len(self._dialect.header))), "ragged string"])
        own = {"sep": self._dialect.delimiter, "encoding": self._charset}
        reader = spark.read.options(
            **_OPTIONS, **own, header=not self.leading_records, multiLine=self.multiline
        )
        return reader.schema(schema).csv(paths)

    def cleaned(self, frame: DataFrame, columns: list[int]) -> DataFrame:
        """Without its empty records, and with `ragged` as a flag."""
        fields = [f"c{k}" for k in range(len(self._dialect.header))]
        nothing = f'^[ \\t"\\r\\n\\x{{{ord(self._dialect.delimiter):x}}}]*$'
        blank = [F.concat_ws("", *some).rlike(r"^[ \t]*$") for some in (fields[:1], fields)]
        frame = frame.where(~(blank[0] & blank[1] & F.coalesce("ragged", F.lit("")).rlike(nothing)))
        if self._letters and self._dialect.encoding != UNKNOWN_CODE_PAGE:
            latin = _UPPER_HALF.decode(UNKNOWN_CODE_PAGE)
            frame = frame.withColumns({f"c{k}": F.translate(f"c{k}", latin, self._letters) for k in columns})
        return frame.withColumn("ragged", F.col("ragged").isNotNull())


def dialect_at(spark: SparkSession, uri: str, options: Reading) -> Dialect:
    """For files that only Spark can open."""
    lines = spark.read.text(uri).select(
        "value", F.col("value").cast("binary").alias("bytes"), F.col("_metadata.file_path").alias("file")
    )
    first = lines.select("bytes", "file").limit(5000).collect()
    sample = [bytes(row.bytes) for row in first if row.file == first[0].file]
    start = b"\n".join([*sample, b""])[:SAMPLE_BYTES]
    known = known_encoding(start, uri, options.encoding)
    if (found := work_out(start, uri, options, known or "utf-8")) is None:
        raise InputError(f"{uri} is empty: it needs a header and rows.")
    if found.encoding.startswith(("utf-16", "utf-32")):
        return found
    is_header = F.col("bytes") == F.lit(bytearray(sample[found.lines_before - 1]))
    (survey,) = lines.agg(
        F.bool_and(F.is_valid_utf8("value")).alias("utf8"),
        F.bool_or(F.regexp_count("value", F.lit('"')) % 2 == 1).alias("odd"),
        (F.count_distinct("file") == F.count_distinct(F.when(is_header, F.col("file")))).alias("alike"),
    ).collect()
    if not survey.alike:
        raise InputError(f"The parts in {uri} do not have the same header: give every part the same.")
    if not survey.utf8 and known in (None, "utf-8"):
        found = work_out(start, uri, options, None) or found
    return replace(found, multiline=survey.odd)
