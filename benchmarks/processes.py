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

_SECONDS_BETWEEN_LOOKS = 0.5
_KILOBYTES_IN_A_GB = 2**20
_CHARACTERS_OF_AN_ERROR = 3000


@dataclass(frozen=True)
class Measured:
    """What a command took, and what it printed."""

    seconds: float
    peaks: Counter[str]
    """The peak resident kilobytes of the largest process in each role: main, JVM and worker."""
    printed: str

    def __str__(self) -> str:
        memory = ", ".join(f"{role} {size / _KILOBYTES_IN_A_GB:.2f}" for role, size in self.peaks.items())
        return f"{self.seconds:.1f} s (GB: {memory})"


def _record_peaks(process_id: int, peaks: Counter[str], parent_role: str) -> None:
    """Raise `peaks` to the memory that a process and its descendants have reached."""
    folder = Path(f"/proc/{process_id}")
    with suppress(OSError):  # The process may end at any moment.
        status = dict(line.split(":", 1) for line in (folder / "status").read_text().splitlines())
        program = status["Name"].strip()
        role = parent_role
        if program == "java":
            role = "JVM"
        elif parent_role == "JVM":
            role = "worker"

        is_passing_fork_of_jvm = role == "worker" and not program.startswith("python")
        if not is_passing_fork_of_jvm:
            peak_kilobytes = int(status.get("VmHWM", "0").split()[0])
            peaks[role] = max(peaks[role], peak_kilobytes)
        for children in folder.glob("task/*/children"):
            for child in children.read_text().split():
                _record_peaks(int(child), peaks, role)


def measure(*words: object, **variables: str) -> Measured:
    """Run a command with these further environment variables. If it fails, end the benchmark."""
    environment = {"RISKSPARK_DRIVER_MEMORY": "2g"} | os.environ | variables
    peaks = Counter[str]()
    start = time.perf_counter()
    with tempfile.TemporaryFile("w+") as printed, tempfile.TemporaryFile("w+") as errors:
        with subprocess.Popen(list(map(str, words)), env=environment, stdout=printed, stderr=errors) as process:
            while process.poll() is None:
                _record_peaks(process.pid, peaks, "main")
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_SECONDS_BETWEEN_LOOKS)
        seconds = time.perf_counter() - start
        printed.seek(0)
        errors.seek(0)
        if process.returncode:
            sys.exit(f"{words} failed:\n{errors.read()[-_CHARACTERS_OF_AN_ERROR:]}")
        return Measured(seconds, peaks, printed.read())


def run_riskspark(*words: object, **variables: str) -> Measured:
    """Run one of riskspark's commands."""
    return measure(sys.executable, "-m", "riskspark", *words, **variables)


def run_r_peer(peer: str, csv_file: str | Path) -> Measured:
    """Run one of the peers in peers.R."""
    return measure("Rscript", Path(__file__).with_name("peers.R"), peer, csv_file)
