"""A simulated screening registry whose per-round risks are known, with the missing values of Sprague's
eTable 5."""

from collections.abc import Iterator
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from scipy.special import expit, logit

from riskspark.core.arrays import DAYS_PER_YEAR, Floats, Ints
from riskspark.core.errors import JobError
from riskspark.inputs.values import years_between
from riskspark.kernels.random import uniform
from riskspark.simulation.cohort import chunks_of_ids

WOMEN, MOST_EXAMS = 50_000, 7
FIRST_DAY, LAST_DAY = 12_418, 18_292
"""1 January 2004 and 31 January 2020."""
RISK = 0.0008
LEVELS = {
    "race": ("white", "asian", "black", "hispanic", "other"),
    "biopsy": ("none", "benign", "atypia"),
    "first_birth": ("under_30", "from_30", "none"),
    "bmi": ("normal", "overweight", "obese", "very_obese"),
    "density": ("fatty", "scattered", "heterogeneous", "extreme"),
}
OUTCOME: dict[str, Any] = {
    "age": 0.03,
    "age_squared": -0.0008,
    "year": 0.02,
    "interval": (0, 0, 0.35, 0.55),
    "family_history": 0.45,
    "postmenopausal": -0.1,
    "false_positive": 0.3,
    "race": (0, 0.25, 0.15, -0.2, 0.1),
    "biopsy": (0, 0.3, 0.9),
    "first_birth": (0, 0.2, 0.2),
    "bmi": (0, 0.1, 0.2, 0.3),
    "density": (0, 0.5, 0.85, 0.95),
}
"""Invented log odds ratios, about the age 55 and the year 2020."""
MISSING = {
    "family_history": 0.034,
    "race": 0.036,
    "density": 0.07,
    "postmenopausal": 0.178,
    "first_birth": 0.236,
    "bmi": 0.29,
}
"""Sprague et al. 2023, eTable 5."""
TRUTH = "The true log odds ratios are in docs/screening.md."


class Registry(NamedTuple):
    rounds: pa.Table
    """The ready exam table."""
    exams: pa.Table
    diagnoses: pa.Table
    deaths: pa.Table


def registry_chunks(rows: int, seed: int, risk: float = RISK, missing: bool = True) -> Iterator[Registry]:
    """With `rows` rounds in all. The dated exams also have each woman's first, which makes no round."""
    chunks_of_ids(rows, WOMEN)
    if not 0 < risk < 0.5:
        raise JobError(f"risk is {risk:g}: give the chance of the outcome at one exam, above 0 and below 0.5.")
    return _chunks(int(rows), seed, risk, missing)


def _chunks(left: int, seed: int, risk: float, missing: bool) -> Iterator[Registry]:
    each = min(WOMEN, left)
    for start in count(1, each):
        yield (registry := _registry(np.arange(start, start + each), seed, risk, missing, left))
        if not (left := left - len(registry.rounds)):
            return


def _dates(days: Floats) -> pa.Array:
    return pa.array(days.astype("datetime64[D]"))


def _factors(ids: Ints, seed: int, age: Floats) -> dict[str, Ints]:
    draw = partial(uniform, seed, ids=ids)

    def choose(purpose: str, *shares: float) -> Ints:
        return np.searchsorted(np.cumsum(shares)[:-1] / sum(shares), draw(purpose))

    bmi = choose("bmi", 42, 30, 16, 12)
    return {
        "family_history": choose("family", 84, 16),
        "race": choose("race", 68, 11, 10, 8, 3),
        "biopsy": choose("biopsy", 78, 20, 2),
        "first_birth": choose("birth", 58, 20, 22),
        "bmi": bmi,
        "density": np.searchsorted(
            [-2.8, -0.1, 2.4], logit(draw("density")) - 0.5 * (bmi - 1) - 0.04 * (age - 52)
        ),
    }


