"""Models with the genes BRCA1 and BRCA2.

The hazards of carriers are given. The hazard of non-carriers is solved so that carriers and non-carriers
together have the population's rate. A carrier of both genes counts as a carrier of BRCA1.
"""

from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, get_args

import numpy as np
from pydantic import Field

from riskspark.core.arrays import Floats
from riskspark.core.errors import listing
from riskspark.core.notes import Note
from riskspark.core.settings import Settings
from riskspark.inputs.relatives import CANCERS, TESTED
from riskspark.models.genetic.brca_rates import UserTables, carrier_rates, population_rates
from riskspark.models.genetic.genes import GENERAL, Genes
from riskspark.models.genetic.segregation import Segregation
from riskspark.models.genetic.yearly import YEARS

Gene = Literal["brca1", "brca2"]
AlleleFrequencies = dict[Gene, Annotated[float, Field(gt=0, lt=0.2)]]

SENSITIVITIES: dict[Gene, float] = {"brca1": 0.98, "brca2": 0.99}
"""The sensitivities of the gene tests, which are CanRisk's defaults."""
MOST_IN_CARRIERS = 0.9
"""Where carriers would account for more of a year's cases than this, their hazards are lowered to fit."""

_NEITHER, _BRCA1, _BRCA2 = range(3)
_GROUP_OF_CLASS = [_NEITHER, _BRCA1, _BRCA2, _BRCA1]
"""The hazard that each carrier class takes. The last class has both genes."""
_ROUNDING = 1e-9
_MOST_AGES_LISTED = 8


def hazards_by_group(population: Floats, carriers: Floats, carrier_shares: Floats) -> Floats:
    """Return yearly hazards as [neither or BRCA1 or BRCA2, year] that together give the population's.

    Let u_g be the share of all women born who are in group g and unaffected at the start of a year, and let
    r = 1 - exp(-hazard) be a risk within that year. The risk r_0 of non-carriers solves

        u_0 r_0 + u_1 r_1 + u_2 r_2 = (u_0 + u_1 + u_2) r_population,

    after r_1 and r_2 are lowered in proportion if carriers would have more than `MOST_IN_CARRIERS` of the
    cases.

    Args:
        population: the population's hazard in each year.
        carriers: the hazards of carriers, as [gene, year].
        carrier_shares: u_1 and u_2 at birth.
    """
    hazards = np.zeros((3, YEARS))
    unaffected = np.append(1 - carrier_shares.sum(), carrier_shares)
    for year in range(YEARS):
        cases = unaffected.sum() * -np.expm1(-population[year])
        carrier_risks = -np.expm1(-carriers[:, year])
        cases_in_carriers = unaffected[_BRCA1:] @ carrier_risks
        if cases_in_carriers > MOST_IN_CARRIERS * cases:
            carrier_risks *= MOST_IN_CARRIERS * cases / cases_in_carriers
            cases_in_carriers = unaffected[_BRCA1:] @ carrier_risks
        non_carrier_risk = (cases - cases_in_carriers) / unaffected[_NEITHER]
        risks = np.append(non_carrier_risk, carrier_risks)
        hazards[:, year] = -np.log1p(-risks)
        unaffected = unaffected * (1 - risks)
    return hazards


