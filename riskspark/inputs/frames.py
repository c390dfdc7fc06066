"""Converting the columns of a pandas DataFrame to Arrow."""

import pandas as pd
import pyarrow as pa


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
    if isinstance(array.type, pa.BaseExtensionType):  # intervals and periods
        return _as_text(column)
    if pa.types.is_null(array.type):
        return array.cast(pa.string())
    return array


def _as_text(column: pd.Series) -> pa.Array:
    return pa.array([str(value) for value in column], pa.string(), mask=column.isna().to_numpy())
