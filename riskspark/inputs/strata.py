"""Combinations of the values of some columns, each of which has its own baseline hazard."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from riskspark.core.arrays import Floats, Ints
from riskspark.inputs.people import People, look_up
from riskspark.inputs.spelling import kept_apart, level_key
from riskspark.inputs.values import Labels, distinct
from riskspark.inputs.values import labels as labels_of
from riskspark.kernels.sums import patterns

NO_STRATUM = -1


@dataclass(frozen=True)
class Strata:
    """The strata of a model, numbered from 0. Without columns, everyone is in the one stratum."""

    columns: Sequence[str] = ()
    keys: Sequence[tuple[str, ...]] = ((),)
    """Each stratum's values of the columns."""

    @classmethod
    def among(cls, columns: Sequence[str], seen: Iterable[tuple[str, ...]]) -> "Strata":
        """Return a stratum for each combination that was seen, in order and with one spelling of each value."""
        combinations = set(seen)
        levels = [distinct(values) for values in zip(*combinations, strict=True)]
        position_of_spelling = [_positions(map(level_key, column_levels)) for column_levels in levels]
        positions = set()
        for combination in combinations:
            pairs = zip(position_of_spelling, combination, strict=True)
            positions.add(tuple(position_of[level_key(value)] for position_of, value in pairs))
        return cls.at_positions(columns, levels, sorted(positions))

    @classmethod
    def at_positions(
        cls, columns: Sequence[str], levels: Sequence[Sequence[str]], positions: Iterable[tuple[int, ...]]
    ) -> "Strata":
        """Return strata that are each given by a position in every column's `levels`."""
        keys = []
        for stratum in positions:
            keys.append(tuple(values[position] for values, position in zip(levels, stratum, strict=True)))
        return cls(columns, keys)

    def __len__(self) -> int:
        return len(self.keys)

    def label(self, stratum: int) -> str:
        """Return a stratum's name in the tables, such as "female, north"."""
        return ", ".join(self.keys[stratum]) or "all"

    def of(self, labels: Mapping[str, Labels], rows: int) -> Ints:
        """Return each person's stratum, or -1 for someone who is in none."""
        codes = [
            look_up(labels[name], _positions(levels).items(), otherwise=-1)
            for name, levels in zip(self.columns, self._levels(), strict=True)
        ]
        return self._stratum_of(codes, rows)

    def read(self, people: People, reason: str) -> Ints:
        """Return each person's stratum, and reject for this `reason` those whose combination is not known."""
        codes = [
            people.category(name, levels, by_code=True)
            for name, levels in zip(self.columns, self._levels(), strict=True)
        ]
        for name, levels in zip(self.columns, self._levels(), strict=True):
            people.rejections.count_spellings(name, labels_of(people.labelled_column(name)), levels)
        stratum = self._stratum_of(codes, len(people))
        if self.columns:
            people.reject(stratum == NO_STRATUM, self.columns[-1], reason)
        return stratum

    def _levels(self) -> list[list[str]]:
        """Return the distinct values of each column."""
        return [kept_apart(sorted(set(values))) for values in zip(*self.keys, strict=True)]

    def _stratum_of(self, codes: Sequence[Floats | Ints], rows: int) -> Ints:
        """Return each person's stratum, from their position in each column's `_levels`."""
        levels = self._levels()
        stratum_of_codes = {}
        for stratum, key in enumerate(self.keys):
            key_codes = tuple(values.index(value) for values, value in zip(levels, key, strict=True))
            stratum_of_codes[key_codes] = stratum
        combinations, combination_of = patterns(np.array(codes, dtype=np.float64).reshape(len(codes), rows))
        strata = [stratum_of_codes.get(tuple(combination), NO_STRATUM) for combination in combinations.T]
        return np.array(strata, dtype=np.int64)[combination_of]


def _positions(values: Iterable[str]) -> dict[str, int]:
    return {value: position for position, value in enumerate(values)}
