"""Values of a variable with which nobody was followed to the horizon, whatever the model of censoring says.

An age limit is far from proportional hazards. A Cox model then gives the oldest a fair chance of staying,
though they have none. The variables are the age at entry and the formula's traits.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import CENSORED, Floats, Ints, Mask
from riskspark.core.statistic import Computation, Statistic, Total
from riskspark.statistics.censoring_model.covariates import STRATUM
from riskspark.statistics.censoring_model.model import CensoringModel
from riskspark.statistics.censoring_model.traits import TRAITS
from riskspark.statistics.risk_sets import MOST_UNKNOWN_SHARE
from riskspark.statistics.samples import Sample

FEWEST_EXPECTED = 10
"""That nobody was followed is evidence if the model expects this many of the censored to have stayed."""


class Unfollowed(NamedTuple):
    """People who lie beyond everyone who was followed, in one variable."""

    variable: int
    """It is 0 for the age at entry, and then counts the traits."""
    is_above: bool
    limit: float
    rows: int


def _variables_both_ways(sample: Sample) -> Floats:
    """Return each variable and then minus each, so that a maximum finds both ends of its range."""
    variables = np.vstack([sample.entry_age, sample.values[TRAITS]])
    return np.vstack([variables, -variables])


def _is_followed(followed_from: Ints, sample: Sample) -> Mask:
    return sample.time >= followed_from[sample.values[STRATUM]]


@dataclass(frozen=True)
class _RangeOfFollowed(Statistic[Sample, Floats, Floats]):
    followed_from: Ints

    def summarise(self, batch: Sample) -> Floats:
        return _variables_both_ways(batch)[:, _is_followed(self.followed_from, batch)].max(
            axis=1, initial=-np.inf
        )

    def merge(self, left: Floats, right: Floats) -> Floats:
        return np.maximum(left, right)

    def finish(self, summary: Floats) -> Floats:
        return summary


def _sum_beyond(model: CensoringModel, followed_from: Ints, limits: Floats, sample: Sample) -> Floats:
    """Return the rows, the weight and the censored people's sum of G: beyond each limit, and then in all."""
    is_beyond = np.vstack([_variables_both_ways(sample) > limits[:, None], np.ones(len(sample))])
    chance = model.survival_before(sample, followed_from[model.stratum(sample)])
    return is_beyond @ np.column_stack(
        [np.ones(len(sample)), sample.weight, chance * (sample.event == CENSORED)]
    )


def find_unfollowed(model: CensoringModel, followed_from: Ints) -> Computation[Unfollowed | None]:
    """Find the largest such group that matters and is beyond chance, in two passes."""
    limits = yield _RangeOfFollowed(followed_from)
    sums = yield Total(partial(_sum_beyond, model, followed_from, limits))
    rows, weight, expected = sums[:-1].T
    _, weight_of_everyone, _ = sums[-1]
    stands_out = (
        np.isfinite(limits) & (weight > MOST_UNKNOWN_SHARE * weight_of_everyone) & (expected >= FEWEST_EXPECTED)
    )
    if not stands_out.any():
        return None
    largest = int(np.argmax(rows * stands_out))
    is_below, variable = divmod(largest, len(limits) // 2)
    return Unfollowed(
        variable, not is_below, float(-limits[largest] if is_below else limits[largest]), int(rows[largest])
    )
