"""Simulated cohorts for the check few_stay_uncensored, with and without the key `censoring`."""

from functools import partial

import numpy as np
import pandas as pd

import riskspark

MODEL = {"name": "true", "type": "precomputed", "risk": {5: "risk"}}


def validated(
    people: int,
    seed: int,
    censoring: dict[str, str] | None,
    age_limit: float = 110,
    new_site_ends: float = np.inf,
    most_end: float = np.inf,
    slope_in_age: float = 0.05,
    outlier: float | None = None,
) -> riskspark.Results:
    """Validate the true model where the old, and the people of one of five sites, drop out more often."""
    random = np.random.default_rng(seed)
    age = random.uniform(45, 75, people)
    site = random.integers(0, 5, people)
    hazard = 0.02 * np.exp(0.05 * (age - 60) + 0.5 * (site == 0) + random.normal(0, 0.4, people))
    drop_out = np.full(people, 0.1)
    if censoring and "formula" in censoring:
        drop_out *= np.exp(slope_in_age * (age - 60))
    if censoring and "strata" in censoring:
        drop_out *= 1 + (site == 0)
    ends = [
        random.exponential(1 / drop_out),
        age_limit - age,
        np.where(site == 0, new_site_ends, np.inf),
        np.where(np.arange(people) < 30, np.inf, most_end),
    ]
    end = np.min(ends, axis=0)
    onset = random.exponential(1 / hazard)
    cohort = pd.DataFrame(
        {
            "person_id": np.arange(people),
            "entry_age": age,
            "site": site,
            "follow_up": np.minimum(end, onset),
            "event": (onset < end).astype(int),
            "risk": -np.expm1(-5 * hazard),
        }
    )
    if outlier:
        cohort["marker"] = age
        cohort.loc[(cohort.follow_up > 5).idxmax(), "marker"] = outlier
    return riskspark.validate(cohort, MODEL, censoring=censoring, analyses="accuracy", engine="local")


BY_AGE = {"formula": "entry_age"}
BY_SITE = {"strata": "site"}

SOUND = {
    "independent drop-out": partial(validated, censoring=None),
    "drop-out by age, declared": partial(validated, censoring=BY_AGE),
    "drop-out by site, declared": partial(validated, censoring=BY_SITE),
    "steep drop-out by age, declared": partial(validated, censoring=BY_AGE, slope_in_age=0.1),
    "drop-out by age and site, declared": partial(validated, censoring=BY_AGE | BY_SITE),
}
FAULTY = {
    "few_stay_uncensored: an outlier": partial(validated, censoring={"formula": "marker"}, outlier=130),
    "few_stay_uncensored: an age limit": partial(validated, censoring=BY_AGE, age_limit=75.01),
    "few_stay_uncensored: a late site": partial(validated, censoring=BY_SITE, new_site_ends=3),
    "few_stay_uncensored: a cut at 4.9 years": partial(validated, censoring=None, most_end=4.9),
}
