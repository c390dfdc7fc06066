"""The active Spark session, or a quiet embedded one with Delta that listens on loopback only."""

import atexit
import logging
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from weakref import WeakSet

from pyspark.sql import SparkSession

from riskspark.core.errors import SetupError
from riskspark.engine.jars import delta_jars

DELTA = {
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
}
OLDEST_JAVA = 17
_JAVA_OPTIONS = ("JAVA_TOOL_OPTIONS", "_JAVA_OPTIONS", "JDK_JAVA_OPTIONS", "SPARK_SUBMIT_OPTS")
_embedded_sessions: WeakSet[SparkSession] = WeakSet()


def get_session(jars: Sequence[str] = ()) -> SparkSession:
    try:
        return SparkSession.active()
    except Exception:  # there is none yet
        pass
    if "DATABRICKS_RUNTIME_VERSION" in os.environ or "SPARK_REMOTE" in os.environ:
        return SparkSession.builder.getOrCreate()
    if "PYSPARK_GATEWAY_PORT" in os.environ:
        return _submitted()
    return _embedded(jars)


def is_embedded(session: SparkSession) -> bool:
    return session in _embedded_sessions


def _submitted() -> SparkSession:
    """Under spark-submit, which has chosen the master and the jars."""
    from pyspark import SparkConf, SparkContext

    SparkContext._ensure_initialized()
    conf = SparkConf()
    for key, value in DELTA.items():
        conf.setIfMissing(key, value)
    return SparkSession.builder.appName(conf.get("spark.app.name", "riskspark")).config(conf=conf).getOrCreate()


def require_java() -> None:
    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=str(Path(home) / "bin") if home else None)
    said = subprocess.run([java, "-version"], capture_output=True, text=True).stderr if java else ""
    found = re.search(r'version "(?:1\.)?(\d+)', said)
    if not found or int(found[1]) < OLDEST_JAVA:
        have = f"Java {found[1]} is too old" if found else f"none was found{' in JAVA_HOME' if home else ''}"
        raise SetupError(f"Spark needs Java 17 or 21 and {have}: install OpenJDK 17, or use --engine local.")


def _embedded(jars: Sequence[str]) -> SparkSession:
    require_java()
    scratch = Path(tempfile.mkdtemp(prefix="riskspark-"))
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    cores = os.cpu_count() or 1
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    conf = DELTA | {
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
    if not any(re.search(r"Use\w+GC", os.environ.get(name, "")) for name in _JAVA_OPTIONS):
        conf["spark.driver.defaultJavaOptions"] = "-XX:+UseParallelGC"
    logging.getLogger("riskspark").info("Starting Spark")
    builder = SparkSession.builder.master("local[*]").appName("riskspark").config(map=dict(conf))
    log = Path(os.environ.get("RISKSPARK_SPARK_LOG") or scratch / "spark.log")
    try:
        with _stderr_to(log):
            _embedded_sessions.add(session := builder.getOrCreate())
            return session
    except Exception as error:
        ending = "\n".join(log.read_text(errors="replace").splitlines()[-8:]) if log.exists() else ""
        raise SetupError(f"Spark did not start; --engine local needs none. {error}\n{ending}") from error


@contextmanager
def _stderr_to(log: Path) -> Iterator[None]:
    """The JVM started inside this block inherits the file as its stderr, and logs there for life."""
    sys.stderr.flush()
    original = os.dup(2)
    try:
        with log.open("ab") as file:
            os.dup2(file.fileno(), 2)
        yield
    finally:
        os.dup2(original, 2)
        os.close(original)


@contextmanager
def settings(spark: SparkSession, wanted: dict[str, str]) -> Iterator[None]:
    """Try session settings for the length of a block. The session may refuse them."""
    before = {}
    for key, value in wanted.items():
        with suppress(Exception):
            if (old := str(spark.conf.get(key))) != value:
                spark.conf.set(key, value)
                before[key] = old
    try:
        yield
    finally:
        for key, old in before.items():
            with suppress(Exception):
                spark.conf.set(key, old)


@contextmanager
def delta_needed() -> Iterator[None]:
    """Explain the failure of a session that was started without Delta."""
    try:
        yield
    except Exception as error:
        signs = ("DATA_SOURCE_NOT_FOUND", "DELTA_CONFIGURE_SPARK_SESSION", "org.apache.spark.sql.delta.catalog")
        if not any(sign in str(error).partition("\n\tat ")[0] for sign in signs):
            raise
        flags = " ".join(f"--conf {key}={value}" for key, value in DELTA.items())
        raise SetupError(
            f"This Spark session has no Delta Lake. Start it with the delta-spark package and {flags}"
        ) from error
