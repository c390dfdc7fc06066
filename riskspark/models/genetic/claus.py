"""The Claus model: one rare dominant gene, and normally distributed ages at onset.

A woman's chance of breast cancer by the age t is

    F(t) = lifetime risk * Phi((t - mean onset) / SD of onset),

where Phi is the standard normal distribution function. Carriers and non-carriers have their own lifetime risk
and mean, and share the standard deviation.

Sources: Claus et al. 1991; Pfeiffer & Gail 2017, section 9.2. The two means and the standard deviation could
not be checked against the first. The evidence for them is that tests reproduce the tables of Claus et al. 1994.
"""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtr

from riskspark.core.arrays import Floats
from riskspark.core.notes import Note
from riskspark.core.settings import Settings
from riskspark.models.genetic.genes import Genes
from riskspark.models.genetic.segregation import Segregation
from riskspark.models.genetic.yearly import YEARS

ALLELE_FREQUENCY = 0.0033
NON_CARRIER_LIFETIME_RISK = 0.1
NON_CARRIER_MEAN_ONSET = 68.99
CARRIER_LIFETIME_RISK = 0.928
CARRIER_MEAN_ONSET = 55.435
SD_OF_ONSET = 15.387
LAST_AGE = 90


def _yearly_hazard(lifetime_risk: float, mean_onset: float) -> Floats:
    """Return log(1 - F(k)) - log(1 - F(k + 1)) for each year of age k."""
    risk = lifetime_risk * ndtr((np.arange(YEARS + 1) - mean_onset) / SD_OF_ONSET)
    return -np.diff(np.log1p(-risk))


class Claus(Segregation):
    """The Claus model. It uses no ovarian cancer, gene tests, descent or competing deaths."""

    class Keys(Settings):
        """The model `claus` has no keys."""

    ages = np.arange(LAST_AGE + 1)
    notes = (Note("claus_pure_risk", "it has no competing hazard, so its absolute risk is the pure risk"),)

    def __init__(self, keys: Keys, folder: Path) -> None:
        non_carriers = _yearly_hazard(NON_CARRIER_LIFETIME_RISK, NON_CARRIER_MEAN_ONSET)
        carriers = _yearly_hazard(CARRIER_LIFETIME_RISK, CARRIER_MEAN_ONSET)
        self.genes = Genes(
            names=["other_gene"],
            frequencies=np.array([[ALLELE_FREQUENCY], [ALLELE_FREQUENCY]]),
            breast=np.array([non_carriers, carriers]),
        )

    def describe(self) -> dict[str, Any]:
        """Return what the table `runs` records of this model."""
        return {"type": "claus"}
