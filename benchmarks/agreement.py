"""A time counts only if the answer is the peer's."""

import sys

import numpy as np
from numpy.typing import ArrayLike


def check_agreement(ours: ArrayLike, theirs: ArrayLike, tolerance: float, near_zero: float = 0.0) -> str:
    """Say how far apart two answers are, and end the run if that is past the tolerance.

    The gap is the largest of |ours - theirs| / (|theirs| + near_zero).
    """
    ours = np.asarray(ours)
    theirs = np.asarray(theirs)
    gap = (np.abs(ours - theirs) / (np.abs(theirs) + near_zero)).max()
    if not gap <= tolerance:  # A gap of NaN ends it too.
        sys.exit(f"The answers differ by {gap:.0e}: {ours[:10]} against {theirs[:10]}")
    return f"answers within {gap:.0e}"
