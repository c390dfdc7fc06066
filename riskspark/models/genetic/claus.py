"""The Claus model: one rare dominant gene, and normal ages at onset. Claus et al. 1991; Pfeiffer & Gail 9.2."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtr

from riskspark.core.settings import Settings
from riskspark.models.genetic.segregation import YEARS, Genes, Segregation

ALLELE_FREQUENCY = 0.0033
LIFETIME_RISK, MEAN_ONSET, SD_OF_ONSET = np.array([[0.1], [0.928]]), np.array([[68.99], [55.435]]), 15.387
"""Of non-carriers, and of carriers."""


class Claus(Segregation):
    class Keys(Settings):
        pass

    ages = np.arange(91)
    notes = ("it has no competing hazard, so its absolute risk is the pure risk",)

    def __init__(self, keys: Keys, folder: Path) -> None:
        risk = LIFETIME_RISK * ndtr((np.arange(YEARS + 1) - MEAN_ONSET) / SD_OF_ONSET)
        self.genes = Genes(["other_gene"], np.full((2, 1), ALLELE_FREQUENCY), -np.diff(np.log1p(-risk)))

    def describe(self) -> dict[str, Any]:
        return {"type": "claus"}