class WithBrca(Segregation):
    """What the models with BRCA1 and BRCA2 share. A subclass names its type and its allele frequencies."""

    class Keys(Settings):
        """The keys that replace a BRCA model's rates and genetic parameters."""

        rates: Any = None
        """A table of the population's rates in bands of whole years, with `hazard` of breast cancer and
        `competing_hazard`, in place of England's. It sets the model's ages, up to 100."""
        ovarian_rates: Any = None
        """A table of the population's `hazard` of ovarian cancer, in place of England's."""
        penetrances: Any = None
        """A table of the carriers' `hazard`, by `gene` (`brca1`, `brca2`) and `cancer` (`breast`, `ovarian`).
        Any of the four pairs that it leaves out keeps its default."""
        allele_frequencies: AlleleFrequencies = Field(default_factory=dict)
        """The frequency of each gene's variant allele in the general population, as in `{brca1: 0.0006}`."""
        ashkenazi_allele_frequencies: AlleleFrequencies = Field(default_factory=dict)
        """The frequency of each gene's variant allele among Ashkenazi Jews."""
        test_sensitivity: dict[Gene, Annotated[float, Field(gt=0, le=1)]] = Field(default_factory=dict)
        """The chance that each gene's test finds a carrier's variant. The defaults are 0.98 for `brca1` and
        0.99 for `brca2`."""

    kind: ClassVar[str]
    """The model's `type` in a job file."""
    default_frequencies: ClassVar[AlleleFrequencies]
    default_ashkenazi_frequencies: ClassVar[AlleleFrequencies]
    caveat: ClassVar[Note]
    """How the model differs from the program that it is named after."""

    def __init__(self, keys: Keys, folder: Path) -> None:
        general = _in_order(self.default_frequencies | keys.allele_frequencies)
        ashkenazi = _in_order(self.default_ashkenazi_frequencies | keys.ashkenazi_allele_frequencies)
        frequencies = np.array([general, ashkenazi])
        sensitivities = SENSITIVITIES | keys.test_sensitivity

        tables = UserTables(folder)
        population = population_rates(tables, keys.rates, keys.ovarian_rates)
        carriers = carrier_rates(tables, keys.penetrances)
        self.ages = population.ages
        self.competing = population.competing

        has_brca1, has_brca2 = 1 - (1 - frequencies[GENERAL]) ** 2
        carrier_shares = np.array([has_brca1, (1 - has_brca1) * has_brca2])
        notes = list(tables.notes)
        by_class = {}
        for cancer in CANCERS:
            incidence = population.incidence[cancer]
            stated = np.array([carriers[gene, cancer] for gene in TESTED])
            # With a hazard of zero, one diagnosis at that age would rule the gene out.
            stated = np.where(stated > 0, stated, incidence)
            by_group = hazards_by_group(incidence, stated, carrier_shares)
            notes += self._notes_on_lowering(cancer, stated, by_group[_BRCA1:])
            by_class[cancer] = by_group[_GROUP_OF_CLASS]

        self.genes = Genes(
            TESTED, frequencies, by_class["breast"], by_class["ovarian"], _in_order(sensitivities)
        )
        self.notes = [*notes, self.caveat]
        self._description = {
            "type": self.kind,
            "allele_frequencies": frequencies.tolist(),
            "test_sensitivity": sensitivities,
            **tables.description,
        }

    def describe(self) -> dict[str, Any]:
        """Return what the table `runs` records of this model: its parameters, and a digest of each table."""
        return dict(self._description)

    def _notes_on_lowering(self, cancer: str, stated: Floats, used: Floats) -> list[Note]:
        """Say at which of the model's ages, if any, the carriers' hazards had to be lowered."""
        years = self.ages[:-1]
        is_lowered = (used[:, years] < stated[:, years] * (1 - _ROUNDING)).any(axis=0)
        if not is_lowered.any():
            return []
        template = "its rates of {cancer} cancer leave no room for carriers', which were lowered at ages {ages}"
        ages = listing(years[is_lowered], _MOST_AGES_LISTED)
        return [Note("carrier_hazards_lowered", template, cancer=cancer, ages=ages)]


def _in_order(by_gene: dict[Gene, float]) -> list[float]:
    """Return the values for BRCA1 and BRCA2, in that order."""
    return [by_gene[gene] for gene in get_args(Gene)]


class BrcaMendelian(WithBrca):
    """Two genes and nothing else, as in BRCAPRO (Pfeiffer & Gail 9.3-9.4), with its allele frequencies."""

    kind = "brca-mendelian"
    default_frequencies: ClassVar[AlleleFrequencies] = {"brca1": 0.0005829, "brca2": 0.000676}
    default_ashkenazi_frequencies: ClassVar[AlleleFrequencies] = {"brca1": 0.01366243, "brca2": 0.01168798}
    caveat = Note(
        "not_brcapro", "it is a model of the BRCAPRO kind with other penetrances, and not that program"
    )