def _registry(ids: Ints, seed: int, risk: float, missing: bool, most: int) -> Registry:
    draw = partial(uniform, seed, ids=ids)
    interval = 1 + np.searchsorted([0.55, 0.88], draw("interval"))
    gap, first = 365.0 * interval + 10, np.floor(FIRST_DAY + (LAST_DAY - FIRST_DAY - 1200) * draw("first"))
    born = first - np.floor(DAYS_PER_YEAR * (39 + 31 * draw("age")))
    room = np.minimum(LAST_DAY, born + 75 * DAYS_PER_YEAR - 2) - first
    planned = np.minimum(1 + (MOST_EXAMS - 1) * draw("exams"), room / gap).astype(np.int64)
    capture = first + planned * gap + np.where(draw("moves away") < 0.9, 370, 1200)
    factors, menopause = _factors(ids, seed, (first - born) / DAYS_PER_YEAR), 51 + 2 * logit(draw("menopause"))

    woman, number = np.divmod(np.arange(len(ids) * MOST_EXAMS), MOST_EXAMS)
    exam_id, day = ids[woman] * 10 + number, first[woman] + number * gap[woman]
    draw, age = partial(uniform, seed, ids=exam_id), np.floor(years_between(born[woman], day))
    recalled = draw("recall") < 0.09
    latest = np.maximum.accumulate(np.where(recalled, day, -1e6).reshape(-1, MOST_EXAMS), axis=1).ravel()
    x: dict[str, Any] = {name: each[woman] for name, each in factors.items()} | {
        "interval": interval[woman],
        "year": day.astype("datetime64[D]").astype("datetime64[Y]").astype(np.int64) + 1970,
        "postmenopausal": 1 * (age >= menopause[woman]),
        "false_positive": 1 * ((number > 0) & (day - np.roll(latest, 1) <= 5 * DAYS_PER_YEAR)),
    }
    terms = x | {"age": age - 55, "age_squared": (age - 55) ** 2, "year": x["year"] - 2020}
    linear = sum(
        np.array(b)[terms[name]] if isinstance(b, tuple) else b * terms[name] for name, b in OUTCOME.items()
    )
    outcome = (number > 0) & (draw("outcome") < expit(logit(risk) - 0.5 + linear))
    other = -5.0 + 0.06 * (age - 55) + np.log(x["interval"]) + 0.2 * x["family_history"]
    competing = (number > 0) & (draw("competing") < expit(other))
    ended = np.cumsum((outcome | competing).reshape(-1, MOST_EXAMS), axis=1).ravel() - (outcome | competing)
    done = (number <= planned[woman]) & (ended == 0)
    done &= np.cumsum(done & (number > 0)) - (number > 0) < most

    # Missing at random: more often in the young, but among cases in the old, which biases complete cases.
    tilt = np.clip((age - 57.5) / 15, -1, 1) * np.where(outcome, 0.9, -0.5)
    columns = {}
    for name, each in x.items():
        blank = draw(f"{name} missing") < missing * MISSING.get(name, 0) * (1 + tilt)
        columns[name] = (
            pa.array(LEVELS[name]).take(pa.array(each, mask=blank))
            if name in LEVELS
            else pa.array(each, mask=blank)
        )
    keys = {"person_id": ids[woman], "exam_id": exam_id}
    captured = years_between(day, capture[woman]) >= x["interval"]
    results = {"outcome": 1 * outcome, "competing": pa.array(1 * competing, mask=~captured)}
    dated = {"exam_date": _dates(day), "birth_date": _dates(born[woman]), "capture_end": _dates(capture[woman])}
    answers = {
        name: each for name, each in columns.items() if name not in ("interval", "year", "false_positive")
    }
    when, dies = day + 40 + np.floor(draw("when") * (365 * x["interval"] - 45)), draw("dies") < 0.4
    known = done & competing & (when <= capture[woman])

    def events(these: Any, days: Floats, kind: str) -> pa.Table:
        return pa.table(
            {"person_id": ids[woman][these], "date": _dates(days[these]), "type": pa.repeat(kind, these.sum())}
        )

    return Registry(
        pa.table(keys | {"age": age.astype(np.int64)} | columns | results).filter(done & (number > 0)),
        pa.table(keys | dated | {"positive": 1 * (outcome | recalled)} | answers).filter(done),
        pa.concat_tables([events(done & outcome, day + 30, "dcis"), events(known & ~dies, when, "invasive")]),
        events(known & dies, when, "death").drop_columns("type"),
    )
