"""Where the data is read, mapped, summed and written. No other package imports pyspark or deltalake."""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from riskspark.core.errors import JobError, SetupError
from riskspark.core.limits import Limits, default_limits
from riskspark.core.locations import is_catalog_name, output_location
from riskspark.engine.base import Engine, Frame, Store


def is_spark_frame(data: object) -> bool:
    """Say whether this is a Spark DataFrame, classic or of Spark Connect, without importing pyspark."""
    from_pyspark = any(kind.__module__.startswith("pyspark.sql") for kind in type(data).__mro__)
    return from_pyspark and hasattr(data, "mapInArrow")


def open_engine(
    name: str | None, data: Frame = None, delta_jars: Sequence[str] = (), limits: Limits | None = None
) -> Engine:
    """Return the engine for a job. Spark does not start until the engine is used.

    Args:
        name: "spark" or "local". By default a DataFrame runs where it lives, and anything else on Spark if
            that is installed.
        data: the job's DataFrame, if it has one.
        delta_jars: Delta's jars, or folders of them, for an embedded Spark. The local engine refuses them.
        limits: the sizes of the engine's batches and merges.
    """
    if name not in (None, "spark", "local"):
        raise JobError(f"The engine is 'spark' or 'local', not {name!r}.")
    limits = limits or default_limits()
    if (name or _default_engine(data)) == "spark":
        return _open_spark(data, delta_jars, limits)
    if is_spark_frame(data):
        raise JobError("The local engine cannot read a Spark DataFrame: use engine='spark', or toPandas().")
    if delta_jars:
        raise JobError(
            "delta_jars is for Spark, and this job runs on the local engine: remove it, or use --engine spark "
            "(engine='spark' in Python). For a job that runs on both, name the jars in RISKSPARK_DELTA_JARS."
        )
    from riskspark.engine.local import LocalEngine

    return LocalEngine(limits)


def open_store(output: str | Path, engine: str | None) -> Store:
    """Open an output for reading or pruning. By default that uses Spark only for a catalog schema."""
    location = output_location(output, Path.cwd())
    default = "spark" if is_catalog_name(location) else "local"
    return open_engine(engine or default).store(location)


def _spark_is_installed() -> bool:
    return find_spec("pyspark") is not None


def _default_engine(data: Frame) -> str:
    if data is None:
        return "spark" if _spark_is_installed() else "local"
    return "spark" if is_spark_frame(data) else "local"


def _open_spark(data: Frame, delta_jars: Sequence[str], limits: Limits) -> Engine:
    if not _spark_is_installed():
        raise SetupError('Spark is not installed: run pip install ".[spark]", or use --engine local.')
    from riskspark.engine.spark import SparkEngine

    session = data.sparkSession if is_spark_frame(data) else None
    return SparkEngine(session, delta_jars, limits)
