"""The Brownian-bridge construction: the end of a path first, then midpoints, coarse to fine.

The first few numbers then decide most of a payoff, which is what quasi-random points need.
"""

import functools

import numpy as np
from numpy.typing import NDArray

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import kernel


@functools.lru_cache(maxsize=64)
def bisections(steps: int) -> NDArray[np.int64]:
    """The dates (left, middle, right) of each midpoint, in the order in which they are drawn."""
    spans, found = np.array([[0, steps]]), [np.empty((0, 3), np.int64)]
    while len(spans := spans[spans[:, 1] - spans[:, 0] > 1]):
        left, right = spans.T
        middle = (left + right) // 2
        found.append(np.column_stack([left, middle, right]))
        spans = np.column_stack([left, middle, middle, right]).reshape(-1, 2)
    return np.concatenate(found)


@kernel
def build_increments(
    normals: Singles, factor: int, order: NDArray[np.int64], path: Doubles, out: Singles
) -> None:
    """Standard normal increments of one factor, from normals by bisection, factor and path."""
    start, end, z, spread = path[0], path[-1], normals[0, factor], np.sqrt(len(out))
    for i in range(z.size):
        start[i], end[i] = 0.0, spread * z[i]
    for k in range(len(order)):
        left, middle, right = order[k, 0], order[k, 1], order[k, 2]
        share = (middle - left) / (right - left)
        spread = np.sqrt(share * (right - middle))
        start, end, between, z = path[left], path[right], path[middle], normals[k + 1, factor]
        for i in range(z.size):
            between[i] = start[i] + share * (end[i] - start[i]) + spread * z[i]
    for k in range(len(out)):
        start, end, increment = path[k], path[k + 1], out[k]
        for i in range(increment.size):
            increment[i] = end[i] - start[i]
