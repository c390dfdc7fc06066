"""Files, tables and DataFrames as Spark rows, with where each came from."""

import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from riskspark.core.errors import InputError
from riskspark.core.locations import is_uri
from riskspark.engine.base import Origins
from riskspark.engine.spark_csv import SparkCsv, dialect_at
from riskspark.engine.spark_session import delta_needed
from riskspark.inputs.dialect import Dialect
from riskspark.inputs.files import PACKAGED, Files, check_options, find_files, format_of
from riskspark.inputs.frames import pandas_column
from riskspark.inputs.header import Header, Notation
from riskspark.inputs.packaged import Packaged, read_packaged
from riskspark.inputs.settings import Input
from riskspark.inputs.text_files import dialect_of


@dataclass(frozen=True)
class SparkLayout:
    rows: int
    partitions: int
    origins: Origins


@dataclass(frozen=True)
class SparkSource:
    name: str
    header: Header
    frame: Callable[[list[int]], DataFrame]
    """At least these columns, named c0, c1, ... by position: a user's names never reach Spark's parser.

    It may also have `ragged`; and `position`, or `file` and `block`, if its rows have an order.
    """
    identity: dict[str, Any] = field(default_factory=dict)
    leading: int = 0
    """The rows at the start of each file that are no data."""
    splits: bool = True
    """Otherwise each file is read by one task."""

    def select(self, columns: list[int]) -> tuple[DataFrame, SparkLayout]:
        """The columns, then `ragged` and `position`. Counts the rows in the JVM."""
        frame = self.frame(columns)
        ordered = "file" in frame.columns or "position" in frame.columns
        absent = {"ragged": F.lit(False), "file": F.lit(self.name), "block": F.lit(0)}
        absent["position"] = F.monotonically_increasing_id()
        frame = frame.withColumns({name: value for name, value in absent.items() if name not in frame.columns})
        counting = frame.groupBy("file", "block", F.spark_partition_id().alias("partition"))
        blocks = counting.agg(F.min("position").alias("start"), F.count("*").alias("rows")).collect()

        before, seen = Counter[str](), Counter[str]()
        places, titles = [], list[int]()
        for block in sorted(blocks, key=lambda block: (block.file, block.block, block.start)):
            leading = min(max(self.leading - seen[block.file], 0), block.rows)
            titles += range(block.start, block.start + leading)
            places.append((block.start, _as_path(block.file), before[block.file] + 1 - leading))
            before[block.file] += block.rows - leading
            seen[block.file] += block.rows
        frame = frame.where(~F.col("position").isin(titles)) if titles else frame
        starts, sources, first_rows = zip(*sorted(places), strict=True) if places else ((), (), ())
        origins = Origins(starts, sources, first_rows) if ordered else Origins([0], [self.name], None)
        layout = SparkLayout(before.total(), len({block.partition for block in blocks}), origins)
        return frame.select(*[f"c{position}" for position in columns], "ragged", "position"), layout


def _as_path(uri: str) -> str:
    return re.sub(r"^file:/+", "/", unquote(uri))


def literal_path(path: str | Path) -> str:
    """Hadoop reads a path as a pattern unless these characters are escaped."""
    return re.sub(r"([\[\]{}*?\\])", r"\\\1", str(path))


def _by_position(frame: DataFrame) -> DataFrame:
    return frame.toDF(*[f"c{position}" for position in range(len(frame.columns))])


def _with_files(frame: DataFrame, columns: int) -> DataFrame:
    placed = frame.select("*", "_metadata.file_path", "_metadata.file_block_start")
    names = [f"c{position}" for position in range(columns)]
    return placed.toDF(*names, *frame.columns[columns:], "file", "block")


def _of_frame(name: str, frame: DataFrame, identity: dict[str, Any]) -> SparkSource:
    return SparkSource(name, Header(frame.columns), lambda columns: _by_position(frame), identity)


def open_source(session: Callable[[], SparkSession], source: Input, data: Any) -> SparkSource:
    """A local file is inspected before Spark starts, so that a wrong path or header fails at once."""
    if not (data is None or isinstance(data, pd.DataFrame | DataFrame)):
        raise InputError(f"The data must be a DataFrame, a path or a table name, not {type(data).__name__}.")
    try:
        found = _opened(session, source, data)
    except AnalysisException as error:
        raise InputError(f"Cannot read {source.table or source.path}: {str(error).splitlines()[0]}") from None
    if found.identity.get("format") not in ("csv", *PACKAGED):
        found.header.notation = Notation.of(source)
    return found


def _opened(session: Callable[[], SparkSession], source: Input, data: Any) -> SparkSource:
    if data is not None or source.table:
        check_options(source, "a table")
    if isinstance(data, pd.DataFrame):
        whole = Packaged(Header(map(str, data.columns)), lambda at: [pandas_column(data, k) for k in at])
        return _from_driver(session, "pandas DataFrame", whole, {})
    if data is not None:
        return _of_frame("Spark DataFrame", data, {})
    if source.table:
        return _open_table(session(), source.table)
    assert source.path
    if is_uri(source.path):
        check_options(source, kind := source.format or format_of(source.path) or "delta")
        return _open_uri(session(), source.path, kind, source)
    files = find_files(Path(source.path), source.format)
    check_options(source, files.format)
    if files.format in PACKAGED:
        return _from_driver(
            session, source.path, read_packaged(files.parts[0], files.format, source), files.identity()
        )
    if files.format == "delta":
        return _open_delta(session(), source.path)
    return _open_files(session, source.path, files, source)


