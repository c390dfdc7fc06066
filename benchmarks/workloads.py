"""The simulated inputs of the benchmarks, and a job of each kind on them."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import yaml
from processes import command

CONF = Path(__file__).resolve().parents[1] / "conf"
ROW_GROUP = 250_000


def terms(count: int) -> list[str]:
    return [f"x{k + 1}" for k in range(count)]


def followed(rows: int, count: int = 5, start: int = 0) -> pd.DataFrame:
    """People with continuous terms and their true risk, followed for whole days as in a registry."""
    random = np.random.default_rng(start + 1)
    x = random.normal(size=(count, rows))
    relative = np.exp(np.linspace(0.1, 0.3, count) @ x)
    times = np.stack(
        [random.uniform(2, 15, rows), random.exponential(250 / relative), random.exponential(100, rows)]
    )
    columns = {
        "person_id": start + np.arange(rows),
        "entry_age": random.integers(45 * 365, 70 * 365, rows) / 365,
        "follow_up": np.ceil(365 * times.min(axis=0)) / 365,
        "event": times.argmin(axis=0).astype(np.int8),
        "relative": relative,
        "risk": -np.expm1(-0.02 * relative),
    }
    return pd.DataFrame(columns | dict(zip(terms(count), x, strict=True)))


def simulated(folder: Path, data: str, rows: int) -> Path:
    """A Parquet file, written once: `followed`, or what `riskspark simulate` makes."""
    path = folder / f"{data}-{rows}.parquet"
    if not path.exists() and data == "followed":
        with pq.ParquetWriter(path, pa.Table.from_pandas(followed(1, 10)).schema) as writer:
            for start in range(0, rows, ROW_GROUP):
                writer.write_table(pa.Table.from_pandas(followed(min(ROW_GROUP, rows - start), 10, start)))
    elif not path.exists():
        trees = ["--pedigrees", folder / f"pedigrees-{rows}.parquet"] * (data == "families")
        command("simulate", data, "--rows", rows, "--output", path, *trees)
    return path


def _from_conf(name: str) -> dict[str, Any]:
    return yaml.safe_load((CONF / f"{name}.yaml").read_text())


def _screening(sets: int, folds: int) -> dict[str, Any]:
    """The paper's analysis: one formula for both regressions, and no clustered errors or check of shape."""
    job = _from_conf("screening-intervals")
    return job | {
        "models": [{"formula": job["models"][0]["formula"]}],
        "imputation": job["imputation"] | {"sets": sets},
        "folds": folds,
        "standard_population": str(CONF / job["standard_population"]),
    }


def _fit(kind: str) -> dict[str, Any]:
    return {"job": "fit", "models": [{"type": kind, "formula": " + ".join(terms(10))}]}


_PLAN = {"models": ["bcrat"], "group_by": ["site"], "scenarios": {"no-relatives": {"affected_relatives": 0}}}
JOBS: dict[str, tuple[str, dict[str, Any]]] = {
    "score": ("cohort", {"job": "score", "models": ["bcrat"]}),
    "validate": ("cohort", {"job": "validate", "models": ["bcrat"]}),
    "fit": ("followed", _fit("cox")),
    "plan": ("cohort", _from_conf("plan-prevention") | _PLAN),
    "screening": ("exams", _screening(2, 2)),
    "fine_gray": ("followed", _fit("fine_gray")),
    "families": ("families", {"job": "score", "models": ["tyrer-cuzick"]}),
    "paper": ("exams", _screening(20, 5)),
}
"""Each one's data and keys."""
