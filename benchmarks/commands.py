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
from typing import NamedTuple

import numpy as np
import pandas as pd
from agreement import check_agreement
from processes import Measured, measure, run_r_peer, run_riskspark
from workloads import MILLION, WORKLOADS, followed_cohort, pedigrees_file, scaled, simulated_file

import riskspark

SMALL_JOB_ROWS = 10_000
WARM_UP_ROWS = 100_000
FLOOR_PROGRAM = """
import sys
from riskspark.engine.spark_session import get_session
rows = get_session().read.parquet(sys.argv[1])
rows.mapInPandas(lambda batches: batches, rows.schema).write.format("delta").save(sys.argv[2])
"""
HELP_PROGRAM = "import sys; from riskspark import cli; cli.invoke(['--help']); print(*sys.modules)"

_scratch = tempfile.TemporaryDirectory()
FOLDER = Path(_scratch.name)


@dataclass(frozen=True)
class JobRun:
    """One run of a job."""

    taken: Measured
    record: pd.Series
    """Its row of the table `runs`."""
    answer: list[float]
    """Its mean risks, and every estimate and standard error of its metrics and coefficients."""

    def __str__(self) -> str:
        return f"{self.taken}, passes: {self.record.passes}"


class _Round(NamedTuple):
    floor: Measured
    job: JobRun

    @property
    def times_the_floor(self) -> float:
        return self.job.taken.seconds / self.floor.seconds


def _run_job(workload: str, rows: int, engine: str, **variables: str) -> JobRun:
    data = WORKLOADS[workload].data
    keys = WORKLOADS[workload].keys | {"input": {"path": simulated_file(FOLDER, data, rows).name}}
    if data == "families":
        keys["pedigrees"] = {"path": pedigrees_file(FOLDER, rows).name}
    job_file = FOLDER / "job.yaml"
    job_file.write_text(json.dumps(keys))
    output = FOLDER / "output"

    taken = run_riskspark("run", job_file, "--engine", engine, "--output", output, **variables)

    record = riskspark.read_table(output, "runs").iloc[0]
    answer = [mean["estimate"] for mean in json.loads(record.mean_scores)]
    for table in ("metrics", "coefficients"):
        if (output / table).exists():
            estimates = riskspark.read_table(output, table)[["estimate", "se"]]
            answer += estimates.fillna(0).to_numpy().ravel().tolist()
    shutil.rmtree(output)
    return JobRun(taken, record, answer)


def _run_floor(workload: str, rows: int) -> Measured:
    """Copy a workload's largest file through Spark."""
    data = WORKLOADS[workload].data
    path = simulated_file(FOLDER, data, rows)
    if data == "families":
        path = pedigrees_file(FOLDER, rows)
    taken = measure(sys.executable, "-c", FLOOR_PROGRAM, path, FOLDER / "copy")
    shutil.rmtree(FOLDER / "copy")
    return taken


@cache
def _compile_kernels(workload: str) -> None:
    _run_job(workload, WARM_UP_ROWS, "local")


@cache
def _first_run(workload: str, rows: int, engine: str) -> JobRun:
    """Return a run with compiled code warm. The lines that need the same run share it."""
    _compile_kernels(workload)
    return _run_job(workload, rows, engine)


def _check_engines_agree(workload: str, rows: int) -> str:
    on_spark = _first_run(workload, rows, "spark")
    local = _first_run(workload, rows, "local")
    return check_agreement(on_spark.answer, local.answer, tolerance=1e-6, near_zero=1e-3)


