"""Time `riskspark validate` of two models on a large simulated cohort, beside the least that Spark could take.

    python benchmarks/scale.py [ROWS [FLAGS OF VALIDATE]]

The peer reads the same file, passes it through a pandas UDF that does nothing, and writes it to Delta. Each
runs in a process of its own, so the times include starting Spark.
"""

import json
import os
import sys
import tempfile
from pathlib import Path

from timing import FLOOR, seconds

import riskspark

RATES = Path(__file__).resolve().parents[1] / "conf" / "data" / "invented-rates.csv"
RIVAL = json.dumps(
    {"name": "rates", "type": "rates", "rates": str(RATES), "coefficients": {"affected_relatives": 0.5}}
)


def main(rows: int, flags: list[str]) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        cohort = folder / "cohort.parquet"
        seconds("-m", "riskspark", "simulate", "cohort", "--rows", rows, "--output", cohort)
        job = (
            "-m",
            "riskspark",
            "validate",
            cohort,
            "--model",
            "bcrat",
            "--model",
            RIVAL,
            "--group-by",
            "site",
            *flags,
        )
        times = {
            engine: seconds(*job, "--engine", engine, "--output", folder / engine)
            for engine in ("local", "spark")
        }
        floor = seconds("-c", FLOOR, cohort, folder / "floor")
        local, spark = (
            riskspark.read_table(folder / engine, "metrics")[["estimate", "se"]] for engine in times
        )

        print(f"{rows:,} simulated women, {os.cpu_count()} cores")
        print(f"do-nothing pandas UDF  {floor:6.0f} s")
        for engine, taken in times.items():
            passes = riskspark.read_table(folder / engine, "runs").passes.item()
            print(f"validate, {engine}        {taken:6.0f} s  {taken / floor:.2f} times that, {passes} passes")
        gap = (spark - local).abs() / (local.abs() + 1e-6)
        print(f"largest relative difference between the engines' metrics: {gap.max().max():.1e}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000_000, sys.argv[2:])
