"""Simulated cohorts with a table of measurements, for `rows_not_joined`."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import riskspark

RATES = {"start_age": [0], "end_age": [130], "hazard": [0.01]}
MODEL = {"type": "rates", "rates": RATES, "relative_risk": "relative_risk"}


def joined(
    people: int,
    seed: int,
    in_cohort: float = 1,
    measured: float = 1,
    misspelt: float = 0,
    respell: Callable[[str], str] = str,
) -> riskspark.Results:
    """Score a share of a registry, of which a share is measured. Some measurements have their ids respelt."""
    random = np.random.default_rng(seed)
    size = round(people / in_cohort)
    ids = pd.Series(random.choice(20 * size, size, replace=False)).astype(str)
    cohort = pd.DataFrame({"person_id": ids[:people], "entry_age": 50.0, "relative_risk": 1.0})
    written = ids.mask(random.random(size) < misspelt, ids.map(respell))[random.random(size) < measured]
    measurements = pd.DataFrame({"person_id": written, "time": 1.0, "relative_risk": 2.0})
    return riskspark.score(cohort, MODEL, landmarks=2, measurements=measurements, max_rejected=1)


SOUND = {
    "the same people": joined,
    "a third are measured": partial(joined, measured=0.3),
    "a tenth of the registry": partial(joined, in_cohort=0.1),
    "half of the registry, most measured": partial(joined, in_cohort=0.5, measured=0.8),
    "a few missing from each": partial(joined, in_cohort=0.98, measured=0.98),
    "a tenth missing from each, which no count can tell from a fault": partial(
        joined, in_cohort=0.9, measured=0.9
    ),
}
FAULTY = {
    "rows_not_joined: 1% with a leading zero": partial(joined, misspelt=0.01, respell="0{}".format),
    "rows_not_joined: 10% with a prefix": partial(joined, measured=0.5, misspelt=0.1, respell="P{}".format),
    "rows_not_joined: 10% renumbered": partial(joined, misspelt=0.1, respell=lambda key: str(int(key) + 1)),
}
