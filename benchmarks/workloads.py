"""The simulated inputs of the benchmarks, and a job of each kind on them."""

from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import yaml
from processes import run_riskspark

CONF = Path(__file__).resolve().parents[1] / "conf"
MILLION = 1_000_000
DISEASE_HAZARD = 0.004
COMPETING_HAZARD = 0.01
"""The yearly hazards in `followed_cohort`. That of the disease is for a relative hazard of 1."""
HORIZON_YEARS = 5

_FEWEST_ROWS = 10_000
_ROW_GROUP = 250_000
_TERMS_OF_A_LARGE_FIT = 10
_DAYS_IN_A_YEAR = 365

DataName = Literal["followed", "cohort", "families", "exams"]
"""It is `followed` for `followed_cohort`, or else a command of `riskspark simulate`."""


def scaled(rows: int, scale: float, fewest: int = _FEWEST_ROWS) -> int:
    """Return a share of a line's rows, but enough for every regression to have events."""
    return max(round(rows * scale), fewest)


def term_names(count: int) -> list[str]:
    """Return x1, x2 and so on."""
    return [f"x{number}" for number in range(1, count + 1)]


def followed_cohort(rows: int, terms: int = 5, first_id: int = 0) -> pd.DataFrame:
    """Return people with continuous terms and their true risk, followed for whole days as in a registry."""
    random = np.random.default_rng(first_id + 1)
    x = random.normal(size=(terms, rows))
    relative = np.exp(np.linspace(0.1, 0.3, terms) @ x)
    to_censoring = random.uniform(2, 15, rows)
    to_disease = random.exponential(1 / DISEASE_HAZARD / relative)
    to_competing_event = random.exponential(1 / COMPETING_HAZARD, rows)
    years_by_event = np.stack([to_censoring, to_disease, to_competing_event])
    columns = {
        "person_id": first_id + np.arange(rows),
        "entry_age": random.integers(45 * _DAYS_IN_A_YEAR, 70 * _DAYS_IN_A_YEAR, rows) / _DAYS_IN_A_YEAR,
        "follow_up": np.ceil(_DAYS_IN_A_YEAR * years_by_event.min(axis=0)) / _DAYS_IN_A_YEAR,
        "event": years_by_event.argmin(axis=0).astype(np.int8),
        "relative": relative,
        "risk": -np.expm1(-HORIZON_YEARS * DISEASE_HAZARD * relative),
    }
    return pd.DataFrame(columns | dict(zip(term_names(terms), x, strict=True)))


def pedigrees_file(folder: Path, rows: int) -> Path:
    """Return where `simulated_file` puts the relatives of so many women."""
    return folder / f"pedigrees-{rows}.parquet"


def simulated_file(folder: Path, data: DataName, rows: int) -> Path:
    """Return a Parquet file of simulated rows, which is written the first time that it is asked for."""
    path = folder / f"{data}-{rows}.parquet"
    if path.exists():
        return path
    if data == "followed":
        _write_followed_cohort(path, rows)
    elif data == "families":
        relatives = pedigrees_file(folder, rows)
        run_riskspark("simulate", data, "--rows", rows, "--output", path, "--pedigrees", relatives)
    else:
        run_riskspark("simulate", data, "--rows", rows, "--output", path)
    return path


def _write_followed_cohort(path: Path, rows: int) -> None:
    schema = pa.Table.from_pandas(followed_cohort(1, _TERMS_OF_A_LARGE_FIT)).schema
    with pq.ParquetWriter(path, schema) as writer:
        for first_id in range(0, rows, _ROW_GROUP):
            people = followed_cohort(min(_ROW_GROUP, rows - first_id), _TERMS_OF_A_LARGE_FIT, first_id)
            writer.write_table(pa.Table.from_pandas(people))


class Workload(NamedTuple):
    """A job, and the data that it reads."""

    data: DataName
    keys: dict[str, Any]
    fewest_rows: int = _FEWEST_ROWS
    """The least that a smaller scale may leave it."""


def _example_job(name: str) -> dict[str, Any]:
    return yaml.safe_load((CONF / f"{name}.yaml").read_text())


def _screening(sets: int, folds: int) -> Workload:
    """Return the paper's analysis: one formula for both regressions, no robust errors and no check of shape."""
    job = _example_job("screening-intervals")
    changes = {
        "models": [{"formula": job["models"][0]["formula"]}],
        "imputation": job["imputation"] | {"sets": sets},
        "folds": folds,
        "standard_population": str(CONF / job["standard_population"]),
    }
    return Workload("exams", job | changes, fewest_rows=200_000)


def _fit(model_type: str) -> Workload:
    formula = " + ".join(term_names(_TERMS_OF_A_LARGE_FIT))
    return Workload("followed", {"job": "fit", "models": [{"type": model_type, "formula": formula}]})


def _plan() -> Workload:
    changes = {
        "models": ["bcrat"],
        "group_by": ["site"],
        "scenarios": {"no-relatives": {"affected_relatives": 0}},
    }
    return Workload("cohort", _example_job("plan-prevention") | changes)


WORKLOADS = {
    "score": Workload("cohort", {"job": "score", "models": ["bcrat"]}),
    "validate": Workload("cohort", {"job": "validate", "models": ["bcrat"]}),
    "fit": _fit("cox"),
    "plan": _plan(),
    "screening": _screening(sets=2, folds=2),
    "fine_gray": _fit("fine_gray"),
    "families": Workload("families", {"job": "score", "models": ["tyrer-cuzick"]}),
    "paper": _screening(sets=20, folds=5),
}
