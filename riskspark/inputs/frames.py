"""Converting the columns of a pandas DataFrame to Arrow."""

from datetime import datetime, timedelta

import pandas as pd
import pyarrow as pa

from riskspark.inputs.time_zones import UTC, Choice, Instants, NamedZone, standard_zone


def instants_in(frame: pd.DataFrame) -> Instants:
    """Return which columns hold timestamps in UTC. `pandas_column` gives those of other zones in local time."""
    zones = {}
    for position, dtype in enumerate(frame.dtypes):
        zone = getattr(getattr(dtype, "pyarrow_dtype", dtype), "tz", None)
        is_in_utc = zone is not None and standard_zone(str(zone)) == UTC
        if is_in_utc or (dtype == "object" and _are_objects_in_utc(frame.iloc[:, position])):
            zones[position] = UTC
    return Instants(zones)


def _are_objects_in_utc(column: pd.Series) -> bool:
    """Say whether a column has datetimes, all in UTC. They are objects if one is in the year 9999."""
    is_in_utc = (
        isinstance(value, datetime) and value.utcoffset() == timedelta(0)
        for value in column.to_numpy()
        if value is not None and value is not pd.NaT and not isinstance(value, float)
    )
    return next(is_in_utc, False) and all(is_in_utc)


def pandas_column(frame: pd.DataFrame, position: int) -> pa.Array:
    """Return one column. Mixed values, such as ages beside "unknown", become text; so do intervals."""
    column = frame.iloc[:, position]
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_localize(None)  # keeps the local date
    try:
        array = pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        return _as_text(column)
    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if pa.types.is_timestamp(array.type) and array.type.tz:
        return _local_times(column, array)
    if isinstance(array.type, pa.BaseExtensionType):  # intervals and periods
        return _as_text(column)
    if pa.types.is_null(array.type):
        return array.cast(pa.string())
    return array


def _local_times(column: pd.Series, instants: pa.Array) -> pa.Array:
    """Return the local times of objects, categories or Arrow's timestamps. Each may have its own zone."""
    if isinstance(column.dtype, pd.ArrowDtype):
        return Choice(NamedZone(standard_zone(instants.type.tz) or UTC)).in_local_time(instants)
    times = [value.replace(tzinfo=None) if isinstance(value, datetime) else None for value in column]
    return pa.array(times, from_pandas=True)


def _as_text(column: pd.Series) -> pa.Array:
    return pa.array([str(value) for value in column], pa.string(), mask=column.isna().to_numpy())
