"""Whether a few people carry too much of the censoring weight at a horizon, or would without the cap.

The cases and the non-cases are taken apart, since a weight that is small in the cohort may be large among the
cases of a rare disease.
"""

from dataclasses import dataclass, fields

import numpy as np

from riskspark.core.arrays import CENSORED, DISEASE, Floats, Ints
from riskspark.statistics.censoring_model.model import CensoringModel
from riskspark.statistics.censoring_model.traits import Profile
from riskspark.statistics.samples import Sample

NEARLY_ZERO = 0.05
"""A weight is heavy if G is below this."""
ENOUGH_FOLLOWED = 100
MOST_SHARE_CUT = 0.01
"""The cap matters if it takes off this share of the weight of the cases, or of the non-cases."""
MOST_SHARE_HELD = 0.02
"""Heavy weights matter if the root of their sum of squares is this share of it. For one, that is its share."""
MOST_GAP_IN_TOTAL = 0.05
"""Sound weights add up to the population's size, to within this share of it."""
_LEAST_CHANCE = 1e-100
"""A smaller G counts as this, which keeps finite the weight that the cap takes off."""


@dataclass(frozen=True)
class WeightSums:
    """Sums of the weights w / G over those whose outcome is known. Each array is [non-cases, cases]."""

    total: Floats
    squares: Floats
    heavy_total: Floats
    heavy_squares: Floats
    cut_off: Floats
    """The weight that the cap takes off."""
    heavy: Profile
    capped: Profile

    @classmethod
    def of(cls, model: CensoringModel, followed_from: Ints, horizon_ticks: int, sample: Sample) -> "WeightSums":
        """Add up one sample. `followed_from` is by stratum."""
        reaches_horizon = followed_from[model.stratum(sample)]
        known = sample[(sample.event != CENSORED) | (sample.time >= reaches_horizon)]
        time = np.minimum(known.time, followed_from[model.stratum(known)])
        chance = model.capped_survival_before(known, time)
        uncapped_chance = np.maximum(model.survival_before(known, time), _LEAST_CHANCE)
        weight = known.weight / chance
        is_heavy = chance < NEARLY_ZERO
        is_case = (known.event == DISEASE) & (known.time <= horizon_ticks)
        by_outcome = np.array([~is_case, is_case], dtype=np.float64)
        return cls(
            total=by_outcome @ weight,
            squares=by_outcome @ weight**2,
            heavy_total=by_outcome @ (weight * is_heavy),
            heavy_squares=by_outcome @ (weight**2 * is_heavy),
            cut_off=by_outcome @ (known.weight / uncapped_chance - weight),
            heavy=Profile.of(known, is_heavy, len(followed_from)),
            capped=Profile.of(known, uncapped_chance < chance, len(followed_from)),
        )

    def __add__(self, other: "WeightSums") -> "WeightSums":
        return WeightSums(
            *(getattr(self, member.name) + getattr(other, member.name) for member in fields(self))
        )

    @property
    def cap_matters(self) -> bool:
        """Whether the results would clearly differ without the cap."""
        return bool((self.cut_off > MOST_SHARE_CUT * self.total).any())

    @property
    def few_carry_much(self) -> bool:
        """Whether a few heavy weights have a share that matters, and most of the sum of squares.

        They are counted by their effective number, (sum of weights)² / (sum of squares).
        """
        are_few = self.heavy_total**2 < ENOUGH_FOLLOWED * self.heavy_squares
        dominate = self.heavy_squares > self.squares / 2
        matter = np.sqrt(self.heavy_squares) > MOST_SHARE_HELD * self.total
        return bool((are_few & dominate & matter).any())

    @property
    def are_too_heavy(self) -> bool:
        """Whether either sign is there."""
        return self.cap_matters or self.few_carry_much
