"""Time a screening job of the paper's size on Spark, beside the least that Spark could take.

    python benchmarks/screening.py [ROWS]

The exams are simulated. The job is conf/screening-intervals.yaml with the paper's analysis: 20 imputations, 5
folds, one formula for both regressions, and no clustered errors or check of shape.
"""

import os
import sys
import tempfile
from pathlib import Path

import yaml
from timing import FLOOR, measured

import riskspark

CONF = Path(__file__).resolve().parents[1] / "conf"


def main(rows: int) -> None:
    job = yaml.safe_load((CONF / "screening-intervals.yaml").read_text())
    job["models"] = [{"formula": job["models"][0]["formula"]}]
    job["standard_population"] = str(CONF / job["standard_population"])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        exams, file, output = folder / "exams.parquet", folder / "job.yaml", folder / "output"
        measured("-m", "riskspark", "simulate", "exams", "--rows", rows, "--output", exams)
        file.write_text(yaml.safe_dump(job))
        taken, memory = measured(
            "-m", "riskspark", "run", file, "--input", exams, "--output", output, "--engine", "spark"
        )
        floor, _ = measured("-c", FLOOR, exams, folder / "floor")
        passes = riskspark.read_table(output, "runs").passes.item()
        print(f"{rows:,} simulated exams, {os.cpu_count()} cores; do-nothing pandas UDF {floor:.0f} s")
        print(f"screening: {taken:.0f} s, {taken / floor:.1f} times that, {passes} passes; {memory}")
        print(
            riskspark.read_table(output, "coefficients").query("fit == 'disease'")[["term", "estimate", "se"]]
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 3_200_000)
