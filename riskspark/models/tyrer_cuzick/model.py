"""The Tyrer-Cuzick model, as Brentnall & Cuzick 2020 publish it in their section 2.

A woman's hazard is h_G(t | family history) r(other risk factors), their equation 4. The genetic hazard h_G
comes from BRCA1, BRCA2 and an unknown dominant gene. The relative hazard r is the product of one hazard ratio
for each risk factor, each divided by its mean in the population (equation 10).

The rates and penetrances of the IBIS program are not published, so those of `genetic/brca_rates.py` stand in.
"""

import math
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from riskspark.core.arrays import Floats
from riskspark.core.notes import Note
from riskspark.inputs.people import People
from riskspark.kernels.sums import accumulated
from riskspark.models.bcrat.answers import CODES
from riskspark.models.genetic.brca import AlleleFrequencies, WithBrca
from riskspark.models.genetic.genes import Genes
from riskspark.models.tyrer_cuzick import density, factors, hormone_therapy, questions
from riskspark.models.tyrer_cuzick.polygenic import Polygenic

UNKNOWN_GENE_CARRIERS = 0.114
"""The share of women who carry the unknown gene: beta in section 2.2.2."""
UNKNOWN_GENE_HAZARD_RATIO = 13.04
"""Its hazard ratio for breast cancer: exp(gamma) in section 2.2.2."""
MAXIMUM_RULE_YEARS = 10.0
"""The risk from atypia alone and that from everything else are compared over this many years."""
_NEWTON_STEPS = 40


class RiskFactors(NamedTuple):
    """What a woman's risk factors do to her hazard."""

    relative_hazard: Floats
    """The r of equation 10, as [woman, year]. It has one column if it changes with age for nobody."""
    atypia: Floats
    """The hazard ratio of her atypical hyperplasia or lobular carcinoma in situ, or 0 if she has neither."""


def without_the_unknown_gene(hazard: Floats) -> Floats:
    """Return the yearly hazard of non-carriers of the unknown gene, given that of all women together.

    With the share b of carriers and their hazard ratio R, equation 6 says that S = (1 - b) S_0 + b S_0^R. In
    cumulative hazards, H = -log S and H_0 = -log S_0, that is

        H = H_0 - log(1 - b + b exp((1 - R) H_0)),

    which Newton's method solves for H_0 at each birthday. The right side is concave in H_0, so the steps rise
    from zero to the root.
    """
    share = UNKNOWN_GENE_CARRIERS
    ratio = UNKNOWN_GENE_HAZARD_RATIO
    wanted = accumulated(hazard)
    baseline = np.zeros_like(wanted)
    for _ in range(_NEWTON_STEPS):
        mixed = baseline - np.log1p(share * np.expm1((1 - ratio) * baseline))
        # dH / dH_0 is the mean hazard ratio of those who are still unaffected.
        carriers = share * np.exp((1 - ratio) * baseline)
        unaffected = 1 - share + carriers
        total_hazard_ratio = 1 - share + ratio * carriers
        baseline += (wanted - mixed) * unaffected / total_hazard_ratio
    return np.diff(baseline)


def with_the_unknown_gene(brca: Genes) -> Genes:
    """Add the unknown gene as a third locus.

    It multiplies the hazard of breast cancer (equation 5), and leaves that of ovarian cancer alone (assumption
    A.iii). Its carriers are the second half of the classes.
    """
    assert brca.ovarian is not None
    allele_frequency = 1 - math.sqrt(1 - UNKNOWN_GENE_CARRIERS)
    baseline = without_the_unknown_gene(brca.breast)
    return Genes(
        names=(*brca.names, "other_gene"),
        frequencies=np.column_stack([brca.frequencies, [allele_frequency, allele_frequency]]),
        breast=np.vstack([baseline, baseline * UNKNOWN_GENE_HAZARD_RATIO]),
        ovarian=np.vstack([brca.ovarian, brca.ovarian]),
        sensitivities=brca.sensitivities,
    )