def against_the_floor(workload: str, rows: int, scale: float, target: float | None = None) -> None:
    """Time a job on Spark. With a target, take the middle of three rounds and check it by the local engine."""
    rows = scaled(rows, scale, WORKLOADS[workload].fewest_rows)
    rounds = [_Round(_run_floor(workload, rows), _first_run(workload, rows, "spark"))]
    if target:
        rounds += [_Round(_run_floor(workload, rows), _run_job(workload, rows, "spark")) for _ in range(2)]
    rounds.sort(key=lambda one_round: one_round.times_the_floor)
    middle = rounds[len(rounds) // 2]

    print(f"{workload}, {rows:,} rows, Spark: {middle.job}\n  floor: {middle.floor}")
    verdict = f"  {middle.times_the_floor:.2f} times the floor"
    if target:
        spread = f"{rounds[0].times_the_floor:.2f} to {rounds[-1].times_the_floor:.2f}"
        verdict += f" ({spread}; target {target}); {_check_engines_agree(workload, rows)}"
    print(verdict)


def precomputed(scale: float) -> None:
    """Time the validation of risks in a CSV file, against an R script that gives C, AUC and the Brier score."""
    rows = scaled(MILLION, scale)
    file = FOLDER / "risks.csv"
    output = FOLDER / "precomputed"
    followed_cohort(rows)[["person_id", "entry_age", "follow_up", "event", "risk"]].to_csv(file, index=False)
    model = "{type: precomputed, risk: {5: risk}}"
    validate = partial(
        run_riskspark, "validate", file, "--model", model, "--engine", "local", "--output", output
    )

    validate()  # This run may have to compile.
    _, ours, _ = sorted([validate(), validate(), validate()], key=lambda run: run.seconds)
    peer = run_r_peer("script", file)

    estimates = riskspark.read_table(output, "metrics").set_index("metric").estimate
    peer_answer = np.array(peer.printed.split()[-3:], dtype=float)
    agreement = check_agreement(estimates[["c_index", "auc", "brier"]], peer_answer, tolerance=1e-5)
    print(f"validate of precomputed risks, {rows:,} rows, local: {ours}\n  R script: {peer}")
    print(f"  {peer.seconds / ours.seconds:.1f} times as fast (target 3); {agreement}")


def growth(workload: str, scale: float) -> None:
    """Time a job on 1 and on 10 million rows, on each engine."""
    fewest = WORKLOADS[workload].fewest_rows
    few_rows = scaled(MILLION, scale, fewest)
    many_rows = scaled(10 * MILLION, scale, fewest)
    for engine in ("local", "spark"):
        few = _first_run(workload, few_rows, engine)
        many = _first_run(workload, many_rows, engine)
        print(f"{workload}, {engine}: {many.taken.seconds / few.taken.seconds:.1f} times the time (target 12)")
        print(f"  {few_rows:>10,} rows: {few}\n  {many_rows:>10,} rows: {many}")
    print(f"  {_check_engines_agree(workload, many_rows)}")


def hundred_million(scale: float) -> None:
    """Time the largest validation that has been run."""
    run = _first_run("validate", scaled(100 * MILLION, scale), "spark")
    print(f"validate, {run.record.rows_scored:,} rows, Spark: {run}\n{run.record.notes}")


def start_up(scale: float) -> None:
    """Time --help, and a small job: on its first run, once compiled, and on Spark."""
    shown_help = measure(sys.executable, "-c", HELP_PROGRAM)
    slow_imports = {"pyspark", "numba", "pandas"} & set(shown_help.printed.split())
    print(
        f"--help: {shown_help.seconds:.2f} s; imports {', '.join(slow_imports) or 'no Spark, numba or pandas'}"
    )

    empty_cache = str(FOLDER / "compiled")
    first = _run_job("validate", SMALL_JOB_ROWS, "local", NUMBA_CACHE_DIR=empty_cache)
    later = _run_job("validate", SMALL_JOB_ROWS, "local", NUMBA_CACHE_DIR=empty_cache)
    print(f"validate, {SMALL_JOB_ROWS:,} rows, local: {later}\n  its first run, which compiles: {first}")
    against_the_floor("validate", SMALL_JOB_ROWS, scale)


LINES: dict[str, Callable[[float], None]] = {
    "start_up": start_up,
    "precomputed": precomputed,
    "score": partial(against_the_floor, "score", 10 * MILLION, target=1.3),
    "validate": partial(against_the_floor, "validate", 10 * MILLION, target=3),
    "score_growth": partial(growth, "score"),
    "validate_growth": partial(growth, "validate"),
    "fit_growth": partial(growth, "fit"),
    "plan_growth": partial(growth, "plan"),
    "screening_growth": partial(growth, "screening"),
    "large_cox": partial(against_the_floor, "fit", 10 * MILLION),
    "large_fine_gray": partial(against_the_floor, "fine_gray", 10 * MILLION),
    "families": partial(against_the_floor, "families", MILLION),
    "paper": partial(against_the_floor, "paper", 3_200_000),
    "hundred_million": hundred_million,
}
