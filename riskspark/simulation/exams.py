"""A simulated screening registry whose risks at each exam are known.

Each woman has a first exam, and then comes back at a fixed interval. Every exam but her first is a round, at
which she may have the outcome, a competing event, or both; either ends her screening. Covariates are then made
missing in the shares of Sprague et al. 2023, eTable 5. Everything else is invented. Dates are days since 1970.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy.special import expit, logit

from riskspark.core.arrays import DAYS_PER_YEAR, Floats, Ints, Mask
from riskspark.core.errors import JobError
from riskspark.inputs.values import years_between
from riskspark.simulation.draws import Draws, checked_rows

CHUNK_WOMEN = 50_000
MOST_EXAMS = 7
FIRST_DAY = 12_418
LAST_DAY = 18_292
"""The registry runs from 1 January 2004 to 31 January 2020."""
RISK = 0.0008
"""The default `risk`, which is about the chance of the outcome at a low-risk exam."""
LEVELS = {
    "race": ("white", "asian", "black", "hispanic", "other"),
    "biopsy": ("none", "benign", "atypia"),
    "first_birth": ("under_30", "from_30", "none"),
    "bmi": ("normal", "overweight", "obese", "very_obese"),
    "density": ("fatty", "scattered", "heterogeneous", "extreme"),
}
OUTCOME: dict[str, float | tuple[float, ...]] = {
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
"""The outcome's true log odds ratios. A tuple has one for each level, or for 0 to 3 years of interval."""
MISSING = {
    "family_history": 0.034,
    "race": 0.036,
    "density": 0.07,
    "postmenopausal": 0.178,
    "first_birth": 0.236,
    "bmi": 0.29,
}
"""The share of each covariate that is missing."""
TRUTH = "The true log odds ratios are in docs/guides/simulated-data.md."

_REFERENCE_AGE = 55
_REFERENCE_YEAR = 2020
"""The terms for age and year are differences from these."""
_OLDEST_AT_AN_EXAM = 75
_CHANCE_OF_RECALL = 0.09
_YEARS_OF_FALSE_POSITIVE = 5
"""An earlier recall counts as a false positive for this long."""
_LONG_AGO = -1e6
_DERIVED_FROM_DATES = ("interval", "year", "false_positive")
"""The covariates that dated exams lack, because a job works them out."""


class Registry(NamedTuple):
    """The same registry in two forms: as a ready table of rounds, and as three tables of dated records."""

    rounds: pa.Table
    exams: pa.Table
    """The dated exams. They include each woman's first, which makes no round."""
    diagnoses: pa.Table
    deaths: pa.Table


class _Women(NamedTuple):
    """What stays the same over each woman's exams."""

    born: Floats
    first_exam: Floats
    interval: Ints
    """The whole years from one of her exams to the next."""
    days_between_exams: Floats
    planned_rounds: Ints
    """The rounds that she has if no event comes first."""
    capture_end: Floats
    """The last day on which the registry would hear of her diagnosis or death."""
    age_at_menopause: Floats
    factors: dict[str, Ints]


class _Exams(NamedTuple):
    """`MOST_EXAMS` exams for each woman, one after another, whether or not they take place."""

    woman: Ints
    """Her position in the chunk."""
    number: Ints
    """Her first exam is number 0."""
    person_id: Ints
    exam_id: Ints
    day: Floats
    age: Floats
    """Her age in whole years."""
    is_recalled: Mask
    covariates: dict[str, Ints]


class _Events(NamedTuple):
    """Whether each exam has the outcome, and whether a competing event follows it."""

    outcome: Mask
    competing: Mask


def registry_chunks(rows: int, seed: int, risk: float = RISK, missing: bool = True) -> Iterator[Registry]:
    """Simulate a registry with `rows` rounds in all. Wrong arguments are refused before the first chunk."""
    rounds = checked_rows(rows)
    if not 0 < risk < 0.5:
        raise JobError(f"risk is {risk:g}: give the chance of the outcome at one exam, above 0 and below 0.5.")
    return _chunks(rounds, seed, risk, missing)


def _chunks(rounds_left: int, seed: int, risk: float, missing: bool) -> Iterator[Registry]:
    """Add women until they have had this many rounds."""
    ids = np.arange(1, min(CHUNK_WOMEN, rounds_left) + 1)
    while rounds_left:
        registry = _registry(Draws(seed, ids), risk, missing, rounds_left)
        yield registry
        rounds_left -= len(registry.rounds)
        ids = ids + len(ids)


