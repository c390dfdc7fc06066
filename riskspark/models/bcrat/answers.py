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
"""NCI's name for each column, by its readable name."""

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
AFRICAN_AMERICAN = RACES.index("african_american")
HISPANIC_US_BORN = RACES.index("hispanic_us_born")
UNKNOWN_RACE = RACES.index("native_american_or_unknown")
HISPANIC_FOREIGN_BORN = RACES.index("hispanic_foreign_born")
CHINESE = RACES.index("chinese")
"""The first of the Asian and Pacific Islander groups."""

_RACE_BY_VALUE: dict[object, int] = (
    {race: index for index, race in enumerate(RACES)}
    | {"black": AFRICAN_AMERICAN, "native_american": UNKNOWN_RACE, "unknown": UNKNOWN_RACE}
    | {str(index + 1): index for index in range(len(RACES))}
)

UNKNOWN = 99.0
"""NCI's code for an unknown answer."""
NO_BIRTHS = 98.0
"""NCI's code for the age at first birth of a woman who has had none."""
CODES = dict.fromkeys([*COLUMNS, *COLUMNS.values()], (UNKNOWN, NO_BIRTHS))
"""The numbers that are codes, for each column under either of its names."""

YOUNGEST_MOTHER = 8
"""A first birth before this age is taken for a mistake, where there is no menarche to check it against."""


class Answers(NamedTuple):
    """Each woman's answers. NaN is unknown."""

    race: Ints
    """Her position in `RACES`."""
    biopsies: Floats
    hyperplasia: Floats
    """1 if a biopsy showed atypical hyperplasia, and 0 if none did."""
    age_menarche: Floats
    age_first_birth: Floats
    """Her age in years, or `NO_BIRTHS`."""
    relatives: Floats
    """Her first-degree relatives with breast cancer."""


def read_answers(people: People) -> Answers:
    """Read the questionnaire, and reject the rows whose answers are impossible or contradict each other."""
    race = read_race(people)
    biopsies = _read_count(people, "biopsies")
    hyperplasia = _read_hyperplasia(people, biopsies)
    age_menarche = _read_age_menarche(people)
    age_first_birth = _read_age_first_birth(people, race, age_menarche)
    relatives = _read_count(people, "affected_relatives")
    return Answers(race, biopsies, hyperplasia, age_menarche, age_first_birth, relatives)


def read_race(people: People) -> Ints:
    """Return each woman's position in `RACES`. A blank is unknown, except in NCI's column."""
    column = _column(people, "race")
    return people.category(column, _RACE_BY_VALUE, missing=UNKNOWN_RACE if column == "race" else None)


def _read_count(people: People, question: str) -> Floats:
    """Read a number of biopsies or of relatives."""
    count = _read_number(people, question, words={"none": 0, "2+": 2})
    not_a_count = (count < 0) | (count > UNKNOWN) | (count > np.floor(count))
    reason = "not a count: write a whole number from 0 to 98, or 99 for unknown"
    people.reject(not_a_count, _column(people, question), reason)
    return count


def _read_hyperplasia(people: People, biopsies: Floats) -> Floats:
    """Read what the biopsies showed, which only a woman with a biopsy can know."""
    column = _column(people, "atypical_hyperplasia")
    hyperplasia = _read_number(people, "atypical_hyperplasia", words={"no": 0, "yes": 1, "false": 0, "true": 1})
    answered = ~np.isnan(hyperplasia)
    no_biopsy = ~(biopsies > 0)
    people.reject(answered & ~np.isin(hyperplasia, [0, 1]), column, "write 0 (no), 1 (yes) or 99 (unknown)")
    people.reject(no_biopsy & (hyperplasia == 1), column, "hyperplasia without a biopsy: correct one of them")
    if column == "HypPlas":
        people.reject(no_biopsy & answered, column, "NCI's layout needs 99 here when there is no known biopsy")
    return hyperplasia


def _read_age_menarche(people: People) -> Floats:
    """Read the age at menarche, which cannot be after entry."""
    column = _column(people, "age_menarche")
    age = _read_number(people, "age_menarche", words={})
    people.reject(age <= 0, column, "not an age: write 99 for unknown")
    people.reject(age > people.entry_age, column, "menarche is after entry: check both; 99 is unknown")
    return age


def _read_age_first_birth(people: People, race: Ints, age_menarche: Floats) -> Floats:
    """Read the age at first birth, which lies between menarche and entry.

    The model for African American women leaves this answer out, so theirs is not checked.
    """
    column = _column(people, "age_first_birth")
    answer = _read_number(people, "age_first_birth", words={"nulliparous": NO_BIRTHS, "none": NO_BIRTHS})
    age = np.where((race == AFRICAN_AMERICAN) | (answer == NO_BIRTHS), np.nan, answer)
    not_an_age = (age > NO_BIRTHS) | ((age < YOUNGEST_MOTHER) & np.isnan(age_menarche))
    people.reject(not_an_age, column, "not an age at first birth: write 98 for no births, 99 for unknown")
    people.reject(age < age_menarche, column, "first birth is before menarche: check both; 98 is no births")
    people.reject(age > people.entry_age, column, "first birth is after entry: give the answer at entry")
    return answer


def _read_number(people: People, question: str, words: Mapping[str, float]) -> Floats:
    """Read one answer, with NaN for unknown.

    A blank is unknown in a readable column. NCI's layout has a code for that, so there it rejects the row.
    """
    column = _column(people, question)
    numbers = people.number(column, missing=np.nan, words={**words, "unknown": UNKNOWN})
    if column != question:
        people.reject(np.isnan(numbers), column, "missing: NCI's layout writes 99 for unknown")
    numbers[numbers == UNKNOWN] = np.nan
    if question != "atypical_hyperplasia":  # There, unknown lies between no and yes.
        people.note(np.isnan(numbers), f"BCRAT took an unknown {column} as the lowest-risk answer")
    return numbers


def _column(people: People, question: str) -> str:
    """Return the name under which the input has a question: the readable one, or else NCI's."""
    return question if people.has(question) else COLUMNS[question]
