"""The active Spark session, or a quiet embedded one with Delta that listens on loopback only."""

import atexit
import logging
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from weakref import WeakSet

from pyspark.sql import SparkSession

from riskspark.core.errors import SetupError
from riskspark.engine.jars import delta_jars

DELTA_SETTINGS = {
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
}
"""The settings without which a session cannot use Delta tables."""

OLDEST_JAVA = 17
LOG_LINES_SHOWN = 8
"""How much of the end of Spark's log is shown when it does not start."""

_JAVA_OPTION_VARIABLES = ("JAVA_TOOL_OPTIONS", "_JAVA_OPTIONS", "JDK_JAVA_OPTIONS", "SPARK_SUBMIT_OPTS")
_SIGNS_OF_NO_DELTA = (
    "DATA_SOURCE_NOT_FOUND",
    "DELTA_CONFIGURE_SPARK_SESSION",
    "org.apache.spark.sql.delta.catalog",
)
_embedded_sessions: WeakSet[SparkSession] = WeakSet()

progress = logging.getLogger("riskspark")


def get_session(jars: Sequence[str] = ()) -> SparkSession:
    """Return the active session, or the one that the environment offers, or else start an embedded one.

    `jars` names Delta's jars, or folders of them, for an embedded session.
    """
    with suppress(Exception):  # There is none yet.
        return SparkSession.active()
    if "DATABRICKS_RUNTIME_VERSION" in os.environ or "SPARK_REMOTE" in os.environ:
        return SparkSession.builder.getOrCreate()
    if "PYSPARK_GATEWAY_PORT" in os.environ:
        return _start_submitted()
    return _start_embedded(jars)


def is_embedded(session: SparkSession) -> bool:
    """Say whether riskspark started this session itself, so that its executors see this machine's files."""
    return session in _embedded_sessions


@contextmanager
def session_settings(spark: SparkSession, wanted: Mapping[str, str]) -> Iterator[None]:
    """Change session settings for the length of a block. They only tune, so the session may refuse them."""
    replaced = {}
    for key, value in wanted.items():
        with suppress(Exception):
            old_value = str(spark.conf.get(key))
            if old_value != value:
                spark.conf.set(key, value)
                replaced[key] = old_value
    try:
        yield
    finally:
        for key, old_value in replaced.items():
            with suppress(Exception):
                spark.conf.set(key, old_value)


@contextmanager
def delta_needed() -> Iterator[None]:
    """Explain the failure of a session that was started without Delta."""
    try:
        yield
    except Exception as error:
        message_without_stack = str(error).partition("\n\tat ")[0]
        if not any(sign in message_without_stack for sign in _SIGNS_OF_NO_DELTA):
            raise
        flags = " ".join(f"--conf {key}={value}" for key, value in DELTA_SETTINGS.items())
        raise SetupError(
            f"This Spark session has no Delta Lake. Start it with the delta-spark package and {flags}"
        ) from error


def require_java() -> None:
    """Raise unless the Java that Spark would use is there and is new enough."""
    home = os.environ.get("JAVA_HOME")
    version = _java_version(home)
    if version is None:
        problem = "none was found in JAVA_HOME" if home else "none was found"
    elif version < OLDEST_JAVA:
        problem = f"Java {version} is too old"
    else:
        return
    raise SetupError(f"Spark needs Java 17 or 21 and {problem}: install OpenJDK 17, or use --engine local.")


def _java_version(home: str | None) -> int | None:
    """Return the major version of the Java in this folder, or without one of the Java on the path."""
    java = shutil.which("java", path=str(Path(home) / "bin") if home else None)
    if java is None:
        return None
    printed = subprocess.run([java, "-version"], capture_output=True, text=True).stderr
    version = re.search(r'version "(?:1\.)?(\d+)', printed)  # Java 8 calls itself 1.8.
    return int(version[1]) if version else None


def _start_submitted() -> SparkSession:
    """Start the session of spark-submit, which has chosen the master and the jars."""
    from pyspark import SparkConf, SparkContext

    # Until Python is connected to the JVM, SparkConf cannot see what spark-submit was given.
    SparkContext._ensure_initialized()  # noqa: SLF001
    conf = SparkConf()
    for key, value in DELTA_SETTINGS.items():
        conf.setIfMissing(key, value)
    name = conf.get("spark.app.name", "riskspark")
    return SparkSession.builder.appName(name).config(conf=conf).getOrCreate()


def _start_embedded(jars: Sequence[str]) -> SparkSession:
    """Start Spark on this machine's cores, with its log in a file."""
    require_java()
    scratch = Path(tempfile.mkdtemp(prefix="riskspark-"))
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    settings = _embedded_settings(jars, scratch)

    progress.info("Starting Spark")
    builder = SparkSession.builder.master("local[*]").appName("riskspark").config(map=dict(settings))
    log = Path(os.environ.get("RISKSPARK_SPARK_LOG") or scratch / "spark.log")
    try:
        with _stderr_to(log):
            session = builder.getOrCreate()
    except Exception as error:
        raise SetupError(f"Spark did not start; --engine local needs none. {error}\n{_end_of(log)}") from error
    _embedded_sessions.add(session)
    return session


def _embedded_settings(jars: Sequence[str], scratch: Path) -> dict[str, str]:
    cores = os.cpu_count() or 1
    settings = DELTA_SETTINGS | {
        "spark.jars": ",".join(delta_jars(jars)),
        "spark.driver.memory": os.environ.get("RISKSPARK_DRIVER_MEMORY", f"{max(2, cores // 2)}g"),
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        # The workers import what this process can, a module with the user's own model included.
        "spark.executorEnv.PYTHONPATH": os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path),
        "spark.sql.warehouse.dir": str(scratch / "warehouse"),
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.shuffle.partitions": str(4 * cores),
        "spark.sql.legacy.parquet.nanosAsLong": "true",
        "spark.databricks.delta.snapshotPartitions": "1",
        # Listing a table's files in its checksum costs each new table a query of its empty log.
        "spark.databricks.delta.allFilesInCrc.enabled": "false",
    }
    # A batch job minds throughput, not pauses. But Java refuses to start if two collectors are named.
    java_options = " ".join(os.environ.get(name, "") for name in _JAVA_OPTION_VARIABLES)
    if not re.search(r"Use\w+GC", java_options):
        settings["spark.driver.defaultJavaOptions"] = "-XX:+UseParallelGC"
    return settings


def _end_of(log: Path) -> str:
    if not log.exists():
        return ""
    return "\n".join(log.read_text(errors="replace").splitlines()[-LOG_LINES_SHOWN:])


@contextmanager
def _stderr_to(log: Path) -> Iterator[None]:
    """Send stderr to a file. A JVM that starts inside this block inherits it, and logs there for life."""
    stderr = 2
    sys.stderr.flush()
    original = os.dup(stderr)
    try:
        with log.open("ab") as file:
            os.dup2(file.fileno(), stderr)
        yield
    finally:
        os.dup2(original, stderr)
        os.close(original)
