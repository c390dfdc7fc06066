"""A woman's hazard of breast cancer as that of her mixture of genotypes.

Let p_c be her chance of the carrier class c given her pedigree, and S_c(t) the chance that a woman of that
class is free of breast cancer at the age t. Then her own survival is

    S(t) = sum_c p_c S_c(t),

and her hazard in the year of age k is -log(S(k + 1) / S(k)). Her chance of class c among those still unaffected
at the age t is p_c S_c(t) / S(t).

Sources: Brentnall & Cuzick 2020, equations 7 and 8; Pfeiffer & Gail 2017, section 9.2.
"""

from collections.abc import Sequence

import numpy as np

from riskspark.core.arrays import Floats, Ints, Mask, rounded
from riskspark.inputs.pedigrees import SMALL_FAMILY, Pedigrees, read_pedigrees
from riskspark.inputs.people import People
from riskspark.inputs.relatives import COHORT_COLUMNS, FEMALE, OVARIAN, YES
from riskspark.kernels import peeling
from riskspark.kernels.sums import accumulated
from riskspark.models.base import Model
from riskspark.models.genetic.genes import Genes
from riskspark.models.genetic.yearly import YEARS, hazard_at
from riskspark.models.hazards import Hazards, Scores

_POSTERIOR_BITS = 38
"""Posteriors are rounded to this many bits, so that families that differ only in their ids tie exactly."""


class Segregation(Model):
    """A model of genes that segregate in families. A subclass sets `genes`, `ages` and perhaps `competing`.

    The hazard is constant within each year of age, and survival is exact from birthday to birthday.
    """

    genes: Genes
    ages: Ints
    """Every birthday in the model's range of ages."""
    competing: Floats | None = None
    """The hazard of death from other causes in each year of that range."""

    reads_pedigrees = True
    optional_columns: Sequence[str] = COHORT_COLUMNS

    def hazards(self, people: People) -> Hazards:
        """Return each woman's hazards, with her chance at entry of carrying a variant of each gene."""
        pedigrees = read_pedigrees(people)
        posterior = self.genes.posterior(pedigrees)
        _reject_unsolved(people, posterior.status)
        self._note_unused_records(people, pedigrees, posterior.linked)

        probabilities = rounded(posterior.probabilities, _POSTERIOR_BITS)
        hazard = self.with_other_factors(people, self._mixture_hazard(probabilities))
        # Her hazard is no multiple of a shared baseline, so all of it goes in `relative`.
        return Hazards(
            self.ages,
            np.ones(len(self.ages) - 1),
            self.competing,
            relative=hazard,
            extra_scores=self._carrier_probabilities(probabilities, people.entry_age),
        )

    def average_hazards(self, people: People) -> Hazards:
        """Return the hazards of a woman of whom nothing is known."""
        return Hazards(self.ages, self.population_hazard(), self.competing)

    def population_hazard(self) -> Floats:
        """Return the hazard of breast cancer in each year for a woman of whom nothing is known."""
        return self._mixture_hazard(self.genes.population_shares()[None, :])[0]

    def with_other_factors(self, people: People, hazard: Floats) -> Floats:
        """Return the genetic hazard, [woman, year], adjusted for whatever else a subclass knows."""
        return hazard

    def _mixture_hazard(self, probabilities: Floats) -> Floats:
        """Return -log(S(k + 1) / S(k)) as [woman, year], from p_c as [woman, class]."""
        years = self.ages[:-1]
        survival = np.exp(-accumulated(self.genes.breast))[:, years]
        falls_ill = survival * -np.expm1(-self.genes.breast[:, years])  # S_c(k) - S_c(k + 1)
        return -np.log1p(-_mixed(probabilities, falls_ill) / _mixed(probabilities, survival))

    def _carrier_probabilities(self, probabilities: Floats, entry_age: Floats) -> Scores:
        """Return each woman's chance of a variant of each gene, given that she is unaffected at entry."""
        age = np.nan_to_num(entry_age).clip(0, YEARS)  # a rejected row may have any age, or none
        weights = probabilities * np.exp(-hazard_at(self.genes.breast, age).cumulative)
        return {
            f"{gene}_probability": weights[:, self.genes.carries(locus)].sum(axis=1) / weights.sum(axis=1)
            for locus, gene in enumerate(self.genes.names)
        }

    def _note_unused_records(self, people: People, pedigrees: Pedigrees, linked: Mask) -> None:
        """Count the women in whose families a cancer or a test had no effect."""
        relatives = pedigrees.relatives
        is_affected = (relatives.affected == YES).any(axis=0)
        is_tested = relatives.tests.any(axis=0)

        remark = "Cancer in a man, or in a relative of unknown sex, was not used"
        relatives.note(people, is_affected & (relatives.sex != FEMALE), remark)

        remark = "Someone with cancer or a test has no link to her in her pedigree"
        relatives.note(people, (is_affected | is_tested) & ~linked[pedigrees.node], remark)

        is_beyond_model = np.zeros(len(relatives), dtype=bool)
        if self.genes.ovarian is None:
            is_beyond_model |= relatives.affected[OVARIAN] == YES
        if not self.genes.sensitivities:
            is_beyond_model |= is_tested
        relatives.note(people, is_beyond_model, f"{self.name} does not use ovarian cancer or gene tests")


def _mixed(probabilities: Floats, by_class: Floats) -> Floats:
    """Return sum_c p_c x_c as [woman, year].

    The classes are added one by one. A matrix product may round a woman differently by her place in the batch.
    """
    total = probabilities[:, 0, None] * by_class[0]
    for carrier_class in range(1, len(by_class)):
        total += probabilities[:, carrier_class, None] * by_class[carrier_class]
    return total


def _reject_unsolved(people: People, status: Ints) -> None:
    """Reject the women whose pedigrees peeling could not solve."""
    too_many_loops = (
        f"too many loops, as from marriages of relatives: 1 is solved, or 2 among {SMALL_FAMILY} people; "
        "leave out distant relatives"
    )
    people.reject(status == peeling.TOO_MANY_LOOPS, "family_id", too_many_loops)
    people.reject(status == peeling.IMPOSSIBLE, "family_id", "its gene tests break Mendel's laws: check them")
