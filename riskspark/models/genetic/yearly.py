"""Hazards that have one constant value for each year of age, from birth to `YEARS`."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from riskspark.core.arrays import OLDEST_AGE, Floats
from riskspark.kernels.sums import accumulated

YEARS = int(OLDEST_AGE)
"""A yearly hazard has one value for each year of age below this."""


class HazardAtAge(NamedTuple):
    """The hazard at each person's age and the cumulative hazard up to it, as [person, carrier class]."""

    hazard: Floats
    cumulative: Floats


def yearly_hazard(ages: ArrayLike, hazard: ArrayLike) -> Floats:
    """Return the mean hazard in each year of age, from hazards in bands whose edges are `ages`.

    It is 0 before the first band that has a hazard. The last band that has one runs on to `YEARS`.
    """
    by_band = np.array(hazard, dtype=np.float64)
    bands = np.flatnonzero(~np.isnan(by_band))[-1] + 1
    edges = np.array(ages, dtype=np.float64)[: bands + 1]
    edges[-1] = max(YEARS, edges[-2] + 1)
    cumulative_at_edges = accumulated(np.nan_to_num(by_band[:bands]) * np.diff(edges))
    cumulative_at_birthdays = np.interp(np.arange(YEARS + 1), edges, cumulative_at_edges)
    return np.diff(cumulative_at_birthdays)


def hazard_at(by_class: Floats, age: Floats) -> HazardAtAge:
    """Evaluate yearly hazards, which are [carrier class, year], at each person's exact age."""
    year = np.minimum(age, by_class.shape[1] - 1).astype(np.int64)
    hazard = by_class.T[year]
    at_last_birthday = accumulated(by_class).T[year]
    return HazardAtAge(hazard, at_last_birthday + hazard * (age - year)[:, None])
