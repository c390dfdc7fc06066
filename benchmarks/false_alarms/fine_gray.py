"""Simulated cohorts for the checks of a Fine-Gray fit's weights.

The model is true. The risk by t years is 1 - (1 - 0.3 (1 - exp(-t / 5))) ^ exp(0.7 x + 0.3 z), where x is 0 or
1 and z is normal. Everyone else has the competing event, at the rate 0.2 a year.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import riskspark

FIRST_AGE = 50.0
Times = Callable[[pd.DataFrame, np.random.Generator], Any]


def at_random(people: pd.DataFrame, random: np.random.Generator) -> Any:
    """Return times of up to 15 years that are free of the predictors."""
    return random.uniform(1, 15, len(people))


def sooner_with_x(people: pd.DataFrame, random: np.random.Generator) -> Any:
    """Return times whose hazard is four times as high with x = 1."""
    return random.exponential(12 / 4**people.x).clip(max=15)


def sooner_with_z(people: pd.DataFrame, random: np.random.Generator) -> Any:
    """Return times whose log hazard rises by 0.7 with each unit of z."""
    return random.exponential(8 * np.exp(-0.7 * people.z)).clip(max=15)


def sooner_in_both_tails(people: pd.DataFrame, random: np.random.Generator) -> Any:
    """Return times whose hazard is five times as high where z is beyond 1 or -1."""
    return random.exponential(np.where(people.z.abs() > 1, 3, 15)).clip(max=15)


def half_enter_late(people: pd.DataFrame, random: np.random.Generator, more_with_x: float = 0.0) -> Any:
    """Return the years until entry, which are 0 for half of those with x = 0."""
    is_late = random.uniform(size=len(people)) < 0.5 + more_with_x * people.x
    return is_late * random.uniform(0, 8, len(people))


def simulate(size: int, seed: int, censoring: Times = at_random, entry: Times | None = None) -> pd.DataFrame:
    """Return the people of a cohort who are free of both events at their entry."""
    random = np.random.default_rng(seed)
    people = pd.DataFrame({"person_id": np.arange(size), "x": random.integers(0, 2, size)})
    people["z"] = random.normal(size=size)
    people["site"] = random.choice(list("abcd"), size, p=[0.6, 0.3, 0.08, 0.02])
    relative_hazard = np.exp(0.7 * people.x + 0.3 * people.z)
    baseline_risk = 1 - random.uniform(size=size) ** (1 / relative_hazard)
    is_case = baseline_risk < 0.3
    to_disease = -5 * np.log1p(-np.where(is_case, baseline_risk, 0) / 0.3)
    to_event = np.where(is_case, to_disease, random.exponential(5, size))
    start = entry(people, random) if entry else 0.0
    to_censoring = start + censoring(people, random)
    people["entry_age"] = FIRST_AGE + np.floor(365 * start) / 365
    people["exit_age"] = FIRST_AGE + np.ceil(365 * np.minimum(to_event, to_censoring)) / 365
    people["event"] = np.where(to_event <= to_censoring, 2 - is_case, 0)
    return people[to_event > start]


def fit(
    size: int,
    seed: int,
    times: Times = at_random,
    entry: Times | None = None,
    formula: str = "x + z",
    **keys: Any,
) -> riskspark.Results:
    """Fit the model to a cohort with these times of censoring and of entry."""
    model = {"type": "fine_gray", "formula": formula, "time_scale": "age" if entry else "follow_up"}
    return riskspark.fit(simulate(size, seed, times, entry), model, engine="local", **keys)


def fit_case_cohort(size: int, seed: int) -> riskspark.Results:
    """Fit the model to the cases and a fifth of the rest."""
    people = simulate(size, seed)
    people["weight"] = np.where(people.event == 1, 1, 5)
    sample = people[(people.event == 1) | (people.person_id % 5 == 0)]
    model = {"type": "fine_gray", "formula": "x + z"}
    return riskspark.fit(sample, model, sampling={"design": "case_cohort"}, engine="local")


later_with_x = partial(half_enter_late, more_with_x=0.4)

SOUND = {
    "censoring at random": partial(fit, formula="x + z + site"),
    "late entry at random": partial(fit, entry=half_enter_late),
    "a case-cohort sample": fit_case_cohort,
    "censoring by x, declared": partial(fit, times=sooner_with_x, censoring={"strata": "x"}),
    "entry by x, declared": partial(fit, entry=later_with_x, censoring={"strata": "x"}),
}
FAULTY = {
    "censoring_depends_on_risk: by x": partial(fit, times=sooner_with_x),
    "censoring_depends_on_risk: by z": partial(fit, times=sooner_with_z),
    "censoring_depends_on_risk: in both tails": partial(fit, times=sooner_in_both_tails),
    "entry_depends_on_predictors": partial(fit, entry=later_with_x),
}
