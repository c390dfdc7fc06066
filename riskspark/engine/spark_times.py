"""Spark's timestamps and intervals, in the forms in which the local engine reads them too."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from riskspark.inputs.time_zones import UTC, Instants

_MICROSECONDS_PER_MONTH = 2_629_800 * 10**6
"""A twelfth of a year of 365.25 days."""


def instants_of(frame: DataFrame, in_session_zone: bool = False) -> Instants:
    """Return which of a frame's columns hold instants.

    Only a user's own frame or table is `in_session_zone`. A file has the same dates on both engines.
    """
    zones = {position: UTC for position, (_, kind) in enumerate(frame.dtypes) if kind == "timestamp"}
    if zones and in_session_zone:
        return Instants(zones, str(frame.sparkSession.conf.get("spark.sql.session.timeZone")))
    return Instants(zones)


def as_duration(column: Column, spark_type: str) -> Column:
    """Return an interval that counts months as one of days and seconds, and any other column as it is."""
    if spark_type.startswith(("interval year", "interval month")):
        months = column.cast("interval month").cast("long")
        return _microseconds(months * _MICROSECONDS_PER_MONTH)
    if spark_type == "interval":  # as make_interval gives
        years, months, *days_to_seconds = (
            F.extract(F.lit(part), column) for part in ("year", "month", "day", "hour", "minute", "second")
        )
        whole_months = (12 * years.cast("long") + months) * _MICROSECONDS_PER_MONTH
        return _microseconds(whole_months) + F.make_dt_interval(*days_to_seconds)
    return column


def _microseconds(count: Column) -> Column:
    return F.expr("interval '0.000001' second") * count