def _registry(draws: Draws, risk: float, missing: bool, most_rounds: int) -> Registry:
    """Simulate the exams of one chunk of women."""
    women = _draw_women(draws)
    exams = _draw_exams(draws, women)
    exam_draws = Draws(draws.seed, exams.exam_id)
    events = _draw_events(exam_draws, exams, risk)
    takes_place = _takes_place(women, exams, events, most_rounds)
    covariates = _recorded_covariates(exam_draws, exams, events, missing)

    rounds = _rounds_table(women, exams, events, covariates).filter(takes_place & (exams.number > 0))
    dated_exams = _exams_table(women, exams, events, covariates).filter(takes_place)

    # The outcome is diagnosed 30 days after its exam. A competing event comes later, before the next exam.
    days_of_interval = 365 * exams.covariates["interval"]
    competing_day = exams.day + 40 + np.floor(exam_draws.uniform("when") * (days_of_interval - 45))
    is_captured = takes_place & events.competing & (competing_day <= women.capture_end[exams.woman])
    is_death = exam_draws.uniform("dies") < 0.4
    in_situ = _events_table(exams, takes_place & events.outcome, exams.day + 30, "dcis")
    invasive = _events_table(exams, is_captured & ~is_death, competing_day, "invasive")
    deaths = _events_table(exams, is_captured & is_death, competing_day, "death").drop_columns("type")
    return Registry(rounds, dated_exams, pa.concat_tables([in_situ, invasive]), deaths)


def _draw_women(draws: Draws) -> _Women:
    """Draw each woman's schedule and her lasting risk factors. She is 39 to 70 at her first exam."""
    interval = 1 + draws.category("interval", (55, 33, 12))
    days_between_exams = 365.0 * interval + 10
    days_of_enrolment = LAST_DAY - FIRST_DAY - 1200  # which leaves time for one round at the longest interval
    first_exam = np.floor(FIRST_DAY + days_of_enrolment * draws.uniform("first"))
    born = first_exam - np.floor(DAYS_PER_YEAR * (39 + 31 * draws.uniform("age")))

    last_possible_day = np.minimum(LAST_DAY, born + _OLDEST_AT_AN_EXAM * DAYS_PER_YEAR - 2)
    possible_rounds = (last_possible_day - first_exam) / days_between_exams
    intended_rounds = 1 + (MOST_EXAMS - 1) * draws.uniform("exams")
    planned_rounds = np.minimum(intended_rounds, possible_rounds).astype(np.int64)
    days_captured_after = np.where(draws.uniform("moves away") < 0.9, 370, 1200)
    return _Women(
        born=born,
        first_exam=first_exam,
        interval=interval,
        days_between_exams=days_between_exams,
        planned_rounds=planned_rounds,
        capture_end=first_exam + planned_rounds * days_between_exams + days_captured_after,
        age_at_menopause=51 + 2 * draws.logistic("menopause"),
        factors=_draw_factors(draws, (first_exam - born) / DAYS_PER_YEAR),
    )


def _draw_factors(draws: Draws, age: Floats) -> dict[str, Ints]:
    """Draw the lasting risk factors. Density falls with BMI and age, by a proportional odds model."""
    bmi = draws.category("bmi", (42, 30, 16, 12))
    latent_density = draws.logistic("density") - 0.5 * (bmi - 1) - 0.04 * (age - 52)
    return {
        "family_history": draws.category("family", (84, 16)),
        "race": draws.category("race", (68, 11, 10, 8, 3)),
        "biopsy": draws.category("biopsy", (78, 20, 2)),
        "first_birth": draws.category("birth", (58, 20, 22)),
        "bmi": bmi,
        "density": np.searchsorted([-2.8, -0.1, 2.4], latent_density),
    }


def _draw_exams(draws: Draws, women: _Women) -> _Exams:
    """Lay out each woman's exams, and draw her recalls."""
    woman, number = np.divmod(np.arange(len(draws.ids) * MOST_EXAMS), MOST_EXAMS)
    person_id = draws.ids[woman]
    exam_id = person_id * 10 + number
    day = women.first_exam[woman] + number * women.days_between_exams[woman]
    age = np.floor(years_between(women.born[woman], day))

    is_recalled = Draws(draws.seed, exam_id).uniform("recall") < _CHANCE_OF_RECALL
    latest_recall = np.maximum.accumulate(_by_woman(np.where(is_recalled, day, _LONG_AGO)), axis=1).ravel()
    days_since_earlier_recall = day - np.roll(latest_recall, 1)
    had_false_positive = (number > 0) & (days_since_earlier_recall <= _YEARS_OF_FALSE_POSITIVE * DAYS_PER_YEAR)

    covariates = {name: factor[woman] for name, factor in women.factors.items()}
    covariates["interval"] = women.interval[woman]
    covariates["year"] = day.astype("datetime64[D]").astype("datetime64[Y]").astype(np.int64) + 1970
    covariates["postmenopausal"] = (age >= women.age_at_menopause[woman]).astype(np.int64)
    covariates["false_positive"] = had_false_positive.astype(np.int64)
    return _Exams(woman, number, person_id, exam_id, day, age, is_recalled, covariates)


