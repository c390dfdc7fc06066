"""A per-person kernel as a pandas UDF, for users' own Spark DataFrames."""

from collections.abc import Callable

import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.functions import pandas_udf
from pyspark.sql.pandas.types import from_arrow_schema

from riskspark.inputs.frames import pandas_column


def struct_udf(
    frame: DataFrame, positions: list[int], kernel: Callable[[list[pa.Array], int], pa.Table], schema: pa.Schema
) -> Column:
    """`kernel` applied to the frame's columns at `positions`, as one struct column."""

    def apply(people: pd.DataFrame) -> pd.DataFrame:
        columns = [pandas_column(people, position) for position in range(people.shape[1])]
        return kernel(columns, len(people)).to_pandas()

    arguments = []
    for position in positions:
        name, kind = frame.dtypes[position]
        column = F.col("`" + name.replace("`", "``") + "`")
        # Dates such as 9999-12-31 are beyond pandas' timestamps.
        arguments.append(
            (column.cast("string") if kind.startswith(("date", "time")) else column).alias(f"c{position}")
        )
    return pandas_udf(apply, from_arrow_schema(schema))(F.struct(*arguments))  # type: ignore[call-overload]
