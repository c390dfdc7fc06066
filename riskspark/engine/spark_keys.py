"""A Spark table's keys, which of them are repeated, and which a join leaves out."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from riskspark.core.limits import Limits
from riskspark.engine import workers
from riskspark.inputs.joins import BARE, LONGEST_FORM, ORPHAN, SHARED, JoinCounts, JoinKey, KeyGroup, Lookalikes
from riskspark.inputs.keys import EXACT_INTEGERS_BELOW, INSIGNIFICANT, PADDING, WITH_EXPONENT, ZERO_DECIMALS

_ZEROS_OF_SCALE = r"^(-?[0-9]+\.[0-9]*[1-9])0+$"


def as_key(frame: DataFrame, position: int) -> Column:
    """Return a column as the text by which keys are compared, so that 7, 7.0 and " 7" are one key.

    This is `inputs.values.as_keys` in Spark's terms, except that a blank is null, and so joins with nothing.
    """
    name = f"c{position}"
    value = F.col(name)
    kind = dict(frame.dtypes)[name]
    text = value.cast("string")
    if kind in ("tinyint", "smallint", "int", "bigint"):
        return text
    if kind in ("double", "float"):  # Spark would write the double 12345678 as 1.2345678E7.
        return F.when(~F.isnan(value), F.coalesce(_as_digits(value), text))
    if kind.startswith("decimal"):
        text = F.regexp_replace(text, _ZEROS_OF_SCALE, "$1")
    text = F.trim(text)
    number = F.when(text.rlike(WITH_EXPONENT), text).cast("double")
    plain = F.coalesce(_as_digits(number), F.regexp_replace(text, ZERO_DECIMALS, "$1"))
    may_change = text.contains(".") | text.contains("+") | text.startswith("0E-")  # far quicker than a pattern
    return F.when(may_change, plain).when(text != "", text)


def _as_digits(number: Column) -> Column:
    """Return a whole number as its digits, and any other as null."""
    integer = F.when(F.abs(number) < EXACT_INTEGERS_BELOW, number).cast("long")
    return F.when(integer == number, integer.cast("string"))


def count_join(key: JoinKey, of_input: DataFrame, of_table: DataFrame) -> JoinCounts:
    """Return what a join leaves out, from each table's column `join_key`. See `inputs.joins.count_join`."""
    unmatched = of_table.join(of_input, "join_key", "left_anti")
    ((unmatched_rows, orphan_rows),) = unmatched.agg(F.count("*"), F.count("join_key")).collect()
    if not orphan_rows:
        return JoinCounts(key, unmatched_rows, [], Lookalikes())

    sides = of_input.withColumn("related", F.lit(0)).union(of_table.withColumn("related", F.lit(1)))
    by_key = (
        sides.dropna().groupBy("join_key").agg(F.min("related").alias("least"), F.max("related").alias("most"))
    )
    text = F.col("join_key")
    kind = F.when(F.col("most") == 0, BARE).when(F.col("least") == 0, SHARED).otherwise(ORPHAN)
    keys = by_key.select(text, kind.alias("kind"))

    length = F.least(F.length(text), F.lit(LONGEST_FORM))
    by_form = keys.groupBy("kind", length.alias("length"), text.rlike(r"^[0-9]+\z").alias("is_digits"))
    groups = [KeyGroup(*row) for row in by_form.agg(F.count("*"), F.min(text)).collect()]
    return JoinCounts(key, unmatched_rows, groups, _find_lookalikes(keys))


def _find_lookalikes(keys: DataFrame) -> Lookalikes:
    text = F.col("join_key")
    kind = F.col("kind")
    loose_key = F.regexp_replace(F.lower(F.btrim(text, F.lit(PADDING))), INSIGNIFICANT, "$1$2$3")
    alike = keys.groupBy(loose_key.alias("loose_key")).agg(
        F.count_if(kind != ORPHAN).alias("keys"),
        F.count_if(kind == BARE).alias("bare_keys"),
        F.min(F.when(kind != ORPHAN, F.struct(kind == SHARED, text))).alias("in_input"),
        F.min(F.when(kind == ORPHAN, text)).alias("in_table"),
    )
    example = F.min(F.struct("in_input", "in_table"))
    (totals,) = (
        alike.dropna(subset=["in_input", "in_table"]).agg(F.sum("keys"), F.sum("bare_keys"), example).collect()
    )
    lookalikes, bare_lookalikes, first = totals
    if not lookalikes:
        return Lookalikes()
    return Lookalikes(lookalikes, bare_lookalikes, first.in_input.join_key, first.in_table)


def with_repeated(rows: DataFrame, key: int, row_count: int, limits: Limits) -> DataFrame:
    """Add the column `repeated`: whether another row has the same key."""
    name = f"c{key}"
    keys = as_key(rows, key) if dict(rows.dtypes)[name] == "string" else F.col(name)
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
    hashes = rows.where(keys.isNotNull()).select(F.xxhash64(keys).alias("hash"))
    packed = hashes.mapInArrow(
        workers.bucketing_hashes(buckets, limits.batch_rows), "hashes binary, bucket int"
    )
    repeats = packed.repartition(buckets, "bucket").mapInArrow(workers.find_repeated_hash, "twice boolean")
    return bool(repeats.collect())
