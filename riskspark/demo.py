"""The demonstration: simulate a screening cohort, and compare BCRAT with Tyrer-Cuzick on it."""

import logging
import os
import shutil
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa

from riskspark.core.errors import JobError
from riskspark.engine import open_engine
from riskspark.engine.export import check_destination, export
from riskspark.pipelines.kinds import parse_job
from riskspark.pipelines.request import Request
from riskspark.pipelines.runner import run_job
from riskspark.report.summary import WIDTH
from riskspark.simulation.families import TRUTH, family_chunks

progress = logging.getLogger("riskspark")


def write_families(rows: int, seed: int, cohort: Path, pedigrees: Path, overwrite: bool) -> None:
    """Write a simulated cohort and its pedigrees.

    The relatives are streamed. The women, who are a twelfth as many, wait in memory.
    """
    if cohort.resolve() == pedigrees.resolve():
        raise JobError("Give the cohort and the pedigrees each a path of its own.")
    check_destination(cohort, overwrite)
    chunks = family_chunks(rows, seed)
    women: list[pa.Table] = []

    def relatives() -> Iterator[pa.Table]:
        for chunk_of_women, their_relatives in chunks:
            women.append(chunk_of_women)
            yield their_relatives

    export(relatives(), pedigrees, overwrite)
    export(iter(women), cohort, overwrite)


def run_demo(rows: int, output: Path, engine: str | None) -> str:
    """Simulate so many women, validate both models on them, and return the summary to print."""
    open_engine(engine).versions()  # This starts Spark, so that a machine without Java is told before any work.
    progress.info("Simulating %s women and their families", f"{rows:,}")
    cohort = output / "simulated-cohort.parquet"
    pedigrees = output / "simulated-pedigrees.parquet"
    write_families(rows, 1, cohort, pedigrees, overwrite=True)
    keys = {
        "name": "demo",
        "job": "validate",
        "input": {"path": cohort},
        "pedigrees": {"path": pedigrees},
        "models": ["bcrat", "tyrer-cuzick"],
        "horizons": [10, 5],
        "group_by": ["site"],
        "output": output,
    }
    results = run_job(Request(parse_job(keys), Path.cwd(), engine, run_id="demo"))
    truth = textwrap.fill(f"The cohort is simulated, so the right answers are known. {TRUTH}", WIDTH)
    return f"{results}\n\n{truth}\n\nLook at a table with: {_command()} show {output} calibration"


def _command() -> str:
    """Return how to call riskspark from this shell."""
    if shutil.which("riskspark"):
        return "riskspark"
    return os.path.relpath(Path(sys.executable).with_name("riskspark"))
