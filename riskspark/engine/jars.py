"""Delta's JVM jars for the embedded Spark session: given by the user, or fetched from Maven once and kept."""

import logging
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import pyspark
from pyspark.find_spark_home import _find_spark_home

from riskspark.core.errors import SetupError

FETCH_SECONDS = 300
"""How long each resolver may take."""

progress = logging.getLogger("riskspark")


def delta_jars(named: Sequence[str] = ()) -> list[str]:
    """Return the URIs of Delta's jars.

    They are those that the job has `named`, or else those in RISKSPARK_DELTA_JARS, or else those from Maven.
    A name is that of a jar, or of a folder of jars.
    """
    if not named:
        named = [name for name in os.environ.get("RISKSPARK_DELTA_JARS", "").split(os.pathsep) if name]
    places = [Path(name) for name in named] or [_cached_folder()]
    jars: list[Path] = []
    for place in places:
        jars += _jars_at(place)
    return [jar.absolute().as_uri() for jar in jars]


def maven_coordinates() -> str:
    """Return the Maven coordinates of the Delta that goes with the installed pyspark and delta-spark."""
    try:
        delta_version = version("delta-spark")
    except PackageNotFoundError:
        raise SetupError(
            'delta-spark is not installed: run pip install ".[spark]", or use --engine local.'
        ) from None
    if delta_version.startswith("4.0."):
        return f"io.delta:delta-spark_2.13:{delta_version}"
    # Later versions of Delta are built once for each version of Spark.
    major, minor = pyspark.__version__.split(".")[:2]
    return f"io.delta:delta-spark_{major}.{minor}_2.13:{delta_version}"


def spark_home() -> Path:
    """Return the folder that holds Spark's `bin` and `jars`."""
    return Path(_find_spark_home())


def _jars_at(place: Path) -> list[Path]:
    jars = sorted(place.glob("*.jar")) if place.is_dir() else [place]
    if not jars or not place.exists():
        raise SetupError(f"delta_jars names {place}, where there is no jar.")
    return jars


def _cached_folder() -> Path:
    """Return the folder of Delta's jars in the user's cache, fetching them if they are not there."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "riskspark"
    folder = cache / maven_coordinates().replace(":", "-")
    if folder.is_dir():
        return folder
    try:
        cache.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(dir=cache)
    except OSError as error:
        raise SetupError(
            f"Cannot keep Delta's jars in {cache} ({error.strerror}): set XDG_CACHE_HOME."
        ) from None
    progress.info("Fetching Delta's jars from Maven (first start only)")
    with scratch:
        fetched = _fetch(Path(scratch.name))
        _drop_what_spark_has(fetched)
        with suppress(OSError):  # Another process got there first.
            fetched.rename(folder)
    return folder


def _fetch(scratch: Path) -> Path:
    """Try each resolver in turn, and return the folder that the first to succeed has filled."""
    failures = []
    for resolver in (fetch_with_spark, fetch_with_mvn):
        folder = Path(tempfile.mkdtemp(dir=scratch))
        try:
            resolver(folder)
        except (OSError, subprocess.SubprocessError) as error:
            failures.append(_cause_of(error))
        else:
            return folder / "jars"
    raise SetupError(
        f"Neither Spark's resolver nor mvn could fetch {maven_coordinates()}. "
        "Copy its jars here and name their folder in delta_jars or RISKSPARK_DELTA_JARS, "
        "or use --engine local.\n" + "\n".join(failures)
    )


def _cause_of(failure: Exception) -> str:
    """Return the line of a resolver's output that says why it failed, or else the output's end."""
    printed = str(getattr(failure, "stdout", None) or failure)
    line = re.search(r".*(?:unresolved|ERROR).*", printed)
    return line[0] if line else printed[-200:]


def fetch_with_spark(folder: Path) -> None:
    """Fill `folder/jars` by submitting an empty script that depends on Delta."""
    script = folder / "nothing.py"
    script.touch()
    submit = shutil.which("spark-submit", path=spark_home() / "bin")
    _run(submit, "--packages", maven_coordinates(), "--conf", f"spark.jars.ivy={folder}", script)


def fetch_with_mvn(folder: Path) -> None:
    """Fill `folder/jars` with mvn, which unlike Spark knows the mirrors and proxies in Maven's settings."""
    group, artifact, delta_version = maven_coordinates().split(":")
    pom = folder / "pom.xml"
    pom.write_text(
        "<project><modelVersion>4.0.0</modelVersion>"
        "<groupId>riskspark</groupId><artifactId>jars</artifactId><version>1</version>"
        f"<dependencies><dependency><groupId>{group}</groupId><artifactId>{artifact}</artifactId>"
        f"<version>{delta_version}</version></dependency></dependencies></project>"
    )
    goal = "org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies"
    options = ["-DincludeScope=runtime", f"-DoutputDirectory={folder / 'jars'}"]
    _run(shutil.which("mvn") or "mvn", "-B", "-q", "-f", pom, goal, *options)


def _run(*command: object) -> None:
    environment = os.environ | {
        "PYSPARK_PYTHON": sys.executable,
        "PYSPARK_DRIVER_PYTHON": sys.executable,
        "SPARK_LOCAL_IP": "127.0.0.1",
    }
    subprocess.run(
        [str(word) for word in command],
        check=True,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=FETCH_SECONDS,
    )


def _drop_what_spark_has(folder: Path) -> None:
    """Remove the libraries that Spark ships. Its own copy wins, and each jar is copied at every start."""
    shipped = {_library_name(jar) for jar in (spark_home() / "jars").glob("*.jar")}
    for jar in folder.glob("*.jar"):
        if _library_name(jar) in shipped:
            jar.unlink()


def _library_name(jar: Path) -> str:
    """Return `slf4j-api` for `org.slf4j_slf4j-api-2.0.13.jar`, with or without its group."""
    group = r"^[a-z][\w-]*(\.[a-z0-9-]+)+_"
    version_and_ending = r"-\d[\w.-]*\.jar$"
    return re.sub(f"{group}|{version_and_ending}", "", jar.name)
