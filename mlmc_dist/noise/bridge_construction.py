"""The Brownian-bridge construction: the end of a path first, then midpoints, coarse to fine.

The first few numbers then decide most of a payoff, which is what quasi-random points need.
"""

import functools

import numpy as np

from mlmc_dist.core.arrays import Doubles, Indices, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.time_grid import SAME_TIME, TimeGrid


def midpoints(grid: TimeGrid) -> Indices:
    """The rows (left, middle, right) of each midpoint, in the order in which they are drawn."""
    return _midpoints(grid.knots.tobytes(), grid.split)


@functools.lru_cache(maxsize=64)
def _midpoints(knots: bytes, split: int) -> Indices:
    times = TimeGrid(np.frombuffer(knots), split).fractions
    spans, found = np.array([[0, len(times) - 1]]), [np.empty((0, 3), np.int64)]
    while len(spans := spans[spans[:, 1] - spans[:, 0] > 1]):
        left, right = spans.T
        halfway = (times[left] + times[right]) / 2 + SAME_TIME
        middle = (np.searchsorted(times, halfway) - 1).clip(left + 1, right - 1)
        found.append(np.column_stack([left, middle, right]))
        spans = np.column_stack([left, middle, middle, right]).reshape(-1, 2)
    return np.concatenate(found)


@kernel
def build_increments(
    normals: Singles, factor: int, order: Indices, times: Doubles, path: Doubles, out: Singles
) -> None:
    """One factor's increments as standard normals, from normals by midpoint, factor and path.

    The times run from 0 to 1.
    """
    start, end, z = path[0], path[-1], normals[0, factor]
    for i in range(z.size):
        start[i], end[i] = 0.0, z[i]
    for k in range(len(order)):
        left, middle, right = order[k, 0], order[k, 1], order[k, 2]
        share = (times[middle] - times[left]) / (times[right] - times[left] + 1e-300)
        deviation = np.sqrt(share * (times[right] - times[middle]))
        start, end, between, z = path[left], path[right], path[middle], normals[k + 1, factor]
        for i in range(z.size):
            between[i] = start[i] + share * (end[i] - start[i]) + deviation * z[i]
    for k in range(len(out)):
        start, end, increment = path[k], path[k + 1], out[k]
        scale = 1 / np.sqrt(times[k + 1] - times[k] + 1e-300)
        for i in range(increment.size):
            increment[i] = scale * (end[i] - start[i])
