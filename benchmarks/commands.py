"""Whole commands beside their peers, start-up included. Each runs in a process of its own.

The floor is the least that Spark could take: the same file, through a pandas UDF that does nothing, to Delta.
"""

import json
import shutil
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from agreement import agreed
from processes import Measured, command, in_r, measured
from workloads import JOBS, followed, simulated

import riskspark

MILLION, SMALL = 1_000_000, 10_000
FLOOR = """
import sys
from riskspark.engine.spark_session import get_session
rows = get_session().read.parquet(sys.argv[1])
rows.mapInPandas(lambda batches: batches, rows.schema).write.format("delta").save(sys.argv[2])
"""
_scratch = tempfile.TemporaryDirectory()
FOLDER = Path(_scratch.name)


@dataclass(frozen=True)
class Ran:
    taken: Measured
    record: pd.Series
    answer: list[float]

    def __str__(self) -> str:
        return f"{self.taken}, passes: {self.record.passes}"


def _run(work: str, rows: int, engine: str, **variables: str) -> Ran:
    (data, keys), file, output = JOBS[work], FOLDER / "job.yaml", FOLDER / "output"
    trees = {"pedigrees": {"path": f"pedigrees-{rows}.parquet"}} if data == "families" else {}
    file.write_text(json.dumps(keys | trees | {"input": {"path": simulated(FOLDER, data, rows).name}}))
    taken = command("run", file, "--engine", engine, "--output", output, **variables)
    record = riskspark.read_table(output, "runs").iloc[0]
    answer = [it["estimate"] for it in json.loads(record.mean_scores)]
    for table in (name for name in ("metrics", "coefficients") if (output / name).exists()):
        answer += riskspark.read_table(output, table)[["estimate", "se"]].fillna(0).to_numpy().ravel().tolist()
    shutil.rmtree(output)
    return Ran(taken, record, answer)


@cache
def _warm(work: str) -> None:
    _run(work, 10 * SMALL, "local")


@cache
def job(work: str, rows: int, engine: str) -> Ran:
    _warm(work)
    return _run(work, rows, engine)


@cache
def floor(data: str, rows: int) -> Measured:
    path = simulated(FOLDER, data, rows)
    path = path.with_name(path.name.replace("families", "pedigrees"))
    taken = measured(sys.executable, "-c", FLOOR, path, FOLDER / "copy")
    shutil.rmtree(FOLDER / "copy")
    return taken


def _gap(work: str, rows: int) -> str:
    """Between the engines. An estimate near zero is compared absolutely."""
    return agreed(job(work, rows, "spark").answer, job(work, rows, "local").answer, 1e-6, near_zero=1e-3)


def on_spark(work: str, rows: int, target: float | None = None) -> None:
    """With a target: the middle of three rounds, and the answer checked against the local engine's."""
    data = JOBS[work][0]
    rounds = [(floor(data, rows), job(work, rows, "spark"))]
    rounds += [(floor.__wrapped__(data, rows), _run(work, rows, "spark")) for _ in range(2 if target else 0)]
    ratios = [ours.taken.seconds / least.seconds for least, ours in rounds]
    least, ours = rounds[np.argsort(ratios)[len(ratios) // 2]]
    print(f"{work}, {rows:,} rows, Spark: {ours}\n  floor: {least}")
    aim = f" ({min(ratios):.2f} to {max(ratios):.2f}; target {target}); {_gap(work, rows)}" if target else ""
    print(f"  {np.median(ratios):.2f} times the floor{aim}")


def precomputed() -> None:
    file, output = FOLDER / "risks.csv", FOLDER / "precomputed"
    followed(MILLION)[["person_id", "entry_age", "follow_up", "event", "risk"]].to_csv(file, index=False)
    words = "validate", file, "--model", "{type: precomputed, risk: {5: risk}}", "--engine", "local"
    runs = [command(*words, "--output", output) for _ in range(4)][1:]
    ours, peer = sorted(runs, key=lambda it: it.seconds)[1], in_r("script", file)
    found = riskspark.read_table(output, "metrics").set_index("metric").estimate[["c_index", "auc", "brier"]]
    gap = agreed(found, np.array(peer.printed.split()[-3:], dtype=float), 1e-5)
    print(f"validate of precomputed risks, {MILLION:,} rows, local: {ours}\n  R script: {peer}")
    print(f"  {peer.seconds / ours.seconds:.1f} times as fast (target 3); {gap}")


def growth(work: str) -> None:
    for engine in ("local", "spark"):
        few, many = job(work, MILLION, engine), job(work, 10 * MILLION, engine)
        print(f"{work}, {engine}: {many.taken.seconds / few.taken.seconds:.1f} times the time (target 12)")
        print(f"   1 million: {few}\n  10 million: {many}")
    print(f"  {_gap(work, 10 * MILLION)}")


def hundred_million() -> None:
    ours = job("validate", 100 * MILLION, "spark")
    print(f"validate, {ours.record.rows_scored:,} rows, Spark: {ours}\n{ours.record.notes}")


def start_up() -> None:
    check = "import sys; from riskspark import cli; cli.invoke(['--help']); print(*sys.modules)"
    helped = measured(sys.executable, "-c", check)
    heavy = {"pyspark", "numba", "pandas"} & set(helped.printed.split())
    print(f"--help: {helped.seconds:.2f} s; imports {', '.join(heavy) or 'no Spark, numba or pandas'}")
    first, later = (
        _run("validate", SMALL, "local", NUMBA_CACHE_DIR=str(FOLDER / "compiled")) for _ in range(2)
    )
    print(f"validate, {SMALL:,} rows, local: {later}\n  its first run, which compiles: {first}")
    on_spark("validate", SMALL)


LINES: dict[str, Callable[[], None]] = {
    "start_up": start_up,
    "precomputed": precomputed,
    "score": partial(on_spark, "score", 10 * MILLION, 1.3),
    "validate": partial(on_spark, "validate", 10 * MILLION, 3),
    **{f"{work}_growth": partial(growth, work) for work in ("score", "validate", "fit", "plan", "screening")},
    "large_cox": partial(on_spark, "fit", 10 * MILLION),
    "large_fine_gray": partial(on_spark, "fine_gray", 10 * MILLION),
    "families": partial(on_spark, "families", MILLION),
    "paper": partial(on_spark, "paper", 3_200_000),
    "hundred_million": hundred_million,
}
