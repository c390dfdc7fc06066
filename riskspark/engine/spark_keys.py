"""A Spark table's keys, and which of them are repeated."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from riskspark.engine import workers
from riskspark.inputs.values import WHOLE_FLOAT

SCREENED_FROM, HASHES_AT_ONCE = 500_000, 4_000_000


def as_key(frame: DataFrame, position: int) -> Column:
    """As `values.as_keys` has it, but null for a blank."""
    value = F.col(f"c{position}")
    text = value.cast("string")
    if dict(frame.dtypes)[f"c{position}"] in ("double", "float"):
        whole = F.when(F.abs(value) < 2.0**53, value).cast("long")
        text = F.when(F.isnan(value), None).when(whole == value, whole.cast("string")).otherwise(text)
    return F.nullif(F.regexp_replace(F.trim(text), WHOLE_FLOAT, "$1"), F.lit(""))


def _may_repeat(rows: DataFrame, keys: Column, count: int) -> bool:
    """Sorting the keys' hashes in arrays takes a fraction of the time of shuffling a row for each."""
    buckets = count // HASHES_AT_ONCE + 1
    hashes = rows.where(keys.isNotNull()).select(F.xxhash64(keys))
    packed = hashes.mapInArrow(workers.bucketing(buckets), "hashes binary, bucket int")
    return bool(packed.repartition(buckets, "bucket").mapInArrow(workers.any_twice, "twice boolean").collect())


def with_repeated(rows: DataFrame, key: int, count: int) -> DataFrame:
    """Adds `repeated`: whether another row has the same key, but for its leading and trailing spaces."""
    keys = F.trim(F.col(f"c{key}")) if dict(rows.dtypes)[f"c{key}"] == "string" else F.col(f"c{key}")
    # Shuffling first spares Spark a partial count, which shrinks nothing when nearly every key is unique.
    counts = rows.select(keys.alias("key")).repartition("key").groupBy("key").count()
    repeated = counts.where(F.col("count") > 1).select("key")
    suspect = _may_repeat(rows, keys, count) if count >= SCREENED_FROM else not repeated.isEmpty()
    if not suspect:
        return rows.withColumn("repeated", F.lit(False))
    joined = rows.join(repeated, keys == F.col("key"), "left")
    return joined.withColumn("repeated", F.col("key").isNotNull()).drop("key")
