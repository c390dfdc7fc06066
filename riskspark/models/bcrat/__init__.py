"""The Gail model as NCI's Breast Cancer Risk Assessment Tool has it (BCRA 2.1.2), for all 11 groups."""

import json
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from riskspark.core.arrays import Floats, Ints
from riskspark.core.settings import Settings
from riskspark.inputs.people import People
from riskspark.models.base import Model
from riskspark.models.bcrat import answers as codes
from riskspark.models.bcrat.answers import Answers, read_answers, read_race
from riskspark.models.hazards import Hazards

AGES = np.arange(20.0, 95.0, 5.0)
FROM_50 = (AGES[:-1] >= 50).astype(np.int64)
WITHOUT_HYPERPLASIA, WITH_HYPERPLASIA = 0.93, 1.82


@cache
def parameter(*path: str) -> Floats:
    """One published parameter, with a row for each group in the order of NCI's race codes."""
    groups = json.loads((files(__name__) / "parameters.json").read_text(encoding="utf-8"))["groups"]
    rows = [groups[race] for race in codes.RACES]
    for key in path:
        rows = [row[key] for row in rows]
    return np.array(rows, dtype=np.float64)


class Bcrat(Model):
    class Keys(Settings):
        pass

    name = "bcrat"
    columns = tuple(codes.COLUMNS.items())
    special_codes = codes.CODES

    def __init__(self, keys: Keys | None = None, folder: Path | None = None) -> None:
        pass

    def describe(self) -> dict[str, Any]:
        return {"type": "bcrat", "parameters": "BCRA 2.1.2"}

    def hazards(self, people: People) -> Hazards:
        answers = read_answers(people)
        return Hazards(
            AGES,
            parameter("incidence") * parameter("one_minus_attributable_risk")[:, FROM_50],
            parameter("mortality"),
            stratum=answers.race,
            relative=relative_risks(answers),
            period=FROM_50,
        )

    def average_hazards(self, people: People) -> Hazards:
        rates = parameter("average_incidence"), parameter("average_mortality")
        return Hazards(AGES, *rates, stratum=read_race(people))


def categories(answers: Answers) -> tuple[Ints, Ints, Ints, Ints]:
    """The model's four ordinal scores. An unknown answer, NaN, falls in the lowest-risk category."""
    race, birth = answers.race, answers.age_first_birth
    black = race == codes.AFRICAN_AMERICAN
    hispanic = (race == codes.HISPANIC_US_BORN) | (race == codes.HISPANIC_FOREIGN_BORN)
    asian = race >= codes.CHINESE
    no_births = birth == codes.NO_BIRTHS

    def passed(*thresholds: np.ndarray) -> Ints:
        return np.sum(thresholds, axis=0)

    biopsies = passed(answers.biopsies >= 1, (answers.biopsies >= 2) & ~hispanic)
    menarche = passed(answers.age_menarche < 14, (answers.age_menarche < 12) & ~black)
    menarche[race == codes.HISPANIC_US_BORN] = 0
    first_birth = passed(birth >= 20, (birth >= 25) & ~hispanic, (birth >= 30) & (hispanic | ~no_births))
    first_birth[black] = 0
    relatives = passed(answers.relatives >= 1, (answers.relatives >= 2) & ~hispanic & ~asian)
    return biopsies, menarche, first_birth, relatives


def relative_risks(answers: Answers) -> Floats:
    """[woman, period]: under 50, and from 50."""
    biopsies, menarche, first_birth, relatives = categories(answers)

    def beta(term: str) -> Floats:
        return parameter("log_relative_risk", term)[answers.race]

    hyperplasia = np.select(
        [biopsies == 0, answers.hyperplasia == 0, answers.hyperplasia == 1],
        [1.0, WITHOUT_HYPERPLASIA, WITH_HYPERPLASIA],
        1.0,
    )
    under_50 = hyperplasia * np.exp(
        biopsies * beta("biopsies")
        + menarche * beta("menarche")
        + first_birth * beta("first_birth")
        + relatives * beta("relatives")
        + first_birth * relatives * beta("first_birth_by_relatives")
    )
    return np.stack([under_50, under_50 * np.exp(biopsies * beta("biopsies_from_50"))], axis=1)
