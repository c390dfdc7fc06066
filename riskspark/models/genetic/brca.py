"""BRCA1 and BRCA2: carriers' hazards, and everyone else's as what the population's rates leave."""

import json
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

import numpy as np
from pydantic import Field

from riskspark.core.arrays import Floats
from riskspark.core.errors import InputError, listing
from riskspark.core.settings import Settings
from riskspark.inputs.rate_table import RateTable, read_rate_table
from riskspark.inputs.relatives import CANCERS, TESTED
from riskspark.kernels.sums import accumulated
from riskspark.models.genetic.segregation import YEARS, Genes, Segregation

PARAMETERS = json.loads((files(__package__) / "parameters.json").read_text(encoding="utf-8"))
SENSITIVITIES = {"brca1": 0.98, "brca2": 0.99}
"""CanRisk's defaults."""
LAST_AGE = 100
HIGHEST_CUMULATIVE = 2.0
MOST_IN_CARRIERS = 0.9
"""Where carriers' hazards would explain more of the population's cases than this, they are lowered to fit."""

Gene = Literal["brca1", "brca2"]
_GENES: tuple[Gene, Gene] = get_args(Gene)
Frequencies = dict[Gene, Annotated[float, Field(gt=0, lt=0.2)]]


def yearly(ages: Any, hazard: Any) -> Floats:
    """The mean hazard in each year of age. It is 0 before the first band, and the last band runs on."""
    ages, hazard = np.array(ages, dtype=np.float64), np.array(hazard, dtype=np.float64)
    ages = ages[: np.flatnonzero(~np.isnan(hazard))[-1] + 2]
    ages[-1] = max(YEARS, ages[-2] + 1)
    running = accumulated(np.nan_to_num(hazard[: len(ages) - 1]) * np.diff(ages))
    return np.diff(np.interp(np.arange(YEARS + 1), ages, running))


def _in_place_of(default: Floats, table: RateTable, row: int) -> Floats:
    """Relatives fall ill at ages before a user's table starts too, so the default stays there."""
    first = table.ages[np.argmax(~np.isnan(table.hazard[row]))]
    return np.where(np.arange(YEARS) < first, default, yearly(table.ages, table.hazard[row]))


def _published(gene: str, cancer: str) -> Floats:
    ages, curves = PARAMETERS["carriers"]["ages"], PARAMETERS["carriers"][gene]
    cumulative = -np.log1p(-np.array(curves[cancer]) / 100)
    if cancer == "breast":
        cumulative *= -np.log1p(-curves["breast_by_70"] / 100) / cumulative[ages.index(70)]
    return yearly(ages, np.diff(cumulative) / np.diff(ages))


def _with_non_carriers(population: Floats, carriers: Floats, shares: Floats) -> Floats:
    """[none, BRCA1 or BRCA2, year], so that those still unaffected have the population's hazard."""
    hazards, unaffected = np.zeros((3, YEARS)), np.append(1 - shares.sum(), shares)
    for year in range(YEARS):
        cases, risks = unaffected.sum() * -np.expm1(-population[year]), -np.expm1(-carriers[:, year])
        if (in_carriers := unaffected[1:] @ risks) > MOST_IN_CARRIERS * cases:
            risks *= MOST_IN_CARRIERS * cases / in_carriers
        risks = np.append((cases - unaffected[1:] @ risks) / unaffected[0], risks)
        hazards[:, year], unaffected = -np.log1p(-risks), unaffected * (1 - risks)
    return hazards