def _draw_events(draws: Draws, exams: _Exams, risk: float) -> _Events:
    """Draw the outcome and the competing event at each round, from two independent logistic models."""
    covariates = exams.covariates
    age = exams.age - _REFERENCE_AGE
    terms: dict[str, np.ndarray] = {
        **covariates,
        "age": age,
        "age_squared": age**2,
        "year": covariates["year"] - _REFERENCE_YEAR,
    }
    log_odds_ratio = np.zeros(len(age))
    for name, effect in OUTCOME.items():
        log_odds_ratio += np.array(effect)[terms[name]] if isinstance(effect, tuple) else effect * terms[name]
    log_odds_of_outcome = logit(risk) - 0.5 + log_odds_ratio
    log_odds_of_competing = (
        -5.0 + 0.06 * age + np.log(covariates["interval"]) + 0.2 * covariates["family_history"]
    )

    is_round = exams.number > 0
    return _Events(
        outcome=is_round & (draws.uniform("outcome") < expit(log_odds_of_outcome)),
        competing=is_round & (draws.uniform("competing") < expit(log_odds_of_competing)),
    )


def _takes_place(women: _Women, exams: _Exams, events: _Events, most_rounds: int) -> Mask:
    """Return which exams take place: those planned, up to a woman's first event and `most_rounds` in all."""
    has_event = events.outcome | events.competing
    earlier_events = np.cumsum(_by_woman(has_event), axis=1).ravel() - has_event
    attends = (exams.number <= women.planned_rounds[exams.woman]) & (earlier_events == 0)
    makes_a_round = attends & (exams.number > 0)
    earlier_rounds = np.cumsum(makes_a_round) - makes_a_round
    return attends & (earlier_rounds < most_rounds)


def _recorded_covariates(draws: Draws, exams: _Exams, events: _Events, missing: bool) -> dict[str, pa.Array]:
    """Return the covariates as columns, with their missing values if `missing` is true.

    Values are missing at random: more often in the young, but among cases more often in the old. That biases an
    analysis of complete cases.
    """
    tilt = np.clip((exams.age - 57.5) / 15, -1, 1) * np.where(events.outcome, 0.9, -0.5)
    columns = {}
    for name, codes in exams.covariates.items():
        is_blank = None
        if missing and name in MISSING:
            is_blank = draws.uniform(f"{name} missing") < MISSING[name] * (1 + tilt)
        column = pa.array(codes, mask=is_blank)
        columns[name] = pa.array(LEVELS[name]).take(column) if name in LEVELS else column
    return columns


def _rounds_table(women: _Women, exams: _Exams, events: _Events, covariates: dict[str, pa.Array]) -> pa.Table:
    """Return every exam as a round. Its competing event is blank unless capture covers the whole interval."""
    years_captured = years_between(exams.day, women.capture_end[exams.woman])
    is_covered = years_captured >= exams.covariates["interval"]
    return pa.table(
        {
            "person_id": exams.person_id,
            "exam_id": exams.exam_id,
            "age": exams.age.astype(np.int64),
            **covariates,
            "outcome": events.outcome.astype(np.int64),
            "competing": pa.array(events.competing.astype(np.int64), mask=~is_covered),
        }
    )


def _exams_table(women: _Women, exams: _Exams, events: _Events, covariates: dict[str, pa.Array]) -> pa.Table:
    """Return every exam as a dated record."""
    answers = {name: column for name, column in covariates.items() if name not in _DERIVED_FROM_DATES}
    return pa.table(
        {
            "person_id": exams.person_id,
            "exam_id": exams.exam_id,
            "exam_date": _dates(exams.day),
            "birth_date": _dates(women.born[exams.woman]),
            "capture_end": _dates(women.capture_end[exams.woman]),
            "positive": (events.outcome | exams.is_recalled).astype(np.int64),
            **answers,
        }
    )


def _events_table(exams: _Exams, has_event: Mask, day: Floats, kind: str) -> pa.Table:
    """Return a dated record of this kind for each exam that has the event."""
    return pa.table(
        {
            "person_id": exams.person_id[has_event],
            "date": _dates(day[has_event]),
            "type": pa.repeat(kind, has_event.sum()),
        }
    )


def _by_woman(of_exams: np.ndarray) -> np.ndarray:
    """Return a value of each exam as [woman, exam]."""
    return of_exams.reshape(-1, MOST_EXAMS)


def _dates(days: Floats) -> pa.Array:
    return pa.array(days.astype("datetime64[D]"))
