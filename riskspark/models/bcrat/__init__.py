"""The Gail model as NCI's Breast Cancer Risk Assessment Tool has it (BCRA 2.1.2), for all 11 groups.

The published numbers and their sources are in parameters.json.
"""

import json
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.core.settings import Settings
from riskspark.inputs.people import People
from riskspark.models.base import Model
from riskspark.models.bcrat import answers as codes
from riskspark.models.bcrat.answers import Answers, read_answers, read_race
from riskspark.models.hazards import Hazards

AGES = np.arange(20.0, 95.0, 5.0)
"""The edges of the five-year bands, from 20 to 90."""
PERIOD = (AGES[:-1] >= 50).astype(np.int64)
"""Each band's period of relative and attributable risk: 0 under age 50, and 1 from 50."""

WITHOUT_HYPERPLASIA = 0.93
"""The relative risk of a woman whose biopsies showed no atypical hyperplasia."""
WITH_HYPERPLASIA = 1.82
"""The relative risk of a woman with atypical hyperplasia in a biopsy."""


class Bcrat(Model):
    """The hazard of invasive breast cancer, and of death from other causes, from age 20 to 90.

        hazard of breast cancer = incidence * (1 - attributable risk) * relative risk

    The incidence, the attributable risk and the mortality are those of a woman's group and age.
    """

    class Keys(Settings):
        """The model type `bcrat` has no keys."""

    name = "bcrat"
    columns = tuple(codes.COLUMNS.items())
    special_codes = codes.CODES

    def __init__(self, keys: Keys | None = None, folder: Path | None = None) -> None:
        """Take the arguments that every type in the catalogue is built from, though it needs neither."""

    def describe(self) -> dict[str, Any]:
        """Return the version of the parameters, for the table `runs`."""
        return {"type": "bcrat", "parameters": "BCRA 2.1.2"}

    def hazards(self, people: People) -> Hazards:
        """Return each woman's hazards, from her group and her answers."""
        answers = read_answers(people)
        return Hazards(
            AGES,
            disease=parameter("incidence") * parameter("one_minus_attributable_risk")[:, PERIOD],
            competing=parameter("mortality"),
            stratum=answers.race,
            relative=relative_risks(answers),
            period=PERIOD,
        )

    def average_hazards(self, people: People) -> Hazards:
        """Return the hazards of an average woman of each woman's group."""
        return Hazards(
            AGES,
            disease=parameter("average_incidence"),
            competing=parameter("average_mortality"),
            stratum=read_race(people),
        )


@cache
def parameter(*path: str) -> Floats:
    """Return one published parameter, with a row for each group in the order of NCI's race codes."""
    groups = json.loads((files(__name__) / "parameters.json").read_text(encoding="utf-8"))["groups"]
    rows = [groups[race] for race in codes.RACES]
    for key in path:
        rows = [row[key] for row in rows]
    return np.array(rows, dtype=np.float64)


class Categories(NamedTuple):
    """The model's four ordinal risk factors, each from 0 for the lowest risk."""

    biopsies: Ints
    menarche: Ints
    first_birth: Ints
    relatives: Ints


def categories(answers: Answers) -> Categories:
    """Return each woman's categories. An unknown answer, NaN, falls in category 0.

        factor        0           1           2                    3
        biopsies      none        1           2 or more
        menarche      from 14     12 or 13    under 12
        first birth   under 20    20 to 24    25 to 29, or none    from 30
        relatives     none        1           2 or more

    Some groups differ:

    - African American: menarche stops at category 1, and first birth is left out.
    - Hispanic: biopsies and relatives stop at category 1. First birth is 1 from 20 to 29, and 2 from 30 or
      with none. Menarche is left out for those born in the US.
    - Asian and Pacific Islander: relatives stop at category 1.
    """
    race = answers.race
    black = race == codes.AFRICAN_AMERICAN
    hispanic = (race == codes.HISPANIC_US_BORN) | (race == codes.HISPANIC_FOREIGN_BORN)
    asian = race >= codes.CHINESE

    biopsies = _count_passed(answers.biopsies >= 1, (answers.biopsies >= 2) & ~hispanic)

    menarche = _count_passed(answers.age_menarche < 14, (answers.age_menarche < 12) & ~black)
    menarche[race == codes.HISPANIC_US_BORN] = 0

    birth_age = answers.age_first_birth  # The code for no births is above every threshold.
    has_births = birth_age != codes.NO_BIRTHS
    first_birth = _count_passed(
        birth_age >= 20,
        (birth_age >= 25) & ~hispanic,
        (birth_age >= 30) & (hispanic | has_births),
    )
    first_birth[black] = 0

    relatives = _count_passed(answers.relatives >= 1, (answers.relatives >= 2) & ~hispanic & ~asian)
    return Categories(biopsies, menarche, first_birth, relatives)


def relative_risks(answers: Answers) -> Floats:
    """Return each woman's relative risk under age 50 and from 50, as [woman, period].

    Its log is linear in the four categories and in first birth times relatives. From 50, biopsies have a
    second coefficient. What a biopsy showed, if it is known, multiplies both.
    """
    category = categories(answers)

    def beta(term: str) -> Floats:
        return parameter("log_relative_risk", term)[answers.race]

    hyperplasia_factor = np.select(
        [category.biopsies == 0, answers.hyperplasia == 0, answers.hyperplasia == 1],
        [1.0, WITHOUT_HYPERPLASIA, WITH_HYPERPLASIA],
        default=1.0,
    )
    under_50 = hyperplasia_factor * np.exp(
        category.biopsies * beta("biopsies")
        + category.menarche * beta("menarche")
        + category.first_birth * beta("first_birth")
        + category.relatives * beta("relatives")
        + category.first_birth * category.relatives * beta("first_birth_by_relatives")
    )
    from_50 = under_50 * np.exp(category.biopsies * beta("biopsies_from_50"))
    return np.stack([under_50, from_50], axis=1)


def _count_passed(*thresholds: Mask) -> Ints:
    """Return how many of the thresholds each woman has passed."""
    return np.sum(thresholds, axis=0)
