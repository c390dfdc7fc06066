"""Run a command in a process of its own, and measure it."""

import os
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

FLOOR = """
import sys
from riskspark.engine.spark_session import get_session
rows = get_session().read.parquet(sys.argv[1])
rows.mapInPandas(lambda batches: batches, rows.schema).write.format("delta").save(sys.argv[2])
"""
"""The least that Spark could take: read, pass through a pandas UDF that does nothing, and write to Delta."""


def _note_peaks(process: int, peaks: Counter[str], role: str) -> None:
    """Linux only."""
    with suppress(OSError):
        status = dict(line.split(":", 1) for line in Path(f"/proc/{process}/status").read_text().splitlines())
        role = "JVM" if status["Name"].strip() == "java" else "worker" if role == "JVM" else role
        if role != "worker" or status["Name"].strip().startswith("python"):  # not the JVM's passing forks
            peaks[role] = max(peaks[role], int(status.get("VmHWM", "0").split()[0]))
        for children in Path(f"/proc/{process}/task").glob("*/children"):
            for child in children.read_text().split():
                _note_peaks(int(child), peaks, role)


def measured(*arguments: object) -> tuple[float, str]:
    """The seconds that Python takes with these arguments, and the peak memory of each kind of process."""
    start, peaks = time.perf_counter(), Counter[str]()
    environment = os.environ | {"RISKSPARK_DRIVER_MEMORY": "2g"}
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)], env=environment, stdout=subprocess.DEVNULL
    ) as run:
        while run.poll() is None:
            _note_peaks(run.pid, peaks, "Python driver")
            time.sleep(0.25)
    if run.returncode:
        raise subprocess.CalledProcessError(run.returncode, run.args)
    return time.perf_counter() - start, ", ".join(
        f"{role} {size / 2**20:.1f} GB" for role, size in peaks.items()
    )


def seconds(*arguments: object) -> float:
    return measured(*arguments)[0]