class TyrerCuzick(WithBrca):
    """The Tyrer-Cuzick model: three genes, classic risk factors, mammographic density and a polygenic score."""

    class Keys(WithBrca.Keys):
        """The keys of a BRCA model, and those for density and the polygenic score."""

        density_country: Literal["uk", "sweden"] | None = None
        """The country whose constants give the expected mammographic density. The default is `uk`."""
        density_controls: Any = None
        """A table of at least 200 of your own unaffected women, with `age`, `bmi` and a column of density. The
        expected density and the mean relative risk are fitted to them, in place of a country's."""
        polygenic_weights: Any = None
        """A table of variants, from which a polygenic score is made of the cohort's genotypes. It has
        `variant`, `effect_allele_frequency`, and `log_odds_ratio` or `odds_ratio`."""
        polygenic_sd: float | None = Field(default=None, gt=0, lt=3)
        """The log relative risk for one standard deviation of the cohort's column `polygenic_z`."""

    kind = "tyrer-cuzick"
    default_frequencies: ClassVar[AlleleFrequencies] = {"brca1": 0.0006, "brca2": 0.0010}
    """These are the figures of section 2.2.2, which calls them prevalences."""
    default_ashkenazi_frequencies: ClassVar[AlleleFrequencies] = {"brca1": 0.008, "brca2": 0.006}
    """These are BOADICEA's."""
    caveat = Note(
        "not_ibis",
        "it is an open implementation of the published model with substitute rates and penetrances, "
        "and its numbers are not the IBIS program's",
    )
    special_codes = CODES

    def __init__(self, keys: Keys, folder: Path) -> None:
        super().__init__(keys, folder)
        self.genes = with_the_unknown_gene(self.genes)
        self._density = density.Density(keys.density_country, keys.density_controls, folder)
        self._polygenic = Polygenic(keys.polygenic_weights, keys.polygenic_sd, folder)
        self.columns = self._polygenic.columns
        self.optional_columns = (
            *self.optional_columns,
            *factors.COLUMNS,
            *hormone_therapy.COLUMNS,
            *density.COLUMNS,
            *self._polygenic.optional_columns,
        )

    def describe(self) -> dict[str, Any]:
        """Return what the table `runs` records of this model."""
        return super().describe() | self._density.description | self._polygenic.description

    def risk_factors(self, people: People) -> RiskFactors:
        """Read each woman's risk factors, and multiply their hazard ratios (equation 10)."""
        bmi = questions.body_mass_index(people)
        benign = factors.benign_disease(people)
        at_every_age = factors.classic_hazard_ratio(people, bmi) * benign.without_atypia
        at_every_age *= self._density.relative_risk(people, bmi)
        at_every_age *= self._polygenic.relative_risk(people)
        by_year = hormone_therapy.hazard_ratio(people, bmi, self.ages)
        return RiskFactors(at_every_age[:, None] * by_year, benign.atypia)

    def with_other_factors(self, people: People, hazard: Floats) -> Floats:
        """Multiply the genetic hazard by r (equation 4), and apply the maximum rule of section 2.3.2.

        By that rule, atypia multiplies nothing else. A woman who has it gets the population's hazard times its
        hazard ratio, if that gives a higher risk over ten years than everything else does.
        """
        risk_factors = self.risk_factors(people)
        hazard = hazard * risk_factors.relative_hazard

        with_atypia = np.flatnonzero(risk_factors.atypia)
        by_atypia_alone = risk_factors.atypia[with_atypia, None] * self.population_hazard()
        entry_age = people.entry_age[with_atypia, None]
        time_in_year = np.diff(np.clip(self.ages, entry_age, entry_age + MAXIMUM_RULE_YEARS))
        cumulative_by_atypia = (by_atypia_alone * time_in_year).sum(axis=1)
        cumulative_by_the_rest = (hazard[with_atypia] * time_in_year).sum(axis=1)
        atypia_is_higher = cumulative_by_atypia > cumulative_by_the_rest
        hazard[with_atypia[atypia_is_higher]] = by_atypia_alone[atypia_is_higher]
        return hazard
