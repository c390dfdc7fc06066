"""The Tyrer-Cuzick model as Brentnall & Cuzick 2020 publish it in their section 2, with stated substitutes."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field

from riskspark.core.arrays import Floats
from riskspark.inputs.people import People
from riskspark.kernels.sums import accumulated
from riskspark.models.bcrat.answers import CODES
from riskspark.models.genetic.brca import WithBrca
from riskspark.models.tyrer_cuzick import factors
from riskspark.models.tyrer_cuzick.density import DENSITY_COLUMNS, Density
from riskspark.models.tyrer_cuzick.polygenic import Polygenic

UNKNOWN_GENE_CARRIERS, UNKNOWN_GENE_HAZARD_RATIO = 0.114, 13.04
MAXIMUM_RULE_YEARS = 10.0


def without_the_unknown_gene(hazard: Floats) -> Floats:
    """Equation 6: the S0 for which (1 - b) S0 + b S0^exp(g) is this hazard's survival, by Newton's method."""
    share, ratio, wanted = UNKNOWN_GENE_CARRIERS, UNKNOWN_GENE_HAZARD_RATIO, accumulated(hazard)
    baseline = np.zeros_like(wanted)
    # The mixture's cumulative hazard is concave in the baseline's, so this rises to the root.
    for _ in range(40):
        extra = share * np.exp((1 - ratio) * baseline)
        mixed = baseline - np.log1p(share * np.expm1((1 - ratio) * baseline))
        baseline += (wanted - mixed) * (1 - share + extra) / (1 - share + ratio * extra)
    return np.diff(baseline)


class TyrerCuzick(WithBrca):
    class Keys(WithBrca.Keys):
        density_country: Literal["uk", "sweden"] | None = None
        density_controls: Any = None
        polygenic_weights: Any = None
        polygenic_sd: float | None = Field(default=None, gt=0, lt=3)

    kind = "tyrer-cuzick"
    frequencies = (0.0006, 0.0010), (0.008, 0.006)

    special_codes = CODES

    def __init__(self, keys: Keys, folder: Path) -> None:
        super().__init__(keys, folder)
        two = self.genes
        assert two.ovarian is not None
        baseline, allele = without_the_unknown_gene(two.breast), 1 - math.sqrt(1 - UNKNOWN_GENE_CARRIERS)
        self.genes = replace(
            two,
            names=(*two.names, "other_gene"),
            frequencies=np.column_stack([two.frequencies, [allele] * 2]),
            breast=np.vstack([baseline, baseline * UNKNOWN_GENE_HAZARD_RATIO]),  # equation 5
            ovarian=np.vstack([two.ovarian] * 2),
        )
        self._density = Density(keys.density_country, keys.density_controls, folder)
        self._polygenic = Polygenic(keys.polygenic_weights, keys.polygenic_sd, folder)
        self._described |= self._density.described | self._polygenic.described
        self.columns = self._polygenic.columns
        self.optional_columns = (
            *self.optional_columns,
            *factors.COLUMNS,
            *DENSITY_COLUMNS,
            *self._polygenic.optional_columns,
        )
        self.notes = [
            *self.notes,
            "it is an open implementation of the published model with substitute rates and penetrances, and "
            "its "
            "numbers are not the IBIS program's",
        ]

    def regression(self, people: People) -> tuple[Floats, Floats]:
        """Equation 10 as [woman, year]; and the hazard ratio of her atypical hyperplasia or LCIS, or 0."""
        bmi = factors.body_mass_index(people)
        benign, atypia = factors.benign_disease(people)
        constant = factors.classic(people, bmi) * benign * self._density.relative_risk(people, bmi)
        constant *= self._polygenic.relative_risk(people)
        return constant[:, None] * factors.hormone_therapy(people, bmi, self.ages), atypia

    def adjusted(self, people: People, hazard: Floats) -> Floats:
        """Equation 4, unless atypia alone gives a higher risk over ten years (section 2.3.2)."""
        relative, atypia = self.regression(people)
        hazard, rows = hazard * relative, np.flatnonzero(atypia)
        alone, entry = atypia[rows, None] * self.population(), people.entry_age[rows, None]
        years = np.diff(np.clip(self.ages, entry, entry + MAXIMUM_RULE_YEARS))
        higher = (alone * years).sum(axis=1) > (hazard[rows] * years).sum(axis=1)
        hazard[rows[higher]] = alone[higher]
        return hazard
