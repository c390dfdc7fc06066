"""A simulated registry of exams, and its model written out by hand, for the tests of screening."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy.special import expit
from support import estimates, pandas

from riskspark.simulation import exams as simulation

MODEL = {
    "name": "m",
    "formula": "I(age - 55) + I((age - 55)**2) + C(interval) + family_history * I(age - 55) + I(year - 2020)",
}
Z = 1.959963985


def registry(rows, risk=0.03, missing=False):
    chunks_by_table = zip(*simulation.registry_chunks(rows, 1, risk, missing), strict=True)
    return simulation.Registry(*(pa.concat_tables(chunks).to_pandas() for chunks in chunks_by_table))


@cache
def ready_rounds():
    """Return 6,000 exams with nothing missing. Tests must not change them."""
    return registry(6000).rounds


def design_matrix(exams):
    """Return the columns of `MODEL`."""
    age = exams.age - 55
    columns = [
        np.ones(len(exams)),
        age,
        age**2,
        exams.interval == 2,
        exams.interval == 3,
        exams.family_history,
        exams.year - 2020,
        exams.family_history * age,
    ]
    return np.column_stack(columns).astype(float)


class LogisticFit(NamedTuple):
    """A logistic regression by plain Newton steps."""

    beta: np.ndarray
    covariance: np.ndarray
    deviance: float


def logistic(x, y):
    y = np.asarray(y)
    beta = np.zeros(x.shape[1])
    for _ in range(25):
        p = expit(x @ beta)
        covariance = np.linalg.inv(x.T * (p * (1 - p)) @ x)
        beta = beta + covariance @ (x.T @ (y - p))
    return LogisticFit(beta, covariance, deviance=-2 * np.log(np.where(y, p, 1 - p)).sum())


def cumulative_risk(results, exams, interval, years=6):
    """Return each exam's cumulative risk by a run's coefficients of `MODEL`."""
    risk = 0
    free_of_both = 1
    for later in np.arange(0, years, interval):
        x = design_matrix(exams.assign(age=exams.age + later, interval=interval, year=exams.year.max()))
        p = expit(x @ estimates(results, "disease"))
        c = expit(x @ estimates(results, "competing"))
        risk = risk + free_of_both * (1 - c) * p
        free_of_both = free_of_both * (1 - c) * (1 - p)
    return risk


def derived_rounds(results):
    rounds = pandas(results.exams).drop(columns=["run_id", "exam_date"])
    return rounds.astype({"person_id": int, "exam_id": int}).sort_values("exam_id", ignore_index=True)