class WithBrca(Segregation):
    class Keys(Settings):
        rates: Any = None
        ovarian_rates: Any = None
        penetrances: Any = None
        allele_frequencies: Frequencies = Field(default_factory=dict)
        ashkenazi_allele_frequencies: Frequencies = Field(default_factory=dict)
        test_sensitivity: dict[Gene, Annotated[float, Field(gt=0, le=1)]] = Field(default_factory=dict)

    kind: str
    frequencies: tuple[tuple[float, float], tuple[float, float]]
    """Of the two genes' alleles: in general, and among Ashkenazi Jews."""

    def __init__(self, keys: Keys, folder: Path) -> None:
        given = (keys.allele_frequencies, keys.ashkenazi_allele_frequencies)
        frequencies = np.array(
            [
                [own.get(g, q) for g, q in zip(_GENES, usual, strict=True)]
                for own, usual in zip(given, self.frequencies, strict=True)
            ]
        )
        sensitivities = SENSITIVITIES | {str(gene): value for gene, value in keys.test_sensitivity.items()}
        self._described: dict[str, Any] = {
            "allele_frequencies": frequencies.tolist(),
            "test_sensitivity": sensitivities,
        }
        self.notes = []
        population, carriers = self._populations(keys, folder), self._carriers(keys, folder)
        carried = 1 - (1 - frequencies[0]) ** 2
        shares = np.array([carried[0], (1 - carried[0]) * carried[1]])  # a carrier of both counts as BRCA1
        by_cancer = []
        for cancer in CANCERS:
            wanted = np.array([carriers[gene, cancer] for gene in TESTED])
            wanted = np.where(wanted > 0, wanted, population[cancer])  # a hazard of zero would rule a gene out
            hazards = _with_non_carriers(population[cancer], wanted, shares)
            if (
                lowered := np.flatnonzero((hazards[1:] < wanted * (1 - 1e-9))[:, self.ages[:-1]].any(axis=0))
            ).size:
                ages = listing(self.ages[lowered], 8)
                self.notes.append(
                    f"its rates of {cancer} cancer leave no room for carriers', which were lowered at ages "
                    f"{ages}"
                )
            by_cancer.append(hazards[[0, 1, 2, 1]])
        self.genes = Genes(TESTED, frequencies, by_cancer[0], by_cancer[1], list(sensitivities.values()))

    def _table(self, key: str, given: Any, folder: Path, by: list[str]) -> RateTable:
        table = read_rate_table(given, by, folder, key)
        self._described[key] = {"source": table.source, "sha256": table.digest()}
        if table.unused:
            self.notes = [*self.notes, f"it does not use these columns of its {key}: {listing(table.unused)}"]
        return table

    def _populations(self, keys: Keys, folder: Path) -> dict[str, Floats]:
        england = PARAMETERS["population"]
        found = {
            name: yearly(england["ages"], np.array(england[name]) / 1e5) for name in (*CANCERS, "competing")
        }
        first, last = england["ages"][0], england["ages"][-1]
        for key, cancer in (("rates", "breast"), ("ovarian_rates", "ovarian")):
            if getattr(keys, key) is not None:
                table = self._table(key, getattr(keys, key), folder, [])
                found[cancer] = _in_place_of(found[cancer], table, 0)
                if np.any(table.ages != np.floor(table.ages)) or not found[cancer][england["ages"][0] :].all():
                    raise InputError(
                        f"{table.source}: give bands of whole years, and hazards above 0 from age 20."
                    )
                if found[cancer][:LAST_AGE].sum() > HIGHEST_CUMULATIVE:
                    raise InputError(
                        f"{table.source} gives nearly everyone {cancer} cancer: give hazards per woman-year."
                    )
                if cancer == "breast":
                    if table.competing is None:
                        raise InputError(
                            f"{table.source} has no competing_hazard: add deaths from other causes."
                        )
                    found["competing"] = yearly(table.ages, table.competing[0])
                    first, last = int(table.ages[0]), int(min(table.ages[-1], LAST_AGE))
        self.ages = np.arange(first, last + 1)
        self.competing = found["competing"][first:last]
        return found

    def _carriers(self, keys: Keys, folder: Path) -> dict[tuple[str, str], Floats]:
        found = {(gene, cancer): _published(gene, cancer) for gene in TESTED for cancer in CANCERS}
        if keys.penetrances is not None:
            table = self._table("penetrances", keys.penetrances, folder, ["gene", "cancer"])
            for (gene, cancer), row in table.strata.items():
                if (key := (table.levels[0][gene], table.levels[1][cancer])) not in found:
                    raise InputError(
                        f"{table.source} has {listing(key)}: write brca1 or brca2, and breast or ovarian."
                    )
                found[key] = _in_place_of(found[key], table, row)
        return found

    def describe(self) -> dict[str, Any]:
        return {"type": self.kind, **self._described}


class BrcaMendelian(WithBrca):
    """Two genes and nothing else, as in BRCAPRO (Pfeiffer & Gail 9.3-9.4), with its allele frequencies."""

    kind = "brca-mendelian"
    frequencies = (0.0005829, 0.000676), (0.01366243, 0.01168798)

    def __init__(self, keys: WithBrca.Keys, folder: Path) -> None:
        super().__init__(keys, folder)
        self.notes = [
            *self.notes,
            "it is a model of the BRCAPRO kind with other penetrances, and not that program",
        ]
