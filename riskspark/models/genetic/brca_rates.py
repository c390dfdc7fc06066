"""The rates behind the BRCA models: the population's and the carriers', as published or from a user's tables.

`parameters.json` holds the published figures, and names their sources.
"""

import json
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, Ints
from riskspark.core.errors import InputError, listing
from riskspark.core.notes import Note
from riskspark.inputs.rate_table import RateTable, read_rate_table
from riskspark.inputs.relatives import CANCERS, TESTED
from riskspark.models.genetic.yearly import YEARS, yearly_hazard

_PARAMETERS = json.loads((files(__package__) / "parameters.json").read_text(encoding="utf-8"))
_ENGLAND = _PARAMETERS["population"]
_CARRIERS = _PARAMETERS["carriers"]
_WOMAN_YEARS = 1e5
"""England's rates are per this many woman-years."""

LAST_AGE = 100
"""A user's rates extend a model's ages no further than this."""
HIGHEST_CUMULATIVE_HAZARD = 2.0
"""A population's rates that add to more than this by `LAST_AGE` are surely in another unit."""


class Population(NamedTuple):
    """The rates of the whole population."""

    incidence: dict[str, Floats]
    """The yearly hazard of each cancer, from birth."""
    ages: Ints
    """Every birthday in the model's range of ages."""
    competing: Floats
    """The hazard of death from other causes in each year of that range."""


@dataclass
class UserTables:
    """Reads a user's tables of rates, and keeps what a run should record and say of them."""

    folder: Path
    description: dict[str, dict[str, str]] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)

    def read(self, key: str, source: object, by: list[str]) -> RateTable:
        """Read the table that the model's `key` names, which has a row of hazards for each value of `by`."""
        table = read_rate_table(source, by, self.folder, key)
        self.description[key] = {"source": table.source, "sha256": table.digest()}
        if table.unused:
            template = "it does not use these columns of its {key}: {columns}"
            self.notes.append(Note("unused_rate_columns", template, key=key, columns=listing(table.unused)))
        return table


def english_hazard(cause: str) -> Floats:
    """Return England's yearly hazard of `breast` cancer, `ovarian` cancer or `competing` death."""
    return yearly_hazard(_ENGLAND["ages"], np.array(_ENGLAND[cause]) / _WOMAN_YEARS)


def population_rates(tables: UserTables, rates: object, ovarian_rates: object) -> Population:
    """Return England's rates, or a user's in their place. A user's `rates` also set the model's ages."""
    incidence = {cancer: english_hazard(cancer) for cancer in CANCERS}
    competing = english_hazard("competing")
    first_age = _ENGLAND["ages"][0]
    last_age = _ENGLAND["ages"][-1]
    if rates is not None:
        table = tables.read("rates", rates, by=[])
        incidence["breast"] = _checked_incidence(table, "breast")
        if table.competing is None:
            raise InputError(f"{table.source} has no competing_hazard: add deaths from other causes.")
        competing = yearly_hazard(table.ages, table.competing[0])
        first_age = int(table.ages[0])
        last_age = int(min(table.ages[-1], LAST_AGE))
    if ovarian_rates is not None:
        table = tables.read("ovarian_rates", ovarian_rates, by=[])
        incidence["ovarian"] = _checked_incidence(table, "ovarian")
    return Population(incidence, np.arange(first_age, last_age + 1), competing[first_age:last_age])


def carrier_rates(tables: UserTables, penetrances: object) -> dict[tuple[str, str], Floats]:
    """Return the yearly hazard of carriers for each gene and cancer, from a user's table where it has one."""
    hazards = {(gene, cancer): _published_carrier_hazard(gene, cancer) for gene in TESTED for cancer in CANCERS}
    if penetrances is None:
        return hazards
    table = tables.read("penetrances", penetrances, by=["gene", "cancer"])
    genes, cancers = table.levels
    for (gene_code, cancer_code), row in table.strata.items():
        pair = (genes[gene_code], cancers[cancer_code])
        if pair not in hazards:
            raise InputError(
                f"{table.source} has {listing(pair)}: write brca1 or brca2, and breast or ovarian."
            )
        hazards[pair] = _in_place_of(hazards[pair], table, row)
    return hazards


def _published_carrier_hazard(gene: str, cancer: str) -> Floats:
    """Return the hazard that gives the published cumulative risks by decade.

    For breast cancer, every decade's hazard is scaled by one factor to give the stated risk by age 70.
    """
    ages = _CARRIERS["ages"]
    cumulative = -np.log1p(-np.array(_CARRIERS[gene][cancer]) / 100)
    if cancer == "breast":
        cumulative_by_70 = -np.log1p(-_CARRIERS[gene]["breast_by_70"] / 100)
        cumulative *= cumulative_by_70 / cumulative[ages.index(70)]
    return yearly_hazard(ages, np.diff(cumulative) / np.diff(ages))


def _checked_incidence(table: RateTable, cancer: str) -> Floats:
    """Return the yearly hazard from a user's table of a population's rates, or refuse the table."""
    hazard = _in_place_of(english_hazard(cancer), table, 0)
    first_age = _ENGLAND["ages"][0]
    if np.any(table.ages != np.floor(table.ages)) or not hazard[first_age:].all():
        raise InputError(
            f"{table.source}: give bands of whole years, and hazards above 0 from age {first_age}."
        )
    if hazard[:LAST_AGE].sum() > HIGHEST_CUMULATIVE_HAZARD:
        raise InputError(f"{table.source} gives nearly everyone {cancer} cancer: give hazards per woman-year.")
    return hazard


def _in_place_of(default: Floats, table: RateTable, row: int) -> Floats:
    """Return a row of a user's table by year. Before its first age the default stays, for young relatives."""
    first_age = table.ages[np.argmax(~np.isnan(table.hazard[row]))]
    return np.where(np.arange(YEARS) < first_age, default, yearly_hazard(table.ages, table.hazard[row]))
