"""A model's genes, the likelihood of each relative's record under them, and the woman's posterior.

Given a relative's carrier class c, her breast cancer, her ovarian cancer and her tests are independent
(Brentnall & Cuzick 2020, assumption A.i, for the cancers). Her likelihood L(c) is the product of these factors,
where h_c and S_c are the hazard and the survival of that cancer in class c:

    unaffected up to the age a                  S_c(a)
    diagnosed at the age t                      h_c(t) S_c(t)
    diagnosed by the age a, at an unknown age   1 - S_c(a)
    a positive test                             1 for carriers, 0 for others
    a negative test                             1 - sensitivity for carriers, 1 for others
    a true negative test                        0 for carriers, 1 for others

Whatever is unknown gives the factor 1, and so do the cancers of men.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.inputs.pedigrees import Pedigrees
from riskspark.inputs.relatives import (
    BREAST,
    FEMALE,
    NEGATIVE,
    NO,
    OVARIAN,
    POSITIVE,
    TRUE_NEGATIVE,
    YES,
    Relatives,
)
from riskspark.kernels import mendel, peeling
from riskspark.kernels.sums import total_by
from riskspark.models.genetic.yearly import hazard_at

AGE_IF_UNKNOWN = 80.0
"""A relative who was affected, with no age given at all, is taken to have been so by this age."""
GENERAL, ASHKENAZI = range(2)
"""The rows of `Genes.frequencies`."""


@dataclass(frozen=True)
class Genes:
    """Dominant variants at unlinked loci, with the hazards that they bring.

    A woman's carrier class is the number whose bits say at which loci she has a variant. With BRCA1 and BRCA2,
    class 0 has neither, 1 has BRCA1, 2 has BRCA2 and 3 has both.
    """

    names: Sequence[str]
    """The name of each locus."""
    frequencies: Floats
    """The frequencies of the variant alleles, as [`GENERAL` or `ASHKENAZI`, locus]."""
    breast: Floats
    """The hazards of breast cancer, as [carrier class, year of age]."""
    ovarian: Floats | None = None
    """The same for ovarian cancer, if the model uses it."""
    sensitivities: Sequence[float] = ()
    """The sensitivities of the tests for the first loci, if the model uses tests."""

    @property
    def classes(self) -> int:
        """The number of carrier classes."""
        return len(self.breast)

    def carries(self, locus: int) -> Mask:
        """Return whether each class has a variant at this locus."""
        return ((np.arange(self.classes) >> locus) & 1) == 1

    def population_shares(self) -> Floats:
        """Return each class's share of the general population at birth, by the Hardy-Weinberg law."""
        class_of_genotype = mendel.inheritance(len(self.names)).carried
        return total_by(class_of_genotype, mendel.hardy_weinberg(self.frequencies[GENERAL]))

    def likelihood(self, relatives: Relatives) -> Floats:
        """Return L(c) as [row, class].

        The woman's own freedom from breast cancer is left out. Her hazard conditions on it at every age.
        """
        is_female = relatives.sex == FEMALE
        likelihood = _cancer_likelihood(self.breast, relatives, BREAST, is_female & ~relatives.is_her)
        if self.ovarian is not None:
            likelihood *= _cancer_likelihood(self.ovarian, relatives, OVARIAN, is_female)
        for locus, sensitivity in enumerate(self.sensitivities):
            likelihood *= _test_likelihood(relatives.tests[locus], self.carries(locus), sensitivity)
        return likelihood

    def posterior(self, pedigrees: Pedigrees) -> peeling.Posteriors:
        """Return each woman's chance of each class given her pedigree (Brentnall & Cuzick, equation 8)."""
        by_row = self.likelihood(pedigrees.relatives)
        by_row /= by_row.max(axis=1, keepdims=True)  # a factor common to all classes cancels

        # Identical twins multiply into one node. The rows of rejected women go to an extra last one.
        by_node = np.ones((len(pedigrees.ashkenazi) + 1, self.classes))
        np.multiply.at(by_node, pedigrees.node, by_row)
        return peeling.posteriors(
            mendel.inheritance(len(self.names)),
            pedigrees.graph,
            likelihood=by_node[:-1],
            priors=np.array([mendel.hardy_weinberg(frequencies) for frequencies in self.frequencies]),
            ancestry=np.where(pedigrees.ashkenazi, ASHKENAZI, GENERAL),
            most_loops=pedigrees.most_loops,
        )


def _cancer_likelihood(by_class: Floats, relatives: Relatives, cancer: int, counts: Mask) -> Floats:
    """Return one cancer's factor as [row, class]. It is 1 for a row that does not count."""
    age = relatives.age[cancer]
    onset = relatives.onset[cancer]
    is_affected = counts & (relatives.affected[cancer] == YES)
    likelihood = np.ones((len(relatives), len(by_class)))

    unaffected = counts & (relatives.affected[cancer] == NO) & (age > 0)
    likelihood[unaffected] = np.exp(-hazard_at(by_class, age[unaffected]).cumulative)

    # Until every class has a hazard, a diagnosis would be impossible, so an earlier one is moved to that age.
    earliest = float(np.argmax(by_class.all(axis=0)))
    at_known_age = is_affected & ~np.isnan(onset)
    at_onset = hazard_at(by_class, np.maximum(onset[at_known_age], earliest))
    likelihood[at_known_age] = at_onset.hazard * np.exp(-at_onset.cumulative)

    at_unknown_age = is_affected & np.isnan(onset)
    by_age = np.maximum(np.nan_to_num(age[at_unknown_age], nan=AGE_IF_UNKNOWN), earliest + 1)
    likelihood[at_unknown_age] = -np.expm1(-hazard_at(by_class, by_age).cumulative)
    return likelihood


def _test_likelihood(results: Ints, is_carrier: Mask, sensitivity: float) -> Floats:
    """Return one gene test's factor as [row, class]."""
    by_result = np.ones((TRUE_NEGATIVE + 1, len(is_carrier)))
    by_result[POSITIVE] = is_carrier
    by_result[NEGATIVE] = 1 - sensitivity * is_carrier
    by_result[TRUE_NEGATIVE] = ~is_carrier
    return by_result[results]
