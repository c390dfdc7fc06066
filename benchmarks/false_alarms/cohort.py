"""Simulated cohorts for the checks of the input, and for `censoring_depends_on_risk`."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import riskspark

HORIZON = 5
TRUE_MODEL = {"name": "true", "type": "precomputed", "risk": {HORIZON: "risk"}}


def simulate(
    people: int, seed: int, loss: float = 0.08, by_risk: float = 0, by_tails: float = 0, by_site: float = 0
) -> pd.DataFrame:
    """Return a cohort in which the disease and death both rise with x, which differs between two sites.

    The yearly hazard of censoring is loss * exp(by_risk x + by_tails |x| + by_site site).
    """
    random = np.random.default_rng(seed)
    site = random.integers(0, 2, people)
    x = 0.87 * random.normal(size=people) + site - 0.5
    disease = 0.015 * np.exp(0.7 * x)
    death = 0.03 * np.exp(0.8 * x)
    censoring = loss * np.exp(by_risk * x + by_tails * np.abs(x) + by_site * site)
    times = random.exponential(size=(3, people)) / [censoring, disease, death]
    height = random.normal(168, 9, people)
    columns = {
        "person_id": np.arange(people),
        "entry_age": 60 + 5 * x,
        "follow_up": times.min(axis=0).clip(1e-4, 12),
        "event": np.where(times.min(axis=0) < 12, times.argmin(axis=0), 0),
        "risk": disease / (disease + death) * -np.expm1(-HORIZON * (disease + death)),
        "site": site,
        "height": height,
        "bmi": random.lognormal(np.log(27), 0.18, people),
    }
    return pd.DataFrame(columns)


def validate(cohort: pd.DataFrame, **keys: Any) -> riskspark.Results:
    """Run one analysis that is weighted for censoring."""
    return riskspark.validate(cohort, TRUE_MODEL, analyses="accuracy", max_rejected=1, **keys)


def censored(people: int, seed: int, censoring: Any = None, **hazard: float) -> riskspark.Results:
    """Validate a cohort with this hazard of censoring, and this value of the key."""
    return validate(simulate(people, seed, **hazard), censoring=censoring)


def cut_at_the_horizon(people: int, seed: int) -> riskspark.Results:
    """Follow-up is in days, and ends on day 1,825."""
    cohort = simulate(people, seed)
    days = np.ceil(365.25 * cohort.follow_up)
    cohort = cohort.assign(follow_up=days.clip(upper=1825), event=cohort.event.where(days <= 1825, 0))
    return validate(cohort, units={"follow_up": "days"})


def yearly_visits(people: int, seed: int, by_age: float = 0, censoring: Any = None) -> riskspark.Results:
    """Events are dated to the next visit, and about a sixth of the people leave after each."""
    cohort = simulate(people, seed, loss=1e-9)
    chance_of_leaving = -np.expm1(-0.18 * np.exp(by_age * (cohort.entry_age - 60)))
    last_visit = np.random.default_rng([seed, 1]).geometric(chance_of_leaving)
    visit = np.ceil(cohort.follow_up)
    event = cohort.event.where(visit <= last_visit, 0)
    return validate(cohort.assign(follow_up=np.minimum(visit, last_visit), event=event), censoring=censoring)


def case_cohort(people: int, seed: int, **hazard: float) -> riskspark.Results:
    """All cases are drawn, and a fifth of the others."""
    cohort = simulate(people, seed, **hazard)
    cohort["weight"] = np.where(cohort.event == 1, 1.0, 5.0)
    is_drawn = np.random.default_rng([seed, 1]).random(people) < 1 / cohort.weight
    return validate(cohort[is_drawn], sampling={"design": "case_cohort"})


def skewed_weights(people: int, seed: int) -> riskspark.Results:
    """The survey weights have a median of 80, like kilograms."""
    weight = np.random.default_rng([seed, 1]).lognormal(np.log(80), 1, people)
    return validate(simulate(people, seed).assign(weight=weight))


def clusters(people: int, seed: int) -> riskspark.Results:
    """Twelve clusters differ, independently, in their risk and in their length of follow-up."""
    random = np.random.default_rng([seed, 1])
    cohort = simulate(people, seed)
    cluster = 6 * cohort.site + random.integers(0, 6, people)
    end = random.uniform(3, 9, 12)[cluster]
    event = cohort.event.where(cohort.follow_up <= end, 0)
    cohort = cohort.assign(cluster=cluster, follow_up=np.minimum(cohort.follow_up, end), event=event)
    return validate(cohort, sampling={"design": "survey", "cluster": "cluster"})


def rejected(people: int, seed: int, of_cases: float, of_others: float) -> riskspark.Results:
    """These shares of the rows have no risk."""
    cohort = simulate(people, seed)
    chance = np.where(cohort.event == 1, of_cases, of_others)
    return validate(
        cohort.assign(risk=cohort.risk.mask(np.random.default_rng([seed, 1]).random(people) < chance))
    )


def body_weight(people: int, seed: int) -> riskspark.Results:
    """The column `weight` is in kilograms."""
    return validate(simulate(people, seed).eval("weight = bmi * height * height / 10000"))


def late_entry(people: int, seed: int) -> riskspark.Results:
    """People are seen only from the time in a column `tstart`, if they have had no event by then."""
    tstart = np.random.default_rng([seed, 1]).uniform(0, 2, people)
    return validate(simulate(people, seed).assign(tstart=tstart).query("tstart < follow_up"))


SOUND = {
    "independent censoring": censored,
    "heavy censoring": partial(censored, loss=0.5),
    "rare censoring": partial(censored, loss=0.002),
    "cut at the horizon": cut_at_the_horizon,
    "yearly visits": yearly_visits,
    "case-cohort": case_cohort,
    "skewed weights": skewed_weights,
    "clusters": clusters,
    "slight dependence": partial(censored, by_risk=0.03),
    "declared strata": partial(censored, by_site=1.2, censoring={"strata": "site"}),
    "declared formula": partial(censored, by_risk=0.6, censoring={"formula": "entry_age"}),
    "declared formula, yearly visits": partial(yearly_visits, by_age=0.08, censoring={"formula": "entry_age"}),
    "1% rejected": partial(rejected, of_cases=0.01, of_others=0.01),
    "20% rejected": partial(rejected, of_cases=0.2, of_others=0.2),
}
FAULTY = {
    "censoring_depends_on_risk: trend": partial(censored, by_risk=0.5),
    "censoring_depends_on_risk: both tails": partial(censored, loss=0.04, by_tails=1.0),
    "censoring_depends_on_risk: site": partial(censored, by_site=1.2),
    "censoring_depends_on_risk: case-cohort": partial(case_cohort, by_risk=0.5),
    "censoring_depends_on_risk: wrong key": partial(censored, by_risk=0.5, censoring={"formula": "height"}),
    "events_rejected": partial(rejected, of_cases=0.1, of_others=0.003),
    "non_cases_rejected": partial(rejected, of_cases=0.0, of_others=0.2),
    "late_entry_ignored": late_entry,
    "weight_is_not_a_sampling_weight": body_weight,
}
