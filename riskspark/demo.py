"""The demonstration: simulate a screening cohort, and validate BCRAT on it."""

import logging
import os
import shutil
import sys
import textwrap
from pathlib import Path

from riskspark.engine import open_engine
from riskspark.engine.export import export
from riskspark.job import Job
from riskspark.pipelines.run import Request, run_job
from riskspark.report.summary import WIDTH
from riskspark.simulation import SCREENED, cohort_chunks

progress = logging.getLogger("riskspark")


def run_demo(rows: int, output: Path, engine: str | None) -> str:
    open_engine(engine).versions()  # starts Spark, so that a machine without Java is told before any work
    progress.info("Simulating %s women", f"{rows:,}")
    cohort = output / "simulated-cohort.parquet"
    export(cohort_chunks(rows, 1, SCREENED), cohort, overwrite=True)
    keys = {"name": "demo", "job": "validate", "models": ["bcrat"], "horizons": [10, 5], "group_by": ["site"]}
    job = Job.parse({**keys, "input": {"path": cohort}, "output": output})
    results = run_job(Request(job, Path.cwd(), engine, run_id="demo"))
    truth = textwrap.fill(f"The cohort is simulated, so the right answers are known. {SCREENED}", WIDTH)
    command = (
        "riskspark"
        if shutil.which("riskspark")
        else os.path.relpath(Path(sys.executable).with_name("riskspark"))
    )
    return f"{results}\n\n{truth}\n\nLook at a table with: {command} show {output} calibration"
