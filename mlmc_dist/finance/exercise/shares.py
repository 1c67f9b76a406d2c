"""A fit's samples, cut into shares that tasks take independently."""

import math

from mlmc_dist.core.terms import Batch, Series, Term

_MOST_SHARES = 256


def shares(seed: int, stream: str, level: int, samples: int, largest: int) -> list[Batch]:
    """Equal batches of up to about `largest`, on a stream that no price is sampled from."""
    count = min(math.ceil(samples / largest), _MOST_SHARES)
    size, series = math.ceil(samples / count), Series(Term(level))
    return [Batch(seed, f"fit {stream}", series, k * size, size) for k in range(count)]


def one_pass(batch: Batch) -> Batch:
    """For a tile whose own loops cover the batch."""
    return batch._replace(samples=1)
