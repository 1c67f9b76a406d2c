"""From a batch's key to its random numbers."""

import hashlib

import numpy as np

from mlmc_dist.core.terms import Batch


def seed_sequence(batch: Batch) -> np.random.SeedSequence:
    """A seed that no other batch has.

    The key has a fixed length because SeedSequence pads short keys with zeros, so that keys of
    different lengths can collide.
    """
    (fine, coarse), tag = batch.series
    names = hashlib.sha256(f"{len(batch.stream)}:{batch.stream}{tag}".encode()).digest()[:16]
    numbers = np.array([batch.seed, fine, 0 if coarse is None else coarse + 1, batch.start], "<u8")
    return np.random.SeedSequence(np.frombuffer(names + numbers.tobytes(), "<u4").astype(np.uint32))
