"""From a batch's key to its random numbers."""

import hashlib
from typing import Any

import numpy as np

from mlmc_dist.core.readers import count
from mlmc_dist.core.terms import Batch

_MOST_BITS = 4096  # Python prints no whole number much longer, and a store holds its job as text
_read_number = count(0, 2**1024)


def read_seed(value: Any) -> int:
    """A whole number with all its digits, in quotes too, since TOML promises only 64 bits."""
    if isinstance(value, str) and value.strip().isdecimal() and len(value) < _MOST_BITS:
        value = int(value)
    seed = value if type(value) is int and value >= 0 else _read_number(value)
    if seed.bit_length() > _MOST_BITS:
        raise ValueError(f"but may have at most {_MOST_BITS} bits")
    return seed


def seed_sequence(batch: Batch) -> np.random.SeedSequence:
    """A seed that no other batch has.

    The key has a fixed length because SeedSequence pads short keys with zeros, so that keys of
    different lengths can collide. So a seed's bits beyond 64 are hashed with the names.
    """
    (fine, coarse), tag = batch.series
    high, low = divmod(batch.seed, 2**64)
    text = f"{f'{high:x}/' if high else ''}{len(batch.stream)}:{batch.stream}{tag}"
    names = hashlib.sha256(text.encode()).digest()[:16]
    numbers = np.array([low, fine, 0 if coarse is None else coarse + 1, batch.start], "<u8")
    return np.random.SeedSequence(np.frombuffer(names + numbers.tobytes(), "<u4").astype(np.uint32))
