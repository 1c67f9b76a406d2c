"""A fit's samples, cut into batches that tasks take independently."""

import math

from mlmc_dist.core.arrays import Arrays
from mlmc_dist.core.terms import Batch, Series, Term

_MOST_BATCHES = 256


def fit_batches(
    seed: int, stream: str, level: int, samples: int, largest: int, most: int = _MOST_BATCHES
) -> list[Batch]:
    """Equal batches of up to about `largest`, on a stream that no price is sampled from."""
    count = min(math.ceil(samples / largest), most)
    size, series = math.ceil(samples / count), Series(Term(level))
    return [Batch(seed, f"fit {stream}", series, k * size, size) for k in range(count)]


def add_up(earlier: Arrays, later: Arrays) -> Arrays:
    """Two tasks' results as one."""
    return {**earlier, **later} | {x: earlier[x] + later[x] for x in earlier if x in later}


def one_pass(batch: Batch) -> Batch:
    """For a tile whose own loops cover the batch."""
    return batch._replace(samples=1)
