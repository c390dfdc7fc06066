"""The peers that are plain NumPy."""

from itertools import product

import numpy as np

from riskspark.core.arrays import Floats

PARENTS = [None, None, None, None, (0, 1), (2, 3), (0, 1), (2, 3), (4, 5), (4, 5), (4, 5), (4, 5)]
"""The father and mother of four grandparents, the parents, an aunt on each side, and four sisters."""
TARGET = 11
"""The woman to assess, who is the last sister."""
_OTHER_SISTERS = (8, 9, 10)


def absolute_risk(
    ages: Floats, disease: Floats, competing: Floats, relative: Floats, entry: Floats, years: float
) -> Floats:
    """Return each person's absolute risk under hazards that are constant within bands, a band at a time."""
    risk = np.zeros(len(entry))
    survival = np.ones(len(entry))
    for start, end, baseline, competing_hazard in zip(ages, ages[1:], disease, competing, strict=False):
        years_in_band = np.clip(entry + years, start, end) - np.clip(entry, start, end)
        hazard = baseline * relative
        survives_band = np.exp(-(hazard + competing_hazard) * years_in_band)
        risk += survival * (1 - survives_band) * hazard / (hazard + competing_hazard)
        survival *= survives_band
    return risk


def transmission(loci: int) -> Floats:
    """Return the chance of each genotype as [father, mother, child]. Locus 0 is the lowest digit in base 3."""
    passes_on = np.array([[1, 0], [0.5, 0.5], [0, 1]])  # as [parent's variant alleles, allele passed on]
    at_one_locus = np.zeros((3, 3, 3))
    for from_father, from_mother in product(range(2), repeat=2):
        chance = np.outer(passes_on[:, from_father], passes_on[:, from_mother])
        at_one_locus[:, :, from_father + from_mother] += chance
    at_all_loci = np.ones((1, 1, 1))
    for _ in range(loci):
        at_all_loci = np.kron(at_one_locus, at_all_loci).astype(float)
    return at_all_loci


def target_genotype(likelihood: Floats, prior: Floats, child: Floats) -> Floats:
    """Return the chances of the target's genotypes, by peeling one family with the shape of `PARENTS`.

    `likelihood` is [person, genotype], `prior` is a founder's, and `child` is from `transmission`.
    """
    parents = []
    for grandfather, grandmother, parent, aunt in ((0, 1, 4, 6), (2, 3, 5, 7)):
        grandparents = np.outer(prior * likelihood[grandfather], prior * likelihood[grandmother])
        with_aunt = grandparents * (child @ likelihood[aunt])
        parents.append(np.tensordot(with_aunt, child) * likelihood[parent])
    couple = np.outer(*parents)
    for sister in _OTHER_SISTERS:
        couple *= child @ likelihood[sister]
    joint = np.tensordot(couple, child) * likelihood[TARGET]
    return joint / joint.sum()
