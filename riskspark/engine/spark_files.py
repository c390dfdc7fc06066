"""Files as Spark sees them, which may not be as the driver's Python does: a trial write, and reading a footer.

The DataFrame API cannot remove a file or read a piece of one, so these use Hadoop's file system in the JVM. A
session that does not reach its JVM, such as one of Spark Connect, does without them.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from pyspark.sql import SparkSession

from riskspark.engine.folders import probe_name

JavaObject = Any


class OpenedFile(NamedTuple):
    """A file whose bytes the driver can read through Spark's JVM."""

    size: int
    read: Callable[[int, int], bytes]
    """It returns the bytes from an offset on, and is given that offset and their number."""


class Hadoop(NamedTuple):
    """The objects of the JVM that open files. They are slow to get, so the files of a table share them."""

    path_class: JavaObject
    file_system: JavaObject


def hadoop_for(spark: SparkSession, file: str) -> Hadoop | None:
    """Return what opens a file and those beside it, or None if the session does not reach its JVM."""
    with suppress(Exception):
        path_class = spark._jvm.org.apache.hadoop.fs.Path  # type: ignore[union-attr]  # noqa: SLF001
        configuration = spark._jsparkSession.sessionState().newHadoopConf()  # noqa: SLF001
        return Hadoop(path_class, path_class(file).getFileSystem(configuration))
    return None


@contextmanager
def opened_by_hadoop(hadoop: Hadoop, file: str) -> Iterator[OpenedFile | None]:
    """Open a file, or give None if the session lets only its own readers do that."""
    stream = None
    with suppress(Exception):
        path = hadoop.path_class(file)
        size = hadoop.file_system.getFileStatus(path).getLen()
        stream = hadoop.file_system.open(path)
    if stream is None:
        yield None
        return

    def read(offset: int, count: int) -> bytes:
        stream.seek(offset)
        return bytes(stream.readNBytes(count))

    try:
        yield OpenedFile(size, read)
    finally:
        stream.close()


def write_and_remove_file(spark: SparkSession, location: str, tables: Iterable[str]) -> None:
    """Write a file under `location` and remove it, with any folders that this made. Raise if that fails."""
    try:
        folder = spark._jvm.org.apache.hadoop.fs.Path(location)  # type: ignore[union-attr]  # noqa: SLF001
        configuration = spark._jsparkSession.sessionState().newHadoopConf()  # noqa: SLF001
    except Exception:
        return
    file_system = folder.getFileSystem(configuration)
    # A right may be for one table's folder alone, so the trial is made in those that exist.
    table_folders = [folder.suffix(f"/{table}") for table in tables]
    existing = [table_folder for table_folder in table_folders if file_system.exists(table_folder)]
    for table_folder in existing:
        _try_folder(file_system, table_folder)
    if len(existing) < len(table_folders):
        _try_folder(file_system, folder)


def _try_folder(file_system: JavaObject, folder: JavaObject) -> None:
    missing_folders = _missing_folders(file_system, folder)
    probe = folder.suffix(f"/{probe_name()}")
    try:
        file = file_system.create(probe)
        file.write(0)
        file.close()
    finally:
        with suppress(Exception):  # A run deletes no file, so it needs no right to.
            for path in (probe, *missing_folders):
                file_system.delete(path, False)  # It is not recursive: another run may have written here.


def _missing_folders(file_system: JavaObject, folder: JavaObject) -> list[JavaObject]:
    """Return the folder and its parents, up to the first that exists."""
    missing = []
    with suppress(Exception):  # There may be no right to look above the output.
        while folder is not None and not file_system.exists(folder):
            missing.append(folder)
            folder = folder.getParent()
    return missing
