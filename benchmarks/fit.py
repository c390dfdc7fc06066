"""Time Cox and Fine-Gray fits of 10 continuous terms on Spark, beside the least that Spark could take.

    python benchmarks/fit.py [ROWS]

The cohort is simulated, with times in whole days. Cox is on age with late entry, for both causes.
"""

import json
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from timing import FLOOR, measured

import riskspark

TRUTH, CHUNK = np.linspace(-0.3, 0.3, 10), 250_000
TERMS = [f"x{k}" for k in range(len(TRUTH))]


def chunk(start: int, rows: int) -> pa.Table:
    random = np.random.default_rng(start)
    x = random.normal(size=(len(TRUTH), rows))
    times = np.stack(
        [random.uniform(1, 15, rows), *random.exponential([250 / np.exp(TRUTH @ x), np.full(rows, 150)])]
    )
    days = {
        "entry_age": random.integers(14_610, 27_000, rows),
        "follow_up": np.ceil(365.25 * times.min(axis=0)),
    }
    outcomes = {name: each / 365.25 for name, each in days.items()} | {"event": times.argmin(axis=0)}
    return pa.table({"person_id": start + np.arange(rows), **outcomes, **dict(zip(TERMS, x, strict=True))})


def main(rows: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with pq.ParquetWriter(folder / "cohort.parquet", chunk(0, 1).schema) as writer:
            for start in range(0, rows, CHUNK):
                writer.write_table(chunk(start, min(CHUNK, rows - start)))
        floor, _ = measured("-c", FLOOR, folder / "cohort.parquet", folder / "floor")
        print(
            f"{rows:,} simulated people, {os.cpu_count()} cores; do-nothing pandas UDF {floor:.0f} s",
            flush=True,
        )
        for kind in ("cox", "fine_gray"):
            model = {"type": kind, "formula": " + ".join(TERMS)}
            job = {"job": "fit", "input": {"path": "cohort.parquet"}, "models": [model], "output": kind}
            (folder / "job.yaml").write_text(json.dumps(job))
            taken, memory = measured("-m", "riskspark", "run", folder / "job.yaml", "--engine", "spark")
            passes = riskspark.read_table(folder / kind, "runs").passes.item()
            found = riskspark.read_table(folder / kind, "coefficients").query("fit == 'disease'")
            gap = np.abs(found.set_index("term").estimate[TERMS] - TRUTH).max()
            print(f"{kind}: {taken:.0f} s, {taken / floor:.2f} times that, {passes} passes; {memory}")
            print(f"  largest gap from the true cause-specific coefficients: {gap:.4f}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000_000)
