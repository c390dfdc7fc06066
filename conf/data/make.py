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
