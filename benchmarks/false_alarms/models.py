"""Simulated cohorts for the checks of fitted models: thin follow-up, far values and the attributable risk."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import riskspark

COX = {"type": "cox", "formula": "x + skewed"}
PIECEWISE = COX | {"type": "piecewise"}
FINE_GRAY = {"type": "fine_gray", "formula": "x + skewed + entry_age"}
RATES = pd.DataFrame({"start_age": [0], "end_age": [120], "hazard": [0.01], "competing_hazard": [0.01]})
ON_RATES = {"type": "relative_risks", "formula": "x + exposed", "coefficients": {"x": 0.5, "exposed": 1.1}}


def simulated(people: int, seed: int, bell_shaped_ages: bool = False, rise: float = 0.0) -> pd.DataFrame:
    """Return a cohort that is followed for 5 to 10 years, in which exposure may grow commoner with age."""
    random = np.random.default_rng(seed)
    age = random.normal(55, 8, people).clip(18, 95) if bell_shaped_ages else random.uniform(40, 70, people)
    x = random.normal(size=people)
    exposed = (random.random(people) < 0.4 + rise * (age - 55)).astype(int)
    onset = random.exponential(200 * np.exp(-0.5 * x - 1.1 * exposed))
    death = random.exponential(100 * np.exp(-0.08 * (age - 55)))
    times = np.stack([random.uniform(5, 10, people), onset, death])
    outcome = {"follow_up": np.ceil(365 * times.min(axis=0)) / 365, "event": times.argmin(axis=0)}
    factors = {"x": x, "exposed": exposed, "skewed": random.lognormal(size=people)}
    return pd.DataFrame({"person_id": range(people), "entry_age": age, **factors, **outcome})


def fitted_and_scored(model: dict[str, Any], people: int, seed: int, **keys: Any) -> riskspark.Results:
    """Fit a model, and score the same people."""
    return riskspark.fit(simulated(people, seed, **keys), model, horizons=5, max_rejected=1, engine="local")


def scored_elsewhere(
    change: Callable[[pd.DataFrame], pd.DataFrame], people: int, seed: int
) -> riskspark.Results:
    """Fit a model, and score a second cohort after a change to it."""
    model = riskspark.fit(simulated(people, seed), PIECEWISE, engine="local").models["piecewise"]
    return riskspark.score(change(simulated(people, seed + 10_000)), model, max_rejected=1, engine="local")


def on_rates(source: str, rise: float, people: int, seed: int) -> riskspark.Results:
    """Join relative risks to rates, with one attributable risk for all ages."""
    model = ON_RATES | {"rates": RATES, "attributable_risk": source}
    return riskspark.fit(simulated(people, seed, rise=rise), model, engine="local")


def early_case(people: int, seed: int) -> riskspark.Results:
    """Three people enter before the others' ages, and one of them soon has the disease."""
    cohort = simulated(people, seed)
    cohort.loc[:2, ["entry_age", "follow_up", "event"]] = [[38, 0.3, 1], [38, 10, 0], [38, 10, 0]]
    return riskspark.fit(cohort, COX, horizons=5, max_rejected=1, engine="local")


SOUND = {
    "cox": partial(fitted_and_scored, COX),
    "piecewise": partial(fitted_and_scored, PIECEWISE),
    # The youngest and the oldest are always few, and a case among them does distort a few risks grossly.
    "cox, bell-shaped ages": partial(fitted_and_scored, COX, bell_shaped_ages=True),
    "piecewise, bell-shaped ages": partial(fitted_and_scored, PIECEWISE, bell_shaped_ages=True),
    "fine_gray": partial(fitted_and_scored, FINE_GRAY),
    "a second cohort, shifted by half a standard deviation": partial(
        scored_elsewhere, lambda cohort: cohort.assign(x=cohort.x + 0.5)
    ),
    "attributable risk of the cohort": partial(on_rates, "cohort", 0.0),
    "attributable risk of the cases": partial(on_rates, "cases", 0.0),
}
FAULTY = {
    "thin_risk_set": early_case,
    "outside_development_range: a code for missing in 5%": partial(
        scored_elsewhere, lambda cohort: cohort.assign(x=cohort.x.where(cohort.person_id % 20 > 0, -9))
    ),
    "attributable_risk_varies_with_age: cohort": partial(on_rates, "cohort", 0.02),
    "attributable_risk_varies_with_age: cases": partial(on_rates, "cases", 0.02),
}
