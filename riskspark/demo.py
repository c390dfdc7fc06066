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
    """The relatives are streamed; the women, a twelfth as many, wait in memory."""
    if cohort.resolve() == pedigrees.resolve():
        raise JobError("Give the cohort and the pedigrees each a path of its own.")
    check_destination(cohort, overwrite)
    chunks, women = family_chunks(rows, seed), []

    def relatives() -> Iterator[pa.Table]:
        for some, theirs in chunks:
            women.append(some)
            yield theirs

    export(relatives(), pedigrees, overwrite)
    export(iter(women), cohort, overwrite)


def run_demo(rows: int, output: Path, engine: str | None) -> str:
    open_engine(engine).versions()  # starts Spark, so that a machine without Java is told before any work
    progress.info("Simulating %s women and their families", f"{rows:,}")
    cohort, pedigrees = output / "simulated-cohort.parquet", output / "simulated-pedigrees.parquet"
    write_families(rows, 1, cohort, pedigrees, overwrite=True)
    keys = {"name": "demo", "job": "validate", "models": ["bcrat", "tyrer-cuzick"], "horizons": [10, 5]}
    tables = {"input": {"path": cohort}, "pedigrees": {"path": pedigrees}, "output": output}
    job = parse_job({**keys, **tables, "group_by": ["site"]})
    results = run_job(Request(job, Path.cwd(), engine, run_id="demo"))
    truth = textwrap.fill(f"The cohort is simulated, so the right answers are known. {TRUTH}", WIDTH)
    command = (
        "riskspark"
        if shutil.which("riskspark")
        else os.path.relpath(Path(sys.executable).with_name("riskspark"))
    )
    return f"{results}\n\n{truth}\n\nLook at a table with: {command} show {output} calibration"
