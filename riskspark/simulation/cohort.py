"""A simulated screening cohort whose true hazards are BCRAT's, or depart from them in stated ways.

The frequencies of the risk factors are invented.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import CENSORED, COMPETING, DAYS_PER_YEAR, DISEASE, Floats, Ints
from riskspark.inputs.people import People, Rejections
from riskspark.kernels.hazards import Factored, integrate, time_to_reach
from riskspark.models.bcrat import Bcrat
from riskspark.models.bcrat.answers import RACES
from riskspark.models.hazards import CohortHazards
from riskspark.simulation.draws import Draws, chunks_of_ids

CHUNK_ROWS = 250_000
STUDY_YEARS = 16.0
ENROLMENT_YEARS = 15.0
"""Women enter at an even rate over this many years from the start of the study."""
DROP_OUT = 0.06
"""The yearly hazard of leaving the programme."""
SITES = ("central", "coast", "east", "highlands", "islands", "north", "south", "west")
TYPICAL_RELATIVE_RISK = 1.75

_SITE_PERCENTS = (22, 14, 12, 6, 4, 16, 14, 12)
_RACE_PERCENTS = (76, 7, 4, 2, 3, 2, 1.5, 2, 0.5, 0.5, 1.5)
_CANCER, _DEATH = range(2)
"""The places of the two causes among a model's hazards."""


@dataclass(frozen=True)
class Truth:
    """How the true hazards differ from BCRAT's. The defaults make BCRAT exactly right.

    Where BCRAT's cancer hazard is h(t) r for a woman's relative risk r, and r0 is `TYPICAL_RELATIVE_RISK`, her
    true hazard is h(t) r0 (r / r0)^spread, times `level`, her site's factor, and for one year `first_year`.
    """

    level: float = 1.0
    """The factor for the cancer hazard of everyone."""
    spread: float = 1.0
    """The power of a woman's relative risk. Below 1, BCRAT spreads risks too far."""
    first_year: float = 1.0
    """The factor for the cancer hazard in the year after the negative screen at entry."""
    sites: tuple[float, ...] = (1.0,) * len(SITES)
    """The factor for the cancer hazard at each of `SITES`."""
    mortality: float = 1.0
    """The factor for the hazard of other deaths."""

    def __str__(self) -> str:
        if self == Truth():
            return "The true hazards are exactly BCRAT's."
        return (
            f"The true cancer hazard is BCRAT's times {self.level:g}, "
            f"with relative risks (about {TYPICAL_RELATIVE_RISK:g}) raised to the power {self.spread:g}, "
            f"times {self.first_year:g} in the first year after the negative screen, "
            f"times {min(self.sites):g} to {max(self.sites):g} by site. "
            f"Other deaths run at {self.mortality:g} times BCRAT's rates."
        )


SCREENED = Truth(
    level=1.15, spread=0.7, first_year=0.5, sites=(1.0, 0.85, 1.1, 0.9, 1.0, 1.2, 0.95, 1.05), mortality=0.8
)
"""The truth of the default cohort, in which a validation has something to find."""


class Entrants(NamedTuple):
    """What is known of each woman at her entry."""

    entry_age: Floats
    site: Ints
    """Her place in `SITES`."""
    answers: dict[str, pa.Array]
    """Her answers to BCRAT's questions, by column."""

    def columns(self) -> dict[str, pa.Array]:
        """Return the cohort's columns `site` and `entry_age`."""
        return {"site": pa.array(SITES).take(self.site), "entry_age": pa.array(self.entry_age)}


class Outcomes(NamedTuple):
    """How each woman's follow-up ends. The fields are columns of the cohort."""

    follow_up: Floats
    event: Ints
    potential_follow_up: Floats
    """The years from her entry to the end of the study."""


def cohort_chunks(rows: int, seed: int, truth: Truth, chunk_rows: int = CHUNK_ROWS) -> Iterator[pa.Table]:
    """Simulate women 1 to `rows`. Each depends on the seed and her id alone, whatever `rows` is."""
    return (_women(Draws(seed, ids), truth) for ids in chunks_of_ids(rows, chunk_rows))


