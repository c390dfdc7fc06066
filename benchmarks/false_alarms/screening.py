"""Simulated screening records, sound and with the faults of real ones. The size is the number of women."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import riskspark

START = pd.Timestamp("2005-01-01")
STUDY_DAYS = 12 * 365
END = START + pd.Timedelta(days=STUDY_DAYS)
MOST_EXAMS = 14
MODEL = {"formula": "age + dense", "competing_formula": "1"}


@dataclass(frozen=True)
class Records:
    """The three tables, with days since `START` in the column `day`."""

    exams: pd.DataFrame
    diagnoses: pd.DataFrame
    deaths: pd.DataFrame


def simulate(women: int, seed: int, frailty: float = 0.0, yearly_trend: float = 0.02) -> Records:
    """Women come back after 9 to 36 months, until a cancer, death or their loss to the programme.

    `frailty` is the SD between women of the log odds of a false positive.
    """
    random = np.random.default_rng(seed)
    shape = (women, MOST_EXAMS)
    gap = random.choice([300, 370, 730, 1080], shape, p=[0.05, 0.55, 0.3, 0.1]) + random.integers(
        -20, 40, shape
    )
    day = np.cumsum(gap, axis=1) - gap[:, :1] + random.integers(0, 5 * 365, (women, 1))
    age = random.integers(45, 65, (women, 1)) + day // 365
    dense = random.integers(0, 2, (women, 1))
    log_odds = -5.3 + 0.03 * (age - 60) + 0.5 * dense + 0.4 * np.log(gap / 365) + yearly_trend * day / 365
    is_detected = random.random(shape) < expit(log_odds)
    is_false = random.random(shape) < expit(-2.5 + frailty * random.normal(size=(women, 1)))

    detected = np.where(is_detected, day + random.integers(5, 60, shape), np.inf).min(axis=1)
    diagnosed = np.minimum(detected, day[:, 0] + np.ceil(random.exponential(700 * 365, women)))
    died = day[:, 0] + np.ceil(random.exponential(100 * 365, women))
    lost = day[:, 0] + np.ceil(random.exponential(40 * 365, women))
    last_day = np.minimum(lost, STUDY_DAYS)
    woman, number = np.nonzero(day < np.minimum.reduce([diagnosed, died, last_day])[:, None])
    exams = {
        "person_id": woman,
        "day": day[woman, number],
        "age": age[woman, number],
        "dense": dense[woman, 0],
        "positive": (is_detected | is_false)[woman, number].astype(int),
        "last_day": last_day[woman],
    }
    diagnoses = pd.DataFrame({"person_id": np.arange(women), "day": diagnosed, "type": "invasive"})
    deaths = pd.DataFrame({"person_id": np.arange(women), "day": died})
    return Records(
        pd.DataFrame(exams), diagnoses[diagnosed <= np.minimum(died, last_day)], deaths[died <= last_day]
    )


def _dates(days: pd.Series) -> pd.Series:
    return (START + pd.to_timedelta(days, unit="D")).dt.strftime("%Y-%m-%d")


def run(records: Records, outcome: str = "screen_detected", **keys: Any) -> riskspark.Results:
    """Run a screening job on the records."""
    exams = records.exams
    defaults: dict[str, Any] = {"end_of_follow_up": END.date(), "intervals": 2, "folds": 0, "engine": "local"}
    return riskspark.screening(
        exams.assign(exam_date=_dates(exams["day"]), capture_end=_dates(exams["last_day"])),
        MODEL,
        diagnoses=records.diagnoses.assign(date=_dates(records.diagnoses["day"])),
        deaths=records.deaths.assign(date=_dates(records.deaths["day"])),
        records={"outcome": outcome},
        **(defaults | keys),
    )


def with_recalls(records: Records, share: float = 0.3, days_later: int = 3) -> Records:
    """A share of the positive screens have their work-up among the exams."""
    recalls = records.exams.query("positive == 1").sample(frac=share, random_state=1)
    recalls = recalls.assign(day=recalls["day"] + days_later)
    died = recalls["person_id"].map(records.deaths.set_index("person_id")["day"])
    return replace(records, exams=pd.concat([records.exams, recalls[~(died < recalls["day"])]]))


def with_rounded_dates(records: Records) -> Records:
    """Each diagnosis is dated on the first of its month."""
    day_of_month = (START + pd.to_timedelta(records.diagnoses["day"], unit="D")).dt.day
    return replace(records, diagnoses=records.diagnoses.assign(day=records.diagnoses["day"] - day_of_month + 1))


def with_diagnoses_between(records: Records, first_day: int, last_day: int) -> Records:
    """The registry of diagnoses covers only a part of the study."""
    return replace(records, diagnoses=records.diagnoses[records.diagnoses["day"].between(first_day, last_day)])


def with_capture_until(records: Records, events: pd.DataFrame) -> Records:
    """Each woman's capture ends on the day of her last row among these."""
    day = records.exams["person_id"].map(events.groupby("person_id")["day"].max())
    return replace(records, exams=records.exams.assign(last_day=np.fmin(records.exams["last_day"], day)))


def until_last_contact(records: Records) -> Records:
    """Capture ends with the last exam, in a third of the women."""
    return with_capture_until(records, records.exams.query("person_id % 3 == 0"))


SOUND = {
    "screen-detected": lambda women, seed: run(simulate(women, seed)),
    "interval cancer, with a steep trend": lambda women, seed: run(
        simulate(women, seed, yearly_trend=0.06), "interval_cancer"
    ),
    "false positives": lambda women, seed: run(simulate(women, seed), "false_positive"),
}
FAULTY = {
    "diagnostic_exams_among_screens": lambda women, seed: run(with_recalls(simulate(women, seed))),
    "diagnosis_before_its_screen": lambda women, seed: run(with_rounded_dates(simulate(women, seed))),
    "capture_ends_with_event": lambda women, seed: run(until_last_contact(simulate(women, seed))),
    "diagnoses_not_captured: the last three years": lambda women, seed: run(
        with_diagnoses_between(simulate(women, seed), 0, STUDY_DAYS - 3 * 365)
    ),
    "diagnoses_not_captured: the first four years": lambda women, seed: run(
        with_diagnoses_between(simulate(women, seed), 4 * 365, STUDY_DAYS)
    ),
    "exams_not_independent": lambda women, seed: run(simulate(women, seed, frailty=1.0), "false_positive"),
    "events_rejected: work-up on the day of the screen": lambda women, seed: run(
        with_recalls(simulate(women, seed), days_later=0), max_rejected=1
    ),
}
