"""The peers of in_process.py that are plain NumPy."""

from itertools import product
from typing import Any

import numpy as np

from riskspark.core.arrays import Floats

PARENTS = [None, None, None, None, (0, 1), (2, 3), (0, 1), (2, 3), (4, 5), (4, 5), (4, 5), (4, 5)]
"""Four grandparents, the parents, an aunt on each side, and four sisters. The last is the woman to assess."""


def absolute_risk(
    ages: Floats, disease: Floats, competing: Floats, relative: Floats, entry: Floats, years: float
) -> Floats:
    risk, survival = np.zeros(len(entry)), np.ones(len(entry))
    for start, end, own, other in zip(ages, ages[1:], disease, competing, strict=False):
        width, hazard = np.clip(entry + years, start, end) - np.clip(entry, start, end), own * relative
        staying = np.exp(-(hazard + other) * width)
        risk += survival * (1 - staying) * hazard / (hazard + other)
        survival *= staying
    return risk


def transmission(loci: int) -> Floats:
    """[father, mother, child], with the first locus as the lowest digit in base 3."""
    passing = np.array([[1, 0], [0.5, 0.5], [0, 1]])
    one = np.zeros((3, 3, 3))
    found: Any = np.ones((1, 1, 1))
    for a, b in product(range(2), repeat=2):
        one[:, :, a + b] += np.outer(passing[:, a], passing[:, b])
    for _ in range(loci):
        found = np.kron(one, found)
    return found


def peeled(known: Floats, prior: Floats, child: Floats) -> Floats:
    """The last person's genotype, from each one's likelihood as [person, genotype]."""
    parents = []
    for father, mother, own, aunt in ((0, 1, 4, 6), (2, 3, 5, 7)):
        couple = np.outer(prior * known[father], prior * known[mother]) * (child @ known[aunt])
        parents.append(np.tensordot(couple, child) * known[own])
    couple = np.outer(*parents)
    for sister in (8, 9, 10):
        couple *= child @ known[sister]
    found = np.tensordot(couple, child) * known[11]
    return found / found.sum()
