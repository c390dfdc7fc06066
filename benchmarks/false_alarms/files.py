"""Simulated text files for the check `file_cut_short`."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import riskspark

MODEL = {"name": "given", "type": "precomputed", "risk": {5: "risk"}}


def content(people: int, seed: int, last: str, is_cut: bool) -> bytes:
    """Return a file that ends in the column `last`. It lacks its final line break, or is cut at any byte."""
    random = np.random.default_rng(seed)
    columns = {
        "person_id": np.arange(people),
        "entry_age": random.uniform(40, 70, people).round(1),
        "risk": random.beta(2, 80, people),
        "site": random.choice(["north", "south-west", "east"], people, p=[0.6, 0.39, 0.01]),
        "visit": np.datetime64("2010-01-01") + random.integers(0, 3000, people),
        "event": random.choice(3, people, p=[0.9, 0.04, 0.06]),
    }
    columns[last] = columns.pop(last)
    whole = pd.DataFrame(columns).to_csv(index=False).encode()
    return whole[: random.integers(len(whole) // 4, len(whole) - 1)] if is_cut else whole.rstrip()


def scored(people: int, seed: int, last: str, is_cut: bool = False) -> riskspark.Results:
    """Score a simulated file."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "cohort.csv")
        path.write_bytes(content(people, seed, last, is_cut))
        return riskspark.score(path, MODEL, horizons=5, max_rejected=0.1, engine="local")


LAST_COLUMNS = ("risk", "site", "visit", "event")
SOUND = {f"no final line break after {last}": partial(scored, last=last) for last in LAST_COLUMNS}
FAULTY = {f"file_cut_short: {last} is last": partial(scored, last=last, is_cut=True) for last in LAST_COLUMNS}
