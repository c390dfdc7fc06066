"""Array types and the constants that every layer shares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

TIE = 1e-8
"""Times are tied if they round to the same multiple of this many years, as exit less entry age is not exact."""

MOMENT = 2.0**-20
"""The follow-up that is given to a row which has only an age. It is some 30 seconds."""

OLDEST_AGE = 130.0
DAYS_PER_YEAR = 365.25

CENSORED = 0
DISEASE = 1
COMPETING = 2
UNKNOWN_CAUSE = 3
"""An event that is imputed as one or the other before any statistic sees it."""
CAUSES = ("disease", "competing")
"""Event code `k` is `CAUSES[k - 1]`. Arrays with a cause axis follow this order."""


def ticks(years: Floats) -> Ints:
    """Return times as whole numbers of `TIE`, so that tied times are equal."""
    return np.rint(years / TIE).astype(np.int64)


def over(above: Floats | float, below: Floats) -> Floats:
    """Return the quotient, or 0 where `below` is not positive."""
    return np.divide(above, below, out=np.zeros(np.broadcast(above, below).shape), where=below > 0)


def rounded(values: Floats, bits: int) -> Floats:
    """Round to so many significant bits, so that values that are equal in exact arithmetic tie."""
    fraction, power = np.frexp(values)
    return np.ldexp(np.rint(fraction * 2.0**bits), power - bits)


def risk_bits(risk: Floats) -> Ints:
    """Return the bits of each risk as a whole number. Those of a non-negative float sort as the float does."""
    return (risk + 0.0).view(np.int64)  # adding zero turns -0.0 into 0.0
