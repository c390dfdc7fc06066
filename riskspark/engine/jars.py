"""Delta's JVM jars for the embedded session: given by the user, or fetched from Maven once and kept."""

import logging
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import pyspark
from pyspark.find_spark_home import _find_spark_home

from riskspark.core.errors import SetupError

FETCH_SECONDS = 300
progress = logging.getLogger("riskspark")


def coordinates() -> str:
    try:
        delta = version("delta-spark")
    except PackageNotFoundError:
        raise SetupError(
            'delta-spark is not installed: run pip install ".[spark]", or use --engine local.'
        ) from None
    spark = ".".join(pyspark.__version__.split(".")[:2])
    return f"io.delta:delta-spark{'' if delta.startswith('4.0.') else '_' + spark}_2.13:{delta}"


def delta_jars(given: Sequence[str] = ()) -> list[str]:
    """`given` and RISKSPARK_DELTA_JARS name jars, or folders of them."""
    places = [
        Path(p) for p in given or filter(None, os.environ.get("RISKSPARK_DELTA_JARS", "").split(os.pathsep))
    ]
    jars = []
    for place in places or [_fetched()]:
        found = sorted(place.glob("*.jar")) if place.is_dir() else [place] * place.exists()
        if not found:
            raise SetupError(f"delta_jars names {place}, where there is no jar.")
        jars += [jar.absolute().as_uri() for jar in found]
    return jars


def _fetched() -> Path:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "riskspark"
    kept = cache / coordinates().replace(":", "-")
    if kept.is_dir():
        return kept
    try:
        cache.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(dir=cache)
    except OSError as error:
        raise SetupError(
            f"Cannot keep Delta's jars in {cache} ({error.strerror}): set XDG_CACHE_HOME."
        ) from None
    progress.info("Fetching Delta's jars from Maven (first start only)")
    failures = []
    resolvers: list[Callable[[Path], None]] = [_with_spark, _with_mvn]
    with scratch:
        for resolver in resolvers:
            folder = Path(tempfile.mkdtemp(dir=scratch.name))
            try:
                resolver(folder)
            except (OSError, subprocess.SubprocessError) as error:
                said = str(getattr(error, "stdout", None) or error)
                failures += re.findall(r".*(?:unresolved|ERROR).*", said)[:1] or [said[-200:]]
                continue
            _drop_what_spark_has(folder / "jars")
            with suppress(OSError):  # another process got there first
                (folder / "jars").rename(kept)
            return kept
    raise SetupError(
        f"Neither Spark's resolver nor mvn could fetch {coordinates()}. Copy its jars here and name their "
        "folder in delta_jars or RISKSPARK_DELTA_JARS, or use --engine local.\n" + "\n".join(failures)
    )


def _run(*command: object) -> None:
    environment = os.environ | {"PYSPARK_PYTHON": sys.executable, "SPARK_LOCAL_IP": "127.0.0.1"}
    environment["PYSPARK_DRIVER_PYTHON"] = sys.executable
    subprocess.run(
        [str(word) for word in command],
        check=True,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=FETCH_SECONDS,
    )


def _with_spark(folder: Path) -> None:
    (script := folder / "nothing.py").touch()
    submit = shutil.which("spark-submit", path=Path(_find_spark_home()) / "bin")
    _run(submit, "--packages", coordinates(), "--conf", f"spark.jars.ivy={folder}", script)


def _with_mvn(folder: Path) -> None:
    """mvn knows the mirrors and proxies in the user's Maven settings, which Spark's resolver does not read."""
    group, artifact, number = coordinates().split(":")
    (pom := folder / "pom.xml").write_text(
        "<project><modelVersion>4.0.0</modelVersion>"
        "<groupId>riskspark</groupId><artifactId>jars</artifactId><version>1</version>"
        f"<dependencies><dependency><groupId>{group}</groupId><artifactId>{artifact}</artifactId>"
        f"<version>{number}</version></dependency></dependencies></project>"
    )
    goal = "org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies"
    options = ["-DincludeScope=runtime", f"-DoutputDirectory={folder / 'jars'}"]
    _run(shutil.which("mvn") or "mvn", "-B", "-q", "-f", pom, goal, *options)


def _drop_what_spark_has(folder: Path) -> None:
    """Spark's own copy of a library wins anyway, and each jar is copied again at every start."""

    def library(jar: Path) -> str:
        return re.sub(r"^[a-z][\w-]*(\.[a-z0-9-]+)+_|-\d[\w.-]*\.jar$", "", jar.name)

    own = {library(jar) for jar in (Path(_find_spark_home()) / "jars").glob("*.jar")}
    for jar in folder.glob("*.jar"):
        if library(jar) in own:
            jar.unlink()
