"""A woman's hazard as that of her mixture of genotypes. Brentnall & Cuzick 7-8; Pfeiffer & Gail 9.2."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from riskspark.core.arrays import OLDEST_AGE, Floats, Ints, Mask, rounded
from riskspark.inputs import relatives as known
from riskspark.inputs.pedigrees import SMALL_FAMILY, Pedigrees, read_pedigrees
from riskspark.inputs.people import People
from riskspark.inputs.relatives import Relatives
from riskspark.kernels import peeling
from riskspark.kernels.sums import accumulated, total_by
from riskspark.models.base import Model
from riskspark.models.hazards import Hazards

YEARS = int(OLDEST_AGE)
"""A yearly hazard has one value for each year of age below this."""
AGE_IF_UNKNOWN = 80.0
"""A relative who was affected, with no age given at all, is taken to have been so by this age."""


@dataclass(frozen=True)
class Genes:
    """Dominant variants at unlinked loci. A woman's class is the loci at which she has one, as bits."""

    names: Sequence[str]
    frequencies: Floats
    """Of the alleles, as [Ashkenazi or not, locus]."""
    breast: Floats
    """[class, year of age]"""
    ovarian: Floats | None = None
    sensitivities: Sequence[float] = ()
    """Of the tests for the first loci."""

    def carries(self, locus: int) -> Mask:
        return np.arange(len(self.breast)) >> locus & 1 > 0

    def likelihood(self, rows: Relatives) -> Floats:
        """[row, class]: of the cancers and the tests. That she is unaffected is left to her hazard."""
        found = np.ones((len(rows.woman), len(self.breast)))
        for cancer, yearly in enumerate((self.breast, self.ovarian)):
            if yearly is not None:
                counted = (rows.sex == known.FEMALE) & ~(rows.is_her & (cancer == 0))
                affected = np.where(counted, rows.affected[cancer], known.UNKNOWN)
                found *= _of_history(yearly, affected, rows.onset[cancer], rows.age[cancer])
        for locus, sensitivity in enumerate(self.sensitivities):
            carries, by_result = self.carries(locus), np.ones((4, len(self.breast)))
            by_result[known.NEGATIVE], by_result[known.TRUE_NEGATIVE] = 1 - sensitivity * carries, ~carries
            by_result[known.POSITIVE] = carries
            found *= by_result[rows.tests[locus]]
        return found

    def posterior(self, pedigrees: Pedigrees) -> tuple[Floats, Ints, Mask]:
        """As from `peeling.posteriors`."""
        of_rows, node = self.likelihood(pedigrees.relatives), pedigrees.node
        likelihood = np.ones((len(pedigrees.ashkenazi) + 1, len(self.breast)))  # the last takes the rejected
        np.multiply.at(likelihood, node, of_rows / of_rows.max(axis=1, keepdims=True))
        priors = np.array([peeling.hardy_weinberg(each) for each in self.frequencies])
        rules, ancestry = peeling.inheritance(len(self.names)), pedigrees.ashkenazi.astype(np.int64)
        return peeling.posteriors(
            rules, pedigrees.graph, likelihood[:-1], priors, ancestry, pedigrees.most_loops
        )


def _at(yearly: Floats, age: Floats) -> tuple[Floats, Floats]:
    """The hazard and the cumulative hazard, as [person, class]."""
    year = np.minimum(age, yearly.shape[1] - 1).astype(np.int64)
    hazard = yearly.T[year]
    return hazard, accumulated(yearly).T[year] + hazard * (age - year)[:, None]


def _of_history(yearly: Floats, affected: Ints, onset: Floats, age: Floats) -> Floats:
    """Survival to the age reached, the density at onset, or one less survival if onset is unknown."""
    found, earliest = np.ones((len(age), len(yearly))), float(np.argmax(yearly.all(axis=0)))
    free, ill = (affected == known.NO) & (age > 0), affected == known.YES
    found[free] = np.exp(-_at(yearly, age[free])[1])
    hazard, cumulative = _at(yearly, np.maximum(onset[ill & (onset >= 0)], earliest))
    found[ill & (onset >= 0)] = hazard * np.exp(-cumulative)
    by = np.maximum(np.nan_to_num(age[ill & np.isnan(onset)], nan=AGE_IF_UNKNOWN), earliest + 1)
    found[ill & np.isnan(onset)] = -np.expm1(-_at(yearly, by)[1])
    return found


