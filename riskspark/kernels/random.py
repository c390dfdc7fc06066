"""Random numbers keyed by seed, purpose and id, so that none depends on a row's position."""

from hashlib import blake2b
from typing import Any

import numpy as np

from riskspark.core.arrays import Floats, Ints
from riskspark.kernels.jit import compiled


def stream(seed: int, purpose: str) -> int:
    return int.from_bytes(blake2b(f"{seed}:{purpose}".encode(), digest_size=8).digest())


def mixed(ids: Ints, streams: Any) -> Ints:
    """Output number `id` of a SplitMix64 stream."""
    bits = ids.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + np.asarray(streams).astype(np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return (bits ^ (bits >> np.uint64(31))).view(np.int64)


def uniform(seed: int, purpose: str, ids: Ints) -> Floats:
    """One draw on the open interval (0, 1) for each id."""
    bits = mixed(ids, np.uint64(stream(seed, purpose))).view(np.uint64)
    return ((bits >> np.uint64(12)).astype(np.float64) + 0.5) / 2.0**52


def drawn_fold(seed: int, ids: Ints, folds: int) -> Ints:
    return (uniform(seed, "fold", ids) * folds).astype(np.int8)


@compiled
def hashed(text: Ints, offsets: Ints) -> Ints:
    """A number for each string of bytes, the same on every machine: 64-bit FNV-1a."""
    found = np.empty(len(offsets) - 1, dtype=np.int64)
    for i in range(len(found)):
        bits = np.uint64(0xCBF29CE484222325)
        for at in range(offsets[i], offsets[i + 1]):
            bits = (bits ^ np.uint64(text[at])) * np.uint64(0x100000001B3)
        found[i] = bits
    return found