def _women(draws: Draws, truth: Truth) -> pa.Table:
    """Simulate one chunk of the cohort."""
    entrants = draw_entrants(draws)
    people = People(entrants.answers, Rejections(len(draws.ids)), entrants.entry_age)
    bcrat = CohortHazards(Bcrat().hazards(people), entrants.entry_age).factored

    relative_risk = TYPICAL_RELATIVE_RISK * (bcrat.relatives[_CANCER] / TYPICAL_RELATIVE_RISK) ** truth.spread
    site_factor = np.array(truth.sites)[entrants.site, None]
    true_hazards = bcrat.with_relative(_CANCER, relative_risk * truth.level * site_factor)
    true_hazards = true_hazards.with_relative(_DEATH, bcrat.relatives[_DEATH] * truth.mortality)

    outcomes = draw_outcomes(draws, true_hazards, entrants.entry_age, truth.first_year)
    return pa.table({"person_id": draws.ids, **entrants.columns(), **outcomes._asdict(), **entrants.answers})


def draw_entrants(draws: Draws) -> Entrants:
    """Draw each woman's age at entry, from 40 to 73 and more often young; her site; and her answers."""
    entry_age = np.round(40 + 33 * draws.uniform("age") ** 1.5, 2)
    biopsies = draws.category("biopsies", (82, 13, 4, 1))
    hyperplasia = np.where(biopsies > 0, draws.category("hyperplasia", (62, 8, 30)), 0)
    menarche = np.rint(12.8 + 1.5 * draws.normal("menarche")).clip(9, 17).astype(np.int64)
    first_birth = np.rint(25 + 5 * draws.normal("birth")).clip(18, 39).astype(np.int64)
    first_birth_text = pa.array(first_birth).cast(pa.string()).to_numpy(zero_copy_only=False)
    is_nulliparous = draws.uniform("nulliparous") < 0.17
    answers = {
        "race": pa.array(RACES).take(draws.category("race", _RACE_PERCENTS)),
        "biopsies": pa.array(biopsies),
        "atypical_hyperplasia": pa.array(["no", "yes", "unknown"]).take(hyperplasia),
        "age_menarche": pa.array(menarche, mask=draws.uniform("menarche unknown") < 0.05),
        "age_first_birth": pa.array(np.where(is_nulliparous, "nulliparous", first_birth_text), pa.string()),
        "affected_relatives": pa.array(draws.category("relatives", (83, 15, 2))),
    }
    return Entrants(entry_age, draws.category("site", _SITE_PERCENTS), answers)


def draw_outcomes(draws: Draws, hazards: Factored, entry_age: Floats, first_year: float = 1.0) -> Outcomes:
    """Draw independent times of censoring, cancer and death. The earliest ends a woman's follow-up.

    An event comes when its cumulative hazard reaches an exponential draw. `first_year` multiplies the hazard of
    cancer in the first year after entry.
    """
    potential = _rounded_up_to_days(STUDY_YEARS - ENROLMENT_YEARS * draws.uniform("enrolment"))
    times = np.empty((3, len(entry_age)))  # each event's code is its row
    times[CENSORED] = np.minimum(potential, draws.exponential("drop-out") / DROP_OUT)
    times[DISEASE] = _time_of_cancer(hazards, entry_age, draws.exponential("cancer"), first_year)
    times[COMPETING] = time_to_reach(hazards, entry_age, draws.exponential("death"), _DEATH)
    follow_up = np.minimum(_rounded_up_to_days(times.min(axis=0)), potential)
    return Outcomes(follow_up, times.argmin(axis=0), potential)


def _time_of_cancer(hazards: Factored, entry_age: Floats, target: Floats, first_year: float) -> Floats:
    """Return when the cumulative hazard reaches `target`, if it runs at `first_year` times its rate for a year.

    With H the unchanged cumulative hazard, the changed one is first_year H(t) up to t = 1, and from then on
    H(t) - (1 - first_year) H(1). So the target is moved to the value that H has at that time.
    """
    after_one_year = integrate(hazards, entry_age, np.ones(len(entry_age))).cumulative_hazard[_CANCER]
    is_in_first_year = target < first_year * after_one_year
    moved_target = np.where(is_in_first_year, target / first_year, target + (1 - first_year) * after_one_year)
    return time_to_reach(hazards, entry_age, moved_target, _CANCER)


def _rounded_up_to_days(years: Floats) -> Floats:
    """Round years up to whole days, and keep six decimals."""
    return np.round(np.ceil(years * DAYS_PER_YEAR) / DAYS_PER_YEAR, 6)
