"""The files at a URI, and the columns that the folders of a table's files add to their rows."""

import posixpath
import re
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from itertools import takewhile
from urllib.parse import unquote

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from riskspark.core.errors import InputError
from riskspark.engine.folders import on_disk
from riskspark.engine.spark_names import literal_path
from riskspark.engine.spark_session import session_settings
from riskspark.inputs.partitions import Partitions


def files_at(spark: SparkSession, uri: str, file_format: str) -> list[str]:
    """Return the URIs of the data files at a URI, which may be a pattern, and in every folder below it."""
    reader = spark.read.format(file_format).schema("any string").option("recursiveFileLookup", "true")
    files = sorted(map(unquote, reader.load(uri).inputFiles()))
    if not files:
        raise InputError(f"The folder {uri} holds no data files.")
    return files


def listing_on_driver(spark: SparkSession, files: Sequence[str]) -> AbstractContextManager[None]:
    """Spare Spark a task for each of many files, only to find its size, where the driver's disk has them."""
    threshold = {"spark.sql.sources.parallelPartitionDiscovery.threshold": str(len(files) + 1)}
    return session_settings(spark, threshold if on_disk(files[0]) else {})


def partitions_at(uri: str, files: Sequence[str], stored: Sequence[str]) -> Partitions:
    """Return the partitions of the files at a URI. A pattern's folder is what stands before its wildcards."""
    names = posixpath.normpath(_path_in(uri)).split("/")
    folder = "/".join(takewhile(lambda name: not re.search(r"(?<!\\)[*?\[{]", name), names))
    return Partitions.of(folder or "/", [_path_in(file) for file in files], stored)


def _path_in(uri: str) -> str:
    """Return a URI without its scheme and its host. To Hadoop, `?` and `#` are part of a path."""
    return re.sub("^[^:/]+:(//[^/]*)?", "", uri)


def with_partitions(
    rows: DataFrame, files: Sequence[str], partitions: Partitions, names: Mapping[str, str]
) -> DataFrame:
    """Add the values of some partitions, by each row's `file`. `names` has the partition for each new name.

    Spark's own reading of folders would guess their types, and garble letters that are escaped as UTF-8.
    The join is a broadcast, so the rows keep their order.
    """
    if not names:
        return rows
    spark = rows.sparkSession
    with listing_on_driver(spark, files):
        listed = spark.read.format("binaryFile").load([literal_path(file) for file in files])
    uris = [row.file_path for row in listed.select("_metadata.file_path").collect()]  # as `file` spells them
    by_file = {"file": pa.array(uris, pa.string())}
    for alias, name in names.items():
        by_file[alias] = pa.array([partitions.value(_path_in(unquote(uri)), name) for uri in uris], pa.string())
    return rows.join(F.broadcast(spark.createDataFrame(pa.table(by_file))), "file", "left")
