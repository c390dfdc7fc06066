"""Simulated cohorts for the check `few_cases`. Its sound cohorts expect at least 20 cases in every group."""

from functools import partial

import numpy as np
import pandas as pd

import riskspark

_DEATH_HAZARD = 0.01


def _validate(people: int, seed: int, cases: float | None = None, sites: int = 0) -> riskspark.Results:
    """Run a default job on a true model. The five-year risk is about 10%, or what gives so many cases."""
    random = np.random.default_rng(seed)
    mean_hazard = 0.022 if cases is None else cases / (4.5 * people)
    hazard = mean_hazard * np.exp(0.6 * random.normal(size=people) - 0.18)
    either = hazard + _DEATH_HAZARD
    times = np.stack(
        [
            random.uniform(3, 12, people),
            random.exponential(1 / hazard),
            random.exponential(1 / _DEATH_HAZARD, people),
        ]
    )
    cohort = pd.DataFrame(
        {
            "person_id": np.arange(people),
            "entry_age": 50.0,
            "follow_up": times.min(axis=0),
            "event": times.argmin(axis=0),
            "risk": hazard / either * -np.expm1(-5 * either),
            "site": random.integers(0, max(sites, 1), people),
        }
    )
    model = {"name": "true", "type": "precomputed", "risk": {5: "risk"}}
    return riskspark.validate(cohort, model, horizons=5, group_by="site" if sites else None, engine="local")


SOUND = {
    "a default job": _validate,
    "20 expected cases": partial(_validate, cases=20),
    "two sites": partial(_validate, sites=2),
}
FAULTY = {
    "few_cases: 4 expected cases": partial(_validate, cases=4),
    "few_cases: 40 cases in 10 sites": partial(_validate, cases=40, sites=10),
}
