"""A simulated cohort with late entry, whose true age-specific C is known."""

import numpy as np
import pandas as pd
from scipy.stats import norm

import riskspark

AGES = np.arange(30.0, 101.0)
DISEASE = 0.004 * np.exp(0.07 * (AGES[:-1] - 50))
DEATH = 0.004 * np.exp(0.09 * (AGES[:-1] - 50))
LOG_RATIO = 0.5
TRUE_C = norm.cdf(LOG_RATIO / np.sqrt(2))
"""The log hazard ratio is normal, so a case's is LOG_RATIO standard deviations above that of those at risk."""


def simulated(people, seed, longest=12, log_ratio_of_death=0.0):
    """People enter between 40 and 75. The column `given` is the true pure risk over five years from entry."""
    random = np.random.default_rng(seed)
    x = random.normal(size=people)
    entry_age = random.uniform(40, 75, people)
    ratio = np.exp(LOG_RATIO * x)
    ratio_of_death = np.exp(log_ratio_of_death * x)

    def cumulative(hazards, age):
        return np.interp(age, AGES, np.append(0, np.cumsum(hazards)))

    def years_to_event(hazards, ratio):
        reached = cumulative(hazards, entry_age) + random.exponential(size=people) / ratio
        return np.interp(reached, cumulative(hazards, AGES), AGES, right=np.inf) - entry_age

    censoring = random.uniform(1, longest, people)
    times = np.stack([censoring, years_to_event(DISEASE, ratio), years_to_event(DEATH, ratio_of_death)])
    over_five_years = cumulative(DISEASE, entry_age + 5) - cumulative(DISEASE, entry_age)
    return pd.DataFrame(
        {
            "person_id": range(people),
            "entry_age": entry_age,
            "follow_up": times.min(axis=0) + 1e-5,
            "event": times.argmin(axis=0),
            "ratio": ratio,
            "ratio_of_death": ratio_of_death,
            "given": 1 - np.exp(-over_five_years * ratio),
        }
    )


class TrueModel(riskspark.Model):
    name = "truth"
    columns = ("ratio", "ratio_of_death")

    def hazards(self, people):
        ratio, ratio_of_death = map(people.number, self.columns)
        return riskspark.Hazards(AGES, DISEASE, DEATH, relative=ratio, competing_relative=ratio_of_death)


class TrueModelFromEntryAge(TrueModel):
    """It gives nobody a hazard before the year of her entry."""

    name = "from entry age"

    def hazards(self, people):
        ratio, ratio_of_death = map(people.number, self.columns)
        disease = np.where(AGES[1:] > people.entry_age[:, None], DISEASE, np.nan)
        stratum = np.arange(len(people))
        return riskspark.Hazards(
            AGES, disease, DEATH, stratum=stratum, relative=ratio, competing_relative=ratio_of_death
        )
