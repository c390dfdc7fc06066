"""The ids of simulated people, and their random draws."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logit, ndtri

from riskspark.core.arrays import Floats, Ints
from riskspark.core.errors import JobError
from riskspark.kernels import random


@dataclass(frozen=True)
class Draws:
    """Gives one draw for each id. A draw depends only on the seed, the id and the text of its purpose."""

    seed: int
    ids: Ints

    def uniform(self, purpose: str) -> Floats:
        """Draw from the uniform distribution between 0 and 1."""
        return random.uniform(self.seed, purpose, self.ids)

    def normal(self, purpose: str) -> Floats:
        """Draw from the standard normal distribution."""
        return ndtri(self.uniform(purpose))

    def logistic(self, purpose: str) -> Floats:
        """Draw from the standard logistic distribution."""
        return logit(self.uniform(purpose))

    def exponential(self, purpose: str) -> Floats:
        """Draw from the exponential distribution with mean 1."""
        return -np.log(self.uniform(purpose))

    def category(self, purpose: str, shares: Sequence[float]) -> Ints:
        """Draw a category from 0 up, with chances in proportion to `shares`."""
        upper_edges = np.cumsum(shares)[:-1] / sum(shares)
        return np.searchsorted(upper_edges, self.uniform(purpose))


def checked_rows(rows: float) -> int:
    """Return the number of rows that a user asked for, which may be written as 1e6, as an integer."""
    if rows < 1 or rows != int(rows):
        raise JobError(f"rows must be a whole number, 1 or more, not {rows}.")
    return int(rows)


def chunks_of_ids(rows: int, chunk_rows: int) -> Iterator[Ints]:
    """Return the ids from 1 to `rows` in chunks. A wrong `rows` is refused at once, before the first chunk."""
    end = checked_rows(rows) + 1
    return (np.arange(start, min(start + chunk_rows, end)) for start in range(1, end, chunk_rows))