def _from_driver(
    session: Callable[[], SparkSession], name: str, whole: Packaged, identity: dict[str, Any]
) -> SparkSource:
    def frame(columns: list[int]) -> DataFrame:
        arrays = {f"c{k}": _for_spark(it) for k, it in zip(columns, whole.columns(columns), strict=True)}
        table = pa.table({**arrays, "position": np.arange(len(arrays[f"c{columns[0]}"]))})
        return session().createDataFrame(table)

    return SparkSource(name, whole.header, frame, identity)


def _of_csv(
    session: Callable[[], SparkSession], name: str, paths: list[str], dialect: Dialect, identity: dict[str, Any]
) -> SparkSource:
    csv = SparkCsv(dialect, name)

    def frame(columns: list[int]) -> DataFrame:
        return csv.cleaned(_with_files(csv.read(session(), paths), len(dialect.header)), columns)

    whole = csv.multiline or any(path.endswith(".gz") for path in paths)
    return SparkSource(name, dialect.header, frame, identity, csv.leading_records, splits=not whole)


def _for_spark(column: pa.Array) -> pa.Array:
    if pa.types.is_timestamp(column.type):
        return column.cast(pa.timestamp("us", column.type.tz or "UTC"), safe=False)
    unsigned = pa.types.is_unsigned_integer(column.type)
    return column.cast(pa.string()) if unsigned or pa.types.is_large_string(column.type) else column


def _latest_version(spark: SparkSession, table: str) -> int:
    return int(spark.sql(f"DESCRIBE HISTORY {table} LIMIT 1").collect()[0].version)


def quoted(name: str) -> str:
    """A dotted catalog name with each part in backticks, so that it cannot be read as SQL."""
    parts = re.findall(r"`((?:[^`]|``)+)`|([^.]+)", name)
    return ".".join(f"`{inside or bare.replace('`', '``')}`" for inside, bare in parts)


def _open_table(spark: SparkSession, table: str) -> SparkSource:
    name = quoted(table)
    frame, identity = spark.read.table(name), {}
    with suppress(Exception):  # a view or a table that is not Delta has no versions
        version = _latest_version(spark, name)
        frame = spark.read.option("versionAsOf", version).table(name)
        identity = {"format": "delta", "version": version}
    return _of_frame(table, frame, identity)


def _open_delta(spark: SparkSession, path: str) -> SparkSource:
    with delta_needed():
        spark.read.format("delta").load(path).schema  # noqa: B018  (Spark Connect resolves lazily)
    version = _latest_version(spark, f"delta.`{path.replace('`', '``')}`")
    frame = spark.read.format("delta").option("versionAsOf", version).load(path)
    return _of_frame(path, frame, {"format": "delta", "version": version})


def _open_files(session: Callable[[], SparkSession], path: str, files: Files, options: Input) -> SparkSource:
    paths = [literal_path(part) for part in files.parts]
    if any(part.name[0] in "._" for part in files.parts):
        raise InputError(f"Spark skips files whose names start with '.' or '_': rename {path}.")
    if files.format == "csv":
        for part in (part for part in files.parts if part.suffix != ".gz" == part.suffix.lower()):
            raise InputError(f"Spark knows gzip by the ending .gz, in small letters: rename {part}.")
        return _of_csv(session, path, paths, dialect_of(files.parts, options), files.identity())

    stored = files.schema
    assert stored is not None
    frame = session().read.options(**{"basePath": path} if files.partitioned else {}).parquet(*paths)
    placed = _with_files(frame, len(frame.columns))
    for position, (name, kind) in enumerate(frame.dtypes):
        if kind == "bigint" and name in stored.names and pa.types.is_timestamp(stored.field(name).type):
            # pandas writes nanoseconds, which Spark reads only as integers.
            placed = placed.withColumn(f"c{position}", F.timestamp_micros(F.expr(f"c{position} div 1000")))
    return SparkSource(path, Header(frame.columns), lambda at: placed, files.identity())


def _open_uri(spark: SparkSession, uri: str, kind: str, options: Input) -> SparkSource:
    if kind == "delta":
        return _open_delta(spark, uri)
    if kind in PACKAGED:
        raise InputError(
            f"A file of {kind} is read by the driver: copy {uri} to a path there, such as a volume."
        )
    if kind == "parquet":
        frame = spark.read.parquet(uri)
        return SparkSource(
            uri, Header(frame.columns), lambda at: _with_files(frame, len(frame.columns)), {"format": kind}
        )
    return _of_csv(lambda: spark, uri, [uri], dialect_at(spark, uri, options), {"format": kind})
