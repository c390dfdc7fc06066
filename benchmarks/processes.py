"""Run a command in a process of its own, and measure it. Peak memory is read from Linux's /proc."""

import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Measured:
    seconds: float
    peaks: Counter[str]
    """Resident kilobytes of the largest process of each kind."""
    printed: str

    def __str__(self) -> str:
        memory = ", ".join(f"{role} {size / 2**20:.2f}" for role, size in self.peaks.items())
        return f"{self.seconds:.1f} s (GB: {memory})"


def _note_peaks(process: int, peaks: Counter[str], role: str) -> None:
    with suppress(OSError):
        status = dict(line.split(":", 1) for line in Path(f"/proc/{process}/status").read_text().splitlines())
        name = status["Name"].strip()
        role = "JVM" if name == "java" else "worker" if role == "JVM" else role
        if role != "worker" or name.startswith("python"):  # not the JVM's passing forks
            peaks[role] = max(peaks[role], int(status.get("VmHWM", "0").split()[0]))
        for children in Path(f"/proc/{process}/task").glob("*/children"):
            for child in children.read_text().split():
                _note_peaks(int(child), peaks, role)


def measured(*words: object, **variables: str) -> Measured:
    start, peaks = time.perf_counter(), Counter[str]()
    environment = {"RISKSPARK_DRIVER_MEMORY": "2g"} | os.environ | variables
    with tempfile.TemporaryFile("w+") as printed, tempfile.TemporaryFile("w+") as errors:
        with subprocess.Popen(list(map(str, words)), env=environment, stdout=printed, stderr=errors) as run:
            while run.poll() is None:
                _note_peaks(run.pid, peaks, "main")
                with suppress(subprocess.TimeoutExpired):
                    run.wait(0.5)
        seconds = time.perf_counter() - start
        printed.seek(0)
        errors.seek(0)
        if run.returncode:
            sys.exit(f"{words} failed:\n{errors.read()[-3000:]}")
        return Measured(seconds, peaks, printed.read())


def command(*words: object, **variables: str) -> Measured:
    return measured(sys.executable, "-m", "riskspark", *words, **variables)


def in_r(*words: object) -> Measured:
    return measured("Rscript", Path(__file__).with_name("peers.R"), *words)
