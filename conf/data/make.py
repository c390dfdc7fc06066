"""Rewrites the simulated files that the job files in conf/ read: python conf/data/make.py"""

from pathlib import Path

import numpy as np
import pandas as pd

import riskspark

HERE = Path(__file__).parent


def days(years: pd.Series) -> pd.Series:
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
riskspark.simulate_exams(20_000, risk=0.016).to_parquet(
    HERE / "simulated-exams.parquet", index=False, compression="zstd"
)
pd.DataFrame(
    [
        {"start_age": start, "end_age": end, "family_history": history, "population": round(size * share)}
        for start, end, size in ((40, 50, 2000), (50, 60, 2200), (60, 70, 1900), (70, 75, 700))
        for history, share in ((0, 0.89), (1, 0.11))
    ]
).to_csv(HERE / "invented-population.csv", index=False)
