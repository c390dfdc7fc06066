"""A per-person kernel as a pandas UDF, for users' own Spark DataFrames."""

from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.functions import pandas_udf
from pyspark.sql.pandas.types import from_arrow_schema

from riskspark.engine.base import FIRST_ROWS
from riskspark.engine.spark_times import as_duration, instants_of
from riskspark.inputs.frames import pandas_column
from riskspark.inputs.header import Header

Kernel = Callable[[list[pa.Array], int], pa.Table]
"""It is given a batch's columns and its number of rows, and returns one row for each."""


def header_of(frame: DataFrame) -> Header:
    """Return the header of a user's frame, by which its timestamps get the dates that they do in a job."""

    @cache
    def first_rows(positions: tuple[int, ...]) -> list[pa.Array]:
        by_position = frame.toDF(*[f"c{position}" for position in range(len(frame.columns))])
        rows = by_position.select(*[f"c{position}" for position in positions]).limit(FIRST_ROWS).toArrow()
        return [column.combine_chunks() for column in rows.columns]

    header = Header(frame.columns)
    header.instants = instants_of(frame, in_session_zone=True)
    if not frame.isStreaming:
        header.first_rows = first_rows
    return header


def struct_udf(frame: DataFrame, positions: list[int], kernel: Kernel, schema: pa.Schema) -> Column:
    """Apply the kernel to the frame's columns at `positions`, giving one struct column with this schema."""
    is_instant = [frame.dtypes[position][1] == "timestamp" for position in positions]

    def apply(people: pd.DataFrame) -> pd.DataFrame:
        columns = [pandas_column(people, position) for position in range(people.shape[1])]
        for index in np.flatnonzero(is_instant):
            columns[index] = columns[index].cast(pa.int64()).cast(pa.timestamp("s"))
        return kernel(columns, len(people)).to_pandas()

    arguments = F.struct(*[_argument(frame, position) for position in positions])
    return pandas_udf(apply, from_arrow_schema(schema))(arguments)  # type: ignore[call-overload]


def _argument(frame: DataFrame, position: int) -> Column:
    """Return a column under a name made from its position.

    Dates such as 9999-12-31 are beyond pandas' timestamps, so they go as text, and instants as seconds.
    """
    name, column_type = frame.dtypes[position]
    column = F.col("`" + name.replace("`", "``") + "`")
    if column_type == "timestamp":
        column = F.unix_seconds(column)
    elif column_type.startswith(("date", "time")):
        column = column.cast("string")
    return as_duration(column, column_type).alias(f"c{position}")
