"""The Brownian-bridge construction: the end of a path first, then midpoints, coarse to fine.

The first few numbers then decide most of a payoff, which is what quasi-random points need.
"""

import functools
from typing import NamedTuple

import numpy as np

from mlmc_dist.core.arrays import Doubles, Indices, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.time_grid import SAME_TIME, TimeGrid


class Construction(NamedTuple):
    """For a path whose times run from 0 to 1."""

    rows: Indices
    """Left, middle and right, for each midpoint in the order in which they are drawn."""
    weights: Doubles
    """Of the right-hand value and of the new number, for each midpoint."""
    scales: Doubles
    """1/√h, for each step."""


def construction(grid: TimeGrid) -> Construction:
    return _construction(grid.knots.tobytes(), grid.split)


@functools.lru_cache(maxsize=64)
def _construction(knots: bytes, split: int) -> Construction:
    times = TimeGrid(np.frombuffer(knots), split).fractions
    spans, found = np.array([[0, len(times) - 1]]), [np.empty((0, 3), np.int64)]
    while len(spans := spans[spans[:, 1] - spans[:, 0] > 1]):
        left, right = spans.T
        halfway = (times[left] + times[right]) / 2 + SAME_TIME
        middle = (np.searchsorted(times, halfway) - 1).clip(left + 1, right - 1)
        found.append(np.column_stack([left, middle, right]))
        spans = np.column_stack([left, middle, middle, right]).reshape(-1, 2)
    before, after = np.diff(times[rows := np.concatenate(found)]).clip(min=1e-30).T
    share = before / (before + after)
    weights = np.column_stack([share, np.sqrt(share * after)])
    return Construction(rows, weights, np.diff(times).clip(min=1e-30) ** -0.5)


@kernel
def build_increments(
    normals: Singles,
    factor: int,
    rows: Indices,
    weights: Doubles,
    scales: Doubles,
    path: Doubles,
    out: Singles,
) -> None:
    """One factor's increments as standard normals, from normals by midpoint, factor and path."""
    start, end, z = path[0], path[-1], normals[0, factor]
    for i in range(z.size):
        start[i], end[i] = 0.0, z[i]
    for k in range(len(rows)):
        start, between, end = path[rows[k, 0]], path[rows[k, 1]], path[rows[k, 2]]
        share, deviation, z = weights[k, 0], weights[k, 1], normals[k + 1, factor]
        for i in range(z.size):
            between[i] = start[i] + share * (end[i] - start[i]) + deviation * z[i]
    for k in range(len(out)):
        start, end, increment, scale = path[k], path[k + 1], out[k], scales[k]
        for i in range(increment.size):
            increment[i] = scale * (end[i] - start[i])
