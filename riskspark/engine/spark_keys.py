"""A Spark table's keys, and which of them are repeated."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from riskspark.core.limits import Limits
from riskspark.engine import workers
from riskspark.inputs.values import WHOLE_FLOAT

EXACT_INTEGERS_BELOW = 2.0**53
"""A double holds every whole number below this exactly."""


def as_key(frame: DataFrame, position: int) -> Column:
    """Return a column as the text by which keys are compared, so that 7, 7.0 and " 7" are one key.

    This is `inputs.values.as_keys` in Spark's terms, except that a blank is null, and so joins with nothing.
    """
    name = f"c{position}"
    value = F.col(name)
    text = value.cast("string")
    if dict(frame.dtypes)[name] in ("double", "float"):
        # Spark would write the double 12345678 as 1.2345678E7.
        as_integer = F.when(F.abs(value) < EXACT_INTEGERS_BELOW, value).cast("long")
        text = F.when(F.isnan(value), None).when(as_integer == value, as_integer.cast("string")).otherwise(text)
    without_decimal_zeros = F.regexp_replace(F.trim(text), WHOLE_FLOAT, "$1")
    return F.nullif(without_decimal_zeros, F.lit(""))


def with_repeated(rows: DataFrame, key: int, row_count: int, limits: Limits) -> DataFrame:
    """Add the column `repeated`: whether another row has the same key, but for leading and trailing spaces."""
    name = f"c{key}"
    keys = F.trim(F.col(name)) if dict(rows.dtypes)[name] == "string" else F.col(name)
    # Shuffling first spares Spark a partial count, which shrinks nothing when nearly every key is unique.
    key_counts = rows.select(keys.alias("key")).repartition("key").groupBy("key").count()
    repeated_keys = key_counts.where(F.col("count") > 1).select("key")

    if row_count >= limits.hash_keys_from_rows:
        may_repeat = _any_hash_repeats(rows, keys, row_count, limits)
    else:
        may_repeat = not repeated_keys.isEmpty()
    if not may_repeat:
        return rows.withColumn("repeated", F.lit(False))
    joined = rows.join(repeated_keys, keys == F.col("key"), "left")
    return joined.withColumn("repeated", F.col("key").isNotNull()).drop("key")


def _any_hash_repeats(rows: DataFrame, keys: Column, row_count: int, limits: Limits) -> bool:
    """Say whether two keys have one hash. If none do, no key is repeated.

    Sorting the hashes in arrays takes a fraction of the time of shuffling a row for each key.
    """
    buckets = row_count // limits.hashes_at_once + 1
    hashes = rows.where(keys.isNotNull()).select(F.xxhash64(keys))
    packed = hashes.mapInArrow(
        workers.bucketing_hashes(buckets, limits.batch_rows), "hashes binary, bucket int"
    )
    repeats = packed.repartition(buckets, "bucket").mapInArrow(workers.find_repeated_hash, "twice boolean")
    return bool(repeats.collect())
