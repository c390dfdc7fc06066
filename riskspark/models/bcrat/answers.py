"""BCRAT's questionnaire, read from NCI's columns and codes or from readable ones."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, Ints
from riskspark.inputs.people import People

COLUMNS = {
    "race": "Race",
    "biopsies": "N_Biop",
    "atypical_hyperplasia": "HypPlas",
    "age_menarche": "AgeMen",
    "age_first_birth": "Age1st",
    "affected_relatives": "N_Rels",
}
"""Readable name: NCI's name."""

RACES = (
    "white",
    "african_american",
    "hispanic_us_born",
    "native_american_or_unknown",
    "hispanic_foreign_born",
    "chinese",
    "japanese",
    "filipino",
    "hawaiian",
    "other_pacific_islander",
    "other_asian",
)
"""NCI's race code is the position here plus one."""
AFRICAN_AMERICAN, HISPANIC_US_BORN, UNKNOWN_RACE, HISPANIC_FOREIGN_BORN, CHINESE = 1, 2, 3, 4, 5

_RACE_VALUES: dict[object, int] = (
    {race: index for index, race in enumerate(RACES)}
    | {"black": AFRICAN_AMERICAN, "native_american": UNKNOWN_RACE, "unknown": UNKNOWN_RACE}
    | {str(index + 1): index for index in range(len(RACES))}
)

UNKNOWN, NO_BIRTHS = 99.0, 98.0
YOUNGEST_MOTHER = 8
CODES = {name: (UNKNOWN, NO_BIRTHS) for pair in COLUMNS.items() for name in pair}


class Answers(NamedTuple):
    """NaN is unknown."""

    race: Ints
    biopsies: Floats
    hyperplasia: Floats
    age_menarche: Floats
    age_first_birth: Floats
    relatives: Floats


def _column(people: People, readable: str) -> str:
    return readable if people.has(readable) else COLUMNS[readable]


def _answer(people: People, readable: str, words: Mapping[str, float]) -> tuple[str, Floats]:
    """A blank is unknown in a readable column. NCI's layout has a code for that, so there it is a fault."""
    column = _column(people, readable)
    numbers = people.number(column, missing=np.nan, words={**words, "unknown": UNKNOWN})
    if column != readable:
        people.reject(np.isnan(numbers), column, "missing: NCI's layout writes 99 for unknown")
    numbers[numbers == UNKNOWN] = np.nan
    if readable != "atypical_hyperplasia":  # where unknown lies between no and yes
        people.note(np.isnan(numbers), f"BCRAT took an unknown {column} as the lowest-risk answer")
    return column, numbers


def _count(people: People, readable: str) -> Floats:
    column, count = _answer(people, readable, {"none": 0, "2+": 2})
    bad = (count < 0) | (count > UNKNOWN) | (count > np.floor(count))
    people.reject(bad, column, "not a count: write a whole number from 0 to 98, or 99 for unknown")
    return count


def read_race(people: People) -> Ints:
    column = _column(people, "race")
    return people.category(column, _RACE_VALUES, missing=UNKNOWN_RACE if column == "race" else None)


def read_answers(people: People) -> Answers:
    race = read_race(people)
    biopsies = _count(people, "biopsies")

    column, hyperplasia = _answer(people, "atypical_hyperplasia", {"no": 0, "yes": 1, "false": 0, "true": 1})
    answered, no_biopsy = ~np.isnan(hyperplasia), ~(biopsies > 0)
    people.reject(answered & ~np.isin(hyperplasia, [0, 1]), column, "write 0 (no), 1 (yes) or 99 (unknown)")
    people.reject(no_biopsy & (hyperplasia == 1), column, "hyperplasia without a biopsy: correct one of them")
    if column == "HypPlas":
        people.reject(no_biopsy & answered, column, "NCI's layout needs 99 here when there is no known biopsy")

    column, menarche = _answer(people, "age_menarche", {})
    people.reject(menarche <= 0, column, "not an age: write 99 for unknown")
    people.reject(menarche > people.entry_age, column, "menarche is after entry: check both; 99 is unknown")

    column, birth = _answer(people, "age_first_birth", {"nulliparous": NO_BIRTHS, "none": NO_BIRTHS})
    checked = np.where((race == AFRICAN_AMERICAN) | (birth == NO_BIRTHS), np.nan, birth)  # that model omits it
    not_an_age = (checked > NO_BIRTHS) | ((checked < YOUNGEST_MOTHER) & np.isnan(menarche))
    people.reject(not_an_age, column, "not an age at first birth: write 98 for no births, 99 for unknown")
    people.reject(checked < menarche, column, "first birth is before menarche: check both; 98 is no births")
    people.reject(checked > people.entry_age, column, "first birth is after entry: give the answer at entry")

    return Answers(race, biopsies, hyperplasia, menarche, birth, _count(people, "affected_relatives"))
