"""Where the data is read, mapped, folded and written: the only code that imports pyspark or deltalake."""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from riskspark.core.errors import JobError, SetupError
from riskspark.core.limits import Limits
from riskspark.core.locations import is_catalog_name, output_location
from riskspark.engine.base import Engine, Store


def is_spark_frame(data: object) -> bool:
    return any(kind.__module__.startswith("pyspark.sql") for kind in type(data).__mro__) and hasattr(
        data, "mapInArrow"
    )


def open_engine(
    name: str | None, data: Any = None, delta_jars: Sequence[str] = (), limits: Limits | None = None
) -> Engine:
    """By default a DataFrame runs where it lives, and anything else on Spark if that is installed."""
    if name not in (None, "spark", "local"):
        raise JobError(f"The engine is 'spark' or 'local', not {name!r}.")
    on_spark, installed = is_spark_frame(data), find_spec("pyspark") is not None
    if name == "local" and on_spark:
        raise JobError("The local engine cannot read a Spark DataFrame: use engine='spark', or toPandas().")
    if name == "spark" or on_spark or (name is None and data is None and installed):
        if not installed:
            raise SetupError('Spark is not installed: run pip install ".[spark]", or use --engine local.')
        from riskspark.engine.spark import SparkEngine

        return SparkEngine(data.sparkSession if on_spark else None, delta_jars)
    from riskspark.engine.local import LocalEngine

    return LocalEngine()


def open_store(output: str | Path, engine: str | None) -> Store:
    """An output for reading. That needs Spark only for a catalog schema."""
    location = output_location(output, Path.cwd())
    return open_engine(engine or ("spark" if is_catalog_name(location) else "local")).store(location)
