"""A per-person kernel as a pandas UDF, for users' own Spark DataFrames."""

from collections.abc import Callable

import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.functions import pandas_udf
from pyspark.sql.pandas.types import from_arrow_schema

from riskspark.inputs.frames import pandas_column

Kernel = Callable[[list[pa.Array], int], pa.Table]
"""It is given a batch's columns and its number of rows, and returns one row for each."""


def struct_udf(frame: DataFrame, positions: list[int], kernel: Kernel, schema: pa.Schema) -> Column:
    """Apply the kernel to the frame's columns at `positions`, giving one struct column with this schema."""

    def apply(people: pd.DataFrame) -> pd.DataFrame:
        columns = [pandas_column(people, position) for position in range(people.shape[1])]
        return kernel(columns, len(people)).to_pandas()

    arguments = F.struct(*[_argument(frame, position) for position in positions])
    return pandas_udf(apply, from_arrow_schema(schema))(arguments)  # type: ignore[call-overload]


def _argument(frame: DataFrame, position: int) -> Column:
    """Return a column under a name made from its position, and as text if it holds dates or times."""
    name, column_type = frame.dtypes[position]
    column = F.col("`" + name.replace("`", "``") + "`")
    if column_type.startswith(("date", "time")):
        column = column.cast("string")  # Dates such as 9999-12-31 are beyond pandas' timestamps.
    return column.alias(f"c{position}")
