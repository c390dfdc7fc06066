"""Random numbers that are keyed by seed, purpose and id.

No draw depends on a row's position or on any other draw, so every partitioning gives the same numbers. The
text of a purpose is part of the key: rewording it changes the draws.
"""

from hashlib import blake2b

import numpy as np

from riskspark.core.arrays import Floats, Ints
from riskspark.kernels.jit import compiled

_SPLITMIX_STEP = np.uint64(0x9E3779B97F4A7C15)
_SPLITMIX_FIRST_FACTOR = np.uint64(0xBF58476D1CE4E5B9)
_SPLITMIX_SECOND_FACTOR = np.uint64(0x94D049BB133111EB)
_FNV_OFFSET_BASIS = np.uint64(0xCBF29CE484222325)
_FNV_PRIME = np.uint64(0x100000001B3)
_UNIFORM_BITS = 52
"""The random bits in a uniform draw. A float holds that many and a half exactly."""


def stream(seed: int, purpose: str) -> int:
    """Return the 64-bit starting state of the stream of numbers for this seed and purpose."""
    digest = blake2b(f"{seed}:{purpose}".encode(), digest_size=8).digest()
    return int.from_bytes(digest)


def mixed(ids: Ints, streams: Ints | np.uint64 | int) -> Ints:
    """Return, for each id, the output of that number from the SplitMix64 generator.

    `streams` is the generator's starting state: one for all the ids, or one for each.
    """
    bits = ids.astype(np.uint64) * _SPLITMIX_STEP + np.asarray(streams).astype(np.uint64)
    bits = (bits ^ (bits >> np.uint64(30))) * _SPLITMIX_FIRST_FACTOR
    bits = (bits ^ (bits >> np.uint64(27))) * _SPLITMIX_SECOND_FACTOR
    return (bits ^ (bits >> np.uint64(31))).view(np.int64)


def uniform(seed: int, purpose: str, ids: Ints) -> Floats:
    """Return one uniform draw on the open interval (0, 1) for each id."""
    bits = mixed(ids, np.uint64(stream(seed, purpose))).view(np.uint64)
    return ((bits >> np.uint64(64 - _UNIFORM_BITS)).astype(np.float64) + 0.5) / 2.0**_UNIFORM_BITS


def drawn_fold(seed: int, ids: Ints, folds: int) -> Ints:
    """Return each id's fold for cross-validation, from 0 to `folds` - 1 with equal chances."""
    return (uniform(seed, "fold", ids) * folds).astype(np.int8)


@compiled
def hashed(text: Ints, offsets: Ints) -> Ints:
    """Return the 64-bit FNV-1a hash of each string, which is the same on every machine.

    String i is the bytes `text[offsets[i]:offsets[i + 1]]`, as in an Arrow array.
    """
    hashes = np.empty(len(offsets) - 1, dtype=np.int64)
    for i in range(len(hashes)):
        bits = _FNV_OFFSET_BASIS
        for position in range(offsets[i], offsets[i + 1]):
            bits = (bits ^ np.uint64(text[position])) * _FNV_PRIME
        hashes[i] = bits
    return hashes
