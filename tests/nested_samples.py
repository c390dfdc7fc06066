"""Simulated cohorts with a known truth, and nested case-control samples of them."""

import numpy as np
import pandas as pd

AGES = np.arange(30, 101, 5)
HAZARDS = 0.002 * np.exp(0.07 * (AGES[:-1] - 40))
RATES = pd.DataFrame({"start_age": AGES[:-1], "end_age": AGES[1:], "hazard": HAZARDS, "competing_hazard": 0.01})
LOG_RATIO = 0.7


def source_cohort(people, seed, x_with_age=0.0, x_with_centre=0.0, log_ratio_of_centre=0.0):
    """x has the log hazard ratio 0.7, and these correlations. z has no effect, and rises with age."""
    random = np.random.default_rng(seed)
    age = random.uniform(40, 75, people)
    centre = random.integers(5, size=people)
    scaled_age = (age - 57.5) / 10
    scaled_centre = (centre - 2) / np.sqrt(2)
    rest = np.sqrt(1 - x_with_age**2 - x_with_centre**2) * random.normal(size=people)
    x = x_with_age * scaled_age + x_with_centre * scaled_centre + rest
    relative = np.exp(LOG_RATIO * x + log_ratio_of_centre * scaled_centre)
    cumulative = np.append(0, np.cumsum(5 * HAZARDS))
    onset = np.interp(np.interp(age, AGES, cumulative) + random.exponential(1 / relative), cumulative, AGES)
    times = np.stack([random.uniform(2, 5, people), onset - age, random.exponential(100, people)])
    z = 0.7 * scaled_age + 0.7 * random.normal(size=people)
    columns = {"entry_age": age, "x": x, "z": z, "centre": centre}
    return pd.DataFrame(
        {"person_id": np.arange(people), **columns, "follow_up": times.min(0), "event": times.argmin(0)}
    )


def nested_sample(cohort, matched_on=("age",), controls=2):
    """Each case with controls who are at risk at her age, or else at her time in the study.

    `selected_at` is the age at selection. A person may be in several sets, and a control may be a later case.
    """
    random = np.random.default_rng(0)
    entry, years, centre = (cohort[name].to_numpy() for name in ("entry_age", "follow_up", "centre"))
    members = []
    for case in np.flatnonzero(cohort.event == 1):
        others = random.integers(len(cohort), size=400)
        elapsed = (
            entry[case] + years[case] - entry[others] if "age" in matched_on else np.full(400, years[case])
        )
        is_eligible = (elapsed > 0) & (elapsed <= years[others]) & (others != case)
        if "centre" in matched_on:
            is_eligible &= centre[others] == centre[case]
        drawn = np.flatnonzero(is_eligible)[:controls]
        if len(drawn) == controls:
            members.append((case, case, entry[case] + years[case]))
            members += [(others[k], case, entry[others[k]] + elapsed[k]) for k in drawn]
    row, matched_set, age = np.array(members).reshape(-1, 3).T
    return cohort.iloc[row.astype(int)].assign(set=matched_set.astype(int), selected_at=age)


def as_case_control(sample, keeps_sets=True):
    """The sample as a case-control fit takes it. Without its sets, each row has an id of its own."""
    study = sample.assign(entry_age=sample.selected_at, event=1 * (sample.person_id == sample.set))
    study = study.drop(columns=["follow_up", "selected_at"])
    return study if keeps_sets else study.drop(columns="set").assign(person_id=np.arange(len(study)))
