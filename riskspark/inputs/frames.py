"""pandas columns to Arrow."""

import pandas as pd
import pyarrow as pa


def pandas_column(frame: pd.DataFrame, position: int) -> pa.Array:
    """A column of mixed values, such as ages beside "unknown", becomes text."""
    column = frame.iloc[:, position]
    try:
        array = pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        missing = column.isna().to_numpy()
        array = pa.array([str(value) for value in column], pa.string(), mask=missing)
    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    return array.cast(pa.string()) if pa.types.is_null(array.type) else array
