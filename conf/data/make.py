"""Rewrites the simulated files that the job files in conf/ read: python conf/data/make.py"""

from pathlib import Path

import numpy as np
import pandas as pd

import riskspark

HERE = Path(__file__).parent


def days(years: pd.Series) -> pd.Series:
    """Return years as whole days."""
    return pd.to_timedelta(np.rint(years * 365.25), unit="D")


women = riskspark.simulate_cohort(2000)
women.astype({"age_menarche": "Int64"}).to_csv(HERE / "simulated-cohort.csv", index=False)

# The same women as a registry might export them, with a risk from some other program.
entry = pd.Timestamp("2020-12-31") - days(women.potential_follow_up)
pd.DataFrame(
    {
        "Patient No": women.person_id.map("{:07d}".format),
        "site": women.site,
        "born": entry - days(women.entry_age),
        "first_screen": entry,
        "last_seen": entry + days(women.follow_up),
        "status": women.event.map({0: "well", 1: "cancer", 2: "died"}),
        "affected_relatives": women.affected_relatives,
        "risk_5y": (1.1 * riskspark.score(women, "bcrat").scores.absolute_risk).round(4),
    }
).to_csv(HERE / "simulated-registry.csv", index=False)

ages = np.arange(40, 100, 10)
pd.DataFrame(
    {
        "start_age": ages,
        "end_age": ages + 10,
        "hazard": [0.0015, 0.0023, 0.0032, 0.0038, 0.0038, 0.0035],
        "competing_hazard": [0.0014, 0.004, 0.01, 0.025, 0.08, 0.2],
    }
).to_csv(HERE / "invented-rates.csv", index=False)

# A programme like Navarre's: white women who enter at 45 to 68 and are followed to 75, with Gail's codes.
women = riskspark.simulate_cohort(60_000, seed=2).query("45 <= entry_age < 69 and race == 'white'")
birth = pd.to_numeric(women.age_first_birth, errors="coerce").fillna(27)  # no births counts as 25 to 29
women.drop(columns=["site", "potential_follow_up"]).assign(
    follow_up=np.minimum(women.follow_up, (75 - women.entry_age).round(2)),
    event=women.event.where(women.entry_age + women.follow_up <= 75, 0),
    menarche=(women.age_menarche < 14).astype(int) + (women.age_menarche < 12),
    biopsy=(women.biopsies > 0).astype(int),
    first_birth=np.digitize(birth, [20, 25, 30]),
    relatives=women.affected_relatives.clip(upper=2),
).to_parquet(HERE / "simulated-programme.parquet", index=False, compression="zstd")

# Screening exams, with an outcome some 20 times as common as screen-detected DCIS, to keep the file small.
riskspark.simulate_exams(10_000, risk=0.016).to_parquet(
    HERE / "simulated-exams.parquet", index=False, compression="zstd"
)
pd.DataFrame(
    [
        {"start_age": start, "end_age": end, "family_history": history, "population": round(size * share)}
        for start, end, size in ((40, 50, 2000), (50, 60, 2200), (60, 70, 1900), (70, 75, 700))
        for history, share in ((0, 0.89), (1, 0.11))
    ]
).to_csv(HERE / "invented-population.csv", index=False)

# Women whose hazard is the invented rate at 55, times their factors. Density drifts, is measured every two
# years, and acts from each measurement on. One event in four has lost its cause in `recorded_event`.
random, size, visits = np.random.default_rng(3), 10_000, np.arange(0, 12, 2)
women = pd.DataFrame(
    {
        "person_id": np.arange(1, size + 1),
        "site": random.choice(["coast", "hills", "town"], size),
        "entry_age": random.uniform(50, 65, size).round(1),
        "family_history": random.binomial(1, 0.15, size),
        "alcohol": random.poisson(0.8, size),
        "bmi": random.lognormal(3.27, 0.16, size).round(1),
    }
)
women["prs"] = (random.normal(size=size) + 0.4 * women.family_history).round(2)
density = (random.normal(size=(size, 1)) + random.normal(0, 0.4, (size, len(visits))).cumsum(axis=1)).round(1)
fixed = women.eval("0.4 * family_history + 0.1 * alcohol + 0.03 * (bmi - 25) + 0.45 * prs").to_numpy()
waits = random.exponential(1 / (0.0023 * np.exp(fixed[:, None] + 0.4 * density)))
onset = np.where(waits < 2, visits + waits, np.inf).min(axis=1)
times = np.stack([random.uniform(9, 12, size), onset, random.exponential(1 / 0.008, size)])
women["follow_up"], women["event"] = np.ceil(100 * times.min(axis=0)) / 100, times.argmin(axis=0)
women["recorded_event"] = women.event.mask((women.event > 0) & (random.uniform(size=size) < 0.25), 9)
women.to_parquet(HERE / "simulated-lifestyle.parquet", index=False, compression="zstd")
woman, visit = np.nonzero(visits < women.follow_up.to_numpy()[:, None])
pd.DataFrame({"person_id": woman + 1, "time": visits[visit], "density": density[woman, visit]}).to_parquet(
    HERE / "simulated-mammograms.parquet", index=False, compression="zstd"
)
