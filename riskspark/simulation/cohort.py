"""A simulated screening cohort whose true hazards are BCRAT's, or depart from them in stated ways."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.special import ndtri

from riskspark.core.arrays import CENSORED, COMPETING, DAYS_PER_YEAR, DISEASE, Floats, Ints
from riskspark.core.errors import JobError
from riskspark.inputs.people import People, Rejections
from riskspark.kernels.hazards import Factored, integrate, time_to_reach
from riskspark.kernels.random import uniform
from riskspark.models.bcrat import Bcrat
from riskspark.models.bcrat.answers import RACES
from riskspark.models.hazards import CohortHazards

CHUNK_ROWS = 250_000
STUDY_YEARS, ENROLMENT_YEARS = 16.0, 15.0
DROP_OUT = 0.06
"""The yearly hazard of leaving the programme."""
SITES = ("central", "coast", "east", "highlands", "islands", "north", "south", "west")
TYPICAL_RELATIVE_RISK = 1.75


@dataclass(frozen=True)
class Truth:
    """How the true hazards differ from BCRAT's. The defaults make BCRAT exactly right."""

    level: float = 1.0
    """Multiplies the cancer hazard."""
    spread: float = 1.0
    """The power of a woman's relative risk, taken about `TYPICAL_RELATIVE_RISK`."""
    first_year: float = 1.0
    """Multiplies the cancer hazard in the year after the negative screen at entry."""
    sites: tuple[float, ...] = (1.0,) * len(SITES)
    """Multiply the cancer hazard at each site."""
    mortality: float = 1.0

    def __str__(self) -> str:
        if self == Truth():
            return "The true hazards are exactly BCRAT's."
        return (
            f"The true cancer hazard is BCRAT's times {self.level:g}, with relative risks (about "
            f"{TYPICAL_RELATIVE_RISK:g}) raised to the power {self.spread:g}, times {self.first_year:g} "
            f"in the first year after the negative screen, times {min(self.sites):g} to {max(self.sites):g} "
            f"by site. Other deaths run at {self.mortality:g} times BCRAT's rates."
        )


SCREENED = Truth(1.15, 0.7, 0.5, (1.0, 0.85, 1.1, 0.9, 1.0, 1.2, 0.95, 1.05), 0.8)


def chunks_of_ids(rows: int, each: int) -> Iterator[Ints]:
    if rows < 1 or rows != int(rows):
        raise JobError(f"rows must be a whole number, 1 or more, not {rows}.")
    return (np.arange(start, min(start + each, int(rows) + 1)) for start in range(1, int(rows) + 1, each))


def cohort_chunks(rows: int, seed: int, truth: Truth) -> Iterator[pa.Table]:
    """Women 1 to `rows`. Each depends on the seed and her id alone, so a smaller cohort is a prefix."""
    return (_women(ids, seed, truth) for ids in chunks_of_ids(rows, CHUNK_ROWS))


def questionnaire(ids: Ints, seed: int) -> tuple[Floats, pa.Array, dict[str, pa.Array]]:
    """Each woman's entry age, site, and answers to BCRAT's questions."""

    def draw(purpose: str) -> Floats:
        return uniform(seed, purpose, ids)

    def choose(purpose: str, *shares: float) -> Ints:
        return np.searchsorted(np.cumsum(shares)[:-1] / sum(shares), draw(purpose))

    entry_age = np.round(40 + 33 * draw("age") ** 1.5, 2)
    site = choose("site", 22, 14, 12, 6, 4, 16, 14, 12)
    biopsies = choose("biopsies", 82, 13, 4, 1)
    menarche = np.clip(np.rint(12.8 + 1.5 * ndtri(draw("menarche"))), 9, 17).astype(np.int64)
    birth = np.clip(np.rint(25 + 5 * ndtri(draw("birth"))), 18, 39).astype(np.int64)
    births = pa.array(birth).cast(pa.string()).to_numpy(zero_copy_only=False)
    hyperplasia = np.where(biopsies > 0, choose("hyperplasia", 62, 8, 30), 0)
    answers = {
        "race": pa.array(RACES).take(choose("race", 76, 7, 4, 2, 3, 2, 1.5, 2, 0.5, 0.5, 1.5)),
        "biopsies": pa.array(biopsies),
        "atypical_hyperplasia": pa.array(["no", "yes", "unknown"]).take(hyperplasia),
        "age_menarche": pa.array(menarche, mask=draw("menarche unknown") < 0.05),
        "age_first_birth": pa.array(np.where(draw("nulliparous") < 0.17, "nulliparous", births), pa.string()),
        "affected_relatives": pa.array(choose("relatives", 83, 15, 2)),
    }
    return entry_age, pa.array(SITES).take(site), answers


def _women(ids: Ints, seed: int, truth: Truth) -> pa.Table:
    entry_age, site, answers = questionnaire(ids, seed)
    people = People(answers, Rejections(len(ids)), entry_age)
    model = CohortHazards(Bcrat().hazards(people), entry_age).factored
    relative = TYPICAL_RELATIVE_RISK * (model.relative / TYPICAL_RELATIVE_RISK) ** truth.spread
    true = model._replace(
        relative=relative
        * truth.level
        * np.array(truth.sites)[pc.index_in(site, pa.array(SITES)).to_numpy(), None],
        competing_relative=model.competing_relative * truth.mortality,
    )
    outcomes = follow_up(true, entry_age, ids, seed, truth.first_year)
    return pa.table({"person_id": ids, "site": site, "entry_age": entry_age, **outcomes, **answers})


def follow_up(
    true: Factored, entry_age: Floats, ids: Ints, seed: int, first_year: float = 1.0
) -> dict[str, Any]:
    draw = partial(uniform, seed, ids=ids)
    potential = _whole_days(STUDY_YEARS - ENROLMENT_YEARS * draw("enrolment"))
    times = np.empty((3, len(ids)))
    times[CENSORED] = np.minimum(potential, -np.log(draw("drop-out")) / DROP_OUT)
    times[DISEASE] = _time_of_cancer(true, entry_age, -np.log(draw("cancer")), first_year)
    times[COMPETING] = time_to_reach(true, entry_age, -np.log(draw("death")), 1)
    followed = np.minimum(_whole_days(times.min(axis=0)), potential)
    return {"follow_up": followed, "event": times.argmin(axis=0), "potential_follow_up": potential}


def _time_of_cancer(hazards: Factored, entry_age: Floats, target: Floats, first_year: float) -> Floats:
    """When the cumulative hazard reaches `target`, if it runs at `first_year` times its rate for a year."""
    in_first_year = integrate(hazards, entry_age, np.ones(len(entry_age)))[0][0]
    early = target < first_year * in_first_year
    return time_to_reach(
        hazards, entry_age, np.where(early, target / first_year, target + (1 - first_year) * in_first_year), 0
    )


def _whole_days(years: Floats) -> Floats:
    return np.round(np.ceil(years * DAYS_PER_YEAR) / DAYS_PER_YEAR, 6)
