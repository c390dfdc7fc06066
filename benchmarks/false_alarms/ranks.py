"""Simulated cohorts for the checks of cross-validation and of the age-specific C."""

from functools import partial

import numpy as np
import pandas as pd

import riskspark

_RISE_PER_YEAR = 0.07
"""The log hazard of the disease rises by this with each year of age."""


def _cohort(people: int, seed: int, log_ratio: float, longest: float) -> pd.DataFrame:
    """Return people who enter between 40 and 75, with a normal predictor and their true five-year pure risk."""
    random = np.random.default_rng(seed)
    x = random.normal(size=people)
    entry_age = random.uniform(40, 75, people)
    at_entry = 0.006 * np.exp(_RISE_PER_YEAR * (entry_age - 50) + log_ratio * x)
    disease = np.log1p(_RISE_PER_YEAR * random.exponential(size=people) / at_entry) / _RISE_PER_YEAR
    times = np.stack([random.uniform(1, longest, people), disease, random.exponential(50, people)])
    return pd.DataFrame(
        {
            "person_id": range(people),
            "entry_age": entry_age,
            "follow_up": times.min(axis=0) + 1e-5,
            "event": times.argmin(axis=0),
            "x": x,
            "risk": -np.expm1(-at_entry * np.expm1(5 * _RISE_PER_YEAR) / _RISE_PER_YEAR),
        }
    )


def _cross_validated(log_ratio: float, people: int, seed: int) -> riskspark.Results:
    model = {"name": "m", "type": "cox", "formula": "x", "time_scale": "follow_up"}
    cohort = _cohort(people, seed, log_ratio, longest=12)
    analyses = ["calibration", "horizon_calibration"]
    return riskspark.fit(cohort, model, folds=5, horizons=5, analyses=analyses, engine="local")


def _by_age(longest: float, people: int, seed: int) -> riskspark.Results:
    model = {"name": "m", "type": "precomputed", "risk": {5: "risk"}}
    cohort = _cohort(people, seed, log_ratio=0.5, longest=longest)
    return riskspark.validate(cohort, model, horizons=5, analyses="age_specific", engine="local")


SOUND = {
    "a cross-validated predictor": partial(_cross_validated, 0.5),
    "risks at entry, followed for up to 8 years": partial(_by_age, 8),
}
FAULTY = {
    "folds_reverse_calibration": partial(_cross_validated, 0.0),
    "ranked_by_age_at_entry": partial(_by_age, 25),
}
