"""Time `riskspark score` with Tyrer-Cuzick on Spark, beside the least that Spark could take.

    python benchmarks/families.py [WOMEN]

The peer passes the pedigrees through a pandas UDF that does nothing, and writes them to Delta.
"""

import os
import sys
import tempfile
from pathlib import Path

from timing import FLOOR, seconds

import riskspark


def main(rows: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        cohort, pedigrees, output, copy = (
            Path(name) / part for part in ("w.parquet", "p.parquet", "out", "copy")
        )
        trees = ("--pedigrees", pedigrees)
        seconds("-m", "riskspark", "simulate", "families", "--rows", rows, "--output", cohort, *trees)
        taken = seconds(
            "-m", "riskspark", "score", cohort, *trees, "--model", "tyrer-cuzick", "--output", output
        )
        floor = seconds("-c", FLOOR, pedigrees, copy)
        scored = riskspark.read_table(output, "runs").rows_scored.item()
        print(f"{scored:,} simulated women with families of about 12, {os.cpu_count()} cores")
        print(f"do-nothing pandas UDF  {floor:6.0f} s")
        print(f"score                  {taken:6.0f} s  {taken / floor:.2f} times that")
        print(f"{scored / taken:,.0f} families a second, start-up included")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000)
