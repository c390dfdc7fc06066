"""The mean of the folds' curves, for a model whose risks can be compared only within a fold.

Each fold has a curve from (0, 0) to (1, 1), made of straight pieces. The mean curve has, at each x, a weighted
mean of the folds' y. Its area is therefore the same weighted mean of their areas.
"""

from dataclasses import dataclass

import numpy as np

from riskspark.core.arrays import Floats, Ints, over
from riskspark.kernels.sums import total_by

_SAME_SHARE = 1e-12
"""Values of x that are this close differ only by rounding."""


@dataclass(frozen=True)
class MeanCurve:
    """The corners of the mean curve. Each distinct x has two: before and after any vertical step there."""

    knots: Floats
    """The distinct values of x at which a piece of some fold's curve starts or ends."""
    first_knot: Ints
    last_knot: Ints
    """These two are the knots at which each piece starts and ends. They are the same for a vertical piece."""

    @classmethod
    def of(cls, start: Floats, end: Floats) -> "MeanCurve":
        """Return the curve of pieces that start and end at these values of x."""
        distinct, position = np.unique(np.concatenate([start, end]), return_inverse=True)
        is_new_knot = np.diff(distinct, prepend=-1.0) > _SAME_SHARE
        first_knot, last_knot = np.split((np.cumsum(is_new_knot) - 1)[position], 2)
        return cls(distinct[is_new_knot], first_knot, last_knot)

    @property
    def x(self) -> Floats:
        """The x of each corner."""
        return np.repeat(self.knots, 2)

    def running_total(self, amounts: Floats) -> Floats:
        """Return the total by each corner of an amount, such as the rise in y, that each piece gains evenly."""
        knots = len(self.knots)
        width = self.knots[self.last_knot] - self.knots[self.first_knot]
        slope = over(amounts, width)
        change_of_slope = total_by(self.first_knot, slope, knots) - total_by(self.last_knot, slope, knots)
        slope_after_knot = np.maximum(np.cumsum(change_of_slope)[:-1], 0.0)
        gain_before_knot = np.append(0.0, slope_after_knot * np.diff(self.knots))
        gain_at_knot = total_by(self.first_knot, np.where(width > 0, 0.0, amounts), knots)
        return np.cumsum(np.column_stack([gain_before_knot, gain_at_knot]).ravel())
