"""A time counts only if the answer is the peer's."""

import sys

import numpy as np
from numpy.typing import ArrayLike


def agreed(ours: ArrayLike, theirs: ArrayLike, tolerance: float, near_zero: float = 0.0) -> str:
    """Says how far apart they are, and ends the run if that is too far."""
    found, wanted = np.asarray(ours), np.asarray(theirs)
    gap = (np.abs(found - wanted) / (np.abs(wanted) + near_zero)).max()
    if not gap <= tolerance:
        sys.exit(f"The answers differ by {gap:.0e}: {found[:10]} against {wanted[:10]}")
    return f"answers within {gap:.0e}"
