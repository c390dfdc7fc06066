"""Combinations of the values of some columns, each of which has its own baseline hazard."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from riskspark.core.arrays import Ints
from riskspark.inputs.people import People, look_up
from riskspark.inputs.values import Labels, distinct, spelling
from riskspark.kernels.sums import patterns


@dataclass(frozen=True)
class Strata:
    """Without columns, everyone is in the one stratum."""

    columns: Sequence[str] = ()
    keys: Sequence[tuple[str, ...]] = ((),)

    @classmethod
    def among(cls, columns: Sequence[str], seen: Iterable[tuple[str, ...]]) -> "Strata":
        """In order, and with one spelling of each value."""
        seen = set(seen)
        levels = [distinct(key[k] for key in seen) for k in range(len(columns))]
        places = [{spelling(level): at for at, level in enumerate(each)} for each in levels]
        found = {
            tuple(place[spelling(value)] for place, value in zip(places, key, strict=True)) for key in seen
        }
        return cls(
            columns, [tuple(each[at] for each, at in zip(levels, key, strict=True)) for key in sorted(found)]
        )

    def __len__(self) -> int:
        return len(self.keys)

    def label(self, stratum: int) -> str:
        return ", ".join(self.keys[stratum]) or "all"

    def _levels(self) -> list[list[str]]:
        return [sorted(set(values)) for values in zip(*self.keys, strict=True)]

    def _combined(self, codes: Sequence[np.ndarray], rows: int) -> Ints:
        levels = self._levels()
        index = {tuple(map(list.index, levels, key)): stratum for stratum, key in enumerate(self.keys)}
        seen, pattern = patterns(np.array(codes, dtype=np.float64).reshape(len(codes), rows))
        return np.array([index.get(tuple(key), -1) for key in seen.T], dtype=np.int64)[pattern]

    def of(self, labels: Mapping[str, Labels], rows: int) -> Ints:
        """Each person's stratum, or -1."""
        codes = [
            look_up(labels[name], zip(levels, range(len(levels)), strict=True), -1)
            for name, levels in zip(self.columns, self._levels(), strict=True)
        ]
        return self._combined(codes, rows)

    def read(self, people: People, reason: str) -> Ints:
        """Rejects those who are in none."""
        codes = [
            people.category(name, levels) for name, levels in zip(self.columns, self._levels(), strict=True)
        ]
        stratum = self._combined(codes, len(people))
        if self.columns:
            people.reject(stratum < 0, self.columns[-1], reason)
        return stratum
