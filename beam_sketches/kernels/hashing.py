"""Seed expansion and the default mixer. Both are part of the stored format."""

import hashlib

import numpy as np
from numpy.typing import NDArray

from beam_sketches.kernels.jit import jit


def expand_seed(seed: int, label: str, count: int) -> NDArray[np.uint64]:
    """Return `count` words: SHAKE-256 of the seed's 8 bytes and the label, all little-endian."""
    stream = hashlib.shake_256(seed.to_bytes(8, "little") + label.encode())
    return np.frombuffer(stream.digest(8 * count), dtype="<u8").astype(np.uint64)


@jit
def mix64(word: np.uint64) -> np.uint64:
    """The SplitMix64 finaliser, a bijection in which every input bit reaches every output bit."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))
