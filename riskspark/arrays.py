"""Array types and the constants that every layer shares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

TIE = 1e-8
"""Times closer than this many years are tied: exit minus entry age is not exact in floating point."""

MOMENT = 2.0**-20
"""Some 30 seconds: the follow-up of a row that has only an age."""

OLDEST_AGE = 130.0
DAYS_PER_YEAR = 365.25

CENSORED, DISEASE, COMPETING = 0, 1, 2
UNKNOWN_CAUSE = 3
"""An event that is imputed as one or the other before any statistic sees it."""
CAUSES = ("disease", "competing")
"""Event code `k` is `CAUSES[k - 1]`. Arrays with a cause axis follow this order."""


def ticks(years: Floats) -> Ints:
    """Times as whole numbers of `TIE`, so that tied times are equal."""
    return np.rint(years / TIE).astype(np.int64)