def _mixed(weights: Floats, by_class: Floats) -> Floats:
    """Class by class: a matrix product may round a woman differently according to her place in a batch."""
    return sum(
        (weights[:, k, None] * by_class[k] for k in range(1, len(by_class))), weights[:, :1] * by_class[0]
    )


class Segregation(Model):
    """The hazard is constant within each year of age, and exact from birthday to birthday."""

    genes: Genes
    ages: Ints
    """Every birthday of the model's range."""
    competing: Floats | None = None
    """For each year of that range."""

    reads_pedigrees = True
    optional_columns: Sequence[str] = known.COHORT_COLUMNS

    def _mixture(self, weights: Floats) -> Floats:
        """[woman, year]: the hazard among those of her family history who are still unaffected."""
        survival = np.exp(-accumulated(self.genes.breast))[:, self.ages]
        falling = survival[:, :-1] * -np.expm1(-self.genes.breast[:, self.ages[:-1]])
        return -np.log1p(-_mixed(weights, falling) / _mixed(weights, survival[:, :-1]))

    def population(self) -> Floats:
        """The hazard of a woman of whom nothing is known."""
        rules = peeling.inheritance(len(self.genes.names))
        return self._mixture(total_by(rules.carried, peeling.hardy_weinberg(self.genes.frequencies[0]))[None])[
            0
        ]

    def adjusted(self, people: People, hazard: Floats) -> Floats:
        """With whatever else the model knows of each woman."""
        return hazard

    def hazards(self, people: People) -> Hazards:
        pedigrees = read_pedigrees(people)
        weights, status, linked = self.genes.posterior(pedigrees)
        loops = f"too many loops, as from marriages of relatives: 1 is solved, or 2 among {SMALL_FAMILY} people"
        people.reject(status == peeling.TOO_MANY_LOOPS, "family_id", f"{loops}; leave out distant relatives")
        people.reject(
            status == peeling.IMPOSSIBLE, "family_id", "its gene tests break Mendel's laws: check them"
        )
        self._note(people, pedigrees, linked)
        weights = rounded(weights, 38)  # families that differ only in their ids must tie exactly
        yearly = self.adjusted(people, self._mixture(weights))
        found = Hazards(self.ages, np.ones(len(self.ages) - 1), self.competing, relative=yearly)
        at_entry = weights * np.exp(-_at(self.genes.breast, np.nan_to_num(people.entry_age).clip(0, YEARS))[1])
        found._details = {
            f"{name}_probability": at_entry[:, self.genes.carries(locus)].sum(axis=1) / at_entry.sum(axis=1)
            for locus, name in enumerate(self.genes.names)
        }
        return found

    def average_hazards(self, people: People) -> Hazards:
        return Hazards(self.ages, self.population(), self.competing)

    def _note(self, people: People, pedigrees: Pedigrees, linked: Mask) -> None:
        rows = pedigrees.relatives
        affected, tested = (rows.affected == known.YES).any(axis=0), rows.tests.any(axis=0)
        unused = (rows.affected[1] == known.YES) & (self.genes.ovarian is None) | tested & (
            not self.genes.sensitivities
        )
        remarks = {
            "Cancer in a man, or in a relative of unknown sex, was not used": affected
            & (rows.sex != known.FEMALE),
            "Someone with cancer or a test has no link to her in her pedigree": (affected | tested)
            & ~linked[pedigrees.node],
            f"{self.name} does not use ovarian cancer or gene tests": unused,
        }
        for remark, these in remarks.items():
            rows.note(people, these, remark)
