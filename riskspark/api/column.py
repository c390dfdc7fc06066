"""One model's risks as a column of the user's own Spark DataFrame."""

from typing import Any

from riskspark.api.arguments import Columns, Data, Keys, request_from_call
from riskspark.core.errors import JobError
from riskspark.engine import is_spark_frame


def risk_column(
    data: Data,
    model: Any,
    horizon: float | str = 5,
    *,
    columns: Columns | None = None,
    constants: Keys | None = None,
) -> Any:
    """Return one model's risks as a struct column, for `withColumn` on a Spark DataFrame.

    Its fields are those of `scores` about risk, and `reason`. A bad row has null risks and says why in
    `reason`. No id is needed, and none is checked.

    Args:
        data: The Spark DataFrame that the column is for.
        model: One model, in any form that the `models` of `score` takes.
        horizon: Years from entry such as 5, an age such as "age:90", or "exit".
        columns: Our column names mapped to yours.
        constants: One value for everyone, for each column that the data lacks.
    """
    if not is_spark_frame(data):
        raise JobError("risk_column needs a Spark DataFrame; for pandas, use riskspark.score.")
    from riskspark.pipelines.cohort.column import risks_as_column  # It imports pyspark.

    keys = {"models": [model], "horizons": [horizon], "columns": columns, "constants": constants}
    return risks_as_column(request_from_call("score", data, keys))
